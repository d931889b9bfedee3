// Current (over φ0) and its slope against phase, for each law, sampled over the pump's period.
#pragma once

#include "kernels.hpp"
#include "kernels/linalg/real_blocks.hpp"

namespace twpa::PYTWPA_ISA {

struct Response {
    Vec current, slope;
};

// Reduces to |r| ≤ π/2 with π split in two, then sums both Taylor series to double precision.
PYTWPA_INLINE void sine_cosine(Vec x, Vec& sine, Vec& cosine) {
    const Vec magic = splat(6755399441055744.0);  // adding 1.5·2⁵² rounds to a whole number
    const Vec turns = mul_add(x, splat(0.3183098861837907), magic) - magic;
    const Vec odd = turns - splat(2.0) * (mul_add(turns, splat(0.5), magic) - magic);
    const Vec sign = mul_sub(splat(2.0), odd * odd, splat(1.0));
    const Vec r =
        mul_sub(turns, splat(1.984187159361081e-09), mul_sub(turns, splat(3.141592651605606), x));
    const Vec square = r * r;
    Vec s = splat(1.0), c = splat(1.0);
    for (int k = 10; k >= 1; --k) {
        s = mul_sub(square * splat(1.0 / (2 * k * (2 * k + 1))), s, splat(1.0));
        c = mul_sub(square * splat(1.0 / (2 * k * (2 * k - 1))), c, splat(1.0));
    }
    sine = sign * r * s;
    cosine = sign * c;
}

// Parameters (n, a1, a2, …): I = Σ a_k·sin(kφ/n).
PYTWPA_INLINE Response sine_response(Vec phase, const double* p, int count) {
    Response total{splat(0.0), splat(0.0)};
    for (int k = 1; k < count; ++k) {
        if (p[k] == 0) continue;
        Vec sine, cosine;
        sine_cosine(phase * splat(k / p[0]), sine, cosine);
        total = {mul_add(splat(p[k]), sine, total.current),
                 mul_add(splat(p[k] * k / p[0]), cosine, total.slope)};
    }
    return total;
}

// Parameters (p0, p1, …): I = Σ p_k·φ^(k+1).
PYTWPA_INLINE Response polynomial_response(Vec phase, const double* p, int count) {
    Response total{splat(0.0), splat(0.0)};
    for (int k = count - 1; k >= 0; --k)
        total = {mul_add(total.current, phase, splat(p[k])),
                 mul_add(total.slope, phase, splat(p[k] * (k + 1)))};
    return {total.current * phase, total.slope};
}

// Parameters (1/L0, s, q): with u = I/I* and s = φ0/(L0·I*), s·φ = u + u³/3 + q·u⁵/5.
// The right side is convex for u > 0, so Newton's method converges from any start.
PYTWPA_INLINE Response kinetic_response(Vec phase, const double* p) {
    const Vec one = splat(1.0), target = phase * splat(p[1]);
    Vec u = target / mul_add(target * target, splat(1.0 / 3), one), step = one, inverse = one;
    for (int iteration = 0; iteration < 200 && any_above(abs(step), splat(1e-14) * abs(u));
         ++iteration) {
        const Vec square = u * u;
        inverse = one / mul_add(square, mul_add(square, splat(p[2]), one), one);
        const Vec excess = square * mul_add(square, splat(p[2] / 5), splat(1.0 / 3));
        step = mul_add(u, excess, u - target) * inverse;
        u = u - step;
    }
    return {u * splat(p[0] / p[1]), inverse * splat(p[0])};
}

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
        const int law = job_.law[element];
        Vec least = splat(-HUGE_VAL), greatest = least, softest = least;  // first and last negated
        for (int j = 0; j < synthesis_.cols; ++j) {
            const Vec phase = samples[j] + splat(job_.offset[element]);
            const Response r = law == sine_law ? sine_response(phase, p, job_.parameter_count)
                               : law == polynomial_law
                                   ? polynomial_response(phase, p, job_.parameter_count)
                                   : kinetic_response(phase, p);
            samples[j] = r.current;
            slopes[j] = r.slope;
            least = max(least, -phase);
            greatest = max(greatest, phase);
            softest = max(softest, -r.slope);
        }
        if (!job_.extremes) return;
        auto top = [](const Vec& v) { return *std::max_element(scalars(&v), scalars(&v) + lanes); };
        double* out = job_.extremes + 3 * element;
        out[0] = -top(least);
        out[1] = top(greatest);
        out[2] = -top(softest);
    }

   public:
    static constexpr int batch = 16;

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
    constexpr std::size_t chunk = 8 * LawSampler::batch;
    const std::size_t elements = job.plan->nonlinear.size();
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
