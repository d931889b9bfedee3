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

inline void from_mirror_basis(Block rows) {
    by_sideband(rows, [rows](int m, int j, Complex x) PYTWPA_INLINE_LAMBDA { rows[m][j] = x; });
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

// A square real matrix that is one lane of a matrix of vectors.
struct LaneMatrix {
    const Real* first;
    int size;
};

namespace detail {

template <bool Adds, int Rows, int Cols>
PYTWPA_INLINE void mirror_tile(const Real* a, int depth, const Vec* b, std::ptrdiff_t b_stride,
                               Vec* c, std::ptrdiff_t c_stride) {
    Vec sum[Rows][Cols];
    PYTWPA_UNROLL for (int i = 0; i < Rows; ++i) {
        PYTWPA_UNROLL for (int j = 0; j < Cols; ++j) sum[i][j] =
            Adds ? c[i * c_stride + j] : splat(0);
    }
    int k = 0;
    do {
        PYTWPA_UNROLL for (int i = 0; i < Rows; ++i) {
            const Vec left = splat(a[i * lanes]);
            PYTWPA_UNROLL for (int j = 0; j < Cols; ++j) sum[i][j] = mul_add(left, b[j], sum[i][j]);
        }
        a += depth * lanes;
        b += b_stride;
    } while (++k < depth);
    PYTWPA_UNROLL for (int i = 0; i < Rows; ++i) {
        PYTWPA_UNROLL for (int j = 0; j < Cols; ++j) c[i * c_stride + j] = sum[i][j];
    }
}

// One complex column after another; with many registers, two at a time.
template <bool Adds, int Rows>
void mirror_strip(const Real* a, const Block& b, const Block& c) {
    const Block from = b, to = c;
    int j = 0;
    for (; registers == 32 && j + 2 <= to.cols; j += 2)
        mirror_tile<Adds, Rows, 4>(a, from.rows, &from.data[j].re, 2 * from.stride, &to.data[j].re,
                                   2 * to.stride);
    for (; j < to.cols; ++j)
        mirror_tile<Adds, Rows, 2>(a, from.rows, &from.data[j].re, 2 * from.stride, &to.data[j].re,
                                   2 * to.stride);
}

template <bool Adds, int... N>
constexpr auto mirror_strips(std::integer_sequence<int, N...>) {
    return std::array{&mirror_strip<Adds, N + 1>...};
}

}  // namespace detail

// c = a·b or c += a·b, where `a` is stored column by column.
template <bool Adds>
PYTWPA_INLINE void multiply_mirrored(LaneMatrix a, const Block& b, const Block& c) {
    constexpr int tallest = 6;  // twelve sums, and room for the operands, in sixteen registers
    static constexpr auto strips =
        detail::mirror_strips<Adds>(std::make_integer_sequence<int, tallest>{});
    for (int i = 0, height; i < a.size; i += height) {
        height = detail::even_size(a.size - i, tallest);
        strips[static_cast<std::size_t>(height - 1)](a.first + i * lanes, b,
                                                     c.part(i, 0, height, c.cols));
    }
}

// Γ⁻¹ of many mixers, in the mirror basis. They are inverted with one mixer in each lane.
class MirroredImpedances {
    std::vector<Vec> values_;  // [group of mixers, column, row]
    int size_ = 0;

    // Gauss–Jordan elimination. Returns the first pivot over the least.
    Vec invert(Vec* a) const {
        const int n = size_;
        const Vec first = a[0];
        Vec worst = splat(0);
        for (int k = 0; k < n; ++k) {
            Vec* const row = a + k * n;
            const Vec pivot = splat(1) / std::exchange(row[k], splat(1));
            worst = max(worst, abs(first * pivot));
            for (int j = 0; j < n; ++j) row[j] = row[j] * pivot;
            for (int i = 0; i < n; ++i) {
                if (i == k) continue;
                Vec* const other = a + i * n;
                const Vec factor = std::exchange(other[k], splat(0));
                for (int j = 0; j < n; ++j) other[j] = mul_sub(factor, row[j], other[j]);
            }
        }
        return worst;
    }

   public:
    bool is_empty() const { return values_.empty(); }

    // `gather_gamma(first, rows)` fills in the upper rows of Γ, for the mixers from `first` on.
    // The table is left empty if a pivot is poor, as it can be past a critical current.
    template <class Function>
    void build(int mixers, int size, Function gather_gamma) {
        constexpr double worst_pivot = 30;  // costs under two digits
        size_ = size;
        const int area = size * size, last = size - 1;
        values_.resize(static_cast<std::size_t>(vectors_for(mixers)) * area);
        Buffer store;
        const Block gamma = store.shaped((size + 1) / 2, size);
        for (int group = 0; group < vectors_for(mixers); ++group) {
            gather_gamma(group * lanes, gamma);
            Vec* const a = values_.data() + static_cast<std::ptrdiff_t>(group) * area;
            auto at = [&](int row, int column) -> Vec& { return a[column * size + row]; };
            for (int m = 0; m < gamma.rows; ++m) {
                for (int n = 0; n < gamma.rows; ++n) {
                    const Complex image = n == last - n ? splat(0, 0) : gamma[m][last - n];
                    const Complex sum = gamma[m][n] + image, difference = gamma[m][n] - image;
                    // A middle sideband is its own image, and then the later entries stand.
                    at(last - m, last - n) = difference.re;
                    at(m, last - n) = -difference.im;
                    at(last - m, n) = sum.im;
                    at(m, n) = sum.re;
                }
            }
            if (any_above(invert(a), splat(worst_pivot))) return values_.clear();
        }
    }

    LaneMatrix of(int mixer) const {
        const auto group = static_cast<std::ptrdiff_t>(mixer / lanes);
        return {scalars(values_.data() + group * size_ * size_) + mixer % lanes, size_};
    }
};

}  // namespace twpa::PYTWPA_ISA
