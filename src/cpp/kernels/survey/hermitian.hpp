// Solves a small Hermitian system, one frequency per lane, in as few passes over memory as can be.
//
// It is A = L·V, as in Crout's method: V is a unit upper triangle, and L = Vᴴ·D. The entries of A
// go straight from the slope's harmonics into the sums, and the solution straight into the fluxes.
#pragma once

#include "kernels/linalg/triangles.hpp"

namespace twpa::PYTWPA_ISA {

// What a solve reads and writes. Row i of the system is row order[i] of these.
struct Sides {
    const int* order;
    Block current;
    Block across, flux;  // the first is set, and the second gains sign·across; either may be null
    Real sign;
};

class HermitianSolver {
    static constexpr int widest = registers == 32 ? 8 : 6;  // columns whose sums fit the registers
    Buffer stores_[2];
    const Block a_;  // L under the diagonal, 1/D on it, and V above it

    template <int Cols>
    struct Sums {
        Vec re[Cols], im[Cols];

        template <class Function>
        PYTWPA_INLINE explicit Sums(Function first) {
            PYTWPA_UNROLL for (int j = 0; j < Cols; ++j) {
                const Complex value = first(j);
                re[j] = value.re;
                im[j] = value.im;
            }
        }

        // Subtracts Σ_k left[k]·rows[k].
        PYTWPA_INLINE void reduce(const Complex* left, int count, const Complex* rows,
                                  std::ptrdiff_t stride) {
            for (const Complex* const end = left + count; left < end; ++left, rows += stride) {
                const Complex factor = *left;
                PYTWPA_UNROLL for (int j = 0; j < Cols; ++j) {
                    const Complex next = mul_sub(factor, rows[j], {re[j], im[j]});
                    re[j] = next.re;
                    im[j] = next.im;
                }
            }
        }

        PYTWPA_INLINE Complex operator[](int j) const { return {re[j], im[j]}; }
    };

    // Cols entries of row i of V from column `first` on, and their images in L.
    template <int Cols>
    PYTWPA_INLINE static void factor_tile(const Block& a, const std::complex<Real>* slopes,
                                          const int* harmonic, int i, int first, Vec inverse) {
        Complex* const row = a[i];
        Sums<Cols> sums([&](int j)
                            PYTWPA_INLINE_LAMBDA { return spread(slopes[harmonic[first + j]]); });
        sums.reduce(row, i, a.data + first, a.stride);
        PYTWPA_UNROLL for (int j = 0; j < Cols; ++j) {
            row[first + j] = inverse * sums[j];
            a[first + j][i] = conj(sums[j]);
        }
    }

    template <int Cols>
    static void substitute(const Block& factors, const Sides& given, int first, Complex* x) {
        const Block a = factors;
        const Sides sides = given;
        for (int i = 0; i < a.rows; ++i) {
            const Complex* const current = sides.current[sides.order[i]] + first;
            Sums<Cols> sums([&](int j) PYTWPA_INLINE_LAMBDA { return current[j]; });
            sums.reduce(a[i], i, x, Cols);
            PYTWPA_UNROLL for (int j = 0; j < Cols; ++j) x[i * Cols + j] = a[i][i].re * sums[j];
        }
        for (int i = a.rows - 1; i >= 0; --i) {
            Complex* const own = x + i * Cols;
            Sums<Cols> sums([&](int j) PYTWPA_INLINE_LAMBDA { return own[j]; });
            sums.reduce(a[i] + i + 1, a.rows - 1 - i, own + Cols, Cols);
            PYTWPA_UNROLL for (int j = 0; j < Cols; ++j) own[j] = sums[j];
            if (sides.across.data) {
                Complex* const across = sides.across[sides.order[i]] + first;
                PYTWPA_UNROLL for (int j = 0; j < Cols; ++j) across[j] = sums[j];
            }
            if (!sides.flux.data) continue;
            Complex* const flux = sides.flux[sides.order[i]] + first;
            const Vec sign = splat(sides.sign);
            PYTWPA_UNROLL for (int j = 0; j < Cols; ++j) flux[j] = {
                mul_add(sign, sums.re[j], flux[j].re), mul_add(sign, sums.im[j], flux[j].im)};
        }
    }

    template <int... N>
    static constexpr auto substitutions(std::integer_sequence<int, N...>) {
        return std::array{&substitute<N + 1>...};
    }

   public:
    explicit HermitianSolver(int size) : a_(stores_[0].shaped(size, size)) {}

    // A(i, j) is slopes[harmonic_of[i, j]]. `pivot(i, value)` finishes each entry of D.
    template <class Function>
    PYTWPA_INLINE void factor(const std::complex<Real>* slopes, const int* harmonic_of,
                              Function pivot) {
        const Block a = a_;
        const Vec mean = splat(slopes[harmonic_of[0]].real());
        for (int i = 0; i < a.rows; ++i, harmonic_of += a.rows) {
            Vec real = mean, imaginary = splat(0);
            for (int k = 0; k < i; ++k) {
                real = mul_sub(a[i][k].re, a[k][i].re, real);
                imaginary = mul_add(a[i][k].im, a[k][i].im, imaginary);
            }
            const Vec inverse = a[i][i].re = splat(1) / pivot(i, real + imaginary);
            int j = i + 1;
            for (; j + 4 <= a.rows; j += 4) factor_tile<4>(a, slopes, harmonic_of, i, j, inverse);
            if (a.rows - j == 3) factor_tile<3>(a, slopes, harmonic_of, i, j, inverse);
            if (a.rows - j == 2) factor_tile<2>(a, slopes, harmonic_of, i, j, inverse);
            if (a.rows - j == 1) factor_tile<1>(a, slopes, harmonic_of, i, j, inverse);
        }
    }

    // across = A⁻¹·current. The two may be the same block.
    void solve(const Sides& sides) {
        static constexpr auto table = substitutions(std::make_integer_sequence<int, widest>{});
        Complex* const work = stores_[1].shaped(a_.rows, widest).data;
        for (int j = 0, cols = sides.current.cols, width; j < cols; j += width) {
            width = detail::even_size(cols - j, widest);
            table[static_cast<std::size_t>(width - 1)](a_, sides, j, work);
        }
    }
};

}  // namespace twpa::PYTWPA_ISA
