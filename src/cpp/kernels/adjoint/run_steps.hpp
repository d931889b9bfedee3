// Passes a run of plain ladder by transfer steps, at a third of the arithmetic of elimination.
// With c the current through a mixer, Z = Γ⁻¹ and K a node's diagonal, each cell does
//
//     c += K·x,   x += Z·c.
//
// Forwards, both are functions of the first node's flux: x = F·x₀ + f and c = G·x₀ + g. At the end
// c = Y·x − r' with Y = G·F⁻¹ and r' = Y·f − g, and z' = z·F⁻¹. Only Y, r' and z' are kept.
// Backwards, the cells are undone on vectors: from c for x, and from d = ψ·Y − z' for ψ.
//
// Γ is the mixing matrix, and x, ψ, r and z are as in adjoint.hpp.
// See "Transfer steps" and "The adjoint" in docs/theory.md.
#pragma once

#include "kernels/adjoint/tape.hpp"

namespace twpa::PYTWPA_ISA {

template <int N>
class RunSteps {
    using Step = AdjointPlan::Step;
    using Place = AdjointPlan::Place;
    Tape<N>& tape_;
    const AdjointPlan& plan_;
    const int pairs_;
    Buffer stores_[5];
    const Block flux_, current_, inverse_;  // F, G, F⁻¹
    const Block firsts_, seconds_;          // a row for each pair: f and g, and later d and c
    int first_node_ = 0;

    int size() const { return tape_.size(); }
    Block column(Block vectors, int pair) const { return {vectors[pair], size(), 1, 1}; }

    void enter(const Step& step) {
        copy(tape_.dense(step.pivot), current_);
        for (int k = step.mixers.begin; k < step.mixers.end; ++k) {
            if (plan_.mixers[k] == plan_.links[step.links.begin].mixer) continue;
            const auto* coupling = tape_.coupling(plan_.mixers[k]).data;
            for (int i = 0; i < size() * size(); ++i)
                current_.data[i] = current_.data[i] - spread(coupling[i]);
        }
        set_identity(flux_);
        clear(firsts_);
        for (int p = 0; p < pairs_; ++p)
            for (int m = 0; m < size(); ++m) seconds_[p][m] = -tape_.flux(step.node, p).data[m];
        first_node_ = step.node;
    }

    void add_shunt(const Step& step) {
        const Complex* const shunt = tape_.diagonal(step.pivot).data;
        add_scaled_rows(shunt, false, flux_, {current_.data, size(), size(), size()});
        for (int p = 0; tape_.has_source && p < pairs_; ++p)
            add_scaled_rows(shunt, false, column(firsts_, p), column(seconds_, p));
    }

    void leave(const Step& step, const AdjointPlan::Link& link) {
        const Block admittance = tape_.dense(step.kept),
                    next = tape_.dense(plan_.fills[step.fills]);
        tape_.invert(flux_, inverse_);
        // An evanescent mode magnifies errors on the way there, and again on the way back.
        for (int m = 0; m < size(); ++m)
            tape_.note_growth(max(norm(flux_[m][m]) * norm(flux_[m][m]), norm(inverse_[m][m])));
        tape_.template product<Into::set, N>(current_, inverse_, admittance);
        const auto* coupling = tape_.coupling(link.mixer).data;  // the next pivot adds Γ by itself
        for (int i = 0; i < size() * size(); ++i)
            next.data[i] = next.data[i] + admittance.data[i] + spread(coupling[i]);
        for (int p = 0; p < pairs_; ++p) {
            const Block r = tape_.flux(step.node, p), z = tape_.adjoint(step.node, p);
            tape_.template product<Into::set, 1>(admittance, column(firsts_, p), r);
            for (int m = 0; m < size(); ++m) r.data[m] = r.data[m] - seconds_[p][m];
            tape_.template product<Into::set, N>(tape_.adjoint(first_node_, p), inverse_, z);
            add(r, tape_.flux(link.node, p));
            add(z, tape_.adjoint(link.node, p));
        }
    }

    // Finds c and d at the run's end.
    void enter_backwards(const Step& step, int next) {
        const Block admittance = tape_.dense(step.kept);
        for (int p = 0; p < pairs_; ++p) {
            for (int m = 0; m < size(); ++m) {
                firsts_[p][m] = -tape_.adjoint(step.node, p).data[m];
                seconds_[p][m] = -tape_.flux(step.node, p).data[m];
            }
            tape_.template product<Into::add, N>(tape_.adjoint(next, p), admittance,
                                                 firsts_.part(p, 0, 1, size()));
            tape_.template product<Into::add, 1>(admittance, tape_.flux(next, p),
                                                 column(seconds_, p));
        }
    }

   public:
    RunSteps(Tape<N>& tape, const AdjointPlan& plan)
        : tape_(tape),
          plan_(plan),
          pairs_(plan.pairs),
          flux_(tape.square(stores_[0])),
          current_(tape.square(stores_[1])),
          inverse_(tape.square(stores_[2])),
          firsts_(stores_[3].shaped(pairs_, size())),
          seconds_(stores_[4].shaped(pairs_, size())) {}

    void eliminate(const Step& step) {
        const AdjointPlan::Link& link = plan_.links[step.links.begin];
        if (step.place == Place::first) {
            enter(step);
        } else {
            add_shunt(step);
        }
        const auto z = tape_.impedance(link.mixer);
        tape_.template product<Into::add, N>(z, current_, flux_);
        for (int p = 0; tape_.has_source && p < pairs_; ++p)
            tape_.template product<Into::add, 1>(z, column(seconds_, p), column(firsts_, p));
        if (step.place == Place::last) leave(step, link);
    }

    void substitute(const Step& step) {
        const AdjointPlan::Link& link = plan_.links[step.links.begin];
        if (step.place == Place::last) enter_backwards(step, link.node);
        const auto z = tape_.impedance(link.mixer);
        for (int p = 0; p < pairs_; ++p) {
            Complex *const d = firsts_[p], *const c = seconds_[p];
            const Block x = copy(tape_.flux(link.node, p), tape_.flux(step.node, p));
            tape_.template product<Into::subtract, 1>(z, column(seconds_, p), x);
            tape_.template look_ahead<2 * N>();
            Complex* const psi = tape_.adjoint(step.node, p).data;
            for (int j = 0; j < size(); ++j) {
                Complex sum = tape_.adjoint(link.node, p).data[j];
                for (int m = 0; m < size(); ++m) sum = mul_sub(d[m], spread(z[m][j]), sum);
                psi[j] = sum;
            }
            tape_.template look_ahead<2 * N>();
            const Complex* const shunt = tape_.diagonal(step.pivot).data;
            for (int m = 0; step.place != Place::first && m < size(); ++m) {
                c[m] = mul_sub(shunt[m], x.data[m], c[m]);
                d[m] = mul_sub(shunt[m], psi[m], d[m]);
            }
        }
    }
};

}  // namespace twpa::PYTWPA_ISA
