// The way out: transfer steps from the near end to the far end, as in signal/ladder.hpp. What each
// rebase finds is kept as a checkpoint, for the way back.
//
// See "The survey" in docs/theory.md.
#pragma once

#include <deque>

#include "kernels/survey/steps.hpp"

namespace twpa::PYTWPA_ISA {

// The part behind a place. With c = flux + current/y the wave that enters it, the flux is F·c, plus
// a further column for each output at the near end. A further row for each input there gives that
// input's flux, as a function of c.
struct Checkpoint {
    int place = 0;
    Buffer store;
    Block matrix{};
};

class Outward {
    // An evanescent wave magnifies errors by its growth on the way out, and again on the way back,
    // so this costs 3 of 7 digits. Where one step can overshoot far, a lower limit holds.
    static constexpr double growth_limit = 30, steep_limit = 6;
    const SurveyJob& job_;
    Steps& steps_;
    const int modes_, columns_;
    const bool is_mirrored_;
    Buffer stores_[3];
    const Block flux_, current_;  // flux_ has further rows, as a checkpoint has
    Inverter inverter_;
    std::vector<Vec> y_, inverse_y_;  // their imaginary parts
    std::deque<Checkpoint> checkpoints_;
    std::size_t count_ = 0;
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

    void limit_growth(int place) {
        Vec largest = splat(0);
        for (int m = 0; m < modes_; ++m)
            largest = max(largest, norm(incident(m, entry(flux_, m, m), entry(current_, m, m))));
        if (!any_above(largest, splat(limit_ * limit_))) return;
        const int cells = (place - checkpoints_[count_ - 1].place) / 2;
        const bool is_steep = cells < (limit_ == steep_limit ? 2 : 3);
        limit_ = is_steep ? steep_limit : growth_limit;
        rebase(place);
    }

    void rebase(int place) {
        const Block flux = flux_.top(modes_), wave = stores_[2].shaped(modes_, columns_);
        if (is_mirrored_) {
            from_mirror_basis(flux);
            from_mirror_basis(current_);
        }
        for (int m = 0; m < modes_; ++m)
            for (int j = 0; j < columns_; ++j) wave[m][j] = incident(m, flux[m][j], current_[m][j]);
        inverter_.invert_unchecked(wave.left(modes_));
        if (count_ == checkpoints_.size()) checkpoints_.emplace_back();
        Checkpoint& kept = checkpoints_[count_++];
        kept.place = place;
        kept.matrix = kept.store.shaped(flux_.rows, columns_);
        const Block linear = kept.matrix.left(modes_), driven = kept.matrix.from_column(modes_);
        multiply<Into::set>(flux_.left(modes_), wave.left(modes_), linear);
        multiply<Into::subtract>(linear, wave.from_column(modes_),
                                 copy(flux_.from_column(modes_), driven));
        copy(kept.matrix, flux_);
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
    Outward(const SurveyJob& job, Steps& steps)
        : job_(job),
          steps_(steps),
          modes_(job.kept),
          columns_(modes_ + job.near_drives({0, job.outputs})),
          is_mirrored_(steps.is_mirrored),
          flux_(
              stores_[0].shaped(modes_ + job.near_drives({job.outputs, job.columns()}), columns_)),
          current_(stores_[1].shaped(modes_, columns_)),
          inverse_y_(modes_) {}

    // `y` holds the imaginary parts of the reference admittances, and `load` the near end's.
    void start(const std::vector<Vec>& y, const Complex* load) {
        y_ = y;
        count_ = 0;
        limit_ = growth_limit;
        clear(flux_);
        clear(current_);
        for (int m = 0; m < modes_; ++m) {
            inverse_y_[m] = splat(-1) / y[m];
            flux_[m][m] = splat(1, 0);
            current_[m][m] = load[m];
        }
        for (int j = 0, row = modes_, column = modes_; j < job_.columns(); ++j) {
            const SurveyJob::Drive drive = job_.drives[j];
            if (drive.end == 0 && j < job_.outputs)
                current_[drive.sideband][column++] = splat(-1, 0);
            if (drive.end == 0 && j >= job_.outputs) flux_[row++][drive.sideband] = splat(1, 0);
        }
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
            const bool is_calm = is_bare && place - checkpoints_[count_ - 1].place > calm_after;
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

    bool has_checkpoint(int place) const {
        return count_ && checkpoints_[count_ - 1].place == place;
    }

    // Returns the last checkpoint and forgets it, if it is at this place.
    const Checkpoint* take(int place) {
        return has_checkpoint(place) ? &checkpoints_[--count_] : nullptr;
    }
};

}  // namespace twpa::PYTWPA_ISA
