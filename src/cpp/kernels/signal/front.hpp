// All that the sweep has passed, seen from the level that it has reached:
//
//     [ currents into that part ]  =  matrix · [ the level's fluxes ]
//     [ fluxes at its ports     ]              [ drives at its ports ]
//
// Nothing else is stored, so the work stays in cache however long the line is. This is the
// frontal method (B. M. Irons, Int. J. Numer. Methods Eng. 2, 5, 1970).
//
// See "The front" in docs/theory.md.
#pragma once

#include "kernels/signal/branches.hpp"

namespace twpa::PYTWPA_ISA {

struct Front {
    Block matrix{};
    int unknowns = 0;                // nodes in the level × modes
    std::vector<int> noisy, silent;  // the drives met so far, in column order
    Gram gram;                       // over the unknowns and the noisy drives
    bool tracks_loss = false;

    // Storage for the next matrix, which leaves the present one intact.
    Block fresh(int rows, int cols) { return stores_[turn_ ^= 1].shaped(rows, cols); }

   private:
    Buffer stores_[2];
    int turn_ = 0;
};

}  // namespace twpa::PYTWPA_ISA
