// A few rows of S along a chain, in single precision, and what the sidebands that are left out
// would change. A chain is a plain ladder with a port at each end: the near end 0 and the far
// end 1.
#pragma once

#include <array>

#include "kernels.hpp"

namespace twpa {

struct SurveyJob {
    // A unit current at one end, in one of the kept sidebands.
    struct Drive {
        int end, sideband;
    };

    const SignalPlan* plan;
    int frequencies, kept, omitted, harmonics;  // `kept` and `omitted` count sidebands
    bool is_mirrored;     // reversing the kept sidebands and the omitted ones conjugates every Γ
    const bool* is_far;   // [kept]: neither the signal nor an idler
    const double* omega;  // [frequency, kept + omitted]
    const std::complex<double>* loads;   // [frequency, end, kept + omitted]: current per flux
    const std::complex<float>* slopes;   // [mixer, harmonic]
    const std::complex<float>* changes;  // the same shape, or null: a change of slopes to try
    const int* harmonic_of;              // [kept + omitted, kept]
    // The columns: first those of the outputs, and then those of the inputs.
    std::vector<Drive> drives;
    int outputs, unpriced;  // the first outputs are in no pair
    // An output's column, and an input's. With its own column instead, the imaginary part of an
    // effect is the power that the omitted sideband carries off.
    std::vector<std::array<int, 2>> pairs;

    std::complex<double>* flux;  // [frequency, output, end, kept]
    // Σ Im(K)·conj(flux)·flux over the losses, [frequency, output, output, kept]. It is zero for
    // two outputs at different ends.
    std::complex<double>* dissipation;
    // The change of the flux at the input, [frequency, pair, omitted + 1]: from keeping each
    // omitted sideband, and then from `changes`.
    std::complex<double>* effects;
    double* drift;    // [frequency]: the relative rounding error of the waves inside the line
    double* rebases;  // [frequency]: for each cell, in that frequency's batch

    double omega_at(std::ptrdiff_t frequency, int sideband) const {
        return omega[frequency * (kept + omitted) + sideband];
    }

    int columns() const { return static_cast<int>(drives.size()); }

    // How many of these columns are driven at the near end.
    int near_drives(Range columns) const {
        int found = 0;
        for (int j = columns.begin; j < columns.end; ++j) found += drives[j].end == 0;
        return found;
    }
};

}  // namespace twpa
