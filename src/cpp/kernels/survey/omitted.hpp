// What keeping one more sideband would change, to lowest order in its coupling.
//
// An output's wave drives that sideband in every mixer, with a current s. The sideband travels
// along the chain by itself, and another wave picks it up with the weight t. The change is −Σ t·φ,
// where φ is the flux that the sideband has across each mixer. It is summed in one pass, by
// carrying the Thévenin equivalent of all that has been passed.
//
// See "The survey" in docs/theory.md.
#pragma once

#include <type_traits>

#include "kernels/survey/chain.hpp"

namespace twpa::PYTWPA_ISA {

// c − conj(a)·b
PYTWPA_INLINE Complex sub_conj_product(Complex a, Complex b, Complex c) {
    return {mul_sub(a.im, b.im, mul_sub(a.re, b.re, c.re)),
            mul_add(a.im, b.re, mul_sub(a.re, b.im, c.im))};
}

class OmittedSidebands {
    const int first_, count_;
    // The priced columns that drive the sidebands and those that pick them up, and each pair's
    // places in those lists.
    std::vector<int> givers_, takers_;
    std::vector<std::array<int, 2>> pairs_;
    Buffer stores_[4];
    Block impedance_{}, given_{}, taken_{}, effects_{};  // one row for each sideband
    std::vector<Complex> dividers_, spare_;
    std::vector<Complex> per_farad_;  // −ω² + jω|ω|

    static int place_in(std::vector<int>& list, int column) {
        const auto place = std::find(list.begin(), list.end(), column) - list.begin();
        if (place == static_cast<std::ptrdiff_t>(list.size())) list.push_back(column);
        return static_cast<int>(place);
    }

    // N is 1 for a single pair, which is the usual job of a sweep, and otherwise 0.
    template <int N>
    void shunt_sized(const Complex* admittance) {
        const Block given = given_, taken = taken_, effects = effects_;
        const auto* const pairs = pairs_.data();
        for (int k = 0, count = count_; k < count; ++k) {
            const Complex y = admittance[first_ + k], z = impedance_[k][0];
            const Complex divider = reciprocal(mul_add(y, z, splat(1, 0)));
            impedance_[k][0] = z * divider;
            repeat<N>(given.cols, [&](int g) { given[k][g] = given[k][g] * divider; });
            repeat<N>(effects.cols, [&](int p) {
                const int g = N ? 0 : pairs[p][0], t = N ? 0 : pairs[p][1];
                effects[k][p] = mul_add(given[k][g] * y, taken[k][t], effects[k][p]);
            });
            repeat<N>(taken.cols, [&](int t) { taken[k][t] = taken[k][t] * divider; });
        }
    }

    template <int N>
    void mixer_sized(Vec mean_slope, const Series& series, Block driven) {
        const Block given = given_, taken = taken_, effects = effects_;
        const auto* const pairs = pairs_.data();
        const int *const givers = givers_.data(), *const takers = takers_.data();
        for (int k = 0, count = count_; k < count; ++k) {
            const Complex shift = series.shift[first_ + k];
            // A trace of loss keeps this finite on a plasma resonance.
            const Complex own =
                reciprocal({shift.re + mean_slope, mul_add(splat(1e-8), mean_slope, shift.im)});
            const Complex outer = series.is_scaled ? own * series.scale[first_ + k] : own;
            const Complex* const drive = driven[k];
            impedance_[k][0] =
                impedance_[k][0] + (series.is_scaled ? outer * series.scale[first_ + k] : own);
            repeat<N>(given.cols,
                      [&](int g) { given[k][g] = mul_add(outer, drive[givers[g]], given[k][g]); });
            repeat<N>(taken.cols, [&](int t) {
                taken[k][t] = mul_add(outer, conj(drive[takers[t]]), taken[k][t]);
            });
            repeat<N>(effects.cols, [&](int p) {
                const Complex s = drive[givers[pairs[p][0]]], t = conj(drive[takers[pairs[p][1]]]);
                effects[k][p] = mul_sub(own * s, t, effects[k][p]);
            });
        }
    }

    // `Y` is Vec for a lossless capacitor, and otherwise Complex.
    template <class Y>
    PYTWPA_INLINE Y admittance(const PlainCell& cell, int k) const {
        const Vec real = splat(cell.capacitance) * per_farad_[k].re;
        if constexpr (std::is_same_v<Y, Vec>) {
            return real;
        } else {
            return {real, splat(cell.capacitance_loss) * per_farad_[k].im};
        }
    }

   public:
    explicit OmittedSidebands(const SurveyJob& job) : first_(job.kept), count_(job.omitted) {
        for (const auto& [output, other] : job.pairs)
            pairs_.push_back({place_in(givers_, output - job.unpriced),
                              place_in(takers_, other - job.unpriced)});
        dividers_.resize(count_);
        spare_.resize(2 * givers_.size());
        impedance_ = stores_[0].shaped(count_, 1);
        given_ = stores_[1].shaped(count_, static_cast<int>(givers_.size()));
        taken_ = stores_[2].shaped(count_, static_cast<int>(takers_.size()));
        effects_ = stores_[3].shaped(count_, static_cast<int>(pairs_.size()));
    }

    // These take values for all sidebands, the kept ones first.
    void start(const std::vector<Vec>& omega, const Complex* load) {
        per_farad_.clear();
        for (int m = first_; m < first_ + count_; ++m)
            per_farad_.push_back({-(omega[m] * omega[m]), omega[m] * abs(omega[m])});
        for (const Block& sums : {given_, taken_, effects_}) clear(sums);
        for (int k = 0; k < count_; ++k) impedance_[k][0] = reciprocal(load[first_ + k]);
    }

    void pass_shunt(const Complex* admittance) {
        effects_.cols == 1 ? shunt_sized<1>(admittance) : shunt_sized<0>(admittance);
    }

    void pass_rest(const Complex* rest) {
        for (int k = 0; k < count_; ++k) impedance_[k][0] = impedance_[k][0] + rest[first_ + k];
    }

    // `driven` holds the mixing matrix times each priced column: s, or the conjugate of t.
    void pass_mixer(Vec mean_slope, const Series& series, Block driven) {
        effects_.cols == 1 ? mixer_sized<1>(mean_slope, series, driven)
                           : mixer_sized<0>(mean_slope, series, driven);
    }

    // A plain cell is passed in two halves. The first has a long wait for its division, which the
    // caller fills by finding `driven`.
    template <class Y>
    PYTWPA_INLINE void enter_plain(const PlainCell& cell) {
        Complex *const impedance = impedance_.data, *const dividers = dividers_.data();
        for (int k = 0, count = count_; k < count; ++k) {
            const Complex z = {impedance[k].re + splat(cell.impedance), impedance[k].im};
            const Complex loaded = admittance<Y>(cell, k) * z;
            dividers[k] = reciprocal({loaded.re + splat(1), loaded.im});
            impedance[k] = z * dividers[k];
        }
    }

    template <class Y>
    PYTWPA_INLINE void leave_plain(const PlainCell& cell, Block driven) {
        const Block given = given_, taken = taken_, effects = effects_;
        const auto* const pairs = pairs_.data();
        const int *const givers = givers_.data(), *const takers = takers_.data();
        const Complex* const dividers = dividers_.data();
        const Vec own = splat(cell.impedance);
        if (effects.cols == 1) {
            for (int k = 0, giver = givers[0], taker = takers[0]; k < effects.rows; ++k) {
                const Complex s = own * driven[k][giver], t = driven[k][taker];
                const Complex behind = {mul_add(own, t.re, taken.data[k].re),
                                        mul_sub(own, t.im, taken.data[k].im)};
                const Complex flux = given.data[k] = (given.data[k] + s) * dividers[k];
                effects.data[k] = mul_add(admittance<Y>(cell, k) * flux, behind,
                                          sub_conj_product(t, s, effects.data[k]));
                taken.data[k] = behind * dividers[k];
            }
            return;
        }
        Complex *const sources = spare_.data(), *const drawn = sources + given.cols;
        for (int k = 0; k < effects.rows; ++k) {
            const Complex *const drive = driven[k], divider = dividers[k];
            const Y y = admittance<Y>(cell, k);
            for (int g = 0; g < given.cols; ++g) {
                const Complex s = sources[g] = own * drive[givers[g]];
                drawn[g] = y * (given[k][g] = (given[k][g] + s) * divider);
            }
            for (int t = 0; t < taken.cols; ++t)
                taken[k][t] = {mul_add(own, drive[takers[t]].re, taken[k][t].re),
                               mul_sub(own, drive[takers[t]].im, taken[k][t].im)};
            for (int p = 0; p < effects.cols; ++p) {
                const auto [g, t] = pairs[p];
                effects[k][p] =
                    mul_add(drawn[g], taken[k][t],
                            sub_conj_product(drive[takers[t]], sources[g], effects[k][p]));
            }
            for (int t = 0; t < taken.cols; ++t) taken[k][t] = taken[k][t] * divider;
        }
    }

    // Valid once the near end's load has been passed as a shunt.
    Complex effect(int sideband, int pair) const { return -effects_[sideband][pair]; }
};

}  // namespace twpa::PYTWPA_ISA
