// Four doubles: a quantity at the four stages of a step, or its two complex modes.
#pragma once

#include <cmath>

#include "kernels/linalg/simd.hpp"
#include "plan/transient_plan.hpp"

namespace twpa::transient::PYTWPA_ISA {

namespace simd = twpa::PYTWPA_ISA;
using simd::abs, simd::max, simd::mul_add, simd::store;  // which are overloaded here
using simd::lanes, simd::load, simd::repeat, simd::scalars, simd::splat, simd::Vec;

static_assert(stages % lanes == 0, "a vector must not be wider than a step");
constexpr int quad_parts = stages / lanes;

struct Quad {
    Vec part[quad_parts];

    PYTWPA_INLINE const double& operator[](int index) const { return scalars(part)[index]; }
};

template <class Function>
PYTWPA_INLINE Quad by_parts(Function part_of) {
    Quad result;
    repeat<quad_parts>(0, [&](int i) PYTWPA_INLINE_LAMBDA { result.part[i] = part_of(i); });
    return result;
}

#define PYTWPA_EACH_PART(expression) \
    by_parts([&]([[maybe_unused]] int i) PYTWPA_INLINE_LAMBDA { return expression; })

PYTWPA_INLINE Quad all(double x) { return PYTWPA_EACH_PART(splat(x)); }
PYTWPA_INLINE Quad quad_at(const double* p) { return PYTWPA_EACH_PART(load(p + i * lanes)); }
PYTWPA_INLINE Quad operator+(const Quad& a, const Quad& b) {
    return PYTWPA_EACH_PART(a.part[i] + b.part[i]);
}
PYTWPA_INLINE Quad operator-(const Quad& a, const Quad& b) {
    return PYTWPA_EACH_PART(a.part[i] - b.part[i]);
}
PYTWPA_INLINE Quad operator*(const Quad& a, const Quad& b) {
    return PYTWPA_EACH_PART(a.part[i] * b.part[i]);
}
// c + a·b
PYTWPA_INLINE Quad mul_add(const Quad& a, const Quad& b, const Quad& c) {
    return PYTWPA_EACH_PART(mul_add(a.part[i], b.part[i], c.part[i]));
}
PYTWPA_INLINE Quad max(const Quad& a, const Quad& b) {
    return PYTWPA_EACH_PART(max(a.part[i], b.part[i]));
}
PYTWPA_INLINE void store(double* p, const Quad& a) {
    repeat<quad_parts>(0, [&](int i) PYTWPA_INLINE_LAMBDA { store(p + i * lanes, a.part[i]); });
}
PYTWPA_INLINE double largest(const Quad& a) {
    return std::max(std::max(a[0], a[1]), std::max(a[2], a[3]));
}

// The size of each value, 1/√ of each, and two ways to exchange them: (1, 0, 3, 2) and
// (2, 3, 0, 1).
#if defined(PYTWPA_X86) && defined(__AVX2__)

PYTWPA_INLINE Quad abs(const Quad& a) {
    return {{Vec(_mm256_andnot_pd(_mm256_set1_pd(-0.0), a.part[0].v))}};
}
PYTWPA_INLINE Quad inverse_root(const Quad& a) {
    return {{splat(1.0) / Vec(_mm256_sqrt_pd(a.part[0].v))}};
}
PYTWPA_INLINE Quad swap_neighbours(const Quad& a) {
    return {{Vec(_mm256_shuffle_pd(a.part[0].v, a.part[0].v, 0b0101))}};
}
PYTWPA_INLINE Quad swap_halves(const Quad& a) {
    return {{Vec(_mm256_permute2f128_pd(a.part[0].v, a.part[0].v, 1))}};
}

#else

PYTWPA_INLINE Quad abs(const Quad& a) { return PYTWPA_EACH_PART(abs(a.part[i])); }
PYTWPA_INLINE Quad inverse_root(const Quad& a) {
    double values[stages];
    for (int i = 0; i < stages; ++i) values[i] = 1 / std::sqrt(a[i]);
    return quad_at(values);
}
PYTWPA_INLINE Quad swap_neighbours(const Quad& a) {
    const double values[stages] = {a[1], a[0], a[3], a[2]};
    return quad_at(values);
}
PYTWPA_INLINE Quad swap_halves(const Quad& a) {
    return PYTWPA_EACH_PART(a.part[(i + quad_parts / 2) % quad_parts]);
}

#endif

// Two complex numbers, laid out to multiply the modes with one exchange of lanes.
struct Multiplier {
    Quad real, imaginary;

    explicit Multiplier(const Four& z) {
        const Four re{z[0], z[0], z[2], z[2]}, im{-z[1], z[1], -z[3], z[3]};
        real = quad_at(re.data());
        imaginary = quad_at(im.data());
    }
    PYTWPA_INLINE Quad times(const Quad& x) const {
        return mul_add(imaginary, swap_neighbours(x), real * x);
    }
    PYTWPA_INLINE Quad times_plus(const Quad& x, const Quad& c) const {
        return mul_add(imaginary, swap_neighbours(x), mul_add(real, x, c));
    }
};

// A real 4 × 4 matrix. Entry (i, i xor k) is in diagonal k, which meets x with its lanes exchanged.
struct Matrix {
    Quad diagonal[stages];

    explicit Matrix(const FourByFour& columns) {
        for (int k = 0; k < stages; ++k) {
            Four values;
            for (int i = 0; i < stages; ++i) values[i] = columns[i ^ k][i];
            diagonal[k] = quad_at(values.data());
        }
    }
    PYTWPA_INLINE Quad times(const Quad& x) const {
        const Quad swapped = swap_neighbours(x);
        const Quad near = mul_add(diagonal[1], swapped, diagonal[0] * x);
        const Quad far = swap_halves(x);
        return mul_add(diagonal[3], swap_neighbours(far), mul_add(diagonal[2], far, near));
    }
};

}  // namespace twpa::transient::PYTWPA_ISA
