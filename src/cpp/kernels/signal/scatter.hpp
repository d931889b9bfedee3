// The three ways through a circuit: directly, by interpolated stretches, or by twin stretches.
//
// See "Segments" and "Interpolation" in docs/theory.md.
#pragma once

#include <deque>

#include "kernels/signal/panels.hpp"

namespace twpa::PYTWPA_ISA {

class PanelSweep {
    const SignalJob& job_;
    const FixedImpedances& fixed_;
    Worker& worker_;
    std::deque<SignalSweep> sweeps_;
    std::vector<std::vector<Vec>> weights_;
    Interpolant interpolant_;
    int batches_ = 0;

    bool advance(Range levels) {
        for (int b = 0; b < batches_; ++b)
            if (!sweeps_[b].advance(levels, worker_)) return false;
        return true;
    }

    // The stretches lengthen while their error is far under the tolerance, and shorten when it is
    // over. Where even the shortest fails, the next few are swept directly.
    bool interpolate(Range ladder) {
        // In stages. Passing a segment costs as much as several steps, so a shorter one saves too
        // little; past the longest, that cost is already negligible. Lengths change by a quarter at
        // a time, since the error rises steeply with them.
        constexpr int shortest = probe_length / 2, longest = 400;
        int length = probe_length, ceiling = longest, skip = 4 * shortest;
        for (int level = ladder.begin; level < ladder.end;) {
            const Range stretch{level, std::min(level + length, ladder.end)};
            if (stretch.size() < shortest / 2) return advance(stretch);
            if (!interpolant_.sample(stretch, worker_)) return false;
            const double error = interpolant_.error();
            if (error < segment_tolerance) {
                for (int b = 0; b < batches_; ++b) sweeps_[b].pass(interpolant_.at(weights_[b]));
                level = stretch.end;
                if (error < segment_tolerance / 4) length = std::min(length * 5 / 4, ceiling++);
            } else if (length > shortest) {
                ceiling = length = std::max(length * 3 / 4, shortest);
            } else {
                const int end = std::min(level + skip, ladder.end);
                if (!advance({level, end})) return false;
                level = end;
                skip *= 2;
                ceiling = longest;
            }
        }
        return true;
    }

   public:
    PanelSweep(const SignalJob& job, const FixedImpedances& fixed, Worker& worker)
        : job_(job), fixed_(fixed), worker_(worker), interpolant_(job, fixed) {}

    void run(const Panel& panel) {
        const Range frequencies = panel.frequencies, ladder = job_.plan->longest_ladder;
        batches_ = vectors_for(frequencies.size());
        while (static_cast<int>(sweeps_.size()) < batches_) sweeps_.emplace_back(job_, fixed_);
        weights_.clear();
        if (panel.nodes) interpolant_.cover(frequencies, panel.nodes);
        for (int b = 0; b < batches_; ++b) {
            sweeps_[b].start(frequencies.begin + b * lanes);
            if (panel.nodes)
                weights_.push_back(
                    interpolant_.weights(frequencies.begin + b * lanes, frequencies.end));
        }
        const bool finished = advance({0, ladder.begin}) &&
                              (panel.nodes ? interpolate(ladder) : advance(ladder)) &&
                              advance({ladder.end, job_.plan->levels.count()});
        for (int b = 0; finished && b < batches_; ++b) sweeps_[b].finish();
    }
};

// Lane l sweeps stretch l / width at frequency l % width; the stretches are then passed in turn.
inline void scatter_by_twins(const SignalJob& job, const Twins& twins, Worker& worker) {
    const FixedImpedances none(job);
    const int width = lanes / twins.count, begin = job.plan->longest_ladder.begin;
    std::array<std::ptrdiff_t, lanes> frequency;
    for (int l = 0; l < lanes; ++l) frequency[l] = std::min(l % width, job.frequencies - 1);
    SignalSweep side(job, none), sweep(job, none);
    const Segment* stretches =
        side.isolate({begin, begin + twins.length}, frequency, splat(0.0), &twins, worker);
    sweep.start(0);
    if (!stretches || !sweep.advance({0, begin}, worker)) return;
    Segment segment;
    segment.resize(job.modes);
    segment.used = stretches->used;
    for (int stretch = 0; stretch < twins.count; ++stretch) {
        auto pick = [&](const Vec& v) {
            return gather([&](int l) {
                return scalars(&v)[stretch * width + std::min(l, job.frequencies - 1)];
            });
        };
        segment.defect = pick(stretches->defect);
        segment.for_each_row([&](int row, int from) {
            for (int j = from; j < segment.all.cols; ++j)
                segment.all[row][j] = {pick(stretches->all[row][j].re),
                                       pick(stretches->all[row][j].im)};
        });
        sweep.pass(segment);
    }
    if (sweep.advance({begin + twins.count * twins.length, job.plan->levels.count()}, worker))
        sweep.finish();
}

inline void scatter(const SignalJob& job, int threads, const Poll& poll) {
    int stretches = lanes;
    while (stretches > 1 && stretches * job.frequencies > lanes) stretches /= 2;
    if (job.shortcuts && stretches > 1) {
        const Twins twins(*job.plan, job.plan->longest_ladder, stretches);
        if (twins.count) {
            return run_parallel(1, 1, poll, [&](Worker& worker) {
                const FlushSubnormals flush;
                scatter_by_twins(job, twins, worker);
            });
        }
    }
    const FixedImpedances fixed(job, threads, poll);
    const std::vector<Panel> panels = plan_panels(job, fixed, threads, poll);
    std::atomic<std::size_t> finished{0};
    run_parallel(
        panels.size(), threads, [&](std::size_t) { poll(finished); },
        [&](Worker& worker) {
            const FlushSubnormals flush;
            PanelSweep sweep(job, fixed, worker);
            for (std::size_t task; worker.take(task); finished += panels[task].frequencies.size())
                sweep.run(panels[task]);
        });
}

}  // namespace twpa::PYTWPA_ISA
