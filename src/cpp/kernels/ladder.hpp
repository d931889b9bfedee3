// Carries the front along a plain ladder by transfer steps:
//
//     shunt:   current += K · flux          series:   flux += Z · current
//
// where flux and current are matrices over the front's variables. A step costs one product,
// against seven for eliminating a node. Evanescent modes grow under it and would swamp the rest,
// so when they pass a limit the variables are changed to the wave that is incident on the part
// behind, flux + current / y with y = jω/Z0, in which every entry is bounded again.
#pragma once

#include "kernels/front.hpp"

namespace twpa::PYTWPA_ISA {

class Ladder {
    const SignalJob& job_;
    const FixedImpedances& fixed_;
    Branches& branches_;
    Front& front_;
    const int modes_;
    std::vector<Vec> y_, inverse_y_;  // their imaginary parts; see above
    Block flux_{}, current_{};
    Buffer flux_store_, wave_, change_, saved_, drop_, through_;

    Complex incident(int m, int column) const {
        const Complex flux = flux_[m][column], current = current_[m][column];
        return {mul_sub(inverse_y_[m], current.im, flux.re), mul_add(inverse_y_[m], current.re, flux.im)};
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
        for (int m = 0; m < modes_; ++m) {
            for (int j = 0; j < wave.cols; ++j)
                current_[m][j] = {y_[m] * flux_[m][j].im, -y_[m] * flux_[m][j].re};
            current_[m][m].im = current_[m][m].im + y_[m];
        }
    }

    void limit_growth(bool mixed) {
        Vec largest = splat(0.0);
        for (int m = 0; m < modes_; ++m) largest = max(largest, norm(incident(m, m)));
        if (mixed) growth = max(growth, largest);
        if (any_above(largest, splat(job_.growth_limit * job_.growth_limit))) rebase();
    }

    void linear_step(const Layer& layer) {
        const Complex* values = branches_.diagonal(layer);
        const Block from = layer.in_series ? current_ : flux_;
        const bool lossy = branches_.lossy(layer);
        if (lossy && front_.tracks_loss) front_.gram.add(from, values, layer.in_series ? -1 : 1);
        add_scaled_rows(values, !lossy, from, layer.in_series ? flux_ : current_);
    }

    void mixing_step(const Branch& branch, bool in_series) {
        const Block matrix = in_series ? branches_.impedance(branch) : branches_.admittance(branch);
        const Block from = in_series ? current_ : flux_, to = in_series ? flux_ : current_;
        if (branch.lossy && front_.tracks_loss) {
            const int width = front_.gram.size();
            const Block given = copy(from.left(width), through_.shaped(modes_, width));
            const Block caused = drop_.shaped(modes_, width);
            multiply<Into::set>(matrix, given, caused);
            for (int m = 0; m < modes_; ++m)
                for (int j = 0; j < width; ++j) to[m][j] = to[m][j] + caused[m][j];
            multiply<Into::add>(matrix, from.from_column(width), to.from_column(width));
            branches_.dissipate(branch, in_series ? caused : given, in_series ? given : caused, front_.gram);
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
          inverse_y_(modes_) {}

    void tune(const std::vector<Vec>& omega) {
        const double conductance = job_.plan->ports[job_.plan->port_order[0]].conductance;
        for (int m = 0; m < modes_; ++m) {
            y_[m] = omega[m] * splat(conductance);
            inverse_y_[m] = splat(-1.0) / y_[m];
        }
        growth = splat(0.0);
    }

    void enter() {
        current_ = front_.matrix.top(modes_);
        flux_ = set_identity(flux_store_.shaped(modes_, current_.cols));
        limit_growth(false);
    }

    void step(const Stage& stage) {
        for (int index = stage.branches.begin; index < stage.branches.end; ++index) {
            const Branch& branch = job_.plan->branches[index];
            const bool in_series = index == stage.branches.end - 1;
            if (branch.linear()) {
                linear_step({in_series, branch.part});
            } else if (fixed_.holds(index)) {
                multiply<Into::add>(fixed_.of(index), current_, flux_);
                for (const Layer& layer : branch.layers) linear_step(layer);
            } else {
                mixing_step(branch, in_series);
            }
            limit_growth(!branch.linear());
        }
    }

    // Returns the front to its nodal form, in which the variables are the last node's fluxes.
    void leave() { apply(change_variables(flux_), current_); }
};

}  // namespace twpa::PYTWPA_ISA
