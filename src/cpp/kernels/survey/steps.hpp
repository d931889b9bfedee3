// Transfer steps along a chain, as in signal/ladder.hpp, on any number of columns.
//
// See "The survey" in docs/theory.md.
#pragma once

#include "kernels/survey/mixers.hpp"
#include "kernels/survey/plain.hpp"

namespace twpa::PYTWPA_ISA {

// Places along the chain: before a level's shunts, and after them.
constexpr int before_shunts(int level) { return 2 * level; }
constexpr int after_shunts(int level) { return 2 * level + 1; }

// The chain at one batch of frequencies.
class Steps {
    const SurveyJob& job_;

    void add_scaled(const Complex* factor, bool is_real, Block from, Block to) const {
        is_mirrored ? add_scaled_pairs(factor, is_real, from, to)
                    : add_scaled_rows(factor, is_real, from, to);
    }

    void pass_mixer(const Branch& branch, const Series& series, Block flux, Block current) {
        const Shuffled drop = mixers.sides(flux.cols);
        auto scale = [&] {
            for (int m = 0; series.is_scaled && m < drop.rows; ++m)
                for (int j = 0; j < drop.cols; ++j) drop[m][j] = series.scale[m] * drop[m][j];
        };
        auto put = [drop](int m, int j, Complex x) PYTWPA_INLINE_LAMBDA { drop[m][j] = x; };
        auto add = [flux](int m, int j, Complex x)
                       PYTWPA_INLINE_LAMBDA { flux[m][j] = flux[m][j] + x; };
        is_mirrored ? by_sideband(current, put) : for_each_entry(current, put);
        scale();
        mixers.solve(branch.mixer, series, drop.cols, drop.cols);
        scale();
        is_mirrored ? in_mirror_basis(drop, add) : for_each_entry(drop, add);
    }

    // Returns whether the branch is a mixer alone, with its impedance in the table.
    bool pass_series(const Branch& branch, Block flux, Block current) {
        const bool is_tabled = is_mirrored && is_fixed(branch);
        if (is_tabled) multiply_mirrored<true>(mirrored.of(branch.mixer), current, flux);
        if (is_tabled && branch.layers.empty()) return true;
        const Series& series = cells.series(branch);
        if (!is_tabled && !branch.linear()) pass_mixer(branch, series, flux, current);
        if (series.has_rest) add_scaled(series.rest.data(), !branch.lossy, current, flux);
        return false;
    }

   public:
    const MirroredImpedances& mirrored;
    const bool is_mirrored;  // whether the rows are in the mirror basis
    Cells cells;
    MixerSolver mixers;
    std::vector<Vec> omega, y;  // of each sideband; y is ω/Z0

    Steps(const SurveyJob& job, const MirroredImpedances& table)
        : job_(job),
          mirrored(table),
          is_mirrored(!table.is_empty()),
          cells(*job.plan, job.kept + job.omitted),
          mixers(job),
          omega(job.kept + job.omitted),
          y(omega.size()) {}

    // `omega_of(lane, sideband)` is the signed angular frequency.
    template <class Function>
    void tune(Function omega_of) {
        for (int m = 0; m < job_.kept + job_.omitted; ++m) {
            omega[m] = gather([&](int l) { return omega_of(l, m); });
            y[m] = omega[m] * splat(job_.plan->ports[job_.plan->port_order[0]].conductance);
        }
        cells.tune(omega, omega_of);
        cells.restrict_to(job_.kept);
        mixers.tune(y);
    }

    // Whether a level is a lossless lumped shunt and a mixer alone, with a kernel of its own.
    PYTWPA_INLINE bool is_plain(int level) const {
        if (!is_mirrored || !has_plain_kernel(job_.kept)) return false;
        const Range shunts = cells.shunts(level);
        const Branch& series = cells.series_branch(level);
        return shunts.size() && !series.linear() && series.layers.empty() &&
               !cells.is_lossy(shunts) && !cells.can_resonate(shunts);
    }

    PYTWPA_INLINE PlainCell plain(int level) {
        return {mirrored.of(cells.series_branch(level).mixer), cells.shunt(cells.shunts(level))};
    }

    void pass_shunts(int level, Block flux, Block current) {
        const Range shunts = cells.shunts(level);
        if (shunts.size()) add_scaled(cells.shunt(shunts), !cells.is_lossy(shunts), flux, current);
    }

    // Calls `watch(place, is_bare)` wherever a wave may have grown.
    template <class Function>
    PYTWPA_INLINE void pass(Range levels, Block flux, Block current, Function watch) {
        for (int level = levels.begin; level < levels.end; ++level) {
            if (is_plain(level)) {
                step_outward(plain(level), flux, current);
                watch(before_shunts(level + 1), true);
                continue;
            }
            pass_shunts(level, flux, current);
            if (cells.can_resonate(cells.shunts(level))) watch(after_shunts(level), false);
            watch(before_shunts(level + 1), pass_series(cells.series_branch(level), flux, current));
        }
    }
};

}  // namespace twpa::PYTWPA_ISA
