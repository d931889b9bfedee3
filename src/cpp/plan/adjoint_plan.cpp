#include "plan/adjoint_plan.hpp"

#include <algorithm>
#include <utility>

namespace twpa {

namespace {

using Link = AdjointPlan::Link;
constexpr int none = AdjointPlan::none;

// Eliminates the graph without its numbers.
class Scheduler {
    struct Node {
        std::vector<Link> links;
        std::vector<int> stamps, mixers;
        int pivot = none;
        bool may_go_early = true;
    };
    AdjointPlan& plan_;
    std::vector<Node> nodes_;
    std::vector<bool> is_placed_;

    int new_block() {
        plan_.blocks.emplace_back();
        return static_cast<int>(plan_.blocks.size()) - 1;
    }

    Link& link(int a, int b) {
        for (Link& found : nodes_[a].links)
            if (found.node == b) return found;
        const int upper = new_block(), lower = new_block();
        nodes_[b].links.push_back({a, lower, upper, none});
        return nodes_[a].links.emplace_back(Link{b, upper, lower, none});
    }

    int block(int row, int column) {
        if (row == ground || column == ground) return none;
        return row == column ? nodes_[row].pivot : link(row, column).upper;
    }

    bool is_dense(int node) const { return plan_.blocks[nodes_[node].pivot].dense; }

    template <class T>
    static Range append(std::vector<T>& all, const std::vector<T>& more) {
        const auto begin = static_cast<int>(all.size());
        all.insert(all.end(), more.begin(), more.end());
        return {begin, static_cast<int>(all.size())};
    }

    void eliminate(int node) {
        std::vector<AdjointPlan::Placed> placed;
        for (int index : nodes_[node].stamps) {
            if (is_placed_[index]) continue;
            is_placed_[index] = true;
            const auto [a, b, c, d] = plan_.graph.linear[index];
            placed.push_back({index, {block(a, c), block(a, d), block(b, c), block(b, d)}});
        }
        const std::vector<Link> links = std::move(nodes_[node].links);
        plan_.rank[node] = static_cast<int>(plan_.steps.size());
        plan_.steps.push_back(
            {node, nodes_[node].pivot, append(plan_.links, links), append(plan_.stamps, placed),
             append(plan_.mixers, nodes_[node].mixers), static_cast<int>(plan_.fills.size()), 0});
        for (const Link& row : links) {
            auto& back = nodes_[row.node].links;
            back.erase(std::find_if(back.begin(), back.end(),
                                    [&](const Link& other) { return other.node == node; }));
            for (const Link& column : links) {
                plan_.fills.push_back(block(row.node, column.node));
                plan_.blocks[plan_.fills.back()].dense |= is_dense(node);
            }
        }
    }

    int inner_neighbour(int node) const {
        for (const Link& next : nodes_[node].links)
            if (const Node& other = nodes_[next.node];
                other.may_go_early && other.links.size() <= 2 && !is_dense(next.node))
                return next.node;
        return none;
    }

   public:
    explicit Scheduler(AdjointPlan& plan)
        : plan_(plan), nodes_(plan.graph.nodes), is_placed_(plan.graph.linear.size()) {
        for (Node& node : nodes_) node.pivot = new_block();
        for (int node : plan.port_nodes)
            if (node != ground) nodes_[node].may_go_early = false;
        for (int index = 0; index < static_cast<int>(is_placed_.size()); ++index) {
            const Stamp& stamp = plan.graph.linear[index];
            for (int node : stamp) {
                if (node == ground) continue;
                nodes_[node].stamps.push_back(index);
                nodes_[node].may_go_early &= index < plan.lumped;
                // Every end is linked to every other, so that all are known when the first is.
                for (int other : stamp) block(node, other);
            }
        }
        for (int index = 0; index < static_cast<int>(plan.graph.nonlinear.size()); ++index) {
            const int a = plan.graph.nonlinear[index][0], b = plan.graph.nonlinear[index][1];
            for (const auto& [node, other] : {std::pair{a, b}, std::pair{b, a}}) {
                if (node == ground || a == b) continue;
                nodes_[node].mixers.push_back(index);
                plan_.blocks[nodes_[node].pivot].dense = true;
                if (other != ground) link(node, other).mixer = index;
            }
        }
    }

    void run() {
        for (int node : plan_.graph.levels.order) {
            if (plan_.rank[node] != none) continue;
            for (int inner; is_dense(node) && (inner = inner_neighbour(node)) != none;)
                eliminate(inner);
            eliminate(node);
        }
    }
};

// Marks runs of nodes that each have one bare mixer to the next, and nothing else but diagonal
// shunts.
void find_runs(AdjointPlan& plan, int longest) {
    using Place = AdjointPlan::Place;
    constexpr int shortest = 3;  // a shorter run does not repay the inverse at its end
    auto& steps = plan.steps;
    const auto count = static_cast<int>(steps.size());
    std::vector<int> earlier_links(count);
    for (const Link& link : plan.links) ++earlier_links[plan.rank[link.node]];
    auto leads_on = [&](int k) {
        return steps[k].links.size() == 1 && plan.is_bare(plan.links[steps[k].links.begin]);
    };
    auto continues = [&](int k) {
        const auto& ports = plan.port_nodes;
        return leads_on(k) && plan.links[steps[k - 1].links.begin].node == steps[k].node &&
               earlier_links[k] == 1 && steps[k].mixers.size() == 2 &&
               std::find(ports.begin(), ports.end(), steps[k].node) == ports.end();
    };
    for (int first = 0, end; first < count; first = end) {
        end = first + 1;
        while (leads_on(first) && end < std::min(count, first + longest) && continues(end)) ++end;
        if (end - first < shortest) continue;
        steps[first].place = Place::first;
        for (int k = first + 1; k < end; ++k) {
            steps[k].place = k + 1 < end ? Place::inside : Place::last;
            plan.blocks[steps[k].pivot].dense = false;
        }
        steps[end - 1].kept = static_cast<int>(plan.blocks.size());
        plan.blocks.push_back({none, true});
        plan.has_runs = true;
    }
}

}  // namespace

AdjointPlan::AdjointPlan(const PumpPlan& plan, int lumped_stamps, std::vector<int> ports,
                         int mode_count, int pair_count, int longest_run)
    : lumped(lumped_stamps),
      modes(mode_count),
      pairs(pair_count),
      port_nodes(std::move(ports)),
      graph(plan),
      rank(plan.nodes, none),
      vectors(plan.nodes, none) {
    Scheduler(*this).run();
    for (int index : fills) ++blocks[index].writers;
    for (const Placed& placed : stamps)
        for (int index : placed.blocks)
            if (index != none) ++blocks[index].writers;
    find_runs(*this, longest_run);
    // Everything is laid out in the order of its first use, so both passes run along memory.
    // Inside a run, x and ψ are needed for one step only, so two places serve all such nodes.
    std::ptrdiff_t end = 4 * modes * pairs;
    for (const Step& step : steps)
        if (step.place == Place::inside) vectors[step.node] = rank[step.node] % 2 * end / 2;
    auto place = [&](std::ptrdiff_t& at, int size) {
        if (at == none) at = std::exchange(end, end + size);
    };
    auto place_block = [&](int index) {
        if (index != none) place(blocks[index].at, blocks[index].dense ? modes * modes : modes);
    };
    for (Step& step : steps) {
        place_block(step.pivot);
        place_block(step.kept);
        place(vectors[step.node], 2 * modes * pairs);
        for (int k = step.stamps.begin; k < step.stamps.end; ++k)
            for (int index : stamps[k].blocks) place_block(index);
        for (int k = 0; k < step.links.size() * step.links.size(); ++k)
            place_block(fills[step.fills + k]);
        for (int k = step.links.begin; k < step.links.end; ++k)
            place(vectors[links[k].node], 2 * modes * pairs);
        step.tape_end = end;
    }
}

}  // namespace twpa
