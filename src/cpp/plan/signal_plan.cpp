#include "plan/signal_plan.hpp"

#include <algorithm>
#include <utility>

namespace twpa {

namespace {

std::vector<int> nodes_of(const Scatterer& scatterer) {
    std::vector<int> nodes;
    for (const Terminal& t : scatterer.terminals)
        for (int node : {t.a, t.b, t.wave})
            if (node != ground) nodes.push_back(node);
    return nodes;
}

bool is_shunt(const Branch& x) { return x.a == ground || x.b == ground; }

}  // namespace

SignalPlan::SignalPlan(int nodes, const std::vector<Edge>& edges, std::vector<Port> all_ports,
                       std::vector<Scatterer> all_scatterers, const std::vector<int>& seeds)
    : ports(std::move(all_ports)) {
    std::vector<bool> is_terminal(nodes, false);
    std::vector<std::pair<int, int>> links;
    for (const Port& port : ports) {
        links.emplace_back(port.a, port.b);
        for (int node : {port.a, port.b})
            if (node != ground) is_terminal[node] = true;
    }
    for (const Scatterer& scatterer : all_scatterers) {
        const std::vector<int> group = nodes_of(scatterer);
        for (int a : group) {
            is_terminal[a] = true;
            for (int b : group)
                if (a < b) links.emplace_back(a, b);
        }
        table_size += static_cast<int>(scatterer.terminals.size() * scatterer.terminals.size());
    }
    for (const Edge& edge : edges) mixers = std::max(mixers, edge.mixer + 1);

    Reduced reduced = reduce(edges, is_terminal);
    parts = std::move(reduced.parts);
    std::stable_partition(reduced.branches.begin(), reduced.branches.end(), is_shunt);
    for (const Branch& x : reduced.branches) links.emplace_back(x.a, x.b);
    levels = find_levels(reduced.present, links, seeds);

    std::vector<int> level_of;
    for (const Branch& x : reduced.branches) level_of.push_back(levels.first_of(x.a, x.b));
    const Grouping by_branch(level_of, levels.count());
    for (int index : by_branch.items) branches.push_back(std::move(reduced.branches[index]));

    level_of.clear();
    for (const Port& port : ports) level_of.push_back(levels.first_of(port.a, port.b));
    const Grouping by_port(level_of, levels.count());
    port_order = by_port.items;

    level_of.clear();
    for (const Scatterer& scatterer : all_scatterers) {
        int first = levels.count();
        for (int node : nodes_of(scatterer)) first = std::min(first, levels.level[node]);
        level_of.push_back(first);
    }
    const Grouping by_scatterer(level_of, levels.count());
    for (int index : by_scatterer.items) scatterers.push_back(std::move(all_scatterers[index]));

    Range ladder;
    for (int k = 0; k < levels.count(); ++k) {
        Stage stage{by_branch.spans[k], by_port.spans[k], by_scatterer.spans[k], false};
        const auto shunts = std::count_if(branches.begin() + stage.branches.begin,
                                          branches.begin() + stage.branches.end, is_shunt);
        stage.is_ladder = k > 0 && levels.width(k) == 1 && levels.width(k + 1) == 1 &&
                          stage.ports.size() == 0 && stage.scatterers.size() == 0 &&
                          stage.branches.size() - shunts == 1;
        stages.push_back(stage);
        ladder = stage.is_ladder ? Range{ladder.begin, k + 1} : Range{k + 1, k + 1};
        if (ladder.size() > longest_ladder.size()) longest_ladder = ladder;
    }
}

}  // namespace twpa
