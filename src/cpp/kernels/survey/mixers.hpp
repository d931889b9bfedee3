// Solves (Γ + shift)·φ = current for the flux φ across a mixer, with the terms of cells.hpp.
//
// See "The survey" in docs/theory.md.
#pragma once

#include "kernels/survey/cells.hpp"
#include "kernels/survey/hermitian.hpp"
#include "kernels/survey/mirror.hpp"

namespace twpa::PYTWPA_ISA {

using Number = std::complex<Real>;

inline const Number* row_of(const void* table, const SurveyJob& job, int mixer) {
    return static_cast<const Number*>(table) + static_cast<std::ptrdiff_t>(mixer) * job.harmonics;
}

namespace detail {

template <int Rows, int Cols>
PYTWPA_INLINE void mix_tile(const Number* slopes, const int* harmonic_of, const Block& from,
                            Complex* to, std::ptrdiff_t stride) {
    const int depth = from.rows;
    const Complex* right = from.data;
    Vec re[Rows][Cols], im[Rows][Cols];
    PYTWPA_UNROLL for (int i = 0; i < Rows; ++i) {
        PYTWPA_UNROLL for (int j = 0; j < Cols; ++j) re[i][j] = im[i][j] = splat(0);
    }
    for (int k = 0; k < depth; ++k, right += from.stride) {
        PYTWPA_UNROLL for (int i = 0; i < Rows; ++i) {
            const Complex left = spread(slopes[harmonic_of[i * depth + k]]);
            PYTWPA_UNROLL for (int j = 0; j < Cols; ++j) {
                const Complex next = mul_add(left, right[j], {re[i][j], im[i][j]});
                re[i][j] = next.re;
                im[i][j] = next.im;
            }
        }
    }
    PYTWPA_UNROLL for (int i = 0; i < Rows; ++i) {
        PYTWPA_UNROLL for (int j = 0; j < Cols; ++j) to[i * stride + j] = {re[i][j], im[i][j]};
    }
}

template <int Cols>
void mix_columns(const Number* slopes, const int* harmonic_of, const Block& from, const Block& to) {
    constexpr int tall = Cols > 3 ? 1 : Cols > 1 ? 2 : 4;
    int i = 0;
    for (; i + tall <= to.rows; i += tall)
        mix_tile<tall, Cols>(slopes, harmonic_of + i * from.rows, from, to[i], to.stride);
    for (; i < to.rows; ++i)
        mix_tile<1, Cols>(slopes, harmonic_of + i * from.rows, from, to[i], to.stride);
}

}  // namespace detail

// to = Γ·from, where Γ(m, n) is the slope's harmonic harmonic_of[m, n].
inline void mix(const Number* slopes, const int* harmonic_of, const Block& from, const Block& to) {
    using detail::mix_columns;
    static constexpr std::array table{&mix_columns<1>, &mix_columns<2>, &mix_columns<3>,
                                      &mix_columns<4>};
    for (int j = 0, width; j < to.cols; j += width) {
        width = detail::even_size(to.cols - j, static_cast<int>(table.size()));
        table[static_cast<std::size_t>(width - 1)](slopes, harmonic_of, from.from_column(j),
                                                   to.from_column(j));
    }
}

template <class Function>
PYTWPA_INLINE void for_each_entry(Block from, Function put) {
    for (int m = 0; m < from.rows; ++m) {
        const Complex* const row = from[m];
        for (int j = 0; j < from.cols; ++j) put(m, j, row[j]);
    }
}

// to = diag(factor)·from.
inline void scale_rows(const Complex* factor, bool is_real, Block from, Block to) {
    for (int m = 0; m < from.rows; ++m) {
        const Complex f = factor[m];
        for (int j = 0; is_real && j < from.cols; ++j) to[m][j] = f.re * from[m][j];
        for (int j = 0; !is_real && j < from.cols; ++j) to[m][j] = f * from[m][j];
    }
}

// Solves for one mixer at a time, at one frequency per lane.
class MixerSolver {
    // A far sideband on a junction's plasma resonance sees an infinite impedance, which single
    // precision cannot step across. It is held to this many times Z0. That blocks the sideband
    // just as well, and changes its small effect on the signal by a hundredth.
    static constexpr double highest_impedance = 100;
    static constexpr int most_small = 40;  // sidebands; Triangles is made for larger matrices
    const SurveyJob& job_;
    HermitianSolver small_;
    Triangles triangles_;
    Buffer store_;
    std::vector<int> order_, harmonic_of_;  // the lowest frequencies first, so that poles come last
    std::vector<Vec> least_pivot_;

    PYTWPA_NOINLINE static Vec raised(Vec pivot, Vec least) {
        return gather([&](int l) {
            return std::copysign(std::max(std::abs(lane(pivot, l)), lane(least, l)),
                                 lane(pivot, l));
        });
    }

    PYTWPA_INLINE Vec guarded(int i, Vec pivot) const {
        return any_above(least_pivot_[i], abs(pivot)) ? raised(pivot, least_pivot_[i]) : pivot;
    }

    void solve_any(const Number* slopes, const Series& series, int conjugated, const Sides& sides) {
        const int size = job_.kept;
        const Block a = triangles_.matrix(size), x = store_.shaped(size, sides.current.cols);
        for (int i = 0; i < size; ++i) {
            const int* const harmonic = harmonic_of_.data() + i * size;
            Complex* const row = a[i];
            for (int j = series.is_hermitian ? i : 0; j < size; ++j)
                row[j] = spread(slopes[harmonic[j]]);
            row[i] = row[i] + series.shift[order_[i]];
            std::copy_n(sides.current[order_[i]], x.cols, x[i]);
        }
        triangles_.factor(series.is_hermitian, [&](int i, Complex pivot) PYTWPA_INLINE_LAMBDA {
            return Complex{guarded(i, pivot.re), pivot.im};
        });
        const int alike = series.is_hermitian ? x.cols : conjugated;
        triangles_.solve(x.left(alike));
        if (alike < x.cols) {
            triangles_.take_adjoint();
            triangles_.solve(x.from_column(alike));
        }
        for (int i = 0; i < size; ++i) {
            if (sides.across.data) std::copy_n(x[i], x.cols, sides.across[order_[i]]);
            if (!sides.flux.data) continue;
            Complex* const flux = sides.flux[order_[i]];
            for (int j = 0; j < x.cols; ++j) flux[j] = flux[j] + splat(sides.sign) * x[i][j];
        }
    }

   public:
    explicit MixerSolver(const SurveyJob& job)
        : job_(job),
          small_(std::min(job.kept, most_small)),
          order_(job.kept),
          least_pivot_(job.kept) {}

    // `y` is each sideband's ω/Z0.
    void tune(const std::vector<Vec>& y) {
        auto height = [&](int m) { return std::abs(job_.omega[m]); };
        std::iota(order_.begin(), order_.end(), 0);
        std::stable_sort(order_.begin(), order_.end(),
                         [&](int m, int n) { return height(m) < height(n); });
        harmonic_of_.clear();
        for (int i = 0; i < job_.kept; ++i) {
            const int m = order_[i];
            least_pivot_[i] = job_.is_far[m] ? abs(y[m]) * splat(1 / highest_impedance) : splat(0);
            for (int n : order_) harmonic_of_.push_back(job_.harmonic_of[m * job_.kept + n]);
        }
    }

    // Sets `across` to φ, and adds sign·φ to `flux`. Either may be null, and `across` may be the
    // currents' own block. The columns from `conjugated` on take the adjoint matrix.
    void solve(int mixer, const Series& series, int conjugated, Block current, Block across,
               Block flux = {}, Real sign = 1) {
        const Number* const slopes = row_of(job_.slopes, job_, mixer);
        const Sides sides{order_.data(), current, across, flux, sign};
        if (!series.is_hermitian || job_.kept > most_small)
            return solve_any(slopes, series, conjugated, sides);
        small_.factor(slopes, harmonic_of_.data(), [&](int i, Vec pivot) PYTWPA_INLINE_LAMBDA {
            return guarded(i, pivot + series.shift[order_[i]].re);
        });
        small_.solve(sides);
    }
};

}  // namespace twpa::PYTWPA_ISA
