// A = L·D·V with unit triangles L and V, one frequency per lane and without pivoting. For a
// Hermitian matrix V = Lᴴ, and factoring takes a third of the arithmetic of inverting.
#pragma once

#include "kernels/linalg/blocks.hpp"

namespace twpa::PYTWPA_ISA {

namespace detail {

// The next tile's size, with the last two tiles made alike.
constexpr int even_size(int remaining, int most) {
    return remaining <= most ? remaining : std::min((remaining + 1) / 2, most);
}

// to = scale·to − Σ_k left[k]·rows[k], over Cols columns. A null scale is 1.
template <int Cols>
PYTWPA_INLINE void subtract_rows(const Complex* scale, const Complex* left, int count,
                                 const Complex* rows, std::ptrdiff_t stride, Complex* to) {
    Vec re[Cols], im[Cols];
    PYTWPA_UNROLL for (int j = 0; j < Cols; ++j) {
        const Complex first = scale ? *scale * to[j] : to[j];
        re[j] = first.re;
        im[j] = first.im;
    }
    for (int k = 0; k < count; ++k, rows += stride) {
        const Complex factor = left[k];
        PYTWPA_UNROLL for (int j = 0; j < Cols; ++j) {
            const Complex next = mul_sub(factor, rows[j], {re[j], im[j]});
            re[j] = next.re;
            im[j] = next.im;
        }
    }
    PYTWPA_UNROLL for (int j = 0; j < Cols; ++j) to[j] = {re[j], im[j]};
}

// Both substitutions, on Cols columns of x.
template <int Cols>
void substitute_columns(const Block& factors, Complex* x, std::ptrdiff_t stride) {
    const Block a = factors;
    for (int i = 1; i < a.rows; ++i)
        subtract_rows<Cols>(nullptr, a[i], i, x, stride, x + i * stride);
    for (int i = a.rows - 1; i >= 0; --i)
        subtract_rows<Cols>(a[i] + i, a[i] + i + 1, a.rows - 1 - i, x + (i + 1) * stride, stride,
                            x + i * stride);
}

template <int... N>
constexpr auto substitution_table(std::integer_sequence<int, N...>) {
    return std::array{&substitute_columns<N + 1>...};
}

}  // namespace detail

// The factors replace the matrix: L under the diagonal, 1/D on it, and V above it.
class Triangles {
    static constexpr int widest = registers == 32 ? 8 : 6;  // columns whose sums fit the registers
    Buffer store_, spare_;
    Block a_{};

    // Row i, from column `first` on, less what the rows above contribute to it.
    PYTWPA_INLINE void reduce_row(const Complex* left, int i, int first) const {
        int j = first;
        for (; j + 4 <= a_.cols; j += 4)
            detail::subtract_rows<4>(nullptr, left, i, a_.data + j, a_.stride, a_[i] + j);
        if (j + 2 <= a_.cols) {
            detail::subtract_rows<2>(nullptr, left, i, a_.data + j, a_.stride, a_[i] + j);
            j += 2;
        }
        if (j < a_.cols)
            detail::subtract_rows<1>(nullptr, left, i, a_.data + j, a_.stride, a_[i] + j);
    }

    // Substitutes a few rows at a time, so that each entry that is fetched serves several sums.
    void solve_by_tiles(Block x) const {
        constexpr int tall = detail::tile_rows;
        const int size = a_.rows;
        auto subtract = [&](int row, int rows, int first, int count) {
            if (count)
                multiply<Into::subtract>(a_.part(row, first, rows, count),
                                         x.part(first, 0, count, x.cols),
                                         x.part(row, 0, rows, x.cols));
        };
        for (int first = 0; first < size; first += tall) {
            const int end = std::min(first + tall, size);
            subtract(first, end - first, 0, first);
            for (int i = first; i < end; ++i) subtract(i, 1, first, i - first);
        }
        for (int end = size; end > 0; end -= tall) {
            const int first = std::max(end - tall, 0);
            for (int i = first; i < end; ++i)
                for (int j = 0; j < x.cols; ++j) x[i][j] = a_[i][i] * x[i][j];
            subtract(first, end - first, end, size - end);
            for (int i = end - 1; i >= first; --i) subtract(i, 1, i + 1, end - 1 - i);
        }
    }

   public:
    // Returns the matrix to fill in. Of a Hermitian one, the upper triangle is enough.
    Block matrix(int size) { return a_ = store_.shaped(size, size); }

    // `guard(i, pivot)` returns the pivot to use.
    template <class Function>
    PYTWPA_INLINE void factor(bool is_hermitian, Function guard) {
        const int size = a_.rows;
        Complex *const pivots = spare_.shaped(2, size).data, *const left = pivots + size;
        for (int i = 0; i < size; ++i) {
            Complex* const row = a_[i];
            for (int k = 0; k < i; ++k)
                left[k] = is_hermitian ? pivots[k].re * row[k] : pivots[k] * row[k];
            reduce_row(left, i, i);
            if (is_hermitian) {
                const Vec pivot = pivots[i].re = guard(i, {row[i].re, splat(0)}).re;
                const Vec inverse = splat(1) / pivot;
                row[i] = {inverse, splat(0)};
                for (int j = i + 1; j < size; ++j) a_[j][i] = conj(row[j] = inverse * row[j]);
                continue;
            }
            const Complex inverse = row[i] = reciprocal(pivots[i] = guard(i, row[i]));
            for (int k = 0; k < i; ++k) left[k] = pivots[k] * a_[k][i];
            for (int j = i + 1; j < size; ++j) {
                Complex sum = a_[j][i];
                for (int k = 0; k < i; ++k) sum = mul_sub(a_[j][k], left[k], sum);
                a_[j][i] = inverse * sum;
                row[j] = inverse * row[j];
            }
        }
    }

    // Makes these the factors of Aᴴ.
    void take_adjoint() {
        for (int i = 0; i < a_.rows; ++i) {
            for (int j = 0; j <= i; ++j) {
                const Complex lower = a_[i][j];
                a_[i][j] = conj(a_[j][i]);
                a_[j][i] = conj(lower);
            }
        }
    }

    // x ← A⁻¹·x
    void solve(Block x) const {
        // From this size on, `widest` columns of x no longer fit in the first-level cache beside
        // the factors. A panel of columns then stays in the second.
        constexpr int large = 48, panel = 24;
        if (a_.rows >= large && x.cols > widest) {
            for (int j = 0; j < x.cols; j += panel)
                solve_by_tiles(x.from_column(j).left(std::min(panel, x.cols - j)));
            return;
        }
        static constexpr auto table =
            detail::substitution_table(std::make_integer_sequence<int, widest>{});
        for (int j = 0, width; j < x.cols; j += width) {
            width = detail::even_size(x.cols - j, widest);
            table[static_cast<std::size_t>(width - 1)](a_, x.data + j, x.stride);
        }
    }
};

}  // namespace twpa::PYTWPA_ISA
