// The nonlinear elements' blocks of the Jacobian, in single precision:
//
//     δI_k = Σ_l γ_{k−l}·δφ_l + γ_{k+l}·δφ_l*.
//
// Only the moments γ are stored, since a block is built from them as fast as it could be read from
// memory. See "Rough factors" in docs/theory.md.
#pragma once

#include "kernels/linalg/single.hpp"
#include "rough.hpp"

namespace twpa::PYTWPA_ISA {

class Mixing {
    const int modes_, height_, moments_;
    std::vector<int> used_;    // the signed moments that these modes need
    std::vector<int> places_;  // [octet of rows, column, (difference, sum), 4]: in an element's row
    std::vector<float> table_;  // [element, 1 + used, (re, im)]; the zero in front is for padding
    std::size_t row_ = 0;

   public:
    explicit Mixing(const RoughModes& modes)
        : modes_(modes.count), height_((2 * modes_ + octet - 1) / octet), moments_(modes.moments) {
        std::vector<int> place_of(moments_, 0);
        auto place = [&](int k, int l, int which) {
            if (k >= modes_) return 0;
            const int moment = modes.signed_moment[(k * modes_ + l) * 2 + which];
            if (!place_of[moment]) {
                used_.push_back(moment);
                place_of[moment] = 2 * static_cast<int>(used_.size());
            }
            return place_of[moment];
        };
        for (int i = 0; i < height_; ++i)
            for (int l = 0; l < modes_; ++l)
                for (int which = 0; which < 2; ++which)
                    for (int k = 4 * i; k < 4 * i + 4; ++k) places_.push_back(place(k, l, which));
        row_ = 2 * used_.size() + 2;
    }

    void load(const double* slope, std::size_t elements, double scale) {
        table_.resize(elements * row_, 0.0F);
        for (std::size_t e = 0; e < elements; ++e, slope += moments_) {
            float* out = table_.data() + e * row_ + 2;
            for (int moment : used_) {
                *out++ = static_cast<float>(scale * slope[moment & ~1]);
                *out++ = static_cast<float>((moment % 2 ? -scale : scale) * slope[moment | 1]);
            }
        }
    }

    // block += sign × the element's block
    void add(int element, int sign, Octet* block) const {
        const float* table = table_.data() + element * row_;
        const int* places = places_.data();
        const Octet factor = eight(static_cast<float>(sign));
        for (int i = 0, h = height_; i < h; ++i) {
            Octet* out = block + i;
            for (int l = modes_; l > 0; --l, places += 8, out += 2 * h) {
                const Octet direct = pick(table, places), conjugate = pick(table, places + 4);
                out[0] = mul_add(factor, direct + conjugate, out[0]);
                out[h] = mul_add(factor, times_j(direct - conjugate), out[h]);
            }
        }
    }

    // y += sign × the element's block × x
    void apply(int element, int sign, const Octet* x, Octet* y) const {
        const float* table = table_.data() + element * row_;
        const int* places = places_.data();
        for (int i = 0; i < height_; ++i) {
            Octet re = eight(0), im = eight(0);
            for (int l = 0; l < modes_; ++l, places += 8) {
                const Octet direct = pick(table, places), conjugate = pick(table, places + 4);
                re = mul_add(direct + conjugate, eight(singles(x)[2 * l]), re);
                im = mul_add(direct - conjugate, eight(singles(x)[2 * l + 1]), im);
            }
            y[i] = mul_add(eight(static_cast<float>(sign)), re + times_j(im), y[i]);
        }
    }
};

}  // namespace twpa::PYTWPA_ISA
