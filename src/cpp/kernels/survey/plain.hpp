// The commonest cell of a kinetic line, in one pass over each column: a lossless shunt, and a mixer
// alone. The rows are in the mirror basis, and their number is fixed at compile time.
//
// See "The survey" in docs/theory.md.
#pragma once

#include "kernels/survey/mirror.hpp"

namespace twpa::PYTWPA_ISA {

struct PlainCell {
    LaneMatrix impedance;
    const Complex* shunt;  // by sideband; only the real parts count
};

namespace detail {

template <int Size>
struct PlainKernel {
    static constexpr int pairs = Size / 2, tallest = registers == 32 ? 12 : 6;
    static constexpr int strips = (Size + tallest - 1) / tallest;
    Vec mean[pairs + 1], skew[pairs + 1];
    const Real* z;
    std::ptrdiff_t stride;

    PYTWPA_INLINE PlainKernel(const PlainCell& cell, double sign, std::ptrdiff_t row_stride)
        : z(cell.impedance.first), stride(row_stride) {
        const Vec half = splat(sign / 2);
        for (int m = 0; m <= pairs; ++m) {
            mean[m] = half * (cell.shunt[m].re + cell.shunt[Size - 1 - m].re);
            skew[m] = half * (cell.shunt[m].re - cell.shunt[Size - 1 - m].re);
        }
    }

    // As add_scaled_pairs.
    PYTWPA_INLINE void add_shunt(const Complex* flux, Complex* current) const {
        PYTWPA_UNROLL for (int m = 0; m < pairs; ++m) {
            const std::ptrdiff_t a = m * stride, b = (Size - 1 - m) * stride;
            const Complex x = flux[a], y = flux[b], u = current[a], v = current[b];
            current[a] = {mul_sub(skew[m], y.im, mul_add(mean[m], x.re, u.re)),
                          mul_add(skew[m], y.re, mul_add(mean[m], x.im, u.im))};
            current[b] = {mul_add(skew[m], x.im, mul_add(mean[m], y.re, v.re)),
                          mul_sub(skew[m], x.re, mul_add(mean[m], y.im, v.im))};
        }
        if (Size % 2)
            current[pairs * stride] = current[pairs * stride] + mean[pairs] * flux[pairs * stride];
    }

    // Calls put(row, first(row) + (Z·current)[row]), a strip of rows at a time.
    template <int Strip = 0, class First, class Put>
    PYTWPA_INLINE void multiply(const Complex* current, First first, Put put) const {
        constexpr int top = Size * Strip / strips, rows = Size * (Strip + 1) / strips - top;
        Vec re[rows], im[rows];
        PYTWPA_UNROLL_ALL for (int i = 0; i < rows; ++i) {
            const Complex start = first(top + i);
            re[i] = start.re;
            im[i] = start.im;
        }
        const Real* left = z + top * lanes;
        const Complex* right = current;
        PYTWPA_UNROLL_TWICE for (int k = 0; k < Size; ++k, left += Size * lanes, right += stride) {
            const Complex value = *right;
            PYTWPA_UNROLL_ALL for (int i = 0; i < rows; ++i) {
                const Vec factor = splat(left[i * lanes]);
                re[i] = mul_add(factor, value.re, re[i]);
                im[i] = mul_add(factor, value.im, im[i]);
            }
        }
        PYTWPA_UNROLL_ALL for (int i = 0; i < rows; ++i) put(top + i, Complex{re[i], im[i]});
        if constexpr (Strip + 1 < strips) multiply<Strip + 1>(current, first, put);
    }
};

template <int Size>
void plain_outward(const PlainCell& cell, const Block& flux, const Block& current) {
    const PlainKernel<Size> kernel(cell, 1, flux.stride);
    const std::ptrdiff_t stride = flux.stride;
    Complex *x = flux.data, *y = current.data;
    for (const Complex* const end = x + flux.cols; x < end; ++x, ++y) {
        kernel.add_shunt(x, y);
        kernel.multiply(
            y, [=](int m) PYTWPA_INLINE_LAMBDA { return x[m * stride]; },
            [=](int m, Complex value) PYTWPA_INLINE_LAMBDA { x[m * stride] = value; });
    }
}

template <int Size>
void plain_homeward(const PlainCell& cell, const Block& flux, const Block& current,
                    const Block& across, int first_kept) {
    const PlainKernel<Size> kernel(cell, -1, flux.stride);
    const std::ptrdiff_t stride = flux.stride;
    for (int j = 0, cols = flux.cols; j < cols; ++j) {
        Complex *const x = flux.data + j, *const y = current.data + j,
                       *const kept = across.data + j;
        Complex drop[Size];
        kernel.multiply(
            y, [](int) PYTWPA_INLINE_LAMBDA { return splat(0, 0); },
            [&](int m, Complex value) PYTWPA_INLINE_LAMBDA {
                x[m * stride] = x[m * stride] - value;
                drop[m] = value;
            });
        kernel.add_shunt(x, y);
        if (j >= first_kept)
            by_sideband({drop, Size, 1, 1}, [=](int m, int, Complex value)
                                                PYTWPA_INLINE_LAMBDA { kept[m * stride] = value; });
    }
}

constexpr int fewest_plain = 5, most_plain = 18;  // sidebands

template <int... N>
constexpr auto plain_tables(std::integer_sequence<int, N...>) {
    return std::pair{std::array{&plain_outward<fewest_plain + N>...},
                     std::array{&plain_homeward<fewest_plain + N>...}};
}
constexpr auto plain_kernels =
    plain_tables(std::make_integer_sequence<int, most_plain - fewest_plain + 1>{});

}  // namespace detail

inline bool has_plain_kernel(int size) {
    return size >= detail::fewest_plain && size <= detail::most_plain;
}

// current += K·flux, then flux += Z·current. All the blocks here have the same stride.
PYTWPA_INLINE void step_outward(const PlainCell& cell, const Block& flux, const Block& current) {
    detail::plain_kernels.first[static_cast<std::size_t>(flux.rows - detail::fewest_plain)](
        cell, flux, current);
}

// The reverse. `across` gets Z·current by sideband, in the columns from `first_kept` on.
PYTWPA_INLINE void step_homeward(const PlainCell& cell, const Block& flux, const Block& current,
                                 const Block& across, int first_kept) {
    detail::plain_kernels.second[static_cast<std::size_t>(flux.rows - detail::fewest_plain)](
        cell, flux, current, across, first_kept);
}

}  // namespace twpa::PYTWPA_ISA
