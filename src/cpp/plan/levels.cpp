#include "plan/levels.hpp"

#include <algorithm>

namespace twpa {

Grouping::Grouping(const std::vector<int>& level_of_item, int levels) : spans(levels) {
    for (int level : level_of_item)
        if (level >= 0) ++spans[level].end;
    int total = 0;
    for (Range& span : spans) {
        const int size = span.end;
        span = {total, total};
        total += size;
    }
    items.resize(total);
    for (int item = 0; item < static_cast<int>(level_of_item.size()); ++item)
        if (level_of_item[item] >= 0) items[spans[level_of_item[item]].end++] = item;
}

int Levels::first_of(int a, int b) const {
    if (a == ground) return b == ground ? -1 : level[b];
    return b == ground ? level[a] : std::min(level[a], level[b]);
}

bool Levels::narrow() const {
    // A level costs the cube of its width. Dense blocks pay up to a mean width of about seven, and
    // a small circuit is cheap however it is shaped. Beyond these, sparse LU takes over.
    constexpr int widest = 16;
    constexpr double cost_per_node = 50, free_cost = 2000;
    double cost = 0;
    for (const Range& span : spans) {
        if (span.size() > widest) return false;
        cost += span.size() * span.size() * span.size();
    }
    return cost <= cost_per_node * static_cast<double>(order.size()) + free_cost;
}

Levels find_levels(const std::vector<bool>& present, const std::vector<std::pair<int, int>>& links,
                   const std::vector<int>& seeds) {
    const int nodes = static_cast<int>(present.size());
    std::vector<int> from, to;
    for (auto [a, b] : links) {
        if (a == ground || b == ground) continue;
        from.insert(from.end(), {a, b});
        to.insert(to.end(), {b, a});
    }
    const Grouping neighbours(from, nodes);

    Levels result;
    result.level.assign(nodes, -1);
    int count = 0;
    std::vector<int> queue;
    auto explore = [&](int seed) {
        if (seed == ground || !present[seed] || result.level[seed] >= 0) return;
        queue.assign(1, seed);
        result.level[seed] = count;
        for (std::size_t head = 0; head < queue.size(); ++head) {
            const int node = queue[head];
            count = result.level[node] + 1;
            for (int k = neighbours.spans[node].begin; k < neighbours.spans[node].end; ++k) {
                const int next = to[neighbours.items[k]];
                if (result.level[next] >= 0) continue;
                result.level[next] = count;
                queue.push_back(next);
            }
        }
    };
    for (int seed : seeds) explore(seed);
    for (int node = 0; node < nodes; ++node) explore(node);

    Grouping grouped(result.level, count);
    result.order = std::move(grouped.items);
    result.spans = std::move(grouped.spans);
    result.position.assign(nodes, -1);
    for (const Range& span : result.spans)
        for (int k = span.begin; k < span.end; ++k)
            result.position[result.order[k]] = k - span.begin;
    return result;
}

}  // namespace twpa
