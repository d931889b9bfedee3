#include "plan/twins.hpp"

namespace twpa {

namespace {

// In stages. A shorter stretch does not repay the joining of its segment. The lengths tried cover
// the period of any usual loading pattern.
constexpr int shortest = 16, lengths_tried = 128;

// Walks two stages side by side. It tells whether they have one shape, and pairs their members.
struct Matcher {
    const SignalPlan& plan;
    Twins& twins;
    int stretch;

    bool parts(int first, int other) const {
        const Part &x = plan.parts[first], &y = plan.parts[other];
        twins.part[static_cast<std::size_t>(first) * twins.count + stretch] = other;
        if (x.kind != y.kind || x.lossy != y.lossy) return false;
        return x.kind == Part::Kind::lumped ||
               (parts(x.first, y.first) && parts(x.second, y.second));
    }

    bool branches(const Branch& x, const Branch& y) const {
        if (x.linear() != y.linear() || x.layers.size() != y.layers.size()) return false;
        if (x.linear()) return parts(x.part, y.part);
        twins.branch[static_cast<std::size_t>(x.mixer) * twins.count + stretch] = &y;
        for (std::size_t i = 0; i < x.layers.size(); ++i)
            if (x.layers[i].in_series != y.layers[i].in_series ||
                !parts(x.layers[i].part, y.layers[i].part))
                return false;
        return true;
    }

    bool stages(int first, int other) const {
        const Range x = plan.stages[first].branches, y = plan.stages[other].branches;
        for (int i = 0; i < x.size(); ++i)
            if (x.size() != y.size() ||
                !branches(plan.branches[x.begin + i], plan.branches[y.begin + i]))
                return false;
        return true;
    }
};

}  // namespace

Twins::Twins(const SignalPlan& plan, Range ladder, int stretches) {
    const int longest = ladder.size() / stretches;
    if (longest < shortest) return;
    count = stretches;
    part.resize(plan.parts.size() * count);
    branch.resize(static_cast<std::size_t>(plan.mixers) * count);
    auto matches = [&] {
        for (int level = ladder.begin; level < ladder.begin + length; ++level)
            for (int stretch = 0; stretch < count; ++stretch)
                if (!Matcher{plan, *this, stretch}.stages(level, level + stretch * length))
                    return false;
        return true;
    };
    for (length = longest; length >= shortest && length > longest - lengths_tried; --length)
        if (matches()) return;
    count = 0;
}

}  // namespace twpa
