// A few rows of S along a chain, in single precision, and what the sidebands that are left out
// would change. A chain is a plain ladder with a port at each end: the near end 0 and the far
// end 1.
#pragma once

#include "kernels.hpp"

namespace twpa {

struct SurveyJob {
    // A unit current at one end, in one of the kept sidebands.
    struct Output {
        int end, sideband;
    };

    const SignalPlan* plan;
    int frequencies, kept, omitted, harmonics;  // `kept` and `omitted` count sidebands
    int signal;                                 // its index among the kept
    bool is_mirrored;     // reversing the kept sidebands conjugates every mixing matrix
    const bool* is_far;   // [kept]: neither the signal nor an idler
    const double* omega;  // [frequency, kept + omitted]
    const std::complex<double>* loads;   // [frequency, end, kept + omitted]: current per flux
    const std::complex<float>* slopes;   // [mixer, harmonic]
    const std::complex<float>* changes;  // the same shape, or null: a change of slopes to try
    const int* harmonic_of;              // [kept + omitted, kept]
    std::vector<Output> outputs;         // effects are found for the last one or two
    int unpriced;                        // the outputs before those
    std::vector<int> inputs;             // one or two ends, at which the signal enters

    std::complex<double>* flux;  // [frequency, output, end, kept]
    // Σ Im(K)·conj(flux)·flux over the losses, [frequency, output, output, kept]. It is zero for
    // two outputs at different ends.
    std::complex<double>* dissipation;
    // The change of the flux at the input, [frequency, priced output, input, omitted + 1]: from
    // keeping each omitted sideband, and then from `changes`.
    std::complex<double>* effects;
    double* drift;  // [frequency]: the relative rounding error of the waves inside the line

    // The outputs at the near end, among this many of the first.
    int near_outputs(std::size_t count) const {
        int found = 0;
        for (std::size_t o = 0; o < count; ++o) found += outputs[o].end == 0;
        return found;
    }
};

}  // namespace twpa
