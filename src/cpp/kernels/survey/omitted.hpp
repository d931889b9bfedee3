// What keeping one more sideband would change, to lowest order in its coupling.
//
// The output's wave drives that sideband in every mixer, with a current s. The sideband travels
// along the chain by itself, and the input's wave picks it up with the weight t. The change is
// −Σ t·φ, where φ is the flux that the sideband has across each mixer. It is summed in one pass,
// by carrying the Thévenin equivalent of all that has been passed.
//
// See "The survey" in docs/theory.md.
#pragma once

#include "kernels/survey/cells.hpp"

namespace twpa::PYTWPA_ISA {

class OmittedSidebands {
    const int first_, count_, outputs_, inputs_;
    Buffer stores_[3];
    // One row for each sideband. The sources are the outputs', and then the inputs'.
    const Block impedance_, sources_, effects_;

    template <int Outputs, int Inputs>
    PYTWPA_INLINE void shunt_sized(const Complex* admittance) {
        for (int k = 0; k < count_; ++k) {
            const Complex y = admittance[first_ + k], z = impedance_[k][0];
            const Complex divider = reciprocal(mul_add(y, z, splat(1, 0)));
            Complex* const source = sources_[k];
            impedance_[k][0] = z * divider;
            for (int o = 0; o < Outputs; ++o) {
                source[o] = source[o] * divider;
                const Complex current = source[o] * y;
                for (int i = 0; i < Inputs; ++i) {
                    Complex& effect = effects_[k][o * Inputs + i];
                    effect = mul_add(current, source[Outputs + i], effect);
                }
            }
            for (int i = 0; i < Inputs; ++i) source[Outputs + i] = source[Outputs + i] * divider;
        }
    }

    template <int Outputs, int Inputs>
    PYTWPA_INLINE void mixer_sized(Vec mean_slope, const Series& series, Block driven) {
        for (int k = 0; k < count_; ++k) {
            const Complex shift = series.shift[first_ + k];
            // A trace of loss keeps this finite on a plasma resonance.
            const Complex own =
                reciprocal({shift.re + mean_slope, mul_add(splat(1e-8), mean_slope, shift.im)});
            const Complex outer = series.is_scaled ? own * series.scale[first_ + k] : own;
            Complex* const source = sources_[k];
            impedance_[k][0] =
                impedance_[k][0] + (series.is_scaled ? outer * series.scale[first_ + k] : own);
            for (int o = 0; o < Outputs; ++o) {
                const Complex flux = own * driven[k][o];
                source[o] = source[o] + (series.is_scaled ? outer * driven[k][o] : flux);
                for (int i = 0; i < Inputs; ++i) {
                    Complex& effect = effects_[k][o * Inputs + i];
                    effect = mul_sub(flux, conj(driven[k][Outputs + i]), effect);
                }
            }
            for (int i = Outputs; i < Outputs + Inputs; ++i)
                source[i] = mul_add(outer, conj(driven[k][i]), source[i]);
        }
    }

    template <class Function>
    PYTWPA_INLINE void with_sizes(Function run) const {
        constexpr std::integral_constant<int, 1> one;
        constexpr std::integral_constant<int, 2> two;
        if (outputs_ == 1) return inputs_ == 1 ? run(one, one) : run(one, two);
        return inputs_ == 1 ? run(two, one) : run(two, two);
    }

   public:
    explicit OmittedSidebands(const SurveyJob& job)
        : first_(job.kept),
          count_(job.omitted),
          outputs_(static_cast<int>(job.outputs.size()) - job.unpriced),
          inputs_(static_cast<int>(job.inputs.size())),
          impedance_(stores_[0].shaped(count_, 1)),
          sources_(stores_[1].shaped(count_, outputs_ + inputs_)),
          effects_(stores_[2].shaped(count_, outputs_ * inputs_)) {}

    // These take values for all sidebands, the kept ones first.
    void start(const Complex* load) {
        clear(sources_);
        clear(effects_);
        for (int k = 0; k < count_; ++k) impedance_[k][0] = reciprocal(load[first_ + k]);
    }

    void pass_shunt(const Complex* admittance) {
        with_sizes([&](auto o, auto i) {
            shunt_sized<decltype(o)::value, decltype(i)::value>(admittance);
        });
    }

    void pass_rest(const Complex* rest) {
        for (int k = 0; k < count_; ++k) impedance_[k][0] = impedance_[k][0] + rest[first_ + k];
    }

    // `driven` holds s for each output, and then the conjugate of t for each input.
    void pass_mixer(Vec mean_slope, const Series& series, Block driven) {
        with_sizes([&](auto o, auto i) {
            mixer_sized<decltype(o)::value, decltype(i)::value>(mean_slope, series, driven);
        });
    }

    // Valid once the near end's load has been passed as a shunt.
    Complex effect(int sideband, int pair) const { return -effects_[sideband][pair]; }
};

}  // namespace twpa::PYTWPA_ISA
