// Carries the front along a plain ladder by transfer steps:
//
//     shunt:   current += K · flux          series:   flux += Z · current
//
// where K is the shunt branch's current per flux, Z is the series branch's flux per current, and
// flux and current are matrices over the front's variables. A step costs one product, against
// seven for eliminating a node. Evanescent modes grow under it and would swamp the rest, so when
// they pass a limit the front is rebased: the variables become the wave that is incident on the
// part behind, flux + current / y, in which every entry is bounded again.
// Here y = jω/Z0, with ω the sideband's angular frequency and Z0 the first port's impedance.
//
// See "Transfer steps" in docs/theory.md.
#pragma once

#include "kernels/signal/front.hpp"
#include "kernels/signal/segment.hpp"

namespace twpa::PYTWPA_ISA {

class Ladder {
    // A series impedance this many times Z0 is near a pole. A plain step would then cost the other
    // modes between two and three digits.
    static constexpr double pole = 300;
    const SignalJob& job_;
    const FixedImpedances& fixed_;
    Branches& branches_;
    Front& front_;
    const int modes_;
    std::vector<Vec> y_, inverse_y_;  // their imaginary parts; see above
    enum class Deferred { none, lossless, lossy };
    std::vector<Vec> shunt_;
    std::vector<Complex> lossy_shunt_;
    double limit_ = 0;
    bool rebased_ = false;     // since the last step
    int partial_rebases_ = 0;  // since the last whole one
    std::vector<int> grown_;
    Segment segment_;
    Triangles triangles_;
    Block flux_{}, current_{};
    Buffer flux_store_, wave_, change_, saved_, drop_, through_;

    PYTWPA_INLINE Complex incident(int m, int column) const {
        const Complex flux = flux_[m][column], current = current_[m][column];
        return {mul_sub(inverse_y_[m], current.im, flux.re),
                mul_add(inverse_y_[m], current.re, flux.im)};
    }

    // rows ← rows in the new variables.
    void apply(Block change, Block rows) {
        const Block old = copy(rows.left(modes_), saved_.shaped(rows.rows, modes_));
        multiply<Into::set>(old, change.left(modes_), rows.left(modes_));
        multiply<Into::add>(old, change.from_column(modes_), rows.from_column(modes_));
    }

    // Makes `quantity` = [G H] the variables: the old ones are G⁻¹·[1, −H] times the new.
    Block change_variables(Block quantity) {
        const Block change = change_.shaped(modes_, quantity.cols);
        branches_.inverter.invert(quantity.left(modes_), change.left(modes_));
        multiply<Into::set_negative>(change.left(modes_), quantity.from_column(modes_),
                                     change.from_column(modes_));
        apply(change, front_.matrix.from_row(modes_));
        if (front_.tracks_loss) front_.gram.substitute(change, modes_);
        return change;
    }

    void rebase() {
        const Block wave = wave_.shaped(modes_, flux_.cols);
        for (int m = 0; m < modes_; ++m)
            for (int j = 0; j < wave.cols; ++j) wave[m][j] = incident(m, j);
        apply(change_variables(wave), flux_);
        derive_current();
    }

    // When the variables are the incident waves, current = y·(variable − flux).
    void derive_current() {
        for (int m = 0; m < modes_; ++m) {
            for (int j = 0; j < flux_.cols; ++j)
                current_[m][j] = {y_[m] * flux_[m][j].im, -y_[m] * flux_[m][j].re};
            current_[m][m].im = current_[m][m].im + y_[m];
        }
    }

    template <int N>
    PYTWPA_INLINE void limit_growth(bool mixed) {
        Vec largest = splat(0.0);
        repeat<N>(modes_, [&](int m) PYTWPA_INLINE_LAMBDA {
            largest = max(largest, norm(incident(m, m)));
        });
        if (mixed) growth = max(growth, largest);
        if (any_above(largest, splat(limit_ * limit_)) && !rebase_some()) rebase_and_adapt();
    }

    // Rebases only the sidebands that have grown, if they are few. Whole rebases measure the
    // rounding, so one is still made now and then.
    bool rebase_some() {
        constexpr int most_in_a_row = 24, fewest_modes = 6;
        if (!job_.shortcuts || modes_ < fewest_modes || partial_rebases_ == most_in_a_row)
            return false;
        grown_.clear();
        for (int m = 0; m < modes_; ++m)
            if (any_above(norm(incident(m, m)), splat(limit_))) grown_.push_back(m);
        if (3 * grown_.size() > 2 * static_cast<std::size_t>(modes_)) return false;
        for (int m : grown_) rebase_one(m);
        ++partial_rebases_;
        return true;
    }

    // One step of Gauss–Jordan elimination on the columns. It fades out in the lanes where this
    // sideband's wave is small, since any change of variables is as valid as another.
    void rebase_one(int m) {
        const int cols = flux_.cols;
        const Complex pivot = incident(m, m);
        const Complex inverse = (splat(1.0) / max(norm(pivot), splat(1.0))) * conj(pivot);
        const Vec scale = splat(1.0) / max(max(abs(pivot.re), abs(pivot.im)), splat(1.0));
        Complex* const ratio = wave_.shaped(1, cols).data;
        for (int j = 0; j < cols; ++j) ratio[j] = inverse * incident(m, j);
        for (const Block& rows : {flux_, front_.matrix}) {
            for (int i = 0, count = rows.rows; i < count; ++i) {
                Complex* const row = rows[i];
                const Complex own = row[m];
                for (int j = 0; j < cols; ++j) row[j] = mul_sub(own, ratio[j], row[j]);
                row[m] = scale * own;
            }
        }
        if (front_.tracks_loss) front_.gram.substitute_one(m, scale, ratio);
    }

    // How much growth is harmless depends on the mixing, so the limit follows the rounding error
    // that each rebase shows.
    void rebase_and_adapt() {
        // The aim is about a hundred roundings for each rebase, so that a long line's sum stays
        // within the commutation check. The limit falls fast and rises slowly, up to `range` times
        // the job's own.
        constexpr double aim = 2e-14, range = 100, fall = 0.6, rise = 1.15;
        const Vec before = std::exchange(branches_.inverter.defect, splat(0.0));
        rebase();
        partial_rebases_ = 0;
        const bool too_large = any_above(branches_.inverter.defect, splat(aim * aim));
        limit_ = std::clamp(limit_ * (too_large ? fall : rise), job_.growth_limit,
                            job_.growth_limit * range);
        branches_.inverter.defect = max(before, branches_.inverter.defect);
    }

    // Leaves a shunt for transfer_cell, unless it is near a pole and needs a rebase.
    template <int N>
    PYTWPA_INLINE Deferred defer(const Branch& shunt) {
        constexpr double mild = 10;  // times |y|; such a shunt costs at most one digit
        const bool lossy = branches_.lossy({false, shunt.part});
        if (!lossy) {
            branches_.real_admittance(shunt.part, shunt_.data());
        } else if (job_.plan->parts[shunt.part].kind == Part::Kind::lumped) {
            branches_.lumped_admittance(shunt.part, lossy_shunt_.data());
        } else {
            return Deferred::none;  // its pivots must enter a determinant only once
        }
        Vec largest = splat(0.0);
        repeat<N>(modes_, [&](int m) PYTWPA_INLINE_LAMBDA {
            const Vec size = lossy ? abs(lossy_shunt_[m].re) + abs(lossy_shunt_[m].im) : shunt_[m];
            largest = max(largest, abs(size * inverse_y_[m]));
        });
        if (any_above(largest, splat(mild))) return Deferred::none;
        return lossy ? Deferred::lossy : Deferred::lossless;
    }

    // Calls `use` with the deferred shunt's admittance, or with null, once its loss is counted.
    template <class Function>
    PYTWPA_INLINE void with_shunt(Deferred shunt, Function use) {
        if (shunt != Deferred::lossy) return use(shunt == Deferred::none ? nullptr : shunt_.data());
        if (front_.tracks_loss) front_.gram.add(flux_, lossy_shunt_.data());
        use(lossy_shunt_.data());
    }

    // As transfer_cell, with the series branch given by its factors.
    template <class Y>
    void solve_cell(const Y* shunt) {
        const Block drop = drop_.shaped(modes_, flux_.cols);
        for (int m = 0; shunt && m < modes_; ++m) {
            const Y k = shunt[m];
            const Complex* const x = flux_[m];
            Complex *const y = current_[m], *const copied = drop[m];
            for (int j = 0, cols = drop.cols; j < cols; ++j)
                copied[j] = y[j] = past_shunt(k, x[j], y[j]);
        }
        if (!shunt) copy(current_, drop);
        triangles_.solve(drop);
        add(drop, flux_);
    }

    template <int N>
    PYTWPA_INLINE void plain_step(int index, bool is_fixed, Deferred shunt) {
        const Branch& branch = job_.plan->branches[index];
        if (is_fixed) {
            with_shunt(shunt, [&](const auto* y) PYTWPA_INLINE_LAMBDA {
                transfer_cell<N>(y, fixed_.of(index), flux_, current_);
            });
        } else {
            Vec peak = splat(0.0);
            // Few modes stay in registers, where an inverse is quicker than its factors.
            const bool inverts = N > 0 || !job_.shortcuts;
            const Block z =
                inverts ? branches_.core_impedance<N>(branch, y_.data(), peak) : Block{};
            if (!inverts) branches_.factor_core(branch, y_.data(), triangles_, peak);
            if (any_above(peak, splat(pole))) {
                if (shunt != Deferred::none)
                    linear_step({false, job_.plan->branches[index - 1].part});
                return step_across_pole(branch, branches_.factor(branch));
            }
            with_shunt(shunt, [&](const auto* y) PYTWPA_INLINE_LAMBDA {
                inverts ? transfer_cell<N>(y, z, flux_, current_) : solve_cell(y);
            });
        }
        for (const Layer& layer : branch.layers)
            if (layer.in_series) linear_step(layer);
    }

    void linear_step(const Layer& layer) {
        const Complex* values = branches_.diagonal(layer);
        const Block from = layer.in_series ? current_ : flux_;
        const bool lossy = branches_.lossy(layer);
        if (lossy && front_.tracks_loss) front_.gram.add(from, values, layer.in_series ? -1 : 1);
        add_scaled_rows(values, !lossy, from, layer.in_series ? flux_ : current_);
    }

    // Near a pole of the branch, Z is huge and its product would wipe out the other modes. There
    // the mixer's flux u is solved for instead, with the far side matched. After the linear rest
    // and a rebase, the old variables are c = c' − u/D, and (C + D·Γ)·u = current gives
    // (C + D·Γ + current_c / D)·u = current, a matrix that the match keeps regular. C, D and Γ are
    // as in Branches::Factored, c' are the new variables, and current_c is ∂current/∂c.
    void step_across_pole(const Branch& branch, const Branches::Factored& parts) {
        rebase();
        add_scaled_rows(parts.rest, false, current_, flux_);
        rebase();
        const Block inverse = wave_.shaped(modes_, modes_), drop = drop_.shaped(modes_, flux_.cols);
        for (int m = 0; m < modes_; ++m)
            for (int n = 0; n < modes_; ++n)
                parts.system[m][n] = mul_add(current_[m][n], parts.scale[n], parts.system[m][n]);
        branches_.inverter.invert(parts.system, inverse);
        multiply<Into::set>(inverse, current_, drop);
        const Block change = set_identity(change_.shaped(modes_, flux_.cols));
        for (int m = 0; m < modes_; ++m) {
            for (int j = 0; j < drop.cols; ++j) {
                drop[m][j] = parts.scale[m] * drop[m][j];
                change[m][j] = change[m][j] - drop[m][j];
            }
        }
        apply(change, front_.matrix);
        apply(change, flux_);
        add(drop, flux_);
        if (front_.tracks_loss) front_.gram.substitute(change, modes_);
        if (branch.lossy && front_.tracks_loss) {
            add_scaled_rows(parts.rest, false, current_, drop);
            branches_.dissipate(branch, drop, copy(current_, through_.shaped(modes_, drop.cols)),
                                front_.gram);
        }
    }

    void series_step(const Branch& branch) {
        const Vec defect = branches_.inverter.defect;
        const Branches::Factored parts = branches_.factor(branch);
        LogProduct* const determinant = branches_.inverter.determinant;
        const LogProduct before = determinant ? *determinant : LogProduct();
        const Block z = branches_.impedance(parts);
        Vec largest = splat(0.0);
        for (int m = 0; m < modes_; ++m) largest = max(largest, norm(y_[m] * z[m][m]));
        if (!any_above(largest, splat(pole * pole))) return mixing_step(branch, z, true);
        branches_.inverter.defect = defect;
        if (determinant) *determinant = before;
        step_across_pole(branch, parts);
    }

    void mixing_step(const Branch& branch, Block matrix, bool in_series) {
        const Block from = in_series ? current_ : flux_, to = in_series ? flux_ : current_;
        if (branch.lossy && front_.tracks_loss) {
            const int width = front_.gram.size();
            const Block given = copy(from.left(width), through_.shaped(modes_, width));
            const Block caused = drop_.shaped(modes_, width);
            multiply<Into::set>(matrix, given, caused);
            add(caused, to);
            multiply<Into::add>(matrix, from.from_column(width), to.from_column(width));
            branches_.dissipate(branch, in_series ? caused : given, in_series ? given : caused,
                                front_.gram);
        } else {
            multiply<Into::add>(matrix, from, to);
        }
    }

   public:
    Vec growth = splat(0.0);  // squared

    Ladder(const SignalJob& job, const FixedImpedances& fixed, Branches& branches, Front& front)
        : job_(job),
          fixed_(fixed),
          branches_(branches),
          front_(front),
          modes_(job.modes),
          y_(modes_),
          inverse_y_(modes_),
          shunt_(modes_),
          lossy_shunt_(modes_) {}

    void tune(const std::vector<Vec>& omega) {
        const double conductance = job_.plan->ports[job_.plan->port_order[0]].conductance;
        for (int m = 0; m < modes_; ++m) {
            y_[m] = omega[m] * splat(conductance);
            inverse_y_[m] = splat(-1.0) / y_[m];
        }
        growth = splat(0.0);
        limit_ = job_.growth_limit;
        partial_rebases_ = 0;
    }

    void enter() {
        current_ = front_.matrix.top(modes_);
        flux_ = set_identity(flux_store_.shaped(modes_, current_.cols));
        rebased_ = false;
        limit_growth<0>(false);
    }

    // Starts from a matched source of the wave h: it draws y·(flux − h), and 2·flux − h returns.
    void enter_matched() {
        const Block front = front_.matrix = clear(front_.fresh(2 * modes_, 2 * modes_));
        for (int m = 0; m < modes_; ++m) {
            front[m][m].im = y_[m];
            front[m][modes_ + m].im = -y_[m];
            front[modes_ + m][m] = splat(2, 0);
            front[modes_ + m][modes_ + m] = splat(-1, 0);
        }
        front_.gram.widen(0, 2 * modes_, 0);
        enter();
    }

    // All that was passed since enter_matched.
    const Segment& as_segment() {
        rebase();
        segment_.resize(modes_);
        copy(front_.matrix.from_row(modes_), segment_.all);
        copy(flux_, segment_.all.from_row(modes_));
        segment_.used[0] = true;
        for (int form = 0; form < Gram::forms; ++form)
            if ((segment_.used[1 + form] = front_.gram.holds(form)))
                copy(front_.gram.upper(form), segment_.block(1 + form));
        constexpr double epsilon = 1e-16;  // a double's rounding
        segment_.defect = max(branches_.inverter.defect, splat(epsilon * epsilon) * growth);
        return segment_;
    }

    // Joins a segment [O_c O_h; F_c F_h] on. The wave h = 2·flux − c enters it, and c = O·[c'; h]
    // comes back, so (1 − O_h·h_c)·c = O_c·c' + O_h·h_a·a. The new flux is F·[c'; h].
    // c and c' are the old and new variables, a holds the drives, and h = h_c·c + h_a·a.
    void pass(const Segment& segment) {
        if (!std::exchange(rebased_, true)) rebase();
        const int cols = flux_.cols;
        const Block matrix = segment.block(0), back = matrix.top(modes_),
                    onward = matrix.from_row(modes_);
        const Block wave = through_.shaped(modes_, cols), loop = wave_.shaped(modes_, cols);
        for (int m = 0; m < modes_; ++m) {
            for (int j = 0; j < cols; ++j) wave[m][j] = flux_[m][j] + flux_[m][j];
            wave[m][m].re = wave[m][m].re - splat(1.0);
        }
        const Block system = set_identity(saved_.shaped(modes_, modes_));
        const Block inverse = drop_.shaped(modes_, modes_), change = change_.shaped(modes_, cols);
        multiply<Into::subtract>(back.from_column(modes_), wave.left(modes_), system);
        branches_.inverter.invert(system, inverse);
        copy(back.left(modes_), loop);
        multiply<Into::set>(back.from_column(modes_), wave.from_column(modes_),
                            loop.from_column(modes_));
        multiply<Into::set>(inverse, loop, change);
        apply(change, wave);
        apply(change, front_.matrix.from_row(modes_));
        multiply<Into::set>(onward.from_column(modes_), wave, flux_);
        add(onward.left(modes_), flux_);
        derive_current();
        if (front_.tracks_loss) front_.gram.substitute(change, modes_);
        for (int form = 0; form < Gram::forms; ++form)
            if (segment.used[1 + form]) front_.gram.add_form(form, segment.block(1 + form), wave);
        branches_.inverter.defect = max(branches_.inverter.defect, segment.defect);
    }

    // N is as in cell.hpp.
    template <int N>
    void step(const Stage& stage) {
        rebased_ = false;
        const int last = stage.branches.end - 1;
        const Branch& series = job_.plan->branches[last];
        const bool is_fixed = fixed_.holds(last);
        const bool is_plain =
            is_fixed || (!series.linear() && branches_.has_hermitian_core(series));
        Deferred deferred = Deferred::none;
        for (int index = stage.branches.begin; index < last; ++index) {
            const Branch& shunt = job_.plan->branches[index];
            if (is_plain && index == last - 1 && shunt.linear()) deferred = defer<N>(shunt);
            if (deferred != Deferred::none) break;
            if (shunt.linear()) {
                linear_step({false, shunt.part});
            } else {
                mixing_step(shunt, branches_.admittance(shunt), false);
            }
            limit_growth<N>(!shunt.linear());
        }
        if (is_plain) {
            plain_step<N>(last, is_fixed, deferred);
        } else if (series.linear()) {
            linear_step({true, series.part});
        } else {
            series_step(series);
        }
        limit_growth<N>(!series.linear());
    }

    // Returns the front to its nodal form, in which the variables are the last node's fluxes.
    void leave() { apply(change_variables(flux_), current_); }
};

}  // namespace twpa::PYTWPA_ISA
