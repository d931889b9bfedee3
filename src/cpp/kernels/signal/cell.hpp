// The two kernels in which a ladder spends its time. N is the number of modes where that is small
// enough for a column to stay in registers, and 0 where it is known only at run time.
//
// See "Transfer steps" in docs/theory.md.
#pragma once

#include <type_traits>

#include "kernels/linalg/blocks.hpp"

namespace twpa::PYTWPA_ISA {

template <class Function>
PYTWPA_INLINE auto with_fixed_size(int modes, Function run) {
    if (modes == 5) return run(std::integral_constant<int, 5>{});
    if (modes == 3) return run(std::integral_constant<int, 3>{});
    return run(std::integral_constant<int, 0>{});
}

// z = (Γ + diag(shift))⁻¹ for a Hermitian Γ, at half the cost of a general inverse. The sweep
// operator takes −A to A⁻¹ and keeps it Hermitian, so only the upper triangle is worked on:
//
//     d = 1/a_kk,   a_ij −= a_ik·d·conj(a_jk),   a_ik ← a_ik·d,   a_kk ← −d,
//
// for each pivot k, where A = Γ + diag(shift) and Γ is the mixing matrix of branches.hpp. See
// J. H. Goodnight, The American Statistician 33, 149 (1979).
//
// Returns the largest of |weight[k]·d| and |weight[k]·z_kk|: huge at a bad pivot or a pole.
// `spare` holds two columns.
template <int N, class T>
PYTWPA_NOINLINE Vec invert_hermitian(const T* slopes, const int* harmonic_of, const Vec* shift,
                                     const Vec* weight, Block z, Complex* spare) {
    const int n = N ? N : z.rows;
    Complex local[N ? N * (N + 2) : 1];
    Complex* const a = N ? local : z.data;
    Complex *const u = N ? local + N * N : spare, *const v = u + n;
    repeat<N>(n, [&](int i) PYTWPA_INLINE_LAMBDA {
        a[i * n + i] = {-(spread(slopes[harmonic_of[0]]).re + shift[i]), splat(0.0)};
        for (int j = i + 1; j < n; ++j) a[i * n + j] = spread(-slopes[harmonic_of[i * n + j]]);
    });
    Vec largest = splat(0.0);
    auto sweep = [&](int k) PYTWPA_INLINE_LAMBDA {
        const Vec d = splat(1.0) / a[k * n + k].re;
        largest = max(largest, abs(d * weight[k]));
        for (int i = 0; i < n; ++i) {
            u[i] = i < k ? conj(a[i * n + k]) : a[k * n + i];
            v[i] = d * (i < k ? a[i * n + k] : conj(a[k * n + i]));
        }
        auto update_row = [&](int i) PYTWPA_INLINE_LAMBDA {
            if (i == k) return;
            const Complex left = v[i];
            Complex* row = a + i * n;
            row[i].re = mul_add(left.im, u[i].im, mul_sub(left.re, u[i].re, row[i].re));
            for (int j = i + 1; j < n; ++j) row[j] = mul_sub(left, u[j], row[j]);
            if (i < k) row[k] = left;
            if (i > k) a[k * n + i] = conj(left);
        };
        repeat<N>(n, update_row);
        a[k * n + k].re = -d;
    };
    repeat<N>(n, sweep);
    repeat<N>(n, [&](int i) PYTWPA_INLINE_LAMBDA {
        largest = max(largest, abs(a[i * n + i].re * weight[i]));
        for (int j = i; j < n; ++j) {
            const Complex value = a[i * n + j];
            z[j][i] = conj(value);
            if (N) z[i][j] = value;
        }
    });
    return largest;
}

// The current past a shunt, whose admittance is real unless it has loss.
PYTWPA_INLINE Complex past_shunt(Vec admittance, Complex flux, Complex current) {
    return {mul_add(admittance, flux.re, current.re), mul_add(admittance, flux.im, current.im)};
}
PYTWPA_INLINE Complex past_shunt(Complex admittance, Complex flux, Complex current) {
    return mul_add(admittance, flux, current);
}

// Cols columns of transfer_cell, with all N rows of flux in registers.
template <int N, int Cols, class Y, class T>
PYTWPA_INLINE void transfer_columns(const Y* shunt, const T* z, Complex* flux,
                                    std::ptrdiff_t flux_stride, Complex* current,
                                    std::ptrdiff_t current_stride, int modes) {
    Vec re[N][Cols], im[N][Cols];
    PYTWPA_UNROLL for (int m = 0; m < N; ++m) {
        PYTWPA_UNROLL for (int j = 0; j < Cols; ++j) {
            re[m][j] = flux[m * flux_stride + j].re;
            im[m][j] = flux[m * flux_stride + j].im;
        }
    }
    int k = 0;
    do {
        Complex right[Cols];
        PYTWPA_UNROLL for (int j = 0; j < Cols; ++j) {
            const Complex &x = flux[k * flux_stride + j], &y = current[k * current_stride + j];
            right[j] = past_shunt(shunt[k], x, y);
            current[k * current_stride + j] = right[j];
        }
        PYTWPA_UNROLL for (int m = 0; m < N; ++m) {
            const Complex left = spread(z[m * N + k]);
            PYTWPA_UNROLL for (int j = 0; j < Cols; ++j) {
                const Complex next = mul_add(left, right[j], {re[m][j], im[m][j]});
                re[m][j] = next.re;
                im[m][j] = next.im;
            }
        }
    } while (++k < modes);
    PYTWPA_UNROLL for (int m = 0; m < N; ++m) {
        PYTWPA_UNROLL for (int j = 0; j < Cols; ++j)
            flux[m * flux_stride + j] = {re[m][j], im[m][j]};
    }
}

// One cell: current += shunt·flux, if there is a (diagonal) shunt, then flux += z·current.
template <int N, class Y, class T>
PYTWPA_NOINLINE void transfer_cell(const Y* shunt, View<T> z, Block flux, Block current) {
    if constexpr (N > 0) {
        constexpr int width = registers == 32 ? 2 : 1;
        for (int j = 0; shunt && j < flux.cols; j += width) {
            if (j + width <= flux.cols) {
                transfer_columns<N, width>(shunt, z.data, flux.data + j, flux.stride,
                                           current.data + j, current.stride, z.rows);
            } else {
                transfer_columns<N, 1>(shunt, z.data, flux.data + j, flux.stride, current.data + j,
                                       current.stride, z.rows);
            }
        }
        if (shunt) return;
    }
    for (int m = 0; shunt && m < flux.rows; ++m) {
        const Y k = shunt[m];
        const Complex* x = flux[m];
        Complex* y = current[m];
        for (int j = 0; j < flux.cols; ++j) y[j] = past_shunt(k, x[j], y[j]);
    }
    multiply<Into::add>(z, current, flux);
}

}  // namespace twpa::PYTWPA_ISA
