// The order in which the adjoint sweep eliminates nodes, and where each block lies on its tape.
//
// Nodes go in order along the line. Linear inner nodes go just before their first neighbour, while
// their blocks are still diagonal. A mixer's block is made when it is needed, and is never stored.
//
// See "The adjoint" in docs/theory.md.
#pragma once

#include "plan/pump_plan.hpp"

namespace twpa {

struct AdjointPlan {
    static constexpr int none = -1;

    struct Stored {
        std::ptrdiff_t at = none;
        bool dense = false;
        int writers = 0;  // stamps and fills
    };
    // To a node that is eliminated later. Blocks are indices into `blocks`.
    struct Link {
        int node, upper, lower, mixer;
    };
    struct Placed {
        int stamp;
        std::array<int, 4> blocks;  // by (row end, column end); none at ground
    };
    enum class Place { alone, first, inside, last };  // in a run of plain ladder
    struct Step {
        int node, pivot;
        Range links, stamps, mixers;  // the stamps that it meets first; all mixers at the node
        int fills;                    // the first of links × links blocks
        std::ptrdiff_t tape_end;      // of all that has been touched so far
        Place place = Place::alone;
        int kept = none;  // the block that a run leaves at its last step
    };

    const int lumped, modes, pairs;  // stamps from `lumped` on belong to N-ports
    const std::vector<int> port_nodes;
    const PumpPlan& graph;  // whose nonlinear stamps are mixers: at most one joins two nodes
    std::vector<Step> steps;
    std::vector<Stored> blocks;
    std::vector<Link> links;
    std::vector<Placed> stamps;
    std::vector<int> mixers, fills, rank;
    std::vector<std::ptrdiff_t> vectors;  // each node's sources, then its probes

    AdjointPlan(const PumpPlan& plan, int lumped_stamps, std::vector<int> ports, int mode_count,
                int pair_count, int longest_run);
    bool has_runs = false;
    bool is_bare(const Link& link) const {
        return link.mixer != none && !blocks[link.upper].writers && !blocks[link.lower].writers;
    }
    std::ptrdiff_t tape_size() const { return steps.empty() ? 0 : steps.back().tape_end; }
};

}  // namespace twpa
