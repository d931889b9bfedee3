// Transfer steps along a chain, as in signal/ladder.hpp, on any number of columns.
//
// See "The survey" in docs/theory.md.
#pragma once

#include "kernels/survey/plain.hpp"

namespace twpa::PYTWPA_ISA {

// Places along the chain: before a level's shunts, and after them.
constexpr int before_shunts(int level) { return 2 * level; }
constexpr int after_shunts(int level) { return 2 * level + 1; }

// The chain at one batch of frequencies.
class Steps {
    const SurveyJob& job_;
    Buffer drop_;

    void add_scaled(const Complex* factor, bool is_real, Block from, Block to) const {
        is_mirrored ? add_scaled_pairs(factor, is_real, from, to)
                    : add_scaled_rows(factor, is_real, from, to);
    }

    void pass_mixer(const Branch& branch, const Series& series, Block flux, Block current) {
        if (!is_mirrored && !series.is_scaled)
            return mixers.solve(branch.mixer, series, flux.cols, current, {}, flux);
        const Block drop = drop_.shaped(flux.rows, flux.cols);
        auto scale = [&] {
            if (series.is_scaled) scale_rows(series.scale.data(), !branch.lossy, drop, drop);
        };
        auto add = [flux](int m, int j, Complex x)
                       PYTWPA_INLINE_LAMBDA { flux[m][j] = flux[m][j] + x; };
        is_mirrored ? from_mirror_basis(current, drop) : void(copy(current, drop));
        scale();
        mixers.solve(branch.mixer, series, drop.cols, drop, drop);
        scale();
        is_mirrored ? in_mirror_basis(drop, add) : for_each_entry(drop, add);
    }

    // Returns whether the branch is a mixer alone, with its impedance in the table.
    bool pass_series(const Branch& branch, Block flux, Block current) {
        const bool is_tabled = is_mirrored && is_fixed(branch);
        if (is_tabled)
            multiply_mirrored<Into::add>(chain.impedances.of(branch.mixer), current, flux);
        if (is_tabled && branch.layers.empty()) return true;
        const Series& series = cells.series(branch);
        if (!is_tabled && !branch.linear()) pass_mixer(branch, series, flux, current);
        if (series.has_rest) add_scaled(series.rest.data(), !branch.lossy, current, flux);
        return false;
    }

   public:
    const Chain& chain;
    const bool is_mirrored;  // whether the rows are in the mirror basis
    Cells cells;
    MixerSolver mixers;
    PlainSteps plain;
    std::vector<Vec> omega, y;  // of each sideband; y is ω/Z0

    Steps(const SurveyJob& job, const Chain& shared)
        : job_(job),
          chain(shared),
          is_mirrored(chain.is_mirrored()),
          cells(*job.plan, job.kept + job.omitted),
          mixers(job),
          plain(job, chain),
          omega(job.kept + job.omitted),
          y(omega.size()) {}

    // `frequency_of(lane)` is an index into the job's frequencies.
    template <class Function>
    void tune(Function frequency_of) {
        auto omega_of = [&](int l, int m) { return job_.omega_at(frequency_of(l), m); };
        for (int m = 0; m < job_.kept + job_.omitted; ++m) {
            omega[m] = gather([&](int l) { return omega_of(l, m); });
            y[m] = omega[m] * splat(job_.plan->ports[job_.plan->port_order[0]].conductance);
        }
        cells.tune(omega, omega_of);
        cells.restrict_to(job_.kept);
        mixers.tune(y);
        plain.tune(omega_of);
    }

    void pass_shunts(int level, Block flux, Block current) {
        const Range shunts = cells.shunts(level);
        if (shunts.size()) add_scaled(cells.shunt(shunts), !cells.is_lossy(shunts), flux, current);
    }

    // Calls `watch(place, is_bare)` wherever a wave may have grown.
    template <class Function>
    PYTWPA_INLINE void pass(Range levels, Block flux, Block current, Function watch) {
        for (int level = levels.begin; level < levels.end; ++level) {
            if (const PlainCell* cell = chain.plain(level)) {
                plain.outward(*cell, flux, current);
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
