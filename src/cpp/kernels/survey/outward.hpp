// The way out: transfer steps from the near end to the far end, as in signal/ladder.hpp. What each
// rebase finds is kept as a checkpoint, for the way back.
//
// See "The survey" in docs/theory.md.
#pragma once

#include <deque>

#include "kernels/survey/mixers.hpp"

namespace twpa::PYTWPA_ISA {

// Places along the chain: before a level's shunts, and after them.
constexpr int before_shunts(int level) { return 2 * level; }
constexpr int after_shunts(int level) { return 2 * level + 1; }

// The part behind a place. With c = flux + current/y the wave that enters it, the flux is
// F·c, plus a further column for each drive at the near end. The last row is the signal's flux at
// the near end, as a function of c.
struct Checkpoint {
    int place = 0;
    Buffer store;
    Block matrix{};
};

class Outward {
    // An evanescent wave that has grown this much has cost as much precision: 2 of 7 digits. Where
    // it takes only a few cells, the next would overshoot far, so a lower limit holds.
    static constexpr double growth_limit = 100, steep_limit = 8;
    const SurveyJob& job_;
    const MirroredImpedances& mirrored_;
    Cells& cells_;
    MixerSolver& mixers_;
    const int modes_, columns_;
    const bool is_mirrored_;
    Buffer stores_[3];
    const Block flux_, current_;  // flux_ has a further row, as a checkpoint has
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
        kept.matrix = kept.store.shaped(modes_ + 1, columns_);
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

    void add_scaled(const Complex* factor, bool is_real, Block from, Block to) const {
        is_mirrored_ ? add_scaled_pairs(factor, is_real, from, to)
                     : add_scaled_rows(factor, is_real, from, to);
    }

    void pass_mixer(const Branch& branch, const Series& series) {
        const Shuffled drop = mixers_.sides(columns_);
        const Block flux = flux_, current = current_;
        auto scale = [&] {
            for (int m = 0; series.is_scaled && m < modes_; ++m)
                for (int j = 0; j < columns_; ++j) drop[m][j] = series.scale[m] * drop[m][j];
        };
        auto put = [drop](int m, int j, Complex x) PYTWPA_INLINE_LAMBDA { drop[m][j] = x; };
        auto add = [flux](int m, int j, Complex x)
                       PYTWPA_INLINE_LAMBDA { flux[m][j] = flux[m][j] + x; };
        is_mirrored_ ? by_sideband(current, put) : for_each_entry(current, put);
        scale();
        mixers_.solve(branch.mixer, series, columns_, columns_);
        scale();
        is_mirrored_ ? in_mirror_basis(drop, add) : for_each_entry(drop, add);
    }

    void pass_series(const Branch& branch) {
        const Block flux = flux_.top(modes_);
        const bool is_tabled = is_mirrored_ && is_fixed(branch);
        if (is_tabled) multiply_mirrored<true>(mirrored_.of(branch.mixer), current_, flux);
        if (is_tabled && branch.layers.empty()) return;
        const Series& series = cells_.series(branch);
        if (!is_tabled && !branch.linear()) pass_mixer(branch, series);
        if (series.has_rest) add_scaled(series.rest.data(), !branch.lossy, current_, flux);
    }

   public:
    Outward(const SurveyJob& job, const MirroredImpedances& mirrored, Cells& cells,
            MixerSolver& mixers)
        : job_(job),
          mirrored_(mirrored),
          cells_(cells),
          mixers_(mixers),
          modes_(job.kept),
          columns_(modes_ + job.near_outputs(job.outputs.size())),
          is_mirrored_(!mirrored.is_empty()),
          flux_(stores_[0].shaped(modes_ + 1, columns_)),
          current_(stores_[1].shaped(modes_, columns_)),
          inverse_y_(modes_) {}

    // `y` holds the imaginary parts of the reference admittances, and `load` the near end's.
    // Returns false if the run was cancelled.
    bool run(const std::vector<Vec>& y, const Complex* load, Worker& worker) {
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
        flux_[modes_][job_.signal] = splat(1, 0);
        int column = modes_;
        for (const SurveyJob::Output& output : job_.outputs)
            if (output.end == 0) current_[output.sideband][column++] = splat(-1, 0);
        if (is_mirrored_) {
            to_mirror_basis(flux_.top(modes_), flux_);
            to_mirror_basis(current_, current_);
        }
        rebase(before_shunts(0));
        cells_.restrict_to(modes_);
        for (int level = 0;; ++level) {
            if (level % 64 == 0 && worker.should_stop()) return false;
            const Branch* const coming = cells_.look_ahead(level, 1);
            if (coming && !(is_mirrored_ && coming->layers.empty()))
                prefetch_row(job_.slopes, job_, coming->mixer);
            const Range shunts = cells_.shunts(level);
            if (shunts.size())
                add_scaled(cells_.shunt(shunts), !cells_.is_lossy(shunts), flux_.top(modes_),
                           current_);
            if (level + 1 == job_.plan->levels.count()) {
                rebase(after_shunts(level));
                return true;
            }
            if (cells_.can_resonate(shunts)) limit_growth(after_shunts(level));
            const Branch& series = cells_.series_branch(level);
            pass_series(series);
            // Bare cells grow a wave steadily, so where it has been slow it can be watched less.
            constexpr int calm_after = 64, calm_interval = 4;
            const bool is_calm = is_mirrored_ && !series.linear() && series.layers.empty() &&
                                 before_shunts(level - calm_after) > checkpoints_[count_ - 1].place;
            if (!is_calm || level % calm_interval == 0) limit_growth(before_shunts(level + 1));
        }
    }

    // Returns the last checkpoint and forgets it, if it is at this place.
    const Checkpoint* take(int place) {
        return count_ && checkpoints_[count_ - 1].place == place ? &checkpoints_[--count_]
                                                                 : nullptr;
    }
};

}  // namespace twpa::PYTWPA_ISA
