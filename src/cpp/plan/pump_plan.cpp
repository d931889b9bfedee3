#include "plan/pump_plan.hpp"

#include <algorithm>
#include <utility>

#include "plan/elimination.hpp"

namespace twpa {

PumpPlan::PumpPlan(int node_count, std::vector<Stamp> linear_stamps,
                   std::vector<Stamp> nonlinear_stamps, const std::vector<int>& seeds)
    : nodes(node_count), linear(std::move(linear_stamps)), nonlinear(std::move(nonlinear_stamps)) {
    std::vector<std::pair<int, int>> links;
    for (const auto* stamps : {&linear, &nonlinear}) {
        for (const auto& [a, b, c, d] : *stamps) {
            links.emplace_back(a, b);
            if (a != c || b != d)
                links.insert(links.end(), {{a, c}, {a, d}, {b, c}, {b, d}, {c, d}});
        }
    }
    levels = find_levels(std::vector<bool>(nodes, true), links, seeds);
    for (int seed : seeds)
        if (seed != ground) last_seed_level = std::max(last_seed_level, levels.level[seed]);
    auto group = [&](const std::vector<Stamp>& stamps) {
        std::vector<int> level_of;
        for (const auto& [a, b, c, d] : stamps) {
            const int rows = levels.first_of(a, b), columns = levels.first_of(c, d);
            level_of.push_back(std::min(rows, columns));
        }
        return Grouping(level_of, levels.count());
    };
    linear_by_level = group(linear);
    nonlinear_by_level = group(nonlinear);
}

std::size_t PumpPlan::workspace(int size) const {
    std::size_t total = 0;
    for (int k = 0; k < levels.count(); ++k)
        total += static_cast<std::size_t>(levels.width(k) * size) *
                 static_cast<std::size_t>(levels.width(k + 1) * size);
    return total;
}

std::size_t PumpPlan::record_size(int size) const {
    const int padded = (size + most_lanes - 1) / most_lanes * most_lanes;
    std::size_t total = 0;
    for (int k = 0; k < levels.count(); ++k)
        total += static_cast<std::size_t>(levels.width(k) * padded) *
                 static_cast<std::size_t>((levels.width(k) + levels.width(k + 1)) * size + 1);
    return total;
}

const Elimination& PumpPlan::elimination() const {
    if (!elimination_) elimination_ = std::make_shared<const Elimination>(*this);
    return *elimination_;
}

}  // namespace twpa
