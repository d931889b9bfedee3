// Small dense complex matrices, one frequency per lane: multiply and invert.
//
// A lane is one of the numbers that a vector instruction works on at once.
// See "The front" in docs/theory.md.
#pragma once

#include <array>
#include <complex>
#include <cstddef>
#include <utility>
#include <vector>

#include "kernels/linalg/log_product.hpp"

namespace twpa::PYTWPA_ISA {

// A window on a row-major matrix.
template <class T>
struct View {
    T* data;
    int rows, cols;
    std::ptrdiff_t stride;
    T* operator[](int row) const { return data + row * stride; }
    View part(int row, int col, int height, int width) const {
        return {data + row * stride + col, height, width, stride};
    }
    View left(int width) const { return part(0, 0, rows, width); }
    View from_column(int col) const { return part(0, col, rows, cols - col); }
    View top(int height) const { return part(0, 0, height, cols); }
    View from_row(int row) const { return part(row, 0, rows - row, cols); }
};
using Block = View<Complex>;

// Storage that is reshaped without being freed. Reshaping leaves the contents undefined.
class Buffer {
    std::vector<Complex> store_;

   public:
    Block shaped(int rows, int cols) {
        const auto size = static_cast<std::size_t>(rows + 1) * static_cast<std::size_t>(cols + 1);
        if (store_.size() < size) store_.resize(size);
        return {store_.data(), rows, cols, cols};
    }
};

inline Block clear(Block a) {
    for (int i = 0; i < a.rows; ++i)
        for (int j = 0; j < a.cols; ++j) a[i][j] = splat(0, 0);
    return a;
}

inline Block set_identity(Block a) {
    clear(a);
    for (int i = 0; i < std::min(a.rows, a.cols); ++i) a[i][i] = splat(1, 0);
    return a;
}

// Copies `from` into the top left corner of `to`.
inline Block copy(Block from, Block to) {
    for (int i = 0; i < from.rows; ++i)
        for (int j = 0; j < from.cols; ++j) to[i][j] = from[i][j];
    return to;
}

inline void add(Block from, Block to) {
    for (int i = 0; i < from.rows; ++i)
        for (int j = 0; j < from.cols; ++j) to[i][j] = to[i][j] + from[i][j];
}

enum class Into { set, set_negative, add, subtract };

namespace detail {

// The largest tile whose sums, two registers each, leave room in the registers for the operands.
constexpr int tile_rows = registers == 32 ? 4 : 3;
constexpr int tile_cols = registers == 32 ? 3 : 2;

// A Rows × Cols tile of the product stays in registers through the whole inner sum.
template <Into into, int Rows, int Cols, class T>
PYTWPA_INLINE void multiply_tile(const T* a, std::ptrdiff_t a_stride, const Complex* b,
                                 std::ptrdiff_t b_stride, Complex* c, std::ptrdiff_t c_stride,
                                 int depth) {
    constexpr bool keeps = into == Into::add || into == Into::subtract;
    constexpr bool negates = into == Into::set_negative || into == Into::subtract;
    Vec re[Rows][Cols], im[Rows][Cols];
    PYTWPA_UNROLL for (int i = 0; i < Rows; ++i) {
        PYTWPA_UNROLL for (int j = 0; j < Cols; ++j) {
            re[i][j] = keeps ? c[i * c_stride + j].re : splat(0.0);
            im[i][j] = keeps ? c[i * c_stride + j].im : splat(0.0);
        }
    }
    int k = 0;
    do {
        PYTWPA_UNROLL for (int j = 0; j < Cols; ++j) {
            const Complex right = b[k * b_stride + j];
            PYTWPA_UNROLL for (int i = 0; i < Rows; ++i) {
                const Complex left = spread(a[i * a_stride + k]), sum = {re[i][j], im[i][j]};
                const Complex next =
                    negates ? mul_sub(left, right, sum) : mul_add(left, right, sum);
                re[i][j] = next.re;
                im[i][j] = next.im;
            }
        }
    } while (++k < depth);
    PYTWPA_UNROLL for (int i = 0; i < Rows; ++i) {
        PYTWPA_UNROLL for (int j = 0; j < Cols; ++j) {
            c[i * c_stride + j].re = re[i][j];
            c[i * c_stride + j].im = im[i][j];
        }
    }
}

// The next tile's size, avoiding a last tile of one, which would starve the multipliers.
constexpr int next_size(int remaining, int most) {
    return remaining == most + 1 && most > 2 ? most - 1 : std::min(remaining, most);
}

template <Into into, int Rows, class T>
void multiply_strip(const T* a, std::ptrdiff_t a_stride, const Block& b, Complex* c,
                    std::ptrdiff_t c_stride, int cols, int depth) {
    for (int j = 0, width; j < cols; j += width) {
        width = next_size(cols - j, tile_cols);
        if (width == tile_cols) {
            multiply_tile<into, Rows, tile_cols>(a, a_stride, b.data + j, b.stride, c + j, c_stride,
                                                 depth);
        } else if (width == 2) {
            multiply_tile<into, Rows, 2>(a, a_stride, b.data + j, b.stride, c + j, c_stride, depth);
        } else {
            multiply_tile<into, Rows, 1>(a, a_stride, b.data + j, b.stride, c + j, c_stride, depth);
        }
    }
}

template <Into into, class T, int... N>
constexpr auto strip_table(std::integer_sequence<int, N...>) {
    return std::array{&multiply_strip<into, N + 1, T>...};
}

}  // namespace detail

// c = ±a·b or c ±= a·b. The entries of `a` are lanes, or plain numbers shared by all lanes.
template <Into into, class T>
PYTWPA_INLINE void multiply(const View<T>& a, const Block& b, const Block& c) {
    using namespace detail;
    static constexpr auto strips =
        strip_table<into, T>(std::make_integer_sequence<int, tile_rows>{});
    for (int i = 0, height; i < c.rows; i += height) {
        height = next_size(c.rows - i, tile_rows);
        strips[static_cast<std::size_t>(height - 1)](a[i], a.stride, b, c[i], c.stride, c.cols,
                                                     a.cols);
    }
}

// row m of `to` += factor[m] × row m of `from`.
inline void add_scaled_rows(const Complex* factor, bool is_real, Block from, Block to) {
    const int rows = to.rows, cols = to.cols;
    for (int m = 0; m < rows; ++m) {
        const Complex f = factor[m];
        const Complex* x = from[m];
        Complex* y = to[m];
        if (is_real) {
            for (int j = 0; j < cols; ++j)
                y[j] = {mul_add(f.re, x[j].re, y[j].re), mul_add(f.re, x[j].im, y[j].im)};
        } else {
            for (int j = 0; j < cols; ++j) y[j] = mul_add(f, x[j], y[j]);
        }
    }
}

// Inverts without pivoting, since lanes cannot swap different rows, and measures what that cost.
class Inverter {
    Buffer scratch_;

    // Gauss–Jordan elimination, in place.
    template <int N>
    void gauss_jordan(Block a) {
        LogProduct* const product = determinant;
        PYTWPA_UNROLL for (int k = 0; k < N; ++k) {
            Complex row[N];
            if (product) product->multiply(a[k][k]);
            const Complex pivot = reciprocal(a[k][k]);
            PYTWPA_UNROLL for (int j = 0; j < N; ++j) a[k][j] = row[j] =
                j == k ? pivot : pivot * a[k][j];
            PYTWPA_UNROLL for (int i = 0; i < N; ++i) {
                if (i == k) continue;
                const Complex factor = a[i][k];
                PYTWPA_UNROLL for (int j = 0; j < N; ++j) a[i][j] =
                    mul_sub(factor, row[j], j == k ? splat(0, 0) : a[i][j]);
            }
        }
    }

    // [P Q; R S]⁻¹ = [P⁻¹ + T·W·U, −T·W; −W·U, W], with T = P⁻¹Q, U = R·P⁻¹, W = (S − R·T)⁻¹.
    void in_place(Block a, Block scratch) {
        switch (a.rows) {
            case 1:
                return gauss_jordan<1>(a);
            case 2:
                return gauss_jordan<2>(a);
            case 3:
                return gauss_jordan<3>(a);
            case 4:
                return gauss_jordan<4>(a);
            case 5:
                return gauss_jordan<5>(a);
            default:
                break;
        }
        const int h = a.rows / 2, g = a.rows - h;
        const Block p = a.part(0, 0, h, h), q = a.part(0, h, h, g);
        const Block r = a.part(h, 0, g, h), s = a.part(h, h, g, g);
        const Block t = scratch.part(0, h, h, g), u = scratch.part(h, 0, g, h);
        in_place(p, scratch);
        multiply<Into::set>(p, q, t);
        multiply<Into::set>(r, p, u);
        multiply<Into::subtract>(r, t, s);
        in_place(s, scratch.part(h, h, g, g));
        multiply<Into::set_negative>(s, u, r);
        multiply<Into::set_negative>(t, s, q);
        multiply<Into::subtract>(t, r, p);
    }

   public:
    // The largest |diag(A·A⁻¹) − 1|² so far. No scaling of rows or columns changes it, and a bad
    // pivot makes it large.
    Vec defect = splat(0.0);
    LogProduct* determinant = nullptr;  // if set, it is multiplied by that of each matrix

    // N is the size, where that is fixed at compile time, and a and inverse are then contiguous.
    template <int N = 0>
    void invert(Block a, Block inverse) {
        if constexpr (N > 0) {
            a = {a.data, N, N, N};
            inverse = {inverse.data, N, N, N};
            gauss_jordan<N>(copy(a, inverse));
        } else {
            in_place(copy(a, inverse), scratch_.shaped(a.rows, a.rows));
        }
        measure(a, inverse);
    }

    // In place, for those who check their result in another way.
    void invert_unchecked(Block a) { in_place(a, scratch_.shaped(a.rows, a.rows)); }

    // Like `invert`, but a bad pivot is mended by a Newton–Schulz step, X ← X + X·(1 − A·X), which
    // squares the error.
    void invert_refined(Block a, Block inverse) {
        constexpr double good = 1e-13;  // what pivoting would leave
        const Vec before = std::exchange(defect, splat(0.0));
        invert(a, inverse);
        if (any_above(defect, splat(good * good))) {
            const Block room = scratch_.shaped(2 * a.rows, a.rows);
            const Block residual = set_identity(room.top(a.rows)), old = room.from_row(a.rows);
            multiply<Into::subtract>(a, inverse, residual);
            multiply<Into::add>(copy(inverse, old), residual, inverse);
            defect = splat(0.0);
            measure(a, inverse);
        }
        defect = max(defect, before);
    }

   private:
    PYTWPA_INLINE void measure(Block a, Block inverse) {
        for (int i = 0; i < a.rows; ++i) {
            Complex sum = splat(-1, 0);
            for (int j = 0; j < a.rows; ++j) sum = mul_add(a[i][j], inverse[j][i], sum);
            defect = max(defect, norm(sum));
        }
    }
};

}  // namespace twpa::PYTWPA_ISA
