// Compiled once per instruction set, in single precision.
//
// See "The survey" in docs/theory.md.
#include "kernels/survey/homeward.hpp"

namespace twpa::PYTWPA_ISA {

namespace {

// Goes out and back for one batch of frequencies at a time.
class Survey {
    const SurveyJob& job_;
    const int modes_;
    Cells cells_;
    MixerSolver mixers_;
    Outward outward_;
    Homeward homeward_;
    Buffer load_store_;

    void write(std::ptrdiff_t f, int l) {
        const int outputs = static_cast<int>(job_.outputs.size());
        const int pairs = (outputs - job_.unpriced) * static_cast<int>(job_.inputs.size());
        auto* flux = job_.flux + f * outputs * 2 * job_.kept;
        auto* dissipation = job_.dissipation + f * outputs * outputs * job_.kept;
        auto* effect = job_.effects + f * pairs * (job_.omitted + 1);
        for (int o = 0; o < outputs; ++o) {
            for (const Block& end : {homeward_.near_flux(), homeward_.far_flux})
                for (int m = 0; m < job_.kept; ++m) *flux++ = lane(end[m][o], l);
            for (int p = 0; p < outputs; ++p)
                for (int m = 0; m < job_.kept; ++m)
                    *dissipation++ = lane(homeward_.lost(o, p, m), l);
        }
        for (int pair = 0; pair < pairs; ++pair) {
            for (int k = 0; k < job_.omitted; ++k)
                *effect++ = lane(homeward_.omitted.effect(k, pair), l);
            *effect++ = lane(homeward_.change[pair], l);
        }
        job_.drift[f] = std::sqrt(lane(homeward_.drift(), l));
    }

   public:
    Survey(const SurveyJob& job, const MirroredImpedances& mirrored)
        : job_(job),
          modes_(job.kept + job.omitted),
          cells_(*job.plan, modes_),
          mixers_(job),
          outward_(job, mirrored, cells_, mixers_),
          homeward_(job, mirrored, cells_, mixers_) {}

    void run(std::ptrdiff_t first, Worker& worker) {
        auto frequency = [&](int l) {
            return std::min<std::ptrdiff_t>(first + l, job_.frequencies - 1);
        };
        const Block loads = load_store_.shaped(2, modes_);
        std::vector<Vec> omega(modes_), y(modes_);
        for (int m = 0; m < modes_; ++m) {
            omega[m] = gather([&](int l) { return job_.omega[frequency(l) * modes_ + m]; });
            y[m] = omega[m] * splat(job_.plan->ports[job_.plan->port_order[0]].conductance);
            for (int end = 0; end < 2; ++end) {
                auto load = [&](int l) {
                    return job_.loads[(frequency(l) * 2 + end) * modes_ + m];
                };
                loads[end][m] = {gather([&](int l) { return load(l).real(); }),
                                 gather([&](int l) { return load(l).imag(); })};
            }
        }
        cells_.tune(omega);
        mixers_.tune(y);
        if (!outward_.run(y, loads[0], worker) || !homeward_.run(outward_, y, loads, worker))
            return;
        for (int l = 0; l < lanes && first + l < job_.frequencies; ++l) write(first + l, l);
    }
};

}  // namespace

void survey(const SurveyJob& job, int threads, const Poll& poll) {
    const MirroredImpedances mirrored = mirrored_impedances(job);
    run_parallel(
        static_cast<std::size_t>(vectors_for(job.frequencies)), threads,
        [&](std::size_t batches) { poll(batches * lanes); },
        [&](Worker& worker) {
            const FlushSubnormals flush;
            Survey batch(job, mirrored);
            for (std::size_t task; worker.take(task);)
                batch.run(static_cast<std::ptrdiff_t>(task) * lanes, worker);
        });
}

}  // namespace twpa::PYTWPA_ISA
