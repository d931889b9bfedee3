// The way back: follows single waves from the far end to the near end, through every cell.
//
// There is a column for each output, which solves the transposed circuit as the signal's sweep
// does. There is also one for each input, which solves the circuit itself. The inputs' columns are
// kept conjugated, since a lossless cell then treats all columns alike.
//
// See "The survey" in docs/theory.md.
#pragma once

#include "kernels/survey/omitted.hpp"
#include "kernels/survey/outward.hpp"

namespace twpa::PYTWPA_ISA {

class Homeward {
    const SurveyJob& job_;
    Steps& steps_;
    const MirroredImpedances& mirrored_;
    Cells& cells_;
    MixerSolver& mixers_;
    const int modes_, outputs_, columns_;
    Buffer stores_[8];
    const Block flux_, current_, across_, work_, lost_;
    Inverter inverter_;
    std::vector<Vec> y_, inverse_y_;  // the imaginary parts of y, and their reciprocals

    bool is_in_mirror_basis_ = false;  // the flux and the current are, along plain cells

    void use_mirror_basis(bool wanted) {
        if (std::exchange(is_in_mirror_basis_, wanted) == wanted) return;
        for (const Block& rows : {flux_, current_})
            wanted ? to_mirror_basis(rows, rows) : from_mirror_basis(rows);
    }

    bool is_input(int column) const { return column >= outputs_; }
    int end_of(int column) const { return job_.drives[column].end; }
    int sideband_of(int column) const { return job_.drives[column].sideband; }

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

    // A checkpoint as one column sees it: flux = reflect(m, n)·c + driven(m). The circuit itself
    // has y⁻¹·Fᵀ·y where the transposed one has F, by Green's identity.
    Complex reference(int column, int m) const {
        return {splat(0), is_input(column) ? -y_[m] : y_[m]};
    }
    Complex inverse_reference(int column, int m) const {
        return {splat(0), is_input(column) ? inverse_y_[m] : -inverse_y_[m]};
    }
    PYTWPA_INLINE Complex reflect(Block matrix, int column, int m, int n) const {
        return is_input(column) ? (y_[n] / y_[m]) * conj(matrix[n][m]) : matrix[m][n];
    }
    Complex driven(Block matrix, int column, int m) const {
        if (end_of(column) != 0) return splat(0, 0);
        if (!is_input(column)) return matrix[m][modes_ + job_.near_drives({0, column})];
        return conj(matrix[modes_ + job_.near_drives({outputs_, column})][m]) *
               inverse_reference(column, m);
    }

    // Sets a column's flux and current from the wave c that enters the part behind.
    void settle(Block matrix, int column, Complex* wave) {
        Complex *const turned = work_.data + modes_, *const sum = stores_[4].shaped(1, modes_).data;
        const Block square = matrix.part(0, 0, modes_, modes_);
        if (is_input(column)) {
            for (int m = 0; m < modes_; ++m) turned[m] = y_[m] * conj(wave[m]);
            multiply<Into::set>(Block{turned, 1, modes_, modes_}, square, {sum, 1, modes_, modes_});
        } else {
            multiply<Into::set>(square, {wave, modes_, 1, 1}, {sum, modes_, 1, 1});
        }
        for (int m = 0; m < modes_; ++m) {
            const Complex own = is_input(column) ? inverse_y_[m] * conj(sum[m]) : sum[m];
            const Complex flux = flux_[m][column] = own + driven(matrix, column, m);
            current_[m][column] = reference(column, m) * (wave[m] - flux);
        }
    }

    // Rounding feeds the waves that grow on the way back. The checkpoint removes them again.
    void resettle(const Checkpoint* checkpoint) {
        if (!checkpoint) return;
        use_mirror_basis(false);
        Complex *const wave = work_.data, *const before = across_.data;
        for (int j = 0; j < columns_; ++j) {
            for (int m = 0; m < modes_; ++m) {
                before[m] = flux_[m][j];
                wave[m] = mul_add(current_[m][j], inverse_reference(j, m), before[m]);
            }
            settle(checkpoint->matrix, j, wave);
            Vec moved = splat(0), size = splat(0);
            for (int m = 0; m < modes_; ++m) {
                moved = mul_add(abs(y_[m]), norm(flux_[m][j] - before[m]), moved);
                size = mul_add(abs(y_[m]), norm(wave[m]), size);
            }
            // A unit current makes a wave of this size, under which nothing is worth resolving.
            const Vec unit = splat(1) / abs(y_[sideband_of(j)]);
            drift_ = drift_ + moved / (size + unit);
            ++resettled_;
        }
    }

    // At the far end, current + load·flux is the drive.
    void begin(Block matrix, const Complex* load) {
        const Block system = stores_[4].shaped(modes_ + 1, modes_);
        Complex *const side = system[modes_], *const wave = work_.data;
        for (int j = 0; j < columns_; ++j) {
            for (int m = 0; m < modes_; ++m) {
                const Complex inverse = inverse_reference(j, m);
                const Complex excess =
                    (is_input(j) ? conj(load[m]) : load[m]) * inverse - splat(1, 0);
                for (int n = 0; n < modes_; ++n) system[m][n] = excess * reflect(matrix, j, m, n);
                system[m][m].re = system[m][m].re + splat(1);
                side[m] = -(excess * driven(matrix, j, m));
                if (m == sideband_of(j) && end_of(j) == 1) side[m] = side[m] + inverse;
            }
            inverter_.invert_unchecked(system.top(modes_));
            multiply<Into::set>(system.top(modes_), {side, modes_, 1, 1}, {wave, modes_, 1, 1});
            settle(matrix, j, wave);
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

    // Adds sign·Im(factor)·conj(left)·right for each sideband, and each two outputs at one end.
    void dissipate(const Complex* factor, double sign, Block left, Block right) {
        for (int o = 0; o < outputs_; ++o) {
            for (int p = o; p < outputs_; ++p) {
                if (end_of(o) != end_of(p)) continue;
                Complex* const sum = lost_[o * outputs_ + p];
                for (int m = 0; m < modes_; ++m)
                    sum[m] = mul_add((splat(sign) * factor[m].im) * conj(left[m][o]), right[m][p],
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
        if (!mirrored_.is_empty() && is_fixed(branch)) {
            to_mirror_basis(current_, work_);
            multiply_mirrored<false>(mirrored_.of(branch.mixer), work_, across);
            return by_sideband(across, take_off);
        }
        const Shuffled sides = mixers_.sides(columns_);
        if (series.is_scaled) accumulate<true>(series.scale.data(), false, current_, clear(work_));
        for_each_entry(series.is_scaled ? work_ : current_,
                       [sides](int m, int j, Complex x) PYTWPA_INLINE_LAMBDA { sides[m][j] = x; });
        mixers_.solve(branch.mixer, series, columns_, outputs_);
        if (!series.is_scaled) return for_each_entry(sides, take_off);
        for_each_entry(sides, [across](int m, int j, Complex x) { across[m][j] = x; });
        accumulate<false>(series.scale.data(), false, across, flux);
    }

    // Rows of a mixing matrix, from this one on, times the fluxes across the mixer.
    Block mixed(const Number* slopes, int first, int rows, Block across) {
        const Block product = stores_[5].shaped(rows, across.cols);
        mix(slopes, job_.harmonic_of + first * modes_, across, product);
        return product;
    }

    void try_change(int mixer) {
        const Block current = mixed(row_of(job_.changes, job_, mixer), 0, modes_,
                                    across_.left(outputs_).from_column(job_.unpriced));
        Complex* effect = change.data();
        for (const auto& [output, other] : job_.pairs) {
            Complex sum = splat(0, 0);
            for (int m = 0; is_input(other) && m < modes_; ++m)
                sum = mul_add(conj(across_[m][other]), current[m][output - job_.unpriced], sum);
            *effect = *effect - sum;
            ++effect;
        }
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
        if (job_.changes) try_change(branch.mixer);
    }

    void pass_plain(int level) {
        use_mirror_basis(true);
        const PlainCell cell = steps_.plain(level);
        const Branch& branch = cells_.series_branch(level);
        step_homeward(cell, flux_, current_, across_, job_.unpriced);
        price(branch, cells_.series(branch));
        omitted.pass_shunt(cell.shunt);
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

    Vec drift_ = splat(0);
    int resettled_ = 0;

   public:
    OmittedSidebands omitted;
    const Block far_flux;         // [sideband, column]
    std::vector<Complex> change;  // for each pair, the effect of the job's `changes`

    Homeward(const SurveyJob& job, Steps& steps)
        : job_(job),
          steps_(steps),
          mirrored_(steps.mirrored),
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
          omitted(job),
          far_flux(stores_[6].shaped(modes_, columns_)) {}

    // The mean square of the relative error that the checkpoints found.
    Vec drift() const { return drift_ / splat(resettled_); }
    Block near_flux() const { return flux_; }
    Complex lost(int o, int p, int m) const {
        return o <= p ? lost_[o * outputs_ + p][m] : conj(lost_[p * outputs_ + o][m]);
    }

    void start(Outward& outward, const std::vector<Vec>& y, Block loads) {
        y_ = inverse_y_ = y;
        for (Vec& value : inverse_y_) value = splat(1) / value;
        is_in_mirror_basis_ = false;
        drift_ = splat(0);
        resettled_ = 0;
        clear(lost_);
        change.assign(job_.pairs.size(), splat(0, 0));
        cells_.restrict_to(modes_ + job_.omitted);
        const int last = job_.plan->levels.count() - 1;
        begin(outward.take(after_shunts(last))->matrix, loads[1]);
        copy(flux_, far_flux);
        omitted.start(loads[1]);
        pass_shunts(cells_.shunts(last));
    }

    // Passes these levels' series branches and shunts, from the last of them to the first.
    void retreat(Range levels, Outward& outward) {
        for (int level = levels.end - 1; level >= levels.begin; --level) {
            resettle(outward.take(before_shunts(level + 1)));
            if (steps_.is_plain(level) && !outward.has_checkpoint(after_shunts(level))) {
                pass_plain(level);
                continue;
            }
            use_mirror_basis(false);
            pass_series(cells_.series_branch(level));
            resettle(outward.take(after_shunts(level)));
            pass_shunts(cells_.shunts(level));
        }
    }

    void finish(Outward& outward, Block loads) {
        resettle(outward.take(before_shunts(0)));
        omitted.pass_shunt(loads[0]);
    }
};

}  // namespace twpa::PYTWPA_ISA
