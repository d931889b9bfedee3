#include "plan/elimination.hpp"

#include <algorithm>

namespace twpa {

namespace {

// A star of three becomes a triangle. A larger one would leave more links than it takes away.
constexpr std::size_t largest_star = 3;
constexpr int least_for_sides = 64;  // levels
constexpr int beyond_port = 2;       // levels that the far port's own cell may reach past it

class Planner {
    Elimination& out_;
    std::vector<std::vector<Elimination::Link>> neighbours_;

    // The entry in row a and column b, which is made if it is new.
    int entry(int a, int b) {
        for (const auto& link : neighbours_[a])
            if (link.node == b) return link.row;
        const int made = out_.entries;
        out_.entries += 2;
        neighbours_[a].push_back({b, made, made + 1});
        neighbours_[b].push_back({a, made + 1, made});
        return made;
    }

   public:
    Planner(Elimination& out, int nodes) : out_(out), neighbours_(nodes) { out.entries = nodes; }

    std::size_t degree(int node) const { return neighbours_[node].size(); }

    // Whether any neighbour of this node is marked.
    bool touches(int node, const std::vector<bool>& is_marked) const {
        return std::any_of(neighbours_[node].begin(), neighbours_[node].end(),
                           [&](const auto& link) { return is_marked[link.node]; });
    }

    std::vector<Elimination::Part> parts_of(const std::vector<Stamp>& stamps) {
        std::vector<Elimination::Part> parts;
        for (int source = 0; source < static_cast<int>(stamps.size()); ++source) {
            const Stamp& stamp = stamps[source];
            const int to_ground = (stamp[2] != ground) - (stamp[3] != ground);
            for (int i = 0; i < 2; ++i) {
                const int row = stamp[i];
                if (row == ground) continue;
                if (to_ground) parts.push_back({row, source, i ? -to_ground : to_ground});
                for (int j = 0; j < 2; ++j)
                    if (const int column = stamp[2 + j]; column != ground && column != row)
                        parts.push_back({entry(row, column), source, i == j ? 1 : -1});
            }
        }
        return parts;
    }

    void eliminate(int node) {
        const std::vector<Elimination::Link> links = std::move(neighbours_[node]);
        const auto first = static_cast<int>(out_.links.size());
        out_.links.insert(out_.links.end(), links.begin(), links.end());
        out_.steps.push_back({node,
                              {first, static_cast<int>(out_.links.size())},
                              static_cast<int>(out_.targets.size())});
        for (const auto& link : links) {
            auto& theirs = neighbours_[link.node];
            theirs.erase(std::find_if(theirs.begin(), theirs.end(),
                                      [&](const auto& back) { return back.node == node; }));
        }
        for (const auto& a : links)
            for (const auto& b : links)
                out_.targets.push_back(a.node == b.node ? a.node : entry(a.node, b.node));
    }
};

}  // namespace

Elimination::Elimination(const PumpPlan& plan) {
    Planner planner(*this, plan.nodes);
    linear = planner.parts_of(plan.linear);
    nonlinear = planner.parts_of(plan.nonlinear);
    std::vector<bool> mixes(plan.nodes, false), is_gone(plan.nodes, false);
    for (const Stamp& stamp : plan.nonlinear)
        for (int node : stamp)
            if (node != ground) mixes[node] = true;

    for (int node : plan.levels.order) {
        if (mixes[node] || planner.degree(node) > largest_star) continue;
        planner.eliminate(node);
        is_gone[node] = true;
    }
    linear_steps = static_cast<int>(steps.size());
    const std::size_t linear_targets = targets.size();

    // The rest go level by level, which keeps a port's resistor behind every pivot.
    auto nodes_left = [&](int level) {
        std::vector<int> left;
        const Range span = plan.levels.spans[level];
        for (int k = span.begin; k < span.end; ++k)
            if (!is_gone[plan.levels.order[k]]) left.push_back(plan.levels.order[k]);
        return left;
    };
    auto eliminate_all = [&](std::vector<int> left) {
        while (!left.empty()) {
            const auto next = std::min_element(left.begin(), left.end(), [&](int a, int b) {
                return planner.degree(a) < planner.degree(b);
            });
            const auto count = static_cast<double>(planner.degree(*next));
            products += 2 + count * count + (count > 1 ? count : 0);
            planner.eliminate(*next);
            left.erase(next);
        }
    };
    const int levels = plan.levels.count();
    const bool has_sides =
        levels >= least_for_sides && plan.last_seed_level + beyond_port >= levels - 1;
    int near = 0, far = levels - 1;
    while (near < (has_sides ? levels / 2 : levels)) eliminate_all(nodes_left(near++));
    sides[0] = {linear_steps, static_cast<int>(steps.size())};
    std::vector<bool> is_near(plan.nodes, false);
    for (int s = sides[0].begin; s < sides[0].end; ++s)
        for (int k = steps[s].links.begin; k < steps[s].links.end; ++k)
            is_near[links[k].node] = true;
    for (; far >= near; --far) {
        const std::vector<int> left = nodes_left(far);
        auto meets = [&](int node) { return is_near[node] || planner.touches(node, is_near); };
        if (std::any_of(left.begin(), left.end(), meets)) break;
        eliminate_all(left);
    }
    sides[1] = {sides[0].end, static_cast<int>(steps.size())};
    while (near <= far) eliminate_all(nodes_left(near++));

    slot.assign(entries, -1);
    for (std::size_t k = linear_steps; k < steps.size(); ++k) slot[steps[k].node] = slots++;
    for (std::size_t k = linear_targets; k < targets.size(); ++k)
        if (slot[targets[k]] < 0) slot[targets[k]] = slots++;
    std::vector<int> entry_of;
    for (const Part& part : nonlinear) entry_of.push_back(part.entry);
    nonlinear_by_entry = Grouping(entry_of, entries);
}

}  // namespace twpa
