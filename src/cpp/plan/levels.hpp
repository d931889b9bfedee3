// Orders a graph along the line: nodes couple only within a level and to the levels beside it.
//
// The levels are those of a breadth-first search, as in the Cuthill–McKee ordering.
// See "Newton's method" in docs/theory.md.
#pragma once

#include <utility>
#include <vector>

namespace twpa {

constexpr int ground = -1;

struct Range {
    int begin = 0, end = 0;
    int size() const { return end - begin; }
};

struct Levels {
    std::vector<int> level;     // of each node; −1 for a node that was left out
    std::vector<int> position;  // of each node within its level
    std::vector<int> order;     // the nodes, level by level
    std::vector<Range> spans;   // each level's part of `order`

    int count() const { return static_cast<int>(spans.size()); }
    int width(int k) const { return k < count() ? spans[k].size() : 0; }
    // The level that assembles a link between two nodes: the earlier one.
    int first_of(int a, int b) const;
    // Whether dense blocks cost about as little as a general sparse factorisation would.
    bool narrow() const;
};

// Breadth-first from each seed in turn, then from whatever is left. Starting at a port puts its
// resistor behind every pivot, so lossless resonances of the eliminated part cannot zero one.
Levels find_levels(const std::vector<bool>& present, const std::vector<std::pair<int, int>>& links,
                   const std::vector<int>& seeds);

// Sorts items by level, keeping their order otherwise. Items at level −1 are dropped.
struct Grouping {
    std::vector<int> items;
    std::vector<Range> spans;
    Grouping() = default;
    Grouping(const std::vector<int>& level_of_item, int levels);
};

}  // namespace twpa
