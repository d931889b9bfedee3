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

std::vector<int> nodes_of(const Branch& x) {
    std::vector<int> nodes;
    for (int node : {x.a, x.b, x.tap.a, x.tap.b})
        if (node != ground) nodes.push_back(node);
    return nodes;
}

void link_all(const std::vector<int>& group, std::vector<std::pair<int, int>>& links) {
    for (int a : group)
        for (int b : group)
            if (a < b) links.emplace_back(a, b);
}

int first_level(const std::vector<int>& group, const Levels& levels) {
    int first = levels.count();
    for (int node : group) first = std::min(first, levels.level[node]);
    return first;
}

bool is_tapped(const Branch& x) { return static_cast<bool>(x.tap); }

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
        for (int node : group) is_terminal[node] = true;
        link_all(group, links);
        table_size += static_cast<int>(scatterer.terminals.size() * scatterer.terminals.size());
    }
    for (const Edge& edge : edges) {
        mixers = std::max(mixers, edge.mixer + 1);
        for (int node : {edge.tap.a, edge.tap.b})
            if (node != ground) is_terminal[node] = true;
    }

    Reduced reduced = reduce(edges, is_terminal);
    parts = std::move(reduced.parts);
    std::stable_partition(reduced.branches.begin(), reduced.branches.end(), is_shunt);
    for (const Branch& x : reduced.branches) {
        links.emplace_back(x.a, x.b);
        if (x.tap) link_all(nodes_of(x), links);
    }
    levels = find_levels(reduced.present, links, seeds);

    std::vector<int> level_of;
    for (const Branch& x : reduced.branches)
        level_of.push_back(x.tap ? first_level(nodes_of(x), levels) : levels.first_of(x.a, x.b));
    const Grouping by_branch(level_of, levels.count());
    for (int index : by_branch.items) branches.push_back(std::move(reduced.branches[index]));

    level_of.clear();
    for (const Port& port : ports) level_of.push_back(levels.first_of(port.a, port.b));
    const Grouping by_port(level_of, levels.count());
    port_order = by_port.items;

    level_of.clear();
    for (const Scatterer& scatterer : all_scatterers)
        level_of.push_back(first_level(nodes_of(scatterer), levels));
    const Grouping by_scatterer(level_of, levels.count());
    for (int index : by_scatterer.items) scatterers.push_back(std::move(all_scatterers[index]));

    Range ladder;
    for (int k = 0; k < levels.count(); ++k) {
        Stage stage{by_branch.spans[k], by_port.spans[k], by_scatterer.spans[k], false};
        const auto first = branches.begin() + stage.branches.begin,
                   end = branches.begin() + stage.branches.end;
        const auto shunts = std::count_if(first, end, is_shunt);
        stage.is_ladder = k > 0 && levels.width(k) == 1 && levels.width(k + 1) == 1 &&
                          stage.ports.size() == 0 && stage.scatterers.size() == 0 &&
                          stage.branches.size() - shunts == 1 &&
                          std::none_of(first, end, is_tapped);
        stages.push_back(stage);
        ladder = stage.is_ladder ? Range{ladder.begin, k + 1} : Range{k + 1, k + 1};
        if (ladder.size() > longest_ladder.size()) longest_ladder = ladder;
    }
}

}  // namespace twpa
