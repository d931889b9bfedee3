// The way back: follows single waves from the far end to the near end, through every cell.
//
// There is a column for each output, which solves the transposed circuit as the signal's sweep
// does. There is also one for each input, which solves the circuit itself. The inputs' columns are
// kept conjugated, since a lossless cell then treats all columns alike.
//
// See "The survey" in docs/theory.md.
#pragma once

#include "kernels/survey/checkpoints.hpp"
#include "kernels/survey/omitted.hpp"
#include "kernels/survey/steps.hpp"

namespace twpa::PYTWPA_ISA {

class Homeward {
    const SurveyJob& job_;
    Steps& steps_;
    const Chain& chain_;
    Cells& cells_;
    MixerSolver& mixers_;
    const int modes_, outputs_, columns_;
    Buffer stores_[8];
    const Block flux_, current_, across_, work_, lost_;
    std::vector<Complex> per_loss_;    // jω|ω|, by sideband
    bool is_in_mirror_basis_ = false;  // the flux and the current are, along plain cells

    void use_mirror_basis(bool wanted) {
        if (std::exchange(is_in_mirror_basis_, wanted) == wanted) return;
        for (const Block& rows : {flux_, current_})
            wanted ? to_mirror_basis(rows, rows) : from_mirror_basis(rows, rows);
    }

    bool is_input(int column) const { return column >= outputs_; }
    int end_of(int column) const { return job_.drives[column].end; }

    // to ± diag(factor)·from.
    template <bool Adds>
    PYTWPA_INLINE void accumulate(const Complex* factor, bool is_real, Block from, Block to) const {
        for (int j = 0, rows = modes_, cols = columns_; j < cols; ++j) {
            const Complex* const x = from.data + j;
            Complex* const sum = to.data + j;
            const Vec sign = splat(Adds ? 1 : -1), turn = is_input(j) ? -sign : sign;
            for (int m = 0, i = 0; is_real && m < rows; ++m, i += cols) {
                const Vec value = sign * factor[m].re;
                sum[i] = {mul_add(value, x[i].re, sum[i].re), mul_add(value, x[i].im, sum[i].im)};
            }
            for (int m = 0, i = 0; !is_real && m < rows; ++m, i += cols)
                sum[i] = mul_add({sign * factor[m].re, turn * factor[m].im}, x[i], sum[i]);
        }
    }

    void resettle(Checkpoints& checkpoints, int place) {
        while (checkpoints.last_place() == place) {
            use_mirror_basis(false);
            settler.resettle(checkpoints.take());
        }
    }

    void pass_shunts(Range shunts) {
        if (!shunts.size()) return;
        const Complex* const admittance = cells_.shunt(shunts);
        const bool is_lossy = cells_.is_lossy(shunts);
        accumulate<false>(admittance, !is_lossy, flux_, current_);
        omitted.pass_shunt(admittance);
        if (is_lossy) dissipate(admittance, 1, flux_, flux_);
    }

    // Adds scale·Im(factor)·conj(left)·right for each sideband, and each two outputs.
    void dissipate(const Complex* factor, Real scale, Block left, Block right) {
        for (int o = 0; o < outputs_; ++o) {
            for (int p = o; p < outputs_; ++p) {
                if (end_of(o) != end_of(p) && !job_.all_flux) continue;
                Complex* const sum = lost_[o * outputs_ + p];
                for (int m = 0; m < modes_; ++m)
                    sum[m] = mul_add((splat(scale) * factor[m].im) * conj(left[m][o]), right[m][p],
                                     sum[m]);
            }
        }
    }

    // Finds the flux across the mixer itself, and takes its share off the chain's flux.
    void pass_mixer(const Branch& branch, const Series& series) {
        const Block across = across_, flux = flux_;
        auto take_off = [across, flux](int m, int j, Complex x) PYTWPA_INLINE_LAMBDA {
            across[m][j] = x;
            flux[m][j] = flux[m][j] - x;
        };
        if (chain_.is_mirrored() && is_fixed(branch)) {
            to_mirror_basis(current_, work_);
            multiply_mirrored<Into::set>(chain_.impedances.of(branch.mixer), work_, across);
            return by_sideband(across, take_off);
        }
        if (!series.is_scaled)
            return mixers_.solve(branch.mixer, series, outputs_, current_, across, flux, -1);
        if (branch.lossy) {
            accumulate<true>(series.scale.data(), false, current_, clear(across));
        } else {
            scale_rows(series.scale.data(), true, current_, across);
        }
        mixers_.solve(branch.mixer, series, outputs_, across, across);
        accumulate<false>(series.scale.data(), !branch.lossy, across, flux);
    }

    // Rows of a mixing matrix, from this one on, times the fluxes across the mixer.
    Block mixed(const Number* slopes, int first, int rows, Block across) {
        const Block product = stores_[5].shaped(rows, across.cols);
        mix(slopes, job_.harmonic_of + first * modes_, across, product);
        return product;
    }

    // Subtracts the sum over the rows of conj(an input's flux) times an output's current.
    void add_change(Block across, Block current) {
        Complex* effect = change.data();
        for (const auto& [output, other] : job_.pairs) {
            Complex sum = *effect;
            for (int m = 0; is_input(other) && m < modes_; ++m)
                sum = sub_conj_product(across[m][other], current[m][output - job_.unpriced], sum);
            *effect++ = sum;
        }
    }

    Block priced_outputs(Block rows) const {
        return rows.left(outputs_).from_column(job_.unpriced);
    }

    // The power that the linear parts around a mixer take, with the terms of cells.hpp.
    void dissipate(const Branch& branch, const Series& series) {
        if (series.has_rest) dissipate(series.rest.data(), -1, current_, current_);
        if (!branch.linear()) dissipate(series.shift.data(), 1, across_, across_);
        if (!series.is_scaled) return;
        dissipate(series.scale.data(), -1, across_, current_);
        dissipate(series.scale.data(), -1, current_, across_);
    }

    void price(const Branch& branch, const Series& series) {
        const Number* const slopes = row_of(job_.slopes, job_, branch.mixer);
        omitted.pass_mixer(splat(slopes[job_.harmonic_of[0]].real()), series,
                           mixed(slopes, modes_, job_.omitted, across_.from_column(job_.unpriced)));
        if (!job_.changes) return;
        const Number* const changes = row_of(job_.changes, job_, branch.mixer);
        add_change(across_, mixed(changes, 0, modes_, priced_outputs(across_)));
    }

    // `Y` is as in omitted.hpp.
    template <class Y>
    PYTWPA_INLINE void pass_plain(const PlainCell& cell, const Block& priced, const Block& driven) {
        const LaneMatrix impedance = chain_.impedances.of(cell.mixer);
        omitted.enter_plain<Y>(cell);
        multiply_mirrored<Into::set>(chain_.drives.of(cell.mixer), priced, driven);
        from_mirror_basis(driven, driven);
        if (job_.changes) {
            multiply_mirrored<Into::set>(impedance, current_, work_);
            for_each_entry(work_, [flux = flux_](int m, int j, Complex x)
                                      PYTWPA_INLINE_LAMBDA { flux[m][j] = flux[m][j] - x; });
            multiply_mirrored<Into::set>(chain_.changes.of(cell.mixer), priced_outputs(work_),
                                         across_);
            add_change(work_, across_);
        } else {
            multiply_mirrored<Into::subtract>(impedance, current_, flux_);
        }
        omitted.leave_plain<Y>(cell, driven);
        steps_.plain.pass_shunt(cell, -1, outputs_, flux_, current_);
        if constexpr (std::is_same_v<Y, Complex>) {
            from_mirror_basis(flux_.left(outputs_), work_);
            dissipate(per_loss_.data(), cell.capacitance_loss, work_, work_);
        }
    }

    // Passes plain levels from `level` down to `least`, and returns the last that it passed.
    PYTWPA_NOINLINE int pass_plain_levels(int level, int least) {
        use_mirror_basis(true);
        const Block priced = current_.from_column(job_.unpriced);
        const Block driven = stores_[4].shaped(job_.omitted, priced.cols);
        for (const PlainCell* cell; level >= least && (cell = chain_.plain(level)); --level)
            cell->capacitance_loss == 0 ? pass_plain<Vec>(*cell, priced, driven)
                                        : pass_plain<Complex>(*cell, priced, driven);
        return level + 1;
    }

    void pass_series(const Branch& branch) {
        const Series& series = cells_.series(branch);
        if (series.has_rest) {
            accumulate<false>(series.rest.data(), !branch.lossy, current_, flux_);
            omitted.pass_rest(series.rest.data());
        }
        if (!branch.linear()) {
            pass_mixer(branch, series);
            price(branch, series);
        }
        if (branch.lossy) dissipate(branch, series);
    }

   public:
    Settler settler;
    OmittedSidebands omitted;
    const Block far_flux;         // [sideband, column]
    std::vector<Complex> change;  // for each pair, the effect of the job's `changes`

    Homeward(const SurveyJob& job, Steps& steps)
        : job_(job),
          steps_(steps),
          chain_(steps.chain),
          cells_(steps.cells),
          mixers_(steps.mixers),
          modes_(job.kept),
          outputs_(job.outputs),
          columns_(job.columns()),
          flux_(stores_[0].shaped(modes_, columns_)),
          current_(stores_[1].shaped(modes_, columns_)),
          across_(stores_[2].shaped(modes_, columns_)),
          work_(stores_[3].shaped(modes_, columns_)),
          lost_(stores_[7].shaped(outputs_ * outputs_, modes_)),
          settler(job, flux_, current_),
          omitted(job),
          far_flux(stores_[6].shaped(modes_, columns_)) {}

    Block near_flux() const { return flux_; }
    Complex lost(int o, int p, int m) const {
        return o <= p ? lost_[o * outputs_ + p][m] : conj(lost_[p * outputs_ + o][m]);
    }

    void start(Checkpoints& checkpoints, Block loads) {
        per_loss_.clear();
        for (const Vec& omega : steps_.omega) per_loss_.push_back({splat(0), omega * abs(omega)});
        is_in_mirror_basis_ = false;
        clear(lost_);
        change.assign(job_.pairs.size(), splat(0, 0));
        cells_.restrict_to(modes_ + job_.omitted);
        const int last = job_.plan->levels.count() - 1;
        settler.begin(checkpoints.take(), steps_.y, loads[1]);
        copy(flux_, far_flux);
        omitted.start(steps_.omega, loads[1]);
        pass_shunts(cells_.shunts(last));
    }

    // Passes these levels' series branches and shunts, from the last of them to the first.
    void retreat(Range levels, Checkpoints& checkpoints) {
        for (int level = levels.end - 1; level >= levels.begin; --level) {
            resettle(checkpoints, before_shunts(level + 1));
            if (chain_.plain(level)) {
                const int settled = (checkpoints.last_place() + 1) / 2;  // a level that has one
                level = pass_plain_levels(level, std::max(levels.begin, settled));
                continue;
            }
            use_mirror_basis(false);
            pass_series(cells_.series_branch(level));
            resettle(checkpoints, after_shunts(level));
            pass_shunts(cells_.shunts(level));
        }
    }

    void finish(Checkpoints& checkpoints, Block loads) {
        resettle(checkpoints, before_shunts(0));
        omitted.pass_shunt(loads[0]);
    }
};

}  // namespace twpa::PYTWPA_ISA
