// A circuit made ready for time steps of one size. pytwpa/solver/transient/plan.py fills it in,
// and docs/transient.md derives the method.
//
// A quantity has four values in a step, one at each stage. It is held either as those values or as
// its two complex "modes" (re, im, re, im), in which the stages' linear equations come apart. The
// unknown after the last stands for ground.
#pragma once

#include <array>
#include <cstddef>
#include <memory>
#include <string>
#include <vector>

namespace twpa::transient {

constexpr int stages = 4;
constexpr int series_terms = 8;   // of each parity, in a law's power series
constexpr int element_batch = 4;  // elements are padded to a multiple of this
using Four = std::array<double, stages>;
using FourByFour = std::array<Four, stages>;  // by columns

struct Edge {
    int a, b;
    double value;
};

// The solve works on one array x: the unknowns and ground, which stays zero; the known right side,
// in the same order; and the elements' currents. `by` and `own` index the complex coefficients.

// x[target] = x[base] + x[entering] − x[leaving] + by·x[source]
struct ForwardStep {
    int target, base, entering, leaving, source, by;
};

// x[target] = own·x[target] + by·x[source]
struct BackwardStep {
    int target, source, own, by;
};

struct Element {
    int a, b, kind;
};

// What equal elements share. Their phase is offset + reach·u, and `series` holds for |u| ≤ 1.
struct ElementKind {
    double inverse_reach;
    std::array<double, series_terms> odd, even;  // of the current that the matrix leaves out
    double offset, rest_current, slope;          // the matrix holds `slope`
    double limit;                                // of |u|, past which the element has slipped
    int law;
};

// unknown[target] is the wave (unknown[a] − unknown[b] − unknown[wave]) of some time before.
struct Delay {
    int a, b, wave, target;
    FourByFour from_older, from_newer;
    std::vector<Four> history;  // oldest first; the delay spans its first two steps
};

// Four states y of a dielectric, in two pairs. A step makes y into
// keep·y + cross·(the other of its pair) + in·(the change of phase), and out·y joins the right
// side.
struct RelaxationBank {
    FourByFour in, out;
    Four keep, cross;
};

// Capacitors whose loss has one dependence on frequency. An edge's value is its C''.
struct Dielectric {
    std::vector<Edge> edges;
    std::vector<RelaxationBank> banks;
    Four direct;                // times the phase, it joins the right side
    std::vector<Four> relaxed;  // [edge, bank], at the start
};

// Four frequencies whose phasors a saturable capacitor follows. Each member is a pair, for the
// real and the imaginary parts.
struct FollowerBank {
    std::array<FourByFour, 2> expect;  // from phasors to the voltage at the stages
    std::array<FourByFour, 2> learn;   // from that voltage's error to the phasors' change
    std::array<FourByFour, 2> draw;    // from phasors to the modes of their loss's current
    std::array<Four, 2> turn;          // of the phasors, in a step
};

struct Saturation {
    std::vector<Edge> edges;           // their values are the C'' that can saturate
    std::vector<double> per_critical;  // [edge]: φ0/Vc
    std::vector<FollowerBank> banks;
    FourByFour to_rates;
    std::vector<Four> phasors;  // [edge, bank, part], at the start
};

struct TransientPlan {
    int unknowns;

    // The method's constants; see pytwpa/solver/transient/method.py.
    FourByFour to_stages, to_modes, advance, from_last, from_before;
    Four rate, rate_squared;

    std::vector<double> ground_capacitance;  // [unknown]
    std::vector<Edge> capacitors;            // between two unknowns
    std::vector<Edge> conductances;          // entries (row, column, value)
    std::vector<Dielectric> dielectrics;
    Saturation saturation;

    std::vector<Four> coefficients;
    std::vector<ForwardStep> forward;
    std::vector<BackwardStep> backward;

    std::vector<Element> elements;
    std::vector<ElementKind> kinds;
    std::vector<double> law_parameters;  // [kind, parameter_count]
    int parameter_count;
    bool odd;  // whether every even term is zero

    std::vector<Edge> sources, probes;  // their values are not used
    std::vector<Delay> delays;

    double tolerance;  // of the iteration, as a share of the largest phase
    int most_iterations;

    // The state at the start.
    std::vector<Four> state;                     // [unknown]: phase, its rate, 0, 0
    std::vector<Four> last_phase, before_phase;  // [element]: u at the two steps before
};

struct Slip {
    int element;
    long long step;
    int stage;
};

class Stepper {
   public:
    virtual ~Stepper() = default;
    // Takes one step. `sources` holds each source's modes, and `probes` gets those of each
    // probe's change of phase. Returns false if the iteration fails; the state is then spoilt.
    virtual bool step(const double* sources, double* probes) = 0;
    // Writes the modes of the last step, [unknown, 4].
    virtual void read_modes(double* modes) const = 0;
    // The sum, over the steps and the saturable capacitors, of C''·(V/Vc)² for the part of the
    // voltage that is at no frequency that they follow.
    virtual double unexpected_voltage() const = 0;

    std::vector<Slip> slips;  // the first of each element
    long long steps = 0, iterations = 0;
};

// The stepper of the named build of the kernels.
std::unique_ptr<Stepper> make_stepper(const std::string& instruction_set, TransientPlan plan);

}  // namespace twpa::transient
