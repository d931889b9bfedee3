// Divides the frequencies into panels that interpolation pays for, and batches for the rest.
// The division depends on the job alone, never on the number of threads.
//
// See "Interpolation" in docs/theory.md.
#pragma once

#include "kernels/signal/interpolation.hpp"

namespace twpa::PYTWPA_ISA {

// The error allowed in one stretch's photon amplitudes. It is close to a direct sweep's own
// rounding, so that interpolated rows pass the same commutation check.
constexpr double segment_tolerance = 4e-13;
// In stages: the stretch by which a panel is judged, and the first length that is tried. It is long
// enough to pay, and short enough that its phase turns only a few times across a panel.
constexpr int probe_length = 48;

struct Panel {
    Range frequencies;
    int nodes = 0;  // 0 if it is swept directly
    // In units of one frequency swept directly.
    double cost() const {
        // A node is dearer than a frequency, since a segment has more columns than a front. Each
        // frequency still pays for the interpolation and for passing the segments.
        constexpr double per_node = 1.4, per_frequency = 0.12;
        return nodes ? per_node * nodes + per_frequency * frequencies.size() : frequencies.size();
    }
};

// The nodes that a panel needs, judged by how fast one stretch's coefficients fall; 0 if too many.
inline int nodes_needed(Interpolant& interpolant, Range frequencies, Range levels, Worker& worker) {
    // Past `most` nodes, halving the panel is cheaper. With more nodes than 11/20 of the
    // frequencies, Panel::cost leaves no saving worth having.
    constexpr int step = Interpolant::node_step, most = 64;
    const int affordable = std::min(most, frequencies.size() * 11 / 20 / step * step);
    if (!interpolant.cover(frequencies, affordable) || !interpolant.sample(levels, worker))
        return 0;
    if (interpolant.error() > segment_tolerance) return 0;
    // A few spare nodes let the stretches grow longer than the probe.
    int nodes = affordable;
    while (nodes > 2 * step &&
           std::max(interpolant.coefficient(nodes - step - 4),
                    interpolant.coefficient(nodes - step - 5)) < segment_tolerance)
        nodes -= step;
    return nodes;
}

inline std::vector<Panel> plan_panels(const SignalJob& job, const FixedImpedances& fixed,
                                      int threads, const Poll& poll) {
    // A panel with fewer frequencies than `smallest` cannot afford sixteen nodes.
    constexpr int smallest = 32, grain = Interpolant::node_step;
    const Range ladder = job.plan->longest_ladder;
    // Every batch of a panel keeps its own front, of about modes² entries for each frequency. This
    // holds them all to some megabytes, and leaves several panels for the threads to share.
    const int largest = std::clamp(200'000 / (job.modes * job.modes), 2 * smallest, 512);
    const bool pays = job.shortcuts && ladder.size() >= 4 * probe_length &&
                      2 * ladder.size() > job.plan->levels.count();

    struct Choice {
        Panel panel;
        int halves = -1;  // the index of its first half
    };
    std::vector<Choice> tree;
    const int roots = (job.frequencies + largest - 1) / largest;
    auto boundary = [&](std::ptrdiff_t k) {
        return k == roots ? job.frequencies
                          : static_cast<int>(job.frequencies * k / roots / grain * grain);
    };
    for (int k = 0; k < roots; ++k) tree.push_back({{{boundary(k), boundary(k + 1)}}});
    const int middle = ladder.begin + (ladder.size() - probe_length) / 2;
    for (std::size_t done = 0; pays && job.frequencies >= smallest && done < tree.size();) {
        const std::size_t end = tree.size();
        run_parallel(
            end - done, threads, [&](std::size_t) { poll(0); },
            [&](Worker& worker) {
                const FlushSubnormals flush;
                Interpolant interpolant(job, fixed);
                for (std::size_t task; worker.take(task);) {
                    Panel& panel = tree[done + task].panel;
                    if (panel.frequencies.size() >= smallest)
                        panel.nodes = nodes_needed(interpolant, panel.frequencies,
                                                   {middle, middle + probe_length}, worker);
                }
            });
        for (; done < end; ++done) {
            const Panel panel = tree[done].panel;
            const Range whole = panel.frequencies;
            if (whole.size() < 2 * smallest || (panel.nodes && panel.nodes <= 4 * grain)) continue;
            const int cut = whole.begin + whole.size() / 2 / grain * grain;
            tree[done].halves = static_cast<int>(tree.size());
            tree.insert(tree.end(), {{{{whole.begin, cut}}}, {{{cut, whole.end}}}});
        }
    }

    std::vector<double> cost(tree.size());
    for (std::size_t k = tree.size(); k-- > 0;) {
        const int halves = tree[k].halves;
        cost[k] = tree[k].panel.cost();
        if (halves < 0) continue;
        const double split = cost[halves] + cost[halves + 1];
        if (split < cost[k]) {
            cost[k] = split;
        } else {
            tree[k].halves = -1;
        }
    }
    std::vector<Panel> panels;
    std::vector<int> pending(roots);
    std::iota(pending.begin(), pending.end(), 0);
    for (std::size_t head = 0; head < pending.size(); ++head) {
        const auto [panel, halves] = tree[pending[head]];
        if (halves >= 0) {
            pending.insert(pending.end(), {halves, halves + 1});
        } else if (panel.nodes) {
            panels.push_back(panel);
        } else {
            for (int f = panel.frequencies.begin; f < panel.frequencies.end; f += lanes)
                panels.push_back({{f, std::min(f + lanes, panel.frequencies.end)}});
        }
    }
    // The long tasks go first, so that the threads finish together.
    std::stable_sort(panels.begin(), panels.end(),
                     [](const Panel& a, const Panel& b) { return a.cost() > b.cost(); });
    return panels;
}

}  // namespace twpa::PYTWPA_ISA
