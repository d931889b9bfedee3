#include "plan/reduction.hpp"

#include <algorithm>
#include <utility>

namespace twpa {

bool Branch::has_layer(bool in_series) const {
    return std::any_of(layers.begin(), layers.end(),
                       [&](const Layer& layer) { return layer.in_series == in_series; });
}

namespace {

// Parts are evaluated by recursion, and a long stub is better left to the sweep. This depth
// holds any filter that loads a cell, and keeps the stack small.
constexpr int deepest = 24;

class Reducer {
    Reduced out_;
    std::vector<std::vector<int>> incident_;
    std::vector<bool> alive_;
    std::vector<int> pending_;

    int add_part(Part part) {
        out_.parts.push_back(part);
        return static_cast<int>(out_.parts.size()) - 1;
    }

    int depth(const Branch& x) const {
        return x.linear() ? out_.parts[x.part].depth : static_cast<int>(x.layers.size());
    }

    bool can_combine(const Branch& x, const Branch& y) const {
        return (x.linear() || y.linear()) && !(x.tap && y.tap) &&
               std::max(depth(x), depth(y)) < deepest;
    }

    Branch combine(Branch x, Branch y, bool in_series) {
        if (x.linear()) std::swap(x, y);
        x.lossy = x.lossy || y.lossy;
        if (x.linear()) {
            const auto kind = in_series ? Part::Kind::series : Part::Kind::parallel;
            x.part =
                add_part({kind, {}, x.part, y.part, std::max(depth(x), depth(y)) + 1, x.lossy});
        } else {
            x.layers.push_back({in_series, y.part});
        }
        return x;
    }

    Branch take(int index) {
        Branch& x = out_.branches[index];
        alive_[index] = false;
        for (int node : {x.a, x.b}) {
            if (node == ground) continue;
            auto& list = incident_[node];
            list.erase(std::find(list.begin(), list.end(), index));
            pending_.push_back(node);
        }
        return std::move(x);
    }

    void insert(Branch x) {
        const int index = static_cast<int>(out_.branches.size());
        for (int node : {x.a, x.b})
            if (node != ground) incident_[node].push_back(index);
        out_.branches.push_back(std::move(x));
        alive_.push_back(true);
    }

    // Inserts x between two nodes, merged with a branch that is already there.
    void connect(Branch x, int a, int b) {
        if (a < b) {
            std::swap(a, b);
            x.tap.ratio = -x.tap.ratio;
        }
        for (int index : incident_[a]) {
            const Branch& y = out_.branches[index];
            if (y.a + y.b - a != b || x.tap || y.tap || !can_combine(x, y)) continue;
            x = combine(std::move(x), take(index), false);
            break;
        }
        x.a = a;
        x.b = b;
        insert(std::move(x));
    }

    void try_remove(int node) {
        const auto& list = incident_[node];
        if (list.size() > 2) return;
        if (list.size() == 2) {
            const int i = list[0], j = list[1];
            const Branch &x = out_.branches[i], &y = out_.branches[j];
            const int a = x.a + x.b - node, b = y.a + y.b - node;
            if (a == b || !can_combine(x, y)) return;
            // The joined branch runs from a to b, which may be against the tapped one.
            Tap tap = x.tap ? x.tap : y.tap;
            if (x.tap ? x.a == node : y.b == node) tap.ratio = -tap.ratio;
            Branch first = take(i);
            Branch joined = combine(std::move(first), take(j), true);
            joined.tap = tap;
            connect(std::move(joined), a, b);
        } else if (list.size() == 1) {
            take(list[0]);  // a dead end carries no current
        }
        out_.present[node] = false;
    }

   public:
    Reduced run(const std::vector<Edge>& edges, const std::vector<bool>& is_terminal) {
        incident_.resize(is_terminal.size());
        out_.present.assign(is_terminal.size(), true);
        for (const Edge& edge : edges) {
            Branch x{edge.a, edge.b, -1, edge.mixer, 0, {}, edge.lumped.lossy(), edge.tap};
            Part part{Part::Kind::lumped, edge.lumped, -1, -1, 0, x.lossy};
            if (x.linear()) {
                x.part = add_part(part);
            } else {
                x.mixer_inverse_inductance = std::exchange(part.lumped.inverse_inductance, 0.0);
                if (!part.lumped.is_static()) x.layers.push_back({false, add_part(part)});
            }
            insert(std::move(x));
        }
        for (int node = 0; node < static_cast<int>(is_terminal.size()); ++node)
            pending_.push_back(node);
        for (std::size_t head = 0; head < pending_.size(); ++head) {
            const int node = pending_[head];
            if (out_.present[node] && !is_terminal[node]) try_remove(node);
        }
        std::vector<Branch> kept;
        for (std::size_t i = 0; i < alive_.size(); ++i)
            if (alive_[i]) kept.push_back(std::move(out_.branches[i]));
        out_.branches = std::move(kept);
        return std::move(out_);
    }
};

}  // namespace

Reduced reduce(const std::vector<Edge>& edges, const std::vector<bool>& is_terminal) {
    return Reducer().run(edges, is_terminal);
}

}  // namespace twpa
