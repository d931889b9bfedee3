// Solves (Γ + shift)·φ = current for the flux φ across a mixer, with the terms of cells.hpp.
//
// See "The survey" in docs/theory.md.
#pragma once

#include "kernels/linalg/triangles.hpp"
#include "kernels/survey/cells.hpp"
#include "kernels/survey/mirror.hpp"

namespace twpa::PYTWPA_ISA {

using Number = std::complex<Real>;

inline const Number* row_of(const Number* table, const SurveyJob& job, int mixer) {
    return table + static_cast<std::ptrdiff_t>(mixer) * job.harmonics;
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

// A mixer with nothing in parallel has the same impedance at every frequency.
inline bool is_fixed(const Branch& branch) {
    auto in_series = [](const Layer& layer) { return layer.in_series; };
    return !branch.linear() && std::all_of(branch.layers.begin(), branch.layers.end(), in_series);
}

// The table is empty unless it serves most of the chain's mixers.
inline MirroredImpedances mirrored_impedances(const SurveyJob& job) {
    constexpr double most_bytes = 256e6;  // past this, each is inverted as it is met
    const SignalPlan& plan = *job.plan;
    MirroredImpedances table;
    std::vector<double> beside(plan.mixers);
    for (const Branch& branch : plan.branches)
        if (!branch.linear()) beside[branch.mixer] = branch.mixer_inverse_inductance;
    const auto fixed = std::count_if(plan.branches.begin(), plan.branches.end(), is_fixed);
    const double bytes = 1.0 * sizeof(Real) * plan.mixers * job.kept * job.kept;
    if (!job.is_mirrored || 2 * fixed <= plan.mixers || bytes > most_bytes) return table;
    const int* const used = job.harmonic_of;
    std::vector<int> harmonics(used, used + job.kept * job.kept);
    std::sort(harmonics.begin(), harmonics.end());
    harmonics.erase(std::unique(harmonics.begin(), harmonics.end()), harmonics.end());
    std::vector<Complex> slopes(job.harmonics);
    table.build(plan.mixers, job.kept, [&](int first, Block gamma) {
        for (int l = 0; l < lanes; ++l) {
            const int mixer = std::min(first + l, plan.mixers - 1);
            const Number* const row = row_of(job.slopes, job, mixer);
            for (int h : harmonics) {
                scalars(&slopes[h].re)[l] = row[h].real();
                scalars(&slopes[h].im)[l] = row[h].imag();
            }
            scalars(&slopes[used[0]].re)[l] += static_cast<Real>(beside[mixer]);
        }
        for (int m = 0; m < gamma.rows; ++m)
            for (int n = 0; n < gamma.cols; ++n) gamma[m][n] = slopes[used[m * job.kept + n]];
    });
    return table;
}

// A matrix whose rows are stored in another order.
struct Shuffled {
    Complex* data;
    const int* place;
    int rows, cols;
    Complex* operator[](int row) const { return data + place[row] * cols; }
};

template <class Rows, class Function>
PYTWPA_INLINE void for_each_entry(const Rows& from, Function put) {
    for (int m = 0, rows = from.rows, cols = from.cols; m < rows; ++m) {
        const Complex* const row = from[m];
        for (int j = 0; j < cols; ++j) put(m, j, row[j]);
    }
}

// Solves for one mixer at a time, at one frequency per lane.
class MixerSolver {
    // A far sideband on a junction's plasma resonance sees an infinite impedance, which single
    // precision cannot step across. It is held to this many times Z0. That blocks the sideband
    // just as well, and changes its small effect on the signal by a hundredth.
    static constexpr double highest_impedance = 100;
    const SurveyJob& job_;
    Triangles triangles_;
    Buffer store_;
    std::vector<int> order_, harmonic_of_;  // the lowest frequencies first, so that poles come last
    std::vector<int> place_;                // of each sideband in that order
    std::vector<Vec> least_pivot_;

   public:
    explicit MixerSolver(const SurveyJob& job)
        : job_(job), order_(job.kept), place_(job.kept), least_pivot_(job.kept) {}

    // `y` is each sideband's ω/Z0.
    void tune(const std::vector<Vec>& y) {
        auto height = [&](int m) { return std::abs(job_.omega[m]); };
        std::iota(order_.begin(), order_.end(), 0);
        std::stable_sort(order_.begin(), order_.end(),
                         [&](int m, int n) { return height(m) < height(n); });
        harmonic_of_.clear();
        for (int i = 0; i < job_.kept; ++i) {
            const int m = order_[i];
            place_[m] = i;
            least_pivot_[i] = job_.is_far[m] ? abs(y[m]) * splat(1 / highest_impedance) : splat(0);
            for (int n : order_) harmonic_of_.push_back(job_.harmonic_of[m * job_.kept + n]);
        }
    }

    // Where the currents go, and where `solve` leaves the fluxes.
    Shuffled sides(int columns) {
        return {store_.shaped(job_.kept, columns).data, place_.data(), job_.kept, columns};
    }

    // The columns from `conjugated` on take the adjoint matrix.
    void solve(int mixer, const Series& series, int columns, int conjugated) {
        const int size = job_.kept;
        const Number* const slopes = row_of(job_.slopes, job_, mixer);
        const Block a = triangles_.matrix(size), x = store_.shaped(size, columns);
        for (int i = 0; i < size; ++i) {
            const int* const harmonic = harmonic_of_.data() + i * size;
            Complex* const row = a[i];
            for (int j = series.is_hermitian ? i : 0; j < size; ++j)
                row[j] = spread(slopes[harmonic[j]]);
            row[i] = row[i] + series.shift[order_[i]];
        }
        triangles_.factor(series.is_hermitian, [&](int i, Complex pivot) PYTWPA_INLINE_LAMBDA {
            const Vec least = least_pivot_[i];
            if (!any_above(least, abs(pivot.re))) return pivot;
            return Complex{gather([&](int l) {
                               const double value = lane(pivot.re, l);
                               return std::copysign(std::max(std::abs(value), lane(least, l)),
                                                    value);
                           }),
                           pivot.im};
        });
        const int alike = series.is_hermitian ? x.cols : conjugated;
        triangles_.solve(x.left(alike));
        if (alike < x.cols) {
            triangles_.take_adjoint();
            triangles_.solve(x.from_column(alike));
        }
    }
};

}  // namespace twpa::PYTWPA_ISA
