// The way out: transfer steps from the near end to the far end, as in signal/ladder.hpp. What each
// rebase finds is kept as a checkpoint, for the way back.
//
// See "The survey" in docs/theory.md.
#pragma once

#include "kernels/survey/checkpoints.hpp"
#include "kernels/survey/steps.hpp"

namespace twpa::PYTWPA_ISA {

class Outward {
    // An evanescent wave magnifies errors by its growth on the way out, and again on the way back,
    // so this costs 2.5 of 7 digits. Where one step can overshoot far, a lower limit holds.
    static constexpr double growth_limit = 16, steep_limit = 6;
    static constexpr double grown = 4;  // such a sideband is rebased along with one past the limit
    const SurveyJob& job_;
    Steps& steps_;
    const int modes_;
    const std::vector<int> near_outputs_, near_inputs_;
    const int columns_;
    const bool is_mirrored_;
    Buffer stores_[3];
    const Block flux_, current_;  // flux_ has further rows, as a checkpoint has
    Inverter inverter_;
    std::vector<Vec> y_, inverse_y_;  // their imaginary parts
    std::vector<int> grown_;
    int partial_rebases_ = 0;  // since the last whole one
    double limit_ = growth_limit;

    PYTWPA_INLINE Complex entry(Block rows, int m, int column) const {
        const int image = modes_ - 1 - m;
        if (!is_mirrored_ || m == image) return rows[m][column];
        return m < image ? rows[m][column] + times_j(rows[image][column])
                         : rows[image][column] - times_j(rows[m][column]);
    }

    PYTWPA_INLINE Complex incident(int m, Complex flux, Complex current) const {
        return flux + inverse_y_[m] * times_j(current);
    }

    PYTWPA_INLINE Complex incident(int m, int column) const {
        return incident(m, entry(flux_, m, column), entry(current_, m, column));
    }

    void limit_growth(int place) {
        Vec largest = splat(0);
        for (int m = 0; m < modes_; ++m) largest = max(largest, norm(incident(m, m)));
        if (!any_above(largest, splat(limit_ * limit_))) return;
        const int cells = (place - checkpoints.last_place()) / 2;
        const bool is_steep = cells < (limit_ == steep_limit ? 2 : 3);
        if (!rebase_some(place)) rebase(place);
        limit_ = is_steep ? steep_limit : growth_limit;
    }

    // Rebases only the sidebands that have grown, if they are few. The others drift apart slowly,
    // so a whole rebase is still made now and then.
    bool rebase_some(int place) {
        constexpr int most_in_a_row = 32, fewest_modes = 4;
        if (modes_ < fewest_modes || partial_rebases_ == most_in_a_row) return false;
        grown_.clear();
        for (int m = 0; m < modes_; ++m) {
            const Vec own = norm(incident(m, m));
            Vec largest = splat(0);
            for (int j = 0; j < modes_; ++j) largest = max(largest, norm(incident(m, j)));
            // A wave that has grown in another sideband's column has no pivot to be removed with.
            if (any_above(largest, splat(grown * grown) * max(own, splat(1)))) return false;
            if (any_above(own, splat(grown * grown))) grown_.push_back(m);
        }
        // Past this, a whole rebase is as quick, and its checkpoint is smaller.
        if (static_cast<int>(grown_.size()) > 1 + modes_ / 4) return false;
        for (int m : grown_) rebase_one(place, m);
        ++partial_rebases_;
        return true;
    }

    // One step of Gauss–Jordan elimination on the columns. It fades out in the lanes where this
    // sideband's wave is small, since any change of variables is as valid as another.
    void rebase_one(int place, int m) {
        Checkpoint& kept = checkpoints.add(place, m);
        const Block rows = kept.rows = checkpoints.room(3, columns_);
        const Complex pivot = incident(m, m);
        const Complex inverse = (splat(-1) / max(norm(pivot), splat(1))) * conj(pivot);
        const Vec scale = splat(1) / max(max(abs(pivot.re), abs(pivot.im)), splat(1));
        Complex* const ratio = rows[2];
        for (int j = 0; j < columns_; ++j) ratio[j] = inverse * incident(m, j);
        for (const Block& matrix : {flux_, current_}) {
            for (int i = 0, count = matrix.rows, cols = columns_; i < count; ++i) {
                Complex* const row = matrix[i];
                const Complex own = row[m];
                for (int j = 0; j < cols; ++j) row[j] = mul_add(own, ratio[j], row[j]);
                row[m] = scale * own;
            }
        }
        ratio[m] = {scale, splat(0)};
        for (int j = 0; j < columns_; ++j) {
            rows[0][j] = entry(flux_, m, j);
            rows[1][j] = entry(current_, m, j);
        }
        const Block columns = kept.columns = checkpoints.room(2, flux_.rows);
        for (int n = 0; n < modes_; ++n) {
            columns[0][n] = entry(flux_, n, m);
            columns[1][n] = entry(current_, n, m);
        }
        for (int n = modes_; n < flux_.rows; ++n) columns[0][n] = flux_[n][m];
    }

    void rebase(int place) {
        const Block flux = flux_.top(modes_), wave = stores_[2].shaped(modes_, columns_);
        if (is_mirrored_) {
            from_mirror_basis(flux, flux);
            from_mirror_basis(current_, current_);
        }
        for (int m = 0; m < modes_; ++m)
            for (int j = 0; j < columns_; ++j) wave[m][j] = incident(m, flux[m][j], current_[m][j]);
        inverter_.invert_unchecked(wave.left(modes_));
        Checkpoint& kept = checkpoints.add(place, Checkpoint::whole);
        kept.flux = checkpoints.room(flux_.rows, columns_);
        if (std::exchange(partial_rebases_, 0))
            kept.change = copy(wave, checkpoints.room(modes_, columns_));
        const Block linear = kept.flux.left(modes_), driven = kept.flux.from_column(modes_);
        multiply<Into::set>(flux_.left(modes_), wave.left(modes_), linear);
        multiply<Into::subtract>(linear, wave.from_column(modes_),
                                 copy(flux_.from_column(modes_), driven));
        copy(kept.flux, flux_);
        for (int m = 0; m < modes_; ++m) {
            for (int j = 0; j < columns_; ++j) current_[m][j] = -(y_[m] * times_j(flux[m][j]));
            current_[m][m].im = current_[m][m].im + y_[m];
        }
        if (is_mirrored_) {
            to_mirror_basis(flux, flux);
            to_mirror_basis(current_, current_);
        }
    }

   public:
    Checkpoints checkpoints;

    Outward(const SurveyJob& job, Steps& steps)
        : job_(job),
          steps_(steps),
          modes_(job.kept),
          near_outputs_(job.near_sidebands(false)),
          near_inputs_(job.near_sidebands(true)),
          columns_(modes_ + static_cast<int>(near_outputs_.size())),
          is_mirrored_(steps.is_mirrored),
          flux_(stores_[0].shaped(modes_ + static_cast<int>(near_inputs_.size()), columns_)),
          current_(stores_[1].shaped(modes_, columns_)),
          inverse_y_(modes_) {}

    // `y` holds the imaginary parts of the reference admittances, and `load` the near end's.
    void start(const std::vector<Vec>& y, const Complex* load) {
        y_ = y;
        checkpoints.clear();
        partial_rebases_ = 0;
        limit_ = growth_limit;
        clear(flux_);
        clear(current_);
        for (int m = 0; m < modes_; ++m) {
            inverse_y_[m] = splat(-1) / y[m];
            flux_[m][m] = splat(1, 0);
            current_[m][m] = load[m];
        }
        int row = modes_, column = modes_;
        for (int m : near_outputs_) current_[m][column++] = splat(-1, 0);
        for (int m : near_inputs_) flux_[row++][m] = splat(1, 0);
        if (is_mirrored_) {
            to_mirror_basis(flux_.top(modes_), flux_);
            to_mirror_basis(current_, current_);
        }
        rebase(before_shunts(0));
    }

    // Passes these levels' shunts and series branches.
    void advance(Range levels) {
        // Bare cells grow a wave steadily, so where it has been slow it can be watched less.
        constexpr int calm_after = 128, calm_interval = 8;  // places
        steps_.pass(levels, flux_.top(modes_), current_, [&](int place, bool is_bare) {
            const bool is_calm = is_bare && place - checkpoints.last_place() > calm_after;
            if (!is_calm || place % calm_interval == 0) limit_growth(place);
        });
    }

    // Passes all the levels before `end` at once, by their matrix on [flux; current].
    void leap(Block transfer, int end) {
        const Block before = stores_[2].shaped(2 * modes_, columns_);
        copy(flux_.top(modes_), before);
        copy(current_, before.from_row(modes_));
        multiply<Into::set>(transfer.top(modes_), before, flux_.top(modes_));
        multiply<Into::set>(transfer.from_row(modes_), before, current_);
        limit_ = steep_limit;
        limit_growth(before_shunts(end));
    }

    // Passes the last level, which has only shunts.
    void finish() {
        const int last = job_.plan->levels.count() - 1;
        steps_.pass_shunts(last, flux_.top(modes_), current_);
        rebase(after_shunts(last));
    }
};

}  // namespace twpa::PYTWPA_ISA
