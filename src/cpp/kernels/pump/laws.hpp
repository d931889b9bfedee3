// Samples each nonlinear law over the pump's period, and projects its current and slope back onto
// harmonics: the alternating frequency–time method (Cameron and Griffin, J. Appl. Mech. 56, 149,
// 1989). The transforms are small, so they are matrix products.
#pragma once

#include "kernels.hpp"
#include "kernels/laws.hpp"
#include "kernels/linalg/real_blocks.hpp"

namespace twpa::PYTWPA_ISA {

class LawSampler {
    const LawJob& job_;
    RealBuffer stores_[7];
    RealBlock synthesis_, current_analysis_, slope_analysis_;

    static RealBlock padded(RealBuffer& store, const double* values, int rows, int cols) {
        const RealBlock block = clear(store.shaped(rows, vectors_for(cols)));
        for (int i = 0; i < rows; ++i)
            std::copy_n(values + static_cast<std::ptrdiff_t>(i) * cols, cols, scalars(block[i]));
        return block;
    }

    void project(RealBlock samples, RealBlock analysis, double* out, int cols) {
        const RealBlock result = clear(stores_[3].shaped(samples.rows, analysis.cols));
        multiply_add(samples, analysis, result);
        for (int i = 0; i < samples.rows; ++i)
            std::copy_n(scalars(result[i]), cols, out + static_cast<std::ptrdiff_t>(i) * cols);
    }

    // Replaces one element's phases by its currents.
    void respond(std::ptrdiff_t element, Vec* samples, Vec* slopes) const {
        const double* p = job_.parameters + element * job_.parameter_count;
        const Vec offset = splat(job_.offset[element]);
        Vec least = splat(-HUGE_VAL), greatest = least, softest = least;  // first and last negated
        with_law(job_.law[element], [&](auto law) PYTWPA_INLINE_LAMBDA {
            for (int j = 0; j < synthesis_.cols; ++j) {
                const Vec phase = samples[j] + offset;
                const Response r = law(phase, p, job_.parameter_count);
                samples[j] = r.current;
                slopes[j] = r.slope;
                least = max(least, -phase);
                greatest = max(greatest, phase);
                softest = max(softest, -r.slope);
            }
        });
        if (!job_.extremes) return;
        auto top = [](const Vec& v) { return *std::max_element(scalars(&v), scalars(&v) + lanes); };
        double* out = job_.extremes + 3 * element;
        out[0] = -top(least);
        out[1] = top(greatest);
        out[2] = -top(softest);
    }

   public:
    static constexpr int batch = 16;  // elements in one product; their samples stay in cache

    explicit LawSampler(const LawJob& job)
        : job_(job),
          synthesis_(padded(stores_[0], job.synthesis, job.size, job.samples)),
          current_analysis_(padded(stores_[1], job.current_analysis, job.samples, job.size)),
          slope_analysis_(padded(stores_[2], job.slope_analysis, job.samples, job.moments)) {}

    void run(std::ptrdiff_t first) {
        const auto& stamps = job_.plan->nonlinear;
        const std::ptrdiff_t n = job_.size;
        const auto count = static_cast<int>(
            std::min<std::ptrdiff_t>(batch, static_cast<std::ptrdiff_t>(stamps.size()) - first));
        const RealBlock phases = clear(stores_[4].shaped(count, vectors_for(job_.size)));
        for (int e = 0; e < count; ++e) {
            const Stamp& stamp = stamps[first + e];
            double* phase = scalars(phases[e]);
            if (stamp[0] != ground) std::copy_n(job_.phase + stamp[0] * n, n, phase);
            if (stamp[1] != ground)
                for (int i = 0; i < n; ++i) phase[i] -= job_.phase[stamp[1] * n + i];
        }
        const RealBlock samples = clear(stores_[5].shaped(count, synthesis_.cols));
        const RealBlock slopes = stores_[6].shaped(count, synthesis_.cols);
        multiply_add(phases, synthesis_, samples);
        for (int e = 0; e < count; ++e) respond(first + e, samples[e], slopes[e]);
        project(samples, current_analysis_, job_.current + first * n, job_.size);
        project(slopes, slope_analysis_, job_.slope + first * job_.moments, job_.moments);
    }
};

inline void sample_laws(const LawJob& job, int threads, const Poll& poll) {
    constexpr std::size_t chunk = 8 * LawSampler::batch;  // elements that a thread takes at once
    const std::size_t elements = job.plan->nonlinear.size();
    for (std::size_t e = 0; e < elements; ++e) require_law(job.law[e]);
    run_parallel((elements + chunk - 1) / chunk, threads, poll, [&](Worker& worker) {
        const FlushSubnormals flush;
        LawSampler sampler(job);
        for (std::size_t task; worker.take(task);)
            for (std::size_t e = task * chunk; e < std::min(elements, (task + 1) * chunk);
                 e += LawSampler::batch)
                sampler.run(static_cast<std::ptrdiff_t>(e));
    });
}

}  // namespace twpa::PYTWPA_ISA
