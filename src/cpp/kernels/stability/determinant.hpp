// log det A(s) of the conversion matrix at complex frequencies s = σ + jω, up to a constant. It is
// the product of everything that the signal sweep inverts. See docs/theory.md, "Stability".
#pragma once

#include "kernels/signal/interpolation.hpp"

namespace twpa::PYTWPA_ISA {

// Stretches of ladder, sampled at Chebyshev nodes along one piece of a line of constant σ.
class FittedLadder : public LadderFit {
   public:
    struct Stretch {
        Range levels;
        std::vector<Complex> values;                  // as Interpolant keeps them
        std::vector<std::complex<double>> logarithm;  // of its own determinant, at each node
        Vec defect;
    };
    std::vector<Stretch> stretches;  // in order along the circuit
    double centre = 0, radius = 0;   // of the piece, in ω of the first mode
};

class SweptDeterminant : public Determinant {
    // One vector's worth in the widest build. More nodes cost every evaluation more than they save.
    static constexpr int nodes = Interpolant::node_step;
    // In stages. Passing a stretch costs about eight stages, so shorter ones gain too little.
    static constexpr int shortest = 24, longest = 1000;
    const FixedImpedances fixed_;

    // Joins the phases of the nodes' logarithms, and returns their last Chebyshev coefficient.
    static double unwrap(std::vector<std::complex<double>>& logarithm) {
        std::complex<double> last = 0;
        for (int node = 0; node < nodes; ++node) {
            if (node > 0) {
                // The gaps between nodes vary smoothly, so the last slope predicts the next.
                double step = 0;
                if (node > 1)
                    step = (logarithm[node - 1] - logarithm[node - 2]).imag() *
                           std::sin(pi * node / nodes) / std::sin(pi * (node - 1) / nodes);
                const double expected = logarithm[node - 1].imag() + step;
                logarithm[node].imag(expected +
                                     std::remainder(logarithm[node].imag() - expected, 2 * pi));
            }
            last += logarithm[node] * std::cos((nodes - 1) * chebyshev_angle(node, nodes));
        }
        return 2 * std::abs(last) / nodes;
    }

    // Returns the stretch's error, which is infinite if it is not smooth or the run was cancelled.
    static double sample(Interpolant& interpolant, FittedLadder::Stretch& stretch, Worker& worker) {
        if (!interpolant.sample(stretch.levels, worker)) return HUGE_VAL;
        stretch.logarithm = interpolant.log_determinants();
        // The logarithm enters the determinant directly, where the gain multiplies S's error.
        constexpr double logarithm_weight = 0.03;
        const double own = logarithm_weight * unwrap(stretch.logarithm);
        return std::isfinite(own) ? std::max(interpolant.error(), own) : HUGE_VAL;
    }

    static std::vector<Range> ladders(const SignalPlan& plan) {
        std::vector<Range> found;
        for (int level = 0; level < plan.levels.count(); ++level) {
            if (!plan.stages[level].is_ladder) continue;
            if (found.empty() || found.back().end != level) found.push_back({level, level});
            ++found.back().end;
        }
        return found;
    }

    // The stretches lengthen while their error is far under the tolerance, and shorten over it.
    static void fit_ladder(Interpolant& interpolant, Range ladder, int length, double tolerance,
                           FittedLadder& fit, Worker& worker) {
        for (int level = ladder.begin; ladder.end - level >= shortest;) {
            FittedLadder::Stretch stretch{
                {level, std::min(level + length, ladder.end)}, {}, {}, {}};
            const double error = sample(interpolant, stretch, worker);
            if (error < tolerance) {
                stretch.values = interpolant.values();
                stretch.defect = interpolant.defect();
                level = stretch.levels.end;
                fit.stretches.push_back(std::move(stretch));
                // The error grows about as the seventh power of the length.
                if (error < tolerance / 20) length = std::min(length * 5 / 4, longest);
            } else if (length > shortest) {
                length = std::max(length * 2 / 3, shortest);
            } else {
                level += 4 * shortest;  // left to the direct sweep
            }
        }
    }

    void sweep_batch(const SignalJob& job, const FittedLadder* fit, SignalSweep& sweep,
                     Segment& segment, int first, Worker& worker) const {
        sweep.start(first);
        int level = 0;
        if (fit) {
            const Vec omega = gather([&](int l) {
                return job
                    .omega[std::ptrdiff_t{std::min(first + l, job.frequencies - 1)} * job.modes];
            });
            const std::vector<Vec> weights =
                barycentric_weights(omega, fit->centre, fit->radius, nodes);
            for (const FittedLadder::Stretch& stretch : fit->stretches) {
                if (!sweep.advance({level, stretch.levels.begin}, worker)) return;
                interpolate(stretch.values, weights, segment);
                segment.defect = stretch.defect;
                sweep.pass(segment);
                // A matched source halves each wave, which puts a 2 per mode in the stretch's own.
                Complex own = splat(-job.modes * std::log(2.0), 0);
                for (int node = 0; node < nodes; ++node)
                    own = own + weights[node] * spread(stretch.logarithm[node]);
                sweep.determinant.add_logarithm(own);
                level = stretch.levels.end;
            }
        }
        if (!sweep.advance({level, job.plan->levels.count()}, worker)) return;
        if (!job.drives.empty()) sweep.finish();
        sweep.finish_determinant();
    }

   public:
    SweptDeterminant(const SignalJob& job, int threads, const Poll& poll)
        : fixed_(job, threads, poll) {}

    double roughness(const SignalJob& job, int length) const override {
        const Range ladder = job.plan->longest_ladder;
        double error = HUGE_VAL;
        run_parallel(
            1, 1, [](std::size_t) {},
            [&](Worker& worker) {
                const FlushSubnormals flush;
                Interpolant interpolant(job, fixed_);
                const int begin = ladder.begin + (ladder.size() - length) / 2;
                FittedLadder::Stretch stretch{{begin, begin + length}, {}, {}, {}};
                if (ladder.size() >= length && interpolant.cover({0, job.frequencies}, nodes))
                    error = sample(interpolant, stretch, worker);
            });
        return error;
    }

    std::unique_ptr<LadderFit> fit(const SignalJob& job, int length, double tolerance,
                                   const Poll& poll) const override {
        auto fitted = std::make_unique<FittedLadder>();
        const double low = job.omega[0], high = job.omega[(job.frequencies - 1) * job.modes];
        fitted->centre = (low + high) / 2;
        fitted->radius = (high - low) / 2;
        run_parallel(1, 1, poll, [&](Worker& worker) {
            const FlushSubnormals flush;
            Interpolant interpolant(job, fixed_);
            if (!interpolant.cover({0, job.frequencies}, nodes)) return;
            for (const Range ladder : ladders(*job.plan))
                fit_ladder(interpolant, ladder, length, tolerance, *fitted, worker);
        });
        return fitted;
    }

    void evaluate(const SignalJob& job, const LadderFit* fit, int threads,
                  const Poll& poll) const override {
        run_parallel(vectors_for(job.frequencies), threads, poll, [&](Worker& worker) {
            const FlushSubnormals flush;
            SignalSweep sweep(job, fixed_);
            Segment segment;
            segment.resize(job.modes);
            segment.used[0] = true;
            for (std::size_t task; worker.take(task);)
                sweep_batch(job, static_cast<const FittedLadder*>(fit), sweep, segment,
                            static_cast<int>(task) * lanes, worker);
        });
    }
};

inline std::unique_ptr<Determinant> make_determinant(const SignalJob& job, int threads,
                                                     const Poll& poll) {
    return std::make_unique<SweptDeterminant>(job, threads, poll);
}

}  // namespace twpa::PYTWPA_ISA
