// Cuts a ladder into stretches of the same shape, whose values may all differ. With too few
// frequencies to fill the lanes, the lanes then carry one stretch each.
//
// See "Segments" in docs/theory.md.
#pragma once

#include <vector>

#include "plan/signal_plan.hpp"

namespace twpa {

struct Twins {
    int count = 0;   // of stretches; 0 if the ladder has none
    int length = 0;  // of each, in stages
    // For a part or a mixer of the first stretch, its counterparts: [index · count + stretch].
    std::vector<int> part;
    std::vector<const Branch*> branch;

    Twins() = default;
    Twins(const SignalPlan& plan, Range ladder, int stretches);
};

}  // namespace twpa
