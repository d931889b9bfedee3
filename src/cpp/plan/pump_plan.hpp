// The block-tridiagonal structure of the pump's Jacobian.
//
// See "Harmonic balance" in docs/theory.md.
#pragma once

#include <array>
#include <cstddef>
#include <memory>
#include <vector>

#include "plan/levels.hpp"

namespace twpa {

// A current from node [0] to node [1], set by the phase of node [2] less that of node [3].
using Stamp = std::array<int, 4>;

constexpr int most_lanes = 8;  // of any build: AVX-512 holds eight doubles

struct Elimination;

struct PumpPlan {
    int nodes;
    std::vector<Stamp> linear, nonlinear;
    Levels levels;
    int last_seed_level = 0;
    Grouping linear_by_level, nonlinear_by_level;

    PumpPlan(int node_count, std::vector<Stamp> linear_stamps, std::vector<Stamp> nonlinear_stamps,
             const std::vector<int>& seeds);

    // Doubles that back substitution needs, for `size` real unknowns a node.
    std::size_t workspace(int size) const;
    // Doubles that a record of the elimination needs, in any build.
    std::size_t record_size(int size) const;
    // The order for rough factors. It is made at the first call, which one thread must make alone.
    const Elimination& elimination() const;

   private:
    mutable std::shared_ptr<const Elimination> elimination_;
};

}  // namespace twpa
