// What each instruction set's build of kernels/ provides. Arrays are row-major.
#pragma once

#include <complex>
#include <cstddef>
#include <memory>
#include <string>
#include <vector>

#include "parallel.hpp"
#include "plan/adjoint_plan.hpp"
#include "plan/twins.hpp"
#include "rough.hpp"

namespace twpa {

// Port responses of the linearised circuit at many frequencies. Progress counts frequencies.
struct SignalJob {
    const SignalPlan* plan;
    int frequencies, modes, harmonics;
    const double* omega;                 // [frequency, mode], ascending in mode, never zero
    const std::complex<double>* slopes;  // [mixer, harmonic]
    const int* harmonic_of;              // [mode, mode]: mixing matrix entry → harmonic
    const std::complex<double>* tables;  // [frequency, mode, plan.table_size]
    double thermal_omega;                // kT/ħ of the losses
    std::vector<int> drives;             // port · modes + mode, of each unit current applied
    std::vector<int> noisy_slot;         // of each drive in `dissipation`; −1 if it is not tracked
    int noisy_drives;
    double growth_limit;  // of the transfer steps between two rebases
    bool shortcuts;       // whether stretches of ladder may be interpolated, or share the lanes

    std::complex<double>* response;     // [frequency, drive, port · modes + mode]: flux
    std::complex<double>* dissipation;  // [frequency, 3, noisy, noisy]; see kernels/signal/gram.hpp
    double* defect;                     // [frequency]: the worst inversion
    double* growth;                     // [frequency]: the worst growth across a mixer

    // For determinants, which are taken off the axis at s = σ + jω and have no drives.
    const double* growth_rate = nullptr;              // [frequency]: σ
    int centre = 0;                                   // the first mode that counts as positive
    std::complex<double>* log_determinant = nullptr;  // [frequency]
};

struct SurveyJob;  // in survey.hpp

// What makes determinants cheap along one piece of a line of constant σ.
struct LadderFit {
    virtual ~LadderFit() = default;
};

// log det of one linearised circuit. `roughness` and `fit` take the piece's two ends as their
// frequencies. All may be called from several threads at once.
struct Determinant {
    virtual ~Determinant() = default;
    // The interpolation error of one stretch of this many stages.
    virtual double roughness(const SignalJob&, int length) const = 0;
    virtual std::unique_ptr<LadderFit> fit(const SignalJob&, int length, double tolerance,
                                           const Poll&) const = 0;
    virtual void evaluate(const SignalJob&, const LadderFit*, int threads, const Poll&) const = 0;
};

// A map between harmonics and samples, as a product of block-diagonal matrices.
struct Transform {
    struct Block {
        int rows, depth;
        std::vector<double> values;  // [rows, depth]
    };
    struct Stage {
        int width;  // it reads its input as rows of this many values, which its blocks take in turn
        std::vector<Block> blocks;
    };
    std::vector<int> order;  // of the harmonics' parts, as the stages take or give them
    std::vector<Stage> stages;
    bool synthesises;  // from harmonics to samples, or else the reverse
    int samples;
    std::size_t most_rows;  // the most values that are held between two stages
};

// Samples each nonlinear element over the pump's period, and projects back onto harmonics.
struct LawJob {
    const PumpPlan* plan;
    int parameter_count;
    const int* law;            // [element]: a code of `Law`
    const double* parameters;  // [element, parameter_count]; see kernels/laws.hpp
    const double* offset;      // [element]: a constant phase
    const double* phase;       // [node, size]
    const Transform *synthesis, *current_analysis, *slope_analysis;

    double* current;   // [element, size]
    double* slope;     // [element, moments]
    double* extremes;  // [element, 3]: least phase, greatest phase, least slope; may be null
};

// Turns each mode's phasor by its orders times the tones' angles. See kernels/pump/turn.hpp.
struct TurnJob {
    int nodes, size, tones;
    const double* angles;  // [tone, node]
    const double* orders;  // [tone, mode]
    const double* x;       // [node, size]
    const double* step;    // the same shape, or null
    double* turned;
};

// The Jacobian's ingredients. A node's unknowns are its dc phase, if kept, then (re, im) pairs.
struct Jacobian {
    const PumpPlan* plan;
    int size, moments;
    const std::complex<double>* linear;  // [stamp, (size + 1) / 2]
    const double* slope;                 // [element, moments]
    const int* moment_of;                // [size, size, 2]: an entry is a sum of two moments
    const double* moment_weight;         // [size, size, 2]
    // Shaped like `linear`, or null: each stamp's current per conjugate of its phasor.
    const std::complex<double>* conjugate = nullptr;
};

struct NewtonJob {
    Jacobian jacobian;
    int right_sides;
    double* vectors;    // [right side, node, size], replaced by the solutions
    double* workspace;  // plan.workspace(size) + most_lanes
    double* record;     // plan.record_size(size); null if no more right sides will come

    int determinant_sign;
    double growth;  // the largest entry of the eliminated blocks; huge after a bad pivot
};

// Derivatives of J = Re Σ probeᵀ·A⁻¹·source, summed over frequencies and pairs. A complex
// derivative g stands for dJ = Re(g·d(value)).
struct AdjointJob {
    const AdjointPlan* plan;
    int frequencies, harmonics, ports, groups;
    const double* omega;                     // [frequency, mode]
    const double* coefficients;              // [stamp, (1/L, G, C, C_loss)], for the first `lumped`
    const std::complex<double>* tables;      // [frequency, stamp, mode], for the other stamps
    const std::complex<double>* couplings;   // [mixer, mode, mode]: −Γ
    const std::complex<double>* impedances;  // the same shape: Γ⁻¹, if the plan has runs
    const int* harmonic_of;                  // [mode, mode]
    const std::complex<double>* sources;     // [frequency, pair, port, mode]
    const std::complex<double>* probes;      // [pair, port, mode]

    double* by_coefficient;          // [group, stamp, 4]
    std::complex<double>* by_table;  // [frequency, stamp, mode]
    std::complex<double>* by_slope;  // [group, mixer, harmonic]
    double* by_omega;                // [group, mode], through the lumped stamps
    bool* skipped;                   // [frequency]: left out, after a bad pivot

    // With two-level systems, `coefficients` and `by_coefficient` have two more columns. They
    // multiply j·b and j·∂b/∂T, where b = ω²·tanh(ħω/2kT). The last coefficient is always zero.
    const double* two_level = nullptr;  // [frequency, mode, (b, ∂b/∂T, ∂b/∂ω)]
    int columns() const { return two_level ? 6 : 4; }
};

struct Kernels {
    const char* name;
    int lanes;
    void (*scatter)(const SignalJob&, int threads, const Poll&);
    bool (*survey)(const SurveyJob&, int threads, const Poll&);
    // In double precision. It does nothing, and returns false, unless the chain suits leaps.
    bool (*leap)(const SurveyJob&, int threads, const Poll&);
    void (*sample_laws)(const LawJob&, int threads, const Poll&);
    void (*solve_newton)(NewtonJob&, const Poll&);
    void (*solve_again)(NewtonJob&);  // one right side, from the workspace and the record
    std::unique_ptr<RoughJacobian> (*make_rough)(const PumpPlan&, const Elimination&,
                                                 const RoughModes&, float* room);
    void (*turn)(const TurnJob&);
    void (*differentiate)(const AdjointJob&, int threads, const Poll&);
    std::unique_ptr<Determinant> (*make_determinant)(const SignalJob&, int threads, const Poll&);
    // Repeats one kernel on size × size blocks, and returns the floating-point operations done.
    double (*exercise)(const std::string& kernel, int size, int repeats);
};

// The builds that this processor can run, slowest first.
std::vector<const Kernels*> available_kernels();

// block = one element's real Jacobian block, with rows `stride` apart.
inline void mixing_block(const Jacobian& jacobian, int element, double* block, int stride) {
    const double* slope = jacobian.slope + static_cast<std::ptrdiff_t>(element) * jacobian.moments;
    const int* moment = jacobian.moment_of;
    const double* weight = jacobian.moment_weight;
    for (int i = 0; i < jacobian.size; ++i)
        for (int j = 0; j < jacobian.size; ++j, moment += 2, weight += 2)
            block[i * stride + j] = weight[0] * slope[moment[0]] + weight[1] * slope[moment[1]];
}

// residual += the current that leaves each node through linear and nonlinear elements.
void add_node_currents(const PumpPlan& plan, int size, const std::complex<double>* linear,
                       const double* phase, const double* element_current, double* residual);

// The 2-norms of the nodes' ac phases, and of the phases across the nonlinear elements.
std::array<double, 2> phase_norms(const PumpPlan& plan, int size, const double* phase);

}  // namespace twpa
