// Time steps by Gauss–Legendre collocation with four stages, which has order 8 and no damping
// (Butcher, Math. Comp. 18, 50, 1964). In the eigenvectors of its tableau the linear circuit comes
// apart into two complex systems of one pattern (Butcher, BIT 16, 237, 1976), which share the
// lanes:
//
//     (σ²·C + σ·G + K)·X = C·(σ²·x + σ·v) + σ·G·x + S − N(X)
//
// x and v are the phases and their rates at the start of the step, S holds the sources, and N the
// part of the nonlinear currents that K leaves out. The matrix is factored once, and N is iterated.
#pragma once

#include "kernels/transient/dielectrics.hpp"

namespace twpa::transient::PYTWPA_ISA {

// A wave on its way along a transmission line.
struct Travelling {
    const Delay* delay;
    Matrix from_older, from_newer;
    std::vector<Quad> ring;
    std::size_t oldest;

    Quad arriving() const {
        return from_older.times(ring[oldest]) + from_newer.times(ring[(oldest + 1) % ring.size()]);
    }
    void enter(const Quad* modes) {
        ring[oldest] = modes[delay->a] - modes[delay->b] - modes[delay->wave];
        oldest = (oldest + 1) % ring.size();
    }
};

// How many iterations a step takes at least. Each change in the count shifts the pump by its small
// error, and that click can bury a weak signal. So the count stays at the most that was needed, and
// falls only once it has long been far too high, where the click is far smaller.
class Habit {
    static constexpr int least = 2;      // one would leave a weak signal to the predictor
    static constexpr int memory = 1024;  // steps: many periods of the pump
    static constexpr int spare = 2;
    int count_ = least, recent_ = least, steps_ = 0;

   public:
    int count() const { return count_; }
    void note(int needed) {
        count_ = std::max(count_, needed);
        recent_ = std::max(recent_, needed);
        if (++steps_ < memory) return;
        count_ = std::min(count_, std::exchange(recent_, least) + spare);
        steps_ = 0;
    }
};

class GaussStepper final : public Stepper {
    const TransientPlan plan_;
    NonlinearElements elements_;
    Habit habit_;
    std::vector<Multiplier> coefficients_;
    std::vector<LossyCapacitors> dielectrics_;
    SaturableCapacitors saturable_;
    std::vector<Quad> state_;
    std::vector<Quad> changes_;  // of each unknown over the last step, kept if there is loss
    std::vector<Quad> values_;   // the array x of the solve, which holds these three:
    Quad *modes_, *known_, *currents_;
    std::vector<Travelling> waves_;
    Quad constant_;  // the modes of a quantity that is 1 at every stage

    PYTWPA_NOINLINE void solve() {
        Quad* x = values_.data();
        const Multiplier* by = coefficients_.data();
        for (const ForwardStep& s : plan_.forward)
            x[s.target] =
                by[s.by].times_plus(x[s.source], x[s.base] + x[s.entering] - x[s.leaving]);
        for (const BackwardStep& s : plan_.backward)
            x[s.target] = by[s.by].times_plus(x[s.source], by[s.own].times(x[s.target]));
    }

    bool has_converged(double change, double last_change) const {
        // A change this small that has stopped shrinking is rounding error.
        constexpr double rounding = 1e-8, least_swing = 1e-3;
        // A phase that has slipped grows without bound, and must not loosen the test.
        const double swing = elements_.swing();
        return change <= plan_.tolerance * std::min(swing, 1.0) ||
               (change >= last_change && change < rounding * std::max(swing, least_swing));
    }

    bool iterate() {
        constexpr double runaway = 1e12;  // of |u|: no real phase gets this far
        elements_.predict();
        double last_change = HUGE_VAL;
        int needed = 0;
        for (int count = 1; count <= plan_.most_iterations; ++count) {
            elements_.find_currents(currents_);
            solve();
            ++iterations;
            if (plan_.elements.empty()) return true;
            const double change = elements_.read_phases(modes_);
            if (!(elements_.swing() < runaway)) return false;
            if (!has_converged(change, last_change))
                needed = 0;
            else if (!needed)
                needed = count;
            if (needed && count >= habit_.count()) {
                habit_.note(needed);
                return true;
            }
            last_change = change;
        }
        return false;
    }

    PYTWPA_INLINE Quad change_across(const Edge& edge) const {
        const Quad start = all(state_[edge.a][0] - state_[edge.b][0]);
        return modes_[edge.a] - modes_[edge.b] - start * constant_;
    }

    // Moves each unknown to the end of the step if `Moves`, and starts its next right side.
    template <bool Moves, bool Lossy>
    PYTWPA_NOINLINE void update_unknowns() {
        const Matrix advance(plan_.advance);
        const Quad rate = quad_at(plan_.rate.data()), squared = quad_at(plan_.rate_squared.data());
        const Quad minus_constant = all(0.0) - constant_, *modes = modes_;
        const double* capacitance = plan_.ground_capacitance.data();
        Quad *state = state_.data(), *changes = changes_.data(), *known = known_;
        const int count = plan_.unknowns;
        for (int n = 0; Moves && n < count; ++n) {
            const Quad change = mul_add(all(state[n][0]), minus_constant, modes[n]);
            state[n] = state[n] + advance.times(change);
            if (Lossy) changes[n] = change;
        }
        for (int n = 0; n < count; ++n) {
            const Quad phase = all(state[n][0]);
            known[n] = all(capacitance[n]) * mul_add(squared, phase, rate * all(state[n][1]));
        }
        known[count] = all(0.0);
    }

    // Adds what the branches between two unknowns give to the right side.
    PYTWPA_NOINLINE void add_branches() {
        const Quad rate = quad_at(plan_.rate.data()), squared = quad_at(plan_.rate_squared.data());
        const Quad* state = state_.data();
        Quad* known = known_;
        for (const Edge& edge : plan_.capacitors) {
            const Quad &a = state[edge.a], &b = state[edge.b];
            const Quad phase = all(a[0]) - all(b[0]), speed = all(a[1]) - all(b[1]);
            pass_through(edge, mul_add(squared, phase, rate * speed), known);
        }
        for (const Edge& entry : plan_.conductances)
            known[entry.a] = mul_add(rate, all(entry.value * state[entry.b][0]), known[entry.a]);
    }

    template <bool Moves>
    void prepare_next() {
        dielectrics_.empty() ? update_unknowns<Moves, false>() : update_unknowns<Moves, true>();
        add_branches();
        for (LossyCapacitors& capacitors : dielectrics_)
            capacitors.update<Moves>(changes_.data(), state_.data(), known_);
        if (!plan_.saturation.edges.empty()) saturable_.update<Moves>(changes_.data(), known_);
    }

   public:
    explicit GaussStepper(TransientPlan plan)
        : plan_(std::move(plan)),
          elements_(plan_),
          saturable_(plan_.saturation),
          state_(quads_of(plan_.state)),
          changes_(plan_.dielectrics.empty() ? 0 : plan_.unknowns + 1, all(0.0)),
          values_(2 * (plan_.unknowns + 1) + plan_.elements.size(), all(0.0)),
          modes_(values_.data()),
          known_(modes_ + plan_.unknowns + 1),
          currents_(known_ + plan_.unknowns + 1),
          constant_(quad_at(Four{1, 0, 1, 0}.data())) {
        state_.push_back(all(0.0));
        for (const Dielectric& each : plan_.dielectrics) dielectrics_.emplace_back(each);
        for (const Four& coefficient : plan_.coefficients) coefficients_.emplace_back(coefficient);
        for (const Delay& delay : plan_.delays)
            waves_.push_back({&delay, Matrix(delay.from_older), Matrix(delay.from_newer),
                              quads_of(delay.history), 0});
        prepare_next<false>();
    }

    bool step(const double* sources, double* probes) override {
        const simd::FlushSubnormals flush;
        for (const Edge& source : plan_.sources) {
            known_[source.a] = known_[source.a] + quad_at(sources);
            known_[source.b] = known_[source.b] - quad_at(sources);
            sources += stages;
        }
        for (const Travelling& wave : waves_) known_[wave.delay->target] = wave.arriving();
        if (!iterate()) return false;

        elements_.find_slips(steps++, slips);
        for (const Edge& probe : plan_.probes) {
            store(probes, change_across(probe));
            probes += stages;
        }
        for (Travelling& wave : waves_) wave.enter(modes_);
        prepare_next<true>();
        return true;
    }

    double unexpected_voltage() const override { return saturable_.unexpected(); }

    void read_modes(double* modes) const override {
        for (int n = 0; n < plan_.unknowns; ++n, modes += stages) store(modes, modes_[n]);
    }
};

}  // namespace twpa::transient::PYTWPA_ISA
