// The order in which the pump's Jacobian is eliminated node by node, and the fill-in that it makes.
//
// An entry is the block that couples two nodes. In place of a node's own block, the sum of its row
// is kept, which is its admittance to ground. See "Rough factors" in docs/theory.md.
#pragma once

#include "plan/pump_plan.hpp"

namespace twpa {

struct Elimination {
    // A neighbour that is still there when a node is eliminated.
    struct Link {
        int node;
        int row, column;  // the entries in the pivot's row, and in its column
    };
    struct Step {
        int node;
        Range links;
        int targets;  // where its links² targets begin
    };
    // A stamp's or an element's share in an entry.
    struct Part {
        int entry, source, sign;
    };

    int entries = 0;  // the first of them are the nodes' row sums
    std::vector<Step> steps;
    int linear_steps = 0;  // these come first. They mix no modes, so their entries are diagonal
    // The steps from each end of the line come next. These share no node, so two threads can take
    // them. The second is empty unless the far end has a port. The middle's steps come last.
    std::array<Range, 2> sides{};
    std::vector<Link> links;
    std::vector<int> targets;  // [link, link]: the entry between the two, or the one's row sum
    std::vector<Part> linear, nonlinear;
    Grouping nonlinear_by_entry;
    std::vector<int> slot;  // where an entry is stored; −1 if no dense step changes it
    int slots = 0;
    double products = 0;  // of two dense blocks, with an inverse counted as one

    explicit Elimination(const PumpPlan& plan);
};

}  // namespace twpa
