// All of S from the last checkpoint, if the way out has carried every drive at the near end.
//
// See "Leaps" in docs/theory.md.
#pragma once

#include "kernels/survey/checkpoints.hpp"

namespace twpa::PYTWPA_ISA {

class Ends {
    Buffer stores_[3];
    Inverter inverter_;

   public:
    // Returns the fluxes as [far end and then near end, near drives and then far ones].
    //
    // The checkpoint is [F D; R Q], so the fluxes are [F; R]·c + [D; Q]·(near drives). At the far
    // end current = y·(c − flux), and current + load·flux is the drive.
    Block solve(Block checkpoint, const std::vector<Vec>& y, const Complex* load) {
        const int modes = checkpoint.cols / 2;
        const Block system = stores_[0].shaped(modes, modes);
        const Block sides = clear(stores_[1].shaped(2 * modes, 2 * modes));
        for (int m = 0; m < modes; ++m) {
            const Complex inverse = {splat(0), splat(-1) / y[m]};
            const Complex excess = load[m] * inverse - splat(1, 0);
            for (int n = 0; n < modes; ++n) {
                system[m][n] = excess * checkpoint[m][n] + splat(m == n, 0);
                sides[m][n] = -(excess * checkpoint[m][modes + n]);
            }
            sides[m][modes + m] = inverse;
        }
        inverter_.invert_unchecked(system);
        const Block waves = sides.from_row(modes);
        multiply<Into::set>(system, sides.top(modes), waves);
        const Block flux = clear(stores_[2].shaped(2 * modes, 2 * modes));
        multiply<Into::add>(checkpoint.left(modes), waves,
                            copy(checkpoint.from_column(modes), flux));
        return flux;
    }
};

}  // namespace twpa::PYTWPA_ISA
