// What lossy capacitors add to the right side of a time step. Both classes take each unknown's
// change over the last step, as modes. See dielectric.py and saturation.py in
// pytwpa/solver/transient for the models.
#pragma once

#include "kernels/transient/elements.hpp"

namespace twpa::transient::PYTWPA_ISA {

// Passes a current into an edge's first unknown, and out of its second.
PYTWPA_INLINE void pass_through(const Edge& edge, const Quad& each, Quad* known) {
    const Quad value = all(edge.value) * each;
    Quad &a = known[edge.a], &b = known[edge.b];
    a = a + value;
    b = b - value;
}

// The capacitors of one linear dielectric. Each has four states for each bank.
class LossyCapacitors {
    struct Bank {
        Matrix in, out;
        Quad keep, cross;
    };
    const Dielectric& dielectric_;
    std::vector<Bank> banks_;
    std::vector<Quad> relaxed_;

   public:
    explicit LossyCapacitors(const Dielectric& dielectric)
        : dielectric_(dielectric), relaxed_(quads_of(dielectric.relaxed)) {
        for (const RelaxationBank& bank : dielectric.banks)
            banks_.push_back({Matrix(bank.in), Matrix(bank.out), quad_at(bank.keep.data()),
                              quad_at(bank.cross.data())});
    }

    // Moves the states to the end of the step if `Moves`, and adds to the next right side.
    template <bool Moves>
    PYTWPA_NOINLINE void update(const Quad* changes, const Quad* state, Quad* known) {
        const Quad direct = quad_at(dielectric_.direct.data());
        const Bank *first = banks_.data(), *last = first + banks_.size();
        Quad* relaxed = relaxed_.data();
        for (const Edge& edge : dielectric_.edges) {
            const Quad change = changes[edge.a] - changes[edge.b];
            Quad sum = direct * all(state[edge.a][0] - state[edge.b][0]);
            for (const Bank* bank = first; bank != last; ++bank, ++relaxed) {
                Quad y = *relaxed;
                if (Moves) {
                    const Quad driven = mul_add(bank->keep, y, bank->in.times(change));
                    *relaxed = y = mul_add(bank->cross, swap_neighbours(y), driven);
                }
                sum = sum + bank->out.times(y);
            }
            pass_through(edge, sum, known);
        }
    }
};

// Each capacitor follows the phasor of its voltage at some frequencies, four to a bank, and gives
// back the share of each one's loss that is saturated. Voltages are in units of the critical one.
class SaturableCapacitors {
    struct Bank {
        Matrix expect_real, expect_imaginary, learn_real, learn_imaginary, draw_real,
            draw_imaginary;
        Quad cosine, sine;
    };
    const Saturation& saturation_;
    std::vector<Bank> banks_;
    std::vector<Quad> phasors_;
    double unexpected_ = 0;

   public:
    explicit SaturableCapacitors(const Saturation& saturation)
        : saturation_(saturation), phasors_(quads_of(saturation.phasors)) {
        for (const FollowerBank& bank : saturation.banks)
            banks_.push_back({Matrix(bank.expect[0]), Matrix(bank.expect[1]), Matrix(bank.learn[0]),
                              Matrix(bank.learn[1]), Matrix(bank.draw[0]), Matrix(bank.draw[1]),
                              quad_at(bank.turn[0].data()), quad_at(bank.turn[1].data())});
    }

    double unexpected() const { return unexpected_; }

    template <bool Moves>
    PYTWPA_NOINLINE void update(const Quad* changes, Quad* known) {
        const Matrix to_rates(saturation_.to_rates);
        const Quad one = all(1.0);
        const double* per_critical = saturation_.per_critical.data();
        Quad *phasor = phasors_.data(), squares = all(0.0);
        for (const Edge& edge : saturation_.edges) {
            const double scale = *per_critical++;
            Quad error = all(scale) * to_rates.times(changes[edge.a] - changes[edge.b]);
            for (std::size_t k = 0; Moves && k < banks_.size(); ++k)
                error = error - banks_[k].expect_real.times(phasor[2 * k]) -
                        banks_[k].expect_imaginary.times(phasor[2 * k + 1]);
            squares = mul_add(all(edge.value) * error, error, squares);
            Quad sum = all(0.0);
            for (const Bank& bank : banks_) {
                Quad re = phasor[0], im = phasor[1];
                if (Moves) {
                    const Quad x = re + bank.learn_real.times(error);
                    const Quad y = im + bank.learn_imaginary.times(error);
                    phasor[0] = re = bank.cosine * x - bank.sine * y;
                    phasor[1] = im = mul_add(bank.sine, x, bank.cosine * y);
                }
                const Quad depth = one - inverse_root(mul_add(re, re, mul_add(im, im, one)));
                sum =
                    sum + bank.draw_real.times(depth * re) + bank.draw_imaginary.times(depth * im);
                phasor += 2;
            }
            pass_through(edge, sum * all(1 / scale), known);
        }
        unexpected_ += (squares[0] + squares[1] + squares[2] + squares[3]) / stages;
    }
};

}  // namespace twpa::transient::PYTWPA_ISA
