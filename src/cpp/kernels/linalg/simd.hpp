// One vector of doubles, as wide as the instruction set that this file is compiled for.
// Everything else in kernels/ is written against Vec alone.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstdint>
#include <numeric>

#if defined(PYTWPA_PORTABLE)
#define PYTWPA_PLAIN_VECTORS
#elif defined(__x86_64__) || defined(_M_X64)
#define PYTWPA_X86
#include <immintrin.h>
#elif defined(__aarch64__) || defined(_M_ARM64)
#define PYTWPA_NEON
#include <arm_neon.h>
#else
#define PYTWPA_PLAIN_VECTORS
#endif

#if defined(_MSC_VER)
#define PYTWPA_INLINE __forceinline
#define PYTWPA_NOINLINE __declspec(noinline)
#define PYTWPA_INLINE_LAMBDA
#define PYTWPA_UNROLL
#define PYTWPA_ROLLED
#elif defined(PYTWPA_SANITIZE)  // instrumented code that is also unrolled takes minutes to compile
#define PYTWPA_INLINE inline
#define PYTWPA_NOINLINE
#define PYTWPA_INLINE_LAMBDA
#define PYTWPA_UNROLL
#define PYTWPA_ROLLED
#else
#define PYTWPA_INLINE inline __attribute__((always_inline))
#define PYTWPA_NOINLINE __attribute__((noinline))
#define PYTWPA_INLINE_LAMBDA __attribute__((always_inline))
#define PYTWPA_UNROLL _Pragma("GCC unroll 8")
#define PYTWPA_ROLLED _Pragma("GCC unroll 1")
#endif

namespace twpa::PYTWPA_ISA {

#if defined(PYTWPA_X86) && defined(__AVX512F__)
#define PYTWPA_OP(name) _mm512_##name##_pd
using Native = __m512d;
constexpr int registers = 32;
#elif defined(PYTWPA_X86) && defined(__AVX2__)
#define PYTWPA_OP(name) _mm256_##name##_pd
using Native = __m256d;
constexpr int registers = 16;
#elif defined(PYTWPA_X86)
#define PYTWPA_OP(name) _mm_##name##_pd
using Native = __m128d;
constexpr int registers = 16;
#elif defined(PYTWPA_NEON)
using Native = float64x2_t;
constexpr int registers = 32;
#else
using Native = double;
constexpr int registers = 16;
#endif

// The copies are spelt out because GCC moves a trivially copyable struct in 16-byte pieces,
// through the stack, which makes the AVX2 kernels ten times slower.
struct Vec {
    Native v;
    Vec() = default;
    PYTWPA_INLINE explicit Vec(Native value) : v(value) {}
    PYTWPA_INLINE Vec(const Vec& other) : v(other.v) {}
    PYTWPA_INLINE Vec& operator=(const Vec& other) {
        v = other.v;
        return *this;
    }
};

#if defined(PYTWPA_X86)

PYTWPA_INLINE Vec splat(double x) { return Vec(PYTWPA_OP(set1)(x)); }
PYTWPA_INLINE Vec load(const double* p) { return Vec(PYTWPA_OP(loadu)(p)); }
PYTWPA_INLINE void store(double* p, Vec a) { PYTWPA_OP(storeu)(p, a.v); }
PYTWPA_INLINE Vec operator+(Vec a, Vec b) { return Vec(PYTWPA_OP(add)(a.v, b.v)); }
PYTWPA_INLINE Vec operator-(Vec a, Vec b) { return Vec(PYTWPA_OP(sub)(a.v, b.v)); }
PYTWPA_INLINE Vec operator*(Vec a, Vec b) { return Vec(PYTWPA_OP(mul)(a.v, b.v)); }
PYTWPA_INLINE Vec operator/(Vec a, Vec b) { return Vec(PYTWPA_OP(div)(a.v, b.v)); }

#if defined(__AVX512F__)
PYTWPA_INLINE Vec max(Vec a, Vec b) { return Vec(_mm512_mask_max_pd(a.v, 0xff, a.v, b.v)); }
PYTWPA_INLINE bool any_above(Vec a, Vec b) { return _mm512_cmp_pd_mask(a.v, b.v, _CMP_GT_OQ) != 0; }
#elif defined(__AVX2__)
PYTWPA_INLINE Vec max(Vec a, Vec b) { return Vec(_mm256_max_pd(a.v, b.v)); }
PYTWPA_INLINE bool any_above(Vec a, Vec b) {
    return _mm256_movemask_pd(_mm256_cmp_pd(a.v, b.v, _CMP_GT_OQ)) != 0;
}
#else
PYTWPA_INLINE Vec max(Vec a, Vec b) { return Vec(_mm_max_pd(a.v, b.v)); }
PYTWPA_INLINE bool any_above(Vec a, Vec b) { return _mm_movemask_pd(_mm_cmpgt_pd(a.v, b.v)) != 0; }
#endif

#if defined(__AVX2__)
PYTWPA_INLINE Vec mul_add(Vec a, Vec b, Vec c) { return Vec(PYTWPA_OP(fmadd)(a.v, b.v, c.v)); }
PYTWPA_INLINE Vec mul_sub(Vec a, Vec b, Vec c) { return Vec(PYTWPA_OP(fnmadd)(a.v, b.v, c.v)); }
#define PYTWPA_HAS_FMA
#endif

#elif defined(PYTWPA_NEON)

PYTWPA_INLINE Vec splat(double x) { return Vec(vdupq_n_f64(x)); }
PYTWPA_INLINE Vec load(const double* p) { return Vec(vld1q_f64(p)); }
PYTWPA_INLINE void store(double* p, Vec a) { vst1q_f64(p, a.v); }
PYTWPA_INLINE Vec operator+(Vec a, Vec b) { return Vec(vaddq_f64(a.v, b.v)); }
PYTWPA_INLINE Vec operator-(Vec a, Vec b) { return Vec(vsubq_f64(a.v, b.v)); }
PYTWPA_INLINE Vec operator*(Vec a, Vec b) { return Vec(vmulq_f64(a.v, b.v)); }
PYTWPA_INLINE Vec operator/(Vec a, Vec b) { return Vec(vdivq_f64(a.v, b.v)); }
PYTWPA_INLINE Vec max(Vec a, Vec b) { return Vec(vmaxq_f64(a.v, b.v)); }
PYTWPA_INLINE bool any_above(Vec a, Vec b) {
    return vmaxvq_u32(vreinterpretq_u32_u64(vcgtq_f64(a.v, b.v))) != 0;
}
PYTWPA_INLINE Vec mul_add(Vec a, Vec b, Vec c) { return Vec(vfmaq_f64(c.v, a.v, b.v)); }
PYTWPA_INLINE Vec mul_sub(Vec a, Vec b, Vec c) { return Vec(vfmsq_f64(c.v, a.v, b.v)); }
#define PYTWPA_HAS_FMA

#else

PYTWPA_INLINE Vec splat(double x) { return Vec(x); }
PYTWPA_INLINE Vec load(const double* p) { return Vec(*p); }
PYTWPA_INLINE void store(double* p, Vec a) { *p = a.v; }
PYTWPA_INLINE Vec operator+(Vec a, Vec b) { return Vec(a.v + b.v); }
PYTWPA_INLINE Vec operator-(Vec a, Vec b) { return Vec(a.v - b.v); }
PYTWPA_INLINE Vec operator*(Vec a, Vec b) { return Vec(a.v * b.v); }
PYTWPA_INLINE Vec operator/(Vec a, Vec b) { return Vec(a.v / b.v); }
PYTWPA_INLINE Vec max(Vec a, Vec b) { return Vec(a.v > b.v ? a.v : b.v); }
PYTWPA_INLINE bool any_above(Vec a, Vec b) { return a.v > b.v; }

#endif

// mul_add is c + a·b and mul_sub is c − a·b.
#if !defined(PYTWPA_HAS_FMA)
PYTWPA_INLINE Vec mul_add(Vec a, Vec b, Vec c) { return c + a * b; }
PYTWPA_INLINE Vec mul_sub(Vec a, Vec b, Vec c) { return c - a * b; }
#endif

constexpr int lanes = sizeof(Vec) / sizeof(double);

PYTWPA_INLINE Vec operator-(Vec a) { return splat(0.0) - a; }
PYTWPA_INLINE Vec abs(Vec a) { return max(a, -a); }
PYTWPA_INLINE double* scalars(Vec* p) { return reinterpret_cast<double*>(p); }
PYTWPA_INLINE const double* scalars(const Vec* p) { return reinterpret_cast<const double*>(p); }
PYTWPA_INLINE double lane(Vec a, int index) {
    double values[lanes];
    store(values, a);
    return values[index];
}
PYTWPA_INLINE double total(const Vec& a) {
#if defined(PYTWPA_X86) && defined(__AVX2__)
#if defined(__AVX512F__)
    const __m256d four = _mm256_add_pd(_mm512_maskz_extractf64x4_pd(0xf, a.v, 0),
                                       _mm512_maskz_extractf64x4_pd(0xf, a.v, 1));
#else
    const __m256d four = a.v;
#endif
    const __m128d two = _mm_add_pd(_mm256_castpd256_pd128(four), _mm256_extractf128_pd(four, 1));
    return _mm_cvtsd_f64(_mm_add_sd(two, _mm_unpackhi_pd(two, two)));
#else
    return std::accumulate(scalars(&a), scalars(&a) + lanes, 0.0);
#endif
}
template <class Function>
PYTWPA_INLINE Vec gather(Function value_of_lane) {
    double values[lanes];
    for (int l = 0; l < lanes; ++l) values[l] = value_of_lane(l);
    return load(values);
}
// Calls body(0), body(1), …: unrolled N times, or `count` times if N is 0.
template <int N, class Function>
PYTWPA_INLINE void repeat(int count, Function body) {
    if constexpr (N > 0) {
        PYTWPA_UNROLL for (int i = 0; i < N; ++i) body(i);
    } else {
        for (int i = 0; i < count; ++i) body(i);
    }
}
PYTWPA_INLINE void prefetch([[maybe_unused]] std::uintptr_t address) {
#if defined(__GNUC__)
    __builtin_prefetch(reinterpret_cast<const void*>(address), 0, 2);
#endif
}
constexpr int vectors_for(int count) { return (count + lanes - 1) / lanes; }

// Modes above cutoff decay into subnormal numbers, which x86 handles a hundred times slower.
class FlushSubnormals {
#if defined(PYTWPA_X86)
    unsigned saved_ = _mm_getcsr();

   public:
    FlushSubnormals() { _mm_setcsr(saved_ | 0x8040); }
    ~FlushSubnormals() { _mm_setcsr(saved_); }
#else
   public:
    FlushSubnormals() {}
#endif
};

}  // namespace twpa::PYTWPA_ISA
