// Complex numbers, one per lane.
#pragma once

#include <complex>

#include "kernels/linalg/simd.hpp"

namespace twpa::PYTWPA_ISA {

constexpr double pi = 3.141592653589793;

struct Complex {
    Vec re, im;
};
PYTWPA_INLINE Complex splat(double re, double im) { return {splat(re), splat(im)}; }
template <class Number>
PYTWPA_INLINE Complex spread(const std::complex<Number>& z) {
    return {splat(z.real()), splat(z.imag())};
}
PYTWPA_INLINE Complex spread(const Complex& z) { return z; }
PYTWPA_INLINE Complex operator+(Complex a, Complex b) { return {a.re + b.re, a.im + b.im}; }
PYTWPA_INLINE Complex operator-(Complex a, Complex b) { return {a.re - b.re, a.im - b.im}; }
PYTWPA_INLINE Complex operator-(Complex a) { return {-a.re, -a.im}; }
PYTWPA_INLINE Complex operator*(Vec a, Complex b) { return {a * b.re, a * b.im}; }
PYTWPA_INLINE Complex operator*(Complex a, Complex b) {
    return {mul_sub(a.im, b.im, a.re * b.re), mul_add(a.im, b.re, a.re * b.im)};
}
PYTWPA_INLINE Complex mul_add(Complex a, Complex b, Complex c) {
    return {mul_sub(a.im, b.im, mul_add(a.re, b.re, c.re)),
            mul_add(a.im, b.re, mul_add(a.re, b.im, c.im))};
}
PYTWPA_INLINE Complex mul_sub(Complex a, Complex b, Complex c) {
    return {mul_add(a.im, b.im, mul_sub(a.re, b.re, c.re)),
            mul_sub(a.im, b.re, mul_sub(a.re, b.im, c.im))};
}
PYTWPA_INLINE Complex conj(Complex a) { return {a.re, -a.im}; }
PYTWPA_INLINE Vec norm(Complex a) { return mul_add(a.re, a.re, a.im * a.im); }
PYTWPA_INLINE Complex reciprocal(Complex a) { return (splat(1.0) / norm(a)) * conj(a); }
PYTWPA_INLINE std::complex<double> lane(Complex a, int l) { return {lane(a.re, l), lane(a.im, l)}; }

}  // namespace twpa::PYTWPA_ISA
