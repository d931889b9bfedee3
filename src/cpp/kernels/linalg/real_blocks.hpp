// Dense real matrices whose rows are whole vectors: multiply, and eliminate with pivoting.
//
// See "Newton's method" in docs/theory.md.
#pragma once

#include "kernels/linalg/blocks.hpp"

namespace twpa::PYTWPA_ISA {

// Its columns count vectors, not doubles.
using RealBlock = View<Vec>;

class RealBuffer {
    std::vector<Vec> store_;

   public:
    RealBlock shaped(int rows, int vectors) {
        const auto size =
            static_cast<std::size_t>(rows + 1) * static_cast<std::size_t>(vectors + 1);
        if (store_.size() < size) store_.resize(size, splat(0.0));
        return {store_.data(), rows, vectors, vectors};
    }
};

inline RealBlock clear(RealBlock a) {
    for (int i = 0; i < a.rows; ++i)
        for (int j = 0; j < a.cols; ++j) a[i][j] = splat(0.0);
    return a;
}

namespace detail {

// The largest tile whose sums, one register each, leave room in the registers for the operands.
constexpr int real_tile_rows = 4;
constexpr int real_tile_cols = registers == 32 ? 4 : 3;

template <int Rows, int Cols>
void multiply_real_tile(const double* a, std::ptrdiff_t a_stride, const Vec* b,
                        std::ptrdiff_t b_stride, Vec* c, std::ptrdiff_t c_stride, int depth) {
    Vec sum[Rows][Cols];
    PYTWPA_UNROLL for (int i = 0; i < Rows; ++i) {
        PYTWPA_UNROLL for (int j = 0; j < Cols; ++j) sum[i][j] = c[i * c_stride + j];
    }
    int k = 0;
    do {
        PYTWPA_UNROLL for (int i = 0; i < Rows; ++i) {
            const Vec left = splat(a[i * a_stride + k]);
            PYTWPA_UNROLL for (int j = 0; j < Cols; ++j) sum[i][j] =
                mul_add(left, b[k * b_stride + j], sum[i][j]);
        }
    } while (++k < depth);
    PYTWPA_UNROLL for (int i = 0; i < Rows; ++i) {
        PYTWPA_UNROLL for (int j = 0; j < Cols; ++j) c[i * c_stride + j] = sum[i][j];
    }
}

template <int... N>
constexpr auto real_tile_table(std::integer_sequence<int, N...>) {
    return std::array{&multiply_real_tile<N / real_tile_cols + 1, N % real_tile_cols + 1>...};
}

}  // namespace detail

// c += a·b, over the first b.rows doubles of each row of a. Those rows are `stride` doubles apart.
inline void multiply_add(const double* a, std::ptrdiff_t stride, RealBlock b, RealBlock c) {
    using namespace detail;
    static constexpr auto tiles =
        real_tile_table(std::make_integer_sequence<int, real_tile_rows * real_tile_cols>{});
    for (int i = 0, height; i < c.rows; i += height) {
        height = next_size(c.rows - i, real_tile_rows);
        for (int j = 0, width; j < c.cols; j += width) {
            width = next_size(c.cols - j, real_tile_cols);
            tiles[static_cast<std::size_t>((height - 1) * real_tile_cols + width - 1)](
                a + i * stride, stride, b.data + j, b.stride, c[i] + j, c.stride, b.rows);
        }
    }
}

inline void multiply_add(RealBlock a, RealBlock b, RealBlock c) {
    multiply_add(scalars(a.data), a.stride * lanes, b, c);
}

// Gauss–Jordan elimination with row pivoting, one vector of columns at a time. Each panel is
// reduced in place to the transformation that it stands for, and one product applies that to all
// columns on its right.
class Eliminator {
    RealBuffer pivot_rows_;
    Vec unit_[lanes];

   public:
    int sign = 1;              // of the determinant
    double* record = nullptr;  // if set, each panel appends its pivot rows and its transformation

    Eliminator() {
        for (int k = 0; k < lanes; ++k)
            unit_[k] = gather([&](int l) { return l == k ? 1.0 : 0.0; });
    }

    // Eliminates the first `count` columns of `a`. Their pivots are chosen among the rows from
    // `first` to `end`, and are moved to the start of that range.
    void eliminate_panel(RealBlock a, int first, int count, int end) {
        for (int k = 0; k < count; ++k) {
            const int row = first + k;
            int best = row;
            auto size = [&](int i) { return std::abs(scalars(a[i])[k]); };
            double largest = 0;
            for (int i = row + 1; i < end; ++i) largest = std::max(largest, size(i));
            // Swapping only for a clear gain keeps the branch predictable.
            if (largest > 4 * size(row))
                while (size(best) != largest) ++best;
            if (best != row) {
                std::swap_ranges(a[row], a[row] + a.cols, a[best]);
                sign = -sign;
            }
            if (record) *record++ = best;
            const double pivot = scalars(a[row])[k];
            if (pivot < 0) sign = -sign;
            const Vec others = splat(1.0) - unit_[k];
            const Vec scaled = mul_add(a[row][0], others, unit_[k]) * splat(1 / pivot);
            for (int i = 0; i < a.rows; ++i)
                a[i][0] = mul_sub(splat(scalars(a[i])[k]), scaled, a[i][0] * others);
            a[row][0] = scaled;
        }
        const RealBlock rest = a.from_column(1), saved = pivot_rows_.shaped(count, rest.cols);
        for (int k = 0; k < count; ++k)
            for (int j = 0; j < rest.cols; ++j)
                saved[k][j] = std::exchange(rest[first + k][j], splat(0.0));
        multiply_add(a, saved, rest);
        if (!record) return;
        double* const out = std::exchange(record, record + a.rows * lanes);
        for (int i = 0; i < a.rows; ++i) store(out + i * lanes, a[i][0]);
    }

    // Does to one more column what a recorded panel did, and returns the next panel's record.
    static const double* replay(const double* panel, double* column, int rows, int first,
                                int count) {
        for (int k = 0; k < count; ++k)
            std::swap(column[first + k], column[static_cast<int>(*panel++)]);
        const Vec saved =
            gather([&](int k) { return k < count ? std::exchange(column[first + k], 0.0) : 0.0; });
        for (int i = 0; i < rows; ++i, panel += lanes) column[i] += total(load(panel) * saved);
        return panel;
    }
};

}  // namespace twpa::PYTWPA_ISA
