// Halves the arithmetic of a mixer whose impedance does not depend on frequency.
//
// Let m' be sideband m's mirror image in the list. A slope is real in time, so Γ(m', n') is the
// conjugate of Γ(m, n). In the variables a and b, with x(m) = a + jb and x(m') = a − jb, such a
// matrix is real. Row m holds a, and row m' holds b.
//
// See "The survey" in docs/theory.md.
#pragma once

#include "kernels/linalg/triangles.hpp"

namespace twpa::PYTWPA_ISA {

PYTWPA_INLINE Complex times_j(Complex x) { return {-x.im, x.re}; }

// Calls put(row, column, value) with each entry of `from` in the mirror basis.
template <class Rows, class Function>
PYTWPA_INLINE void in_mirror_basis(const Rows& from, Function put) {
    const Vec half = splat(0.5);
    for (int m = 0, image = from.rows - 1, cols = from.cols; m <= image; ++m, --image) {
        const Complex *const own = from[m], *const other = from[image];
        for (int j = 0; j < cols; ++j) {
            const Complex x = own[j], y = other[j];
            if (m < image) put(image, j, Complex{half * (x.im - y.im), half * (y.re - x.re)});
            put(m, j, half * (x + y));
        }
    }
}

// The reverse.
template <class Function>
PYTWPA_INLINE void by_sideband(Block from, Function put) {
    int m = 0;
    for (int image = from.rows - 1; m < image; ++m, --image) {
        for (int j = 0; j < from.cols; ++j) {
            const Complex a = from[m][j], b = from[image][j];
            put(m, j, Complex{a.re - b.im, a.im + b.re});
            put(image, j, Complex{a.re + b.im, a.im - b.re});
        }
    }
    for (int j = 0; from.rows % 2 && j < from.cols; ++j) put(m, j, from[m][j]);
}

inline void to_mirror_basis(Block from, Block to) {
    in_mirror_basis(from, [to](int m, int j, Complex x) PYTWPA_INLINE_LAMBDA { to[m][j] = x; });
}

inline void from_mirror_basis(Block from, Block to) {
    by_sideband(from, [to](int m, int j, Complex x) PYTWPA_INLINE_LAMBDA { to[m][j] = x; });
}

// to += diag(factor)·from, with both in the mirror basis and `factor` given by sideband.
inline void add_scaled_pairs(const Complex* factor, bool is_real, Block from, Block to) {
    const int cols = to.cols;
    int m = 0;
    for (int image = to.rows - 1; m < image; ++m, --image) {
        const Complex mean = splat(0.5) * (factor[m] + factor[image]);
        const Complex skew = times_j(splat(0.5) * (factor[m] - factor[image]));
        const Complex *const a = from[m], *const b = from[image];
        Complex *const to_a = to[m], *const to_b = to[image];
        for (int j = 0; is_real && j < cols; ++j) {
            const Complex x = a[j], y = b[j], u = to_a[j], v = to_b[j];
            to_a[j] = {mul_sub(skew.im, y.im, mul_add(mean.re, x.re, u.re)),
                       mul_add(skew.im, y.re, mul_add(mean.re, x.im, u.im))};
            to_b[j] = {mul_add(skew.im, x.im, mul_add(mean.re, y.re, v.re)),
                       mul_sub(skew.im, x.re, mul_add(mean.re, y.im, v.im))};
        }
        for (int j = 0; !is_real && j < cols; ++j) {
            const Complex x = a[j], y = b[j];
            to_a[j] = mul_add(skew, y, mul_add(mean, x, to_a[j]));
            to_b[j] = mul_sub(skew, x, mul_add(mean, y, to_b[j]));
        }
    }
    if (to.rows % 2)
        add_scaled_rows(factor + m, is_real, from.part(m, 0, 1, cols), to.part(m, 0, 1, cols));
}

// A real matrix that is one lane of a matrix of vectors, stored column by column.
struct LaneMatrix {
    const Real* first;
    int rows;
};

namespace detail {

template <Into into, int Rows, int Cols>
PYTWPA_INLINE void mirror_tile(LaneMatrix a, int depth, const Vec* b, std::ptrdiff_t b_stride,
                               Vec* c, std::ptrdiff_t c_stride) {
    Vec sum[Rows][Cols];
    PYTWPA_UNROLL for (int i = 0; i < Rows; ++i) {
        PYTWPA_UNROLL for (int j = 0; j < Cols; ++j) sum[i][j] =
            into == Into::set ? splat(0) : c[i * c_stride + j];
    }
    const Real* column = a.first;
    PYTWPA_UNROLL_TWICE for (int k = 0; k < depth; ++k, column += a.rows * lanes, b += b_stride) {
        PYTWPA_UNROLL for (int i = 0; i < Rows; ++i) {
            const Vec left = splat(column[i * lanes]);
            PYTWPA_UNROLL for (int j = 0; j < Cols; ++j) sum[i][j] =
                into == Into::subtract ? mul_sub(left, b[j], sum[i][j])
                                       : mul_add(left, b[j], sum[i][j]);
        }
    }
    PYTWPA_UNROLL for (int i = 0; i < Rows; ++i) {
        PYTWPA_UNROLL for (int j = 0; j < Cols; ++j) c[i * c_stride + j] = sum[i][j];
    }
}

// One complex column after another; with many registers, two at a time.
template <Into into, int Rows>
void mirror_strip(LaneMatrix a, const Block& b, Complex* c, std::ptrdiff_t c_stride) {
    const Block from = b;
    int j = 0;
    for (; registers == 32 && j + 2 <= from.cols; j += 2)
        mirror_tile<into, Rows, 4>(a, from.rows, &from.data[j].re, 2 * from.stride, &c[j].re,
                                   2 * c_stride);
    for (; j < from.cols; ++j)
        mirror_tile<into, Rows, 2>(a, from.rows, &from.data[j].re, 2 * from.stride, &c[j].re,
                                   2 * c_stride);
}

template <Into into, int... N>
constexpr auto mirror_strips(std::integer_sequence<int, N...>) {
    return std::array{&mirror_strip<into, N + 1>...};
}

}  // namespace detail

// c = a·b or c ±= a·b.
template <Into into>
PYTWPA_INLINE void multiply_mirrored(LaneMatrix a, const Block& b, const Block& c) {
    constexpr int tallest = 6;  // twelve sums, and room for the operands, in sixteen registers
    static constexpr auto strips =
        detail::mirror_strips<into>(std::make_integer_sequence<int, tallest>{});
    for (int i = 0, height; i < a.rows; i += height) {
        height = detail::even_size(a.rows - i, tallest);
        strips[static_cast<std::size_t>(height - 1)]({a.first + i * lanes, a.rows}, b, c[i],
                                                     c.stride);
    }
}

}  // namespace twpa::PYTWPA_ISA
