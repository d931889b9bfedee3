// A stretch of ladder by itself. With h the wave that enters at its near end and c the one that
// enters at its far end, its matrices act on [c; h].
//
// Joining two of them is Redheffer's star product.
// See "Segments" in docs/theory.md.
#pragma once

#include "kernels/signal/gram.hpp"

namespace twpa::PYTWPA_ISA {

class Segment {
    Buffer store_;

   public:
    // Square blocks of 2·modes rows. The first holds the wave that leaves the near end over the
    // flux at the far end. The rest are Gram's forms, of which only the upper triangles count.
    static constexpr int blocks = 1 + Gram::forms;
    Block all{};
    std::array<bool, blocks> used{};
    Vec defect = splat(0.0);  // squared

    void resize(int modes) { all = store_.shaped(blocks * 2 * modes, 2 * modes); }
    Block block(int index) const { return all.part(index * all.cols, 0, all.cols, all.cols); }

    // Visits the rows that count, as (row of `all`, first column).
    template <class Function>
    void for_each_row(Function visit) const {
        for (int index = 0; index < blocks; ++index)
            for (int i = 0; used[index] && i < all.cols; ++i)
                visit(index * all.cols + i, index ? i : 0);
    }
};

}  // namespace twpa::PYTWPA_ISA
