// Finds which builds of the kernels this processor can run.
#include "kernels.hpp"

#if defined(PYTWPA_HAS_X86_BUILDS) && defined(_MSC_VER)
#include <immintrin.h>
#include <intrin.h>
#endif

namespace twpa {

namespace baseline {
extern const Kernels kernels;
}

#if defined(PYTWPA_HAS_X86_BUILDS)
namespace avx2 {
extern const Kernels kernels;
}
namespace avx512 {
extern const Kernels kernels;
}

namespace {

struct Features {
    bool avx2, avx512;
};

// Both the processor and the operating system must support the wider registers.
Features detect() {
#if defined(_MSC_VER)
    int basic[4], extended[4];
    __cpuid(basic, 1);
    __cpuidex(extended, 7, 0);
    const bool fma = (basic[2] >> 12) & 1, xsave = (basic[2] >> 27) & 1;
    const auto saved = xsave ? _xgetbv(0) : 0;
    const bool wide = fma && ((extended[1] >> 5) & 1) && (saved & 0x6) == 0x6;
    const unsigned needed = 0xd0030000u;  // F, DQ, CD, BW and VL, which /arch:AVX512 may use
    return {wide, wide && (static_cast<unsigned>(extended[1]) & needed) == needed &&
                      (saved & 0xe6) == 0xe6};
#else
    const bool wide = __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
    return {wide, wide && __builtin_cpu_supports("avx512f")};
#endif
}

}  // namespace
#endif

std::vector<const Kernels*> available_kernels() {
    std::vector<const Kernels*> found{&baseline::kernels};
#if defined(PYTWPA_HAS_X86_BUILDS)
    const Features features = detect();
    if (features.avx2) found.push_back(&avx2::kernels);
    if (features.avx512) found.push_back(&avx512::kernels);
#endif
    return found;
}

}  // namespace twpa
