// Samples each nonlinear law over the pump's period, and projects its current and slope back onto
// harmonics: the alternating frequency–time method (Cameron and Griffin, J. Appl. Mech. 56, 149,
// 1989). Each lane holds another element, and the transforms are small matrix products.
#pragma once

#include "kernels.hpp"
#include "kernels/laws.hpp"
#include "kernels/linalg/real_blocks.hpp"

namespace twpa::PYTWPA_ISA {

class LawSampler {
    static constexpr int width = detail::real_tile_cols;  // vectors in a row: one tile's worth

    const LawJob& job_;
    std::vector<Vec> stores_[3], parameters_;
    const int* elements_ = nullptr;
    int count_ = 0;

    // Takes rows from `from`, with `spare` as room, and returns whichever holds the result.
    static Vec* transform(const Transform& plan, Vec* from, Vec* spare) {
        for (const Transform::Stage& stage : plan.stages) {
            const int cols = stage.width * width;
            Vec *in = from, *out = spare;
            for (const Transform::Block& block : stage.blocks) {
                multiply_add(block.values.data(), block.depth, {in, block.depth, cols, cols},
                             clear({out, block.rows, cols, cols}));
                in += block.depth * cols;
                out += block.rows * cols;
            }
            std::swap(from, spare);
        }
        return from;
    }

    void project(const Transform& plan, Vec* samples, Vec* spare, double* out) const {
        const std::size_t size = plan.order.size();
        if (!size) return;
        const double* rows = scalars(transform(plan, samples, spare));
        for (int e = 0; e < count_; ++e) {
            double* own = out + elements_[e] * size;
            for (std::size_t i = 0; i < size; ++i) own[plan.order[i]] = rows[i * batch + e];
        }
    }

    // Idle lanes repeat the last element.
    int element_in(int place) const { return elements_[std::min(place, count_ - 1)]; }

    void read_phases(double* rows) const {
        const std::vector<int>& order = job_.synthesis->order;
        const auto size = static_cast<std::ptrdiff_t>(order.size());
        for (int e = 0; e < batch; ++e) {
            const Stamp& stamp = job_.plan->nonlinear[element_in(e)];
            for (std::ptrdiff_t i = 0; i < size; ++i) {
                const double high = stamp[0] == ground ? 0 : job_.phase[stamp[0] * size + order[i]];
                const double low = stamp[1] == ground ? 0 : job_.phase[stamp[1] * size + order[i]];
                rows[i * batch + e] = high - low;
            }
        }
    }

    // Replaces the phases of one vector of elements by their currents.
    void respond(int column, Vec* samples, Vec* slopes) {
        auto element = [&](int l) -> std::ptrdiff_t { return element_in(column * lanes + l); };
        const int count = job_.parameter_count, end = job_.synthesis->samples * width;
        for (int k = 0; k < count; ++k)
            parameters_[k] = gather([&](int l) { return job_.parameters[element(l) * count + k]; });
        const Vec offset = gather([&](int l) { return job_.offset[element(l)]; });
        const Vec* p = parameters_.data();
        Vec least = splat(-HUGE_VAL), greatest = least, softest = least;  // first and last negated
        with_law(job_.law[elements_[0]], [&](auto law) PYTWPA_INLINE_LAMBDA {
            for (int j = column; j < end; j += width) {
                const Vec phase = samples[j] + offset;
                const Response r = law(phase, p, count);
                samples[j] = r.current;
                slopes[j] = r.slope;
                least = max(least, -phase);
                greatest = max(greatest, phase);
                softest = max(softest, -r.slope);
            }
        });
        for (int l = 0; job_.extremes && l < lanes; ++l) {
            double* out = job_.extremes + 3 * element(l);
            out[0] = -lane(least, l);
            out[1] = lane(greatest, l);
            out[2] = -lane(softest, l);
        }
    }

   public:
    static constexpr int batch = width * lanes;  // elements, all of one law

    explicit LawSampler(const LawJob& job) : job_(job), parameters_(job.parameter_count) {
        const std::size_t rows =
            std::max({job.synthesis->most_rows, job.current_analysis->most_rows,
                      job.slope_analysis->most_rows});
        for (auto& store : stores_) store.resize(rows * width);
    }

    void run(const int* elements, int count) {
        elements_ = elements, count_ = count;
        Vec *first = stores_[0].data(), *second = stores_[1].data(), *slopes = stores_[2].data();
        read_phases(scalars(first));
        Vec* samples = transform(*job_.synthesis, first, second);
        Vec* spare = samples == first ? second : first;
        for (int column = 0; column < width; ++column) respond(column, samples, slopes);
        project(*job_.current_analysis, samples, spare, job_.current);
        project(*job_.slope_analysis, slopes, spare, job_.slope);
    }
};

inline void sample_laws(const LawJob& job, int threads, const Poll& poll) {
    constexpr std::size_t chunk = 8;  // batches that a thread takes at once
    const std::vector<int> laws(job.law, job.law + job.plan->nonlinear.size());
    for (int law : laws) require_law(law);
    const Grouping by_law(laws, laws.empty() ? 0 : *std::max_element(laws.begin(), laws.end()) + 1);
    std::vector<Range> batches;
    for (const Range& span : by_law.spans)
        for (int first = span.begin; first < span.end; first += LawSampler::batch)
            batches.push_back({first, std::min(first + LawSampler::batch, span.end)});
    run_parallel((batches.size() + chunk - 1) / chunk, threads, poll, [&](Worker& worker) {
        const FlushSubnormals flush;
        LawSampler sampler(job);
        for (std::size_t task; worker.take(task);)
            for (std::size_t b = task * chunk; b < std::min(batches.size(), (task + 1) * chunk);
                 ++b)
                sampler.run(by_law.items.data() + batches[b].begin, batches[b].size());
    });
}

}  // namespace twpa::PYTWPA_ISA
