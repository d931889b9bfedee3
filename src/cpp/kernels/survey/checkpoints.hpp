// What the way out leaves behind at each rebase, and how the way back uses it.
//
// Rounding feeds the waves that grow on the way back. A checkpoint says which waves the part behind
// it allows, and so removes them again.
//
// See "The survey" in docs/theory.md.
#pragma once

#include <memory>

#include "kernels/survey/mirror.hpp"
#include "survey.hpp"

namespace twpa::PYTWPA_ISA {

// The way out has a column for each variable, and a further one for each output at the near end.
// Its fluxes have a further row for each input there, which gives that input's flux.
struct Checkpoint {
    static constexpr int whole = -1;
    int place = 0;
    int sideband = whole;  // or the one that was rebased

    // After a whole rebase the variables are c = flux + current/y, the wave that enters the part
    // behind, and `flux` is F. If partial rebases came before, `change` is [G H], and the variables
    // until then were G·(c − H).
    Block flux{}, change{};

    // A partial rebase keeps its sideband's rows of flux and current, and its column of both. The
    // last row of `rows` times the new variables is the old variable of that sideband.
    Block rows{}, columns{};
};

// A stack. Blocks are cut from large pages, since a line may leave several at every cell.
class Checkpoints {
    static constexpr std::size_t page_entries = 4096;
    struct Page {
        std::unique_ptr<Complex[]> entries;  // left unset, so that each is written only once
        std::size_t size;
    };
    std::vector<Checkpoint> stack_;
    std::vector<Page> pages_;
    std::size_t page_ = 0, used_ = 0;

   public:
    void clear() {
        stack_.clear();
        page_ = used_ = 0;
    }

    Block room(int rows, int cols) {
        const auto size = static_cast<std::size_t>(rows) * cols;
        for (; page_ < pages_.size() && used_ + size > pages_[page_].size; ++page_) used_ = 0;
        if (page_ == pages_.size()) {
            const std::size_t entries = std::max(size, page_entries);
            pages_.push_back({std::unique_ptr<Complex[]>(new Complex[entries]), entries});
        }
        used_ += size;
        return {pages_[page_].entries.get() + used_ - size, rows, cols, cols};
    }

    Checkpoint& add(int place, int sideband) {
        return stack_.emplace_back(Checkpoint{place, sideband});
    }
    int count() const { return static_cast<int>(stack_.size()); }
    const Checkpoint& last() const { return stack_.back(); }
    int last_place() const { return stack_.empty() ? -1 : stack_.back().place; }

    Checkpoint take() {
        const Checkpoint last = stack_.back();
        stack_.pop_back();
        return last;
    }
};

// Holds the columns of the way back to the checkpoints. They are as in homeward.hpp.
class Settler {
    const SurveyJob& job_;
    const int modes_, outputs_, columns_;
    const Block flux_, current_;
    Buffer stores_[5];
    const Block wave_, before_;
    const Block variables_;  // of the way out, for each output; the further ones are drives
    Inverter inverter_;
    std::vector<Vec> y_, inverse_y_;  // the imaginary parts of y, and their reciprocals
    std::vector<Vec> size_;           // of each column, against which its errors are measured
    std::vector<int> further_;  // the row or column of the way out, of a drive at the near end
    Vec moved_ = splat(0), misreflected_ = splat(0), gain_ = splat(1);
    int count_ = 0;

    bool is_input(int column) const { return column >= outputs_; }
    bool is_near(int column) const { return job_.drives[column].end == 0; }

    int further(int column) const { return further_[column]; }

    // An input's column is conjugated, and so is its y.
    Vec signed_y(int column, int m) const { return is_input(column) ? -y_[m] : y_[m]; }
    Complex inverse_reference(int column, int m) const {
        return {splat(0), is_input(column) ? inverse_y_[m] : -inverse_y_[m]};
    }

    // A whole checkpoint as one column sees it: flux = reflect(m, n)·c + driven(m). The circuit
    // itself has y⁻¹·Fᵀ·y where the transposed one has F, by Green's identity.
    Complex reflect(Block matrix, int column, int m, int n) const {
        return is_input(column) ? (y_[n] / y_[m]) * conj(matrix[n][m]) : matrix[m][n];
    }
    Complex driven(Block matrix, int column, int m) const {
        if (!is_near(column)) return splat(0, 0);
        if (!is_input(column)) return matrix[m][further(column)];
        return conj(matrix[further(column)][m]) * inverse_reference(column, m);
    }

    // Leaps misjudge a wave's size a little, and the way back does not. So the drive of an output
    // at the near end is left free, and fitted to the flux that was found. `flux_` is F·c so far.
    void fit_drive(Block matrix, int column) {
        constexpr double faint = 1e-2;  // of the drive's own power; such a wave says little
        const int own = further(column);
        Complex& strength = variables_[own][column];
        Complex overlap = splat(0, 0);
        Vec square = splat(faint) / abs(y_[job_.drives[column].sideband]);
        for (int m = 0; m < modes_; ++m) {
            const Complex unit = matrix[m][own];
            const Complex excess = mul_sub(strength, unit, before_[m][column] - flux_[m][column]);
            overlap = mul_add(abs(y_[m]) * conj(unit), excess, overlap);
            square = mul_add(abs(y_[m]), norm(unit), square);
        }
        strength = strength + (splat(1) / square) * overlap;
    }

    // Sets every column's flux and current from its wave c.
    void settle(const Checkpoint& checkpoint) {
        const Block matrix = checkpoint.flux, square = matrix.part(0, 0, modes_, modes_);
        const int inputs = columns_ - outputs_;
        const Block room = stores_[3].shaped(2 * inputs, modes_);
        const Block turned = room.top(inputs), sums = room.from_row(inputs);
        for (int i = 0; i < inputs; ++i)
            for (int m = 0; m < modes_; ++m) turned[i][m] = y_[m] * conj(wave_[m][outputs_ + i]);
        multiply<Into::set>(turned, square, sums);
        multiply<Into::set>(square, wave_.left(outputs_), flux_.left(outputs_));
        for (int j = 0; j < columns_; ++j) {
            if (count_ && is_near(j) && !is_input(j)) fit_drive(matrix, j);
            const Complex strength = drive(j);
            for (int m = 0; m < modes_; ++m) {
                Complex& flux = flux_[m][j];
                if (is_input(j)) flux = inverse_y_[m] * conj(sums[j - outputs_][m]);
                if (is_near(j)) flux = mul_add(strength, driven(matrix, j, m), flux);
                current_[m][j] = signed_y(j, m) * times_j(wave_[m][j] - flux);
            }
            Vec size = splat(1) / abs(y_[job_.drives[j].sideband]);  // that of a unit current
            for (int m = 0; m < modes_; ++m) size = mul_add(abs(y_[m]), norm(wave_[m][j]), size);
            size_[j] = size;
        }
        if (!checkpoint.change.data) return;
        for (int j = 0; j < outputs_; ++j)
            for (int m = 0; is_near(j) && m < modes_; ++m)
                wave_[m][j] = mul_sub(drive(j), checkpoint.change[m][further(j)], wave_[m][j]);
        multiply<Into::set>(checkpoint.change.left(modes_), wave_.left(outputs_),
                            variables_.top(modes_));
    }

    void resettle_whole(const Checkpoint& checkpoint) {
        copy(flux_, before_);
        for (int m = 0; m < modes_; ++m)
            for (int j = 0; j < columns_; ++j)
                wave_[m][j] = mul_add(current_[m][j], inverse_reference(j, m), flux_[m][j]);
        count_ += columns_;
        settle(checkpoint);
        for (int j = 0; j < columns_; ++j) {
            Vec moved = splat(0);
            for (int m = 0; m < modes_; ++m)
                moved = mul_add(abs(y_[m]), norm(flux_[m][j] - before_[m][j]), moved);
            moved_ = moved_ + moved / size_[j];
            Vec power = splat(0);  // of the waves in both directions, roughly
            for (int m = 0; m < modes_; ++m)
                power = mul_add(splat(4) * abs(y_[m]), norm(flux_[m][j]), power);
            power = max(power, size_[j]);
            gain_ = max(gain_, power * abs(y_[job_.drives[j].sideband]));
            if (!is_input(j)) misreflected_ = misreflected_ + splat(4) * moved / power;
        }
    }

    // An output is a sum of the way out's columns, so its sideband is read from those.
    void resettle_outputs(const Checkpoint& checkpoint) {
        const int m = checkpoint.sideband;
        const Block found = stores_[3].shaped(3, outputs_);
        multiply<Into::set>(checkpoint.rows, variables_, found);
        for (int j = 0; j < outputs_; ++j) {
            moved_ = moved_ + abs(y_[m]) * norm(found[0][j] - flux_[m][j]) / size_[j];
            flux_[m][j] = found[0][j];
            current_[m][j] = found[1][j];
            variables_[m][j] = found[2][j];
        }
    }

    // An input x obeys Green's identity with any column u of the way out:
    // flux(u)·current(x) − current(u)·flux(x) is the same at every place. The column that has grown
    // picks out the wave that grows on the way back.
    void resettle_input(const Checkpoint& checkpoint, int column) {
        const int m = checkpoint.sideband;
        const Complex *const flux = checkpoint.columns[0], *const current = checkpoint.columns[1];
        Complex excess = is_near(column) ? conj(flux[further(column)]) : splat(0, 0);
        Complex shortfall = splat(0, 0);
        for (int n = 0; n < modes_; ++n) {
            excess = mul_add(conj(flux[n]), current_[n][column], excess);
            shortfall = mul_add(conj(current[n]), flux_[n][column], shortfall);
        }
        // The correction keeps c. Like the rebase, it fades out where the column's own c is small.
        const Complex wave = flux[m] - inverse_y_[m] * times_j(current[m]);
        const Vec weight = inverse_y_[m] / max(norm(wave), splat(1));
        const Complex step = weight * times_j(wave * (excess - shortfall));
        flux_[m][column] = flux_[m][column] + step;
        current_[m][column] = current_[m][column] + y_[m] * times_j(step);
        moved_ = moved_ + abs(y_[m]) * norm(step) / size_[column];
    }

   public:
    Settler(const SurveyJob& job, Block flux, Block current)
        : job_(job),
          modes_(job.kept),
          outputs_(job.outputs),
          columns_(job.columns()),
          flux_(flux),
          current_(current),
          wave_(stores_[0].shaped(modes_, columns_)),
          before_(stores_[1].shaped(modes_, columns_)),
          variables_(clear(stores_[2].shaped(
              modes_ + static_cast<int>(job.near_sidebands(false).size()), outputs_))),
          size_(columns_) {
        for (int j = 0; j < columns_; ++j) {
            const std::vector<int> near = job.near_sidebands(is_input(j));
            const auto place = std::find(near.begin(), near.end(), job.drives[j].sideband);
            further_.push_back(modes_ + static_cast<int>(place - near.begin()));
        }
    }

    // The current that drives a column. It is 1, or very nearly.
    Complex drive(int column) const {
        return is_near(column) && !is_input(column) ? variables_[further(column)][column]
                                                    : splat(1, 0);
    }

    // At the far end, current + load·flux is the drive.
    void begin(const Checkpoint& last, const std::vector<Vec>& y, const Complex* load) {
        y_ = inverse_y_ = y;
        for (Vec& value : inverse_y_) value = splat(1) / value;
        moved_ = misreflected_ = splat(0);
        gain_ = splat(1);
        count_ = 0;
        for (int j = 0; j < outputs_; ++j)
            if (is_near(j)) variables_[further(j)][j] = splat(1, 0);
        const Block system = stores_[4].shaped(modes_ + 1, modes_);
        Complex* const side = system[modes_];
        for (int j = 0; j < columns_; ++j) {
            const bool is_new = j == 0 || j == outputs_;  // all outputs share it, and all inputs
            for (int m = 0; m < modes_; ++m) {
                const Complex inverse = inverse_reference(j, m);
                const Complex excess =
                    (is_input(j) ? conj(load[m]) : load[m]) * inverse - splat(1, 0);
                for (int n = 0; is_new && n < modes_; ++n)
                    system[m][n] = excess * reflect(last.flux, j, m, n) + splat(m == n, 0);
                side[m] = -(excess * driven(last.flux, j, m));
                if (m == job_.drives[j].sideband && !is_near(j)) side[m] = side[m] + inverse;
            }
            if (is_new) inverter_.invert_unchecked(system.top(modes_));
            multiply<Into::set>(system.top(modes_), {side, modes_, 1, 1},
                                wave_.part(0, j, modes_, 1));
        }
        settle(last);
    }

    void resettle(const Checkpoint& checkpoint) {
        if (checkpoint.sideband == Checkpoint::whole) return resettle_whole(checkpoint);
        resettle_outputs(checkpoint);
        for (int j = outputs_; j < columns_; ++j) resettle_input(checkpoint, j);
        count_ += columns_;
    }

    // The square of the error in S. What a checkpoint mends in an output is a false reflection,
    // which the line's gain then magnifies.
    Vec false_reflection() const { return misreflected_ * gain_; }

    // The mean square of the relative errors that were removed.
    Vec drift() const { return moved_ / splat(count_); }
};

}  // namespace twpa::PYTWPA_ISA
