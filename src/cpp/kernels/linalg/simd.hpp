// One vector of real numbers, as wide as the instruction set that this file is compiled for.
// They are doubles, or floats under PYTWPA_SINGLE. The rest of kernels/ is written against Vec.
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
#define PYTWPA_UNROLL_ALL
#define PYTWPA_UNROLL_TWICE
#define PYTWPA_ROLLED
#elif defined(PYTWPA_SANITIZE)  // instrumented code that is also unrolled takes minutes to compile
#define PYTWPA_INLINE inline
#define PYTWPA_NOINLINE
#define PYTWPA_INLINE_LAMBDA
#define PYTWPA_UNROLL
#define PYTWPA_UNROLL_ALL
#define PYTWPA_UNROLL_TWICE
#define PYTWPA_ROLLED
#else
#define PYTWPA_INLINE inline __attribute__((always_inline))
#define PYTWPA_NOINLINE __attribute__((noinline))
#define PYTWPA_INLINE_LAMBDA __attribute__((always_inline))
#define PYTWPA_UNROLL _Pragma("GCC unroll 8")
#define PYTWPA_UNROLL_ALL _Pragma("GCC unroll 16")
#define PYTWPA_UNROLL_TWICE _Pragma("GCC unroll 2")
#define PYTWPA_ROLLED _Pragma("GCC unroll 1")
#endif

namespace twpa::PYTWPA_ISA {

#if defined(PYTWPA_SINGLE)
#define PYTWPA_BY_PRECISION(for_doubles, for_floats) for_floats
#else
#define PYTWPA_BY_PRECISION(for_doubles, for_floats) for_doubles
#endif
using Real = PYTWPA_BY_PRECISION(double, float);

#if defined(PYTWPA_X86) && defined(__AVX512F__)
#define PYTWPA_OP(name) PYTWPA_BY_PRECISION(_mm512_##name##_pd, _mm512_##name##_ps)
using Native = PYTWPA_BY_PRECISION(__m512d, __m512);
constexpr int registers = 32;
#elif defined(PYTWPA_X86) && defined(__AVX2__)
#define PYTWPA_OP(name) PYTWPA_BY_PRECISION(_mm256_##name##_pd, _mm256_##name##_ps)
using Native = PYTWPA_BY_PRECISION(__m256d, __m256);
constexpr int registers = 16;
#elif defined(PYTWPA_X86)
#define PYTWPA_OP(name) PYTWPA_BY_PRECISION(_mm_##name##_pd, _mm_##name##_ps)
using Native = PYTWPA_BY_PRECISION(__m128d, __m128);
constexpr int registers = 16;
#elif defined(PYTWPA_NEON)
#define PYTWPA_OP(name) PYTWPA_BY_PRECISION(name##_f64, name##_f32)
using Native = PYTWPA_BY_PRECISION(float64x2_t, float32x4_t);
constexpr int registers = 32;
#else
using Native = Real;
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

PYTWPA_INLINE Vec broadcast(Real x) { return Vec(PYTWPA_OP(set1)(x)); }
PYTWPA_INLINE Vec load(const Real* p) { return Vec(PYTWPA_OP(loadu)(p)); }
PYTWPA_INLINE void store(Real* p, Vec a) { PYTWPA_OP(storeu)(p, a.v); }
PYTWPA_INLINE Vec operator+(Vec a, Vec b) { return Vec(PYTWPA_OP(add)(a.v, b.v)); }
PYTWPA_INLINE Vec operator-(Vec a, Vec b) { return Vec(PYTWPA_OP(sub)(a.v, b.v)); }
PYTWPA_INLINE Vec operator*(Vec a, Vec b) { return Vec(PYTWPA_OP(mul)(a.v, b.v)); }
PYTWPA_INLINE Vec operator/(Vec a, Vec b) { return Vec(PYTWPA_OP(div)(a.v, b.v)); }

#if defined(__AVX512F__)
PYTWPA_INLINE Vec max(Vec a, Vec b) {
    return Vec(PYTWPA_OP(mask_max)(a.v, PYTWPA_BY_PRECISION(0xff, 0xffff), a.v, b.v));
}
PYTWPA_INLINE bool any_above(Vec a, Vec b) {
    return PYTWPA_BY_PRECISION(_mm512_cmp_pd_mask, _mm512_cmp_ps_mask)(a.v, b.v, _CMP_GT_OQ) != 0;
}
#elif defined(__AVX2__)
PYTWPA_INLINE Vec max(Vec a, Vec b) { return Vec(PYTWPA_OP(max)(a.v, b.v)); }
PYTWPA_INLINE bool any_above(Vec a, Vec b) {
    return PYTWPA_OP(movemask)(PYTWPA_OP(cmp)(a.v, b.v, _CMP_GT_OQ)) != 0;
}
#else
PYTWPA_INLINE Vec max(Vec a, Vec b) { return Vec(PYTWPA_OP(max)(a.v, b.v)); }
PYTWPA_INLINE bool any_above(Vec a, Vec b) {
    return PYTWPA_OP(movemask)(PYTWPA_OP(cmpgt)(a.v, b.v)) != 0;
}
#endif

#if defined(__AVX2__)
PYTWPA_INLINE Vec mul_add(Vec a, Vec b, Vec c) { return Vec(PYTWPA_OP(fmadd)(a.v, b.v, c.v)); }
PYTWPA_INLINE Vec mul_sub(Vec a, Vec b, Vec c) { return Vec(PYTWPA_OP(fnmadd)(a.v, b.v, c.v)); }
#define PYTWPA_HAS_FMA
#endif

#elif defined(PYTWPA_NEON)

PYTWPA_INLINE Vec broadcast(Real x) { return Vec(PYTWPA_OP(vdupq_n)(x)); }
PYTWPA_INLINE Vec load(const Real* p) { return Vec(PYTWPA_OP(vld1q)(p)); }
PYTWPA_INLINE void store(Real* p, Vec a) { PYTWPA_OP(vst1q)(p, a.v); }
PYTWPA_INLINE Vec operator+(Vec a, Vec b) { return Vec(PYTWPA_OP(vaddq)(a.v, b.v)); }
PYTWPA_INLINE Vec operator-(Vec a, Vec b) { return Vec(PYTWPA_OP(vsubq)(a.v, b.v)); }
PYTWPA_INLINE Vec operator*(Vec a, Vec b) { return Vec(PYTWPA_OP(vmulq)(a.v, b.v)); }
PYTWPA_INLINE Vec operator/(Vec a, Vec b) { return Vec(PYTWPA_OP(vdivq)(a.v, b.v)); }
PYTWPA_INLINE Vec max(Vec a, Vec b) { return Vec(PYTWPA_OP(vmaxq)(a.v, b.v)); }
PYTWPA_INLINE bool any_above(Vec a, Vec b) {
    const auto above = PYTWPA_OP(vcgtq)(a.v, b.v);
    return vmaxvq_u32(PYTWPA_BY_PRECISION(vreinterpretq_u32_u64(above), above)) != 0;
}
PYTWPA_INLINE Vec mul_add(Vec a, Vec b, Vec c) { return Vec(PYTWPA_OP(vfmaq)(c.v, a.v, b.v)); }
PYTWPA_INLINE Vec mul_sub(Vec a, Vec b, Vec c) { return Vec(PYTWPA_OP(vfmsq)(c.v, a.v, b.v)); }
#define PYTWPA_HAS_FMA

#else

PYTWPA_INLINE Vec broadcast(Real x) { return Vec(x); }
PYTWPA_INLINE Vec load(const Real* p) { return Vec(*p); }
PYTWPA_INLINE void store(Real* p, Vec a) { *p = a.v; }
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

constexpr int lanes = sizeof(Vec) / sizeof(Real);

template <class Number>
PYTWPA_INLINE Vec splat(Number x) {
    return broadcast(static_cast<Real>(x));
}
PYTWPA_INLINE Vec operator-(Vec a) { return splat(0.0) - a; }
PYTWPA_INLINE Vec abs(Vec a) { return max(a, -a); }
PYTWPA_INLINE Real* scalars(Vec* p) { return reinterpret_cast<Real*>(p); }
PYTWPA_INLINE const Real* scalars(const Vec* p) { return reinterpret_cast<const Real*>(p); }
PYTWPA_INLINE double lane(Vec a, int index) {
    Real values[lanes];
    store(values, a);
    return values[index];
}
PYTWPA_INLINE double total(const Vec& a) {
#if defined(PYTWPA_X86) && defined(__AVX2__) && !defined(PYTWPA_SINGLE)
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
    Real values[lanes];
    for (int l = 0; l < lanes; ++l) values[l] = static_cast<Real>(value_of_lane(l));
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
