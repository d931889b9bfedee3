// A few rows of S along a chain, in single precision, and what the sidebands that are left out
// would change. The same kernels find all of S in double precision. A chain is a plain ladder with
// a port at each end: the near end 0 and the far end 1.
#pragma once

#include <algorithm>
#include <array>

#include "kernels.hpp"

namespace twpa {

// A mixer with nothing in parallel has the same impedance at every frequency.
inline bool is_fixed(const Branch& branch) { return !branch.linear() && !branch.has_layer(false); }

inline double fixed_share(const SignalPlan& plan) {
    const auto fixed = std::count_if(plan.branches.begin(), plan.branches.end(), is_fixed);
    return static_cast<double>(fixed) / std::max(plan.mixers, 1);
}

// Whether the impedances are worth a table.
inline bool is_mostly_fixed(const SignalPlan& plan) { return fixed_share(plan) > 0.5; }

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
    const std::complex<double>* loads;  // [frequency, end, kept + omitted]: current per flux
    const void* slopes;                 // [mixer, harmonic], complex and in the kernel's precision
    const void* changes;                // the same, or null: a change of slopes to try
    const int* harmonic_of;             // [kept + omitted, kept]
    double most_leap_error;             // in S; a frequency with more is stepped instead
    // The columns: first those of the outputs, and then those of the inputs.
    std::vector<Drive> drives;
    int outputs, unpriced;  // the first outputs are in no pair
    // An output's column, and an input's. With its own column instead, the imaginary part of an
    // effect is the power that the omitted sideband carries off.
    std::vector<std::array<int, 2>> pairs;

    std::complex<double>* flux;  // [frequency, output, end, kept]
    // Σ Im(K)·conj(flux)·flux over the losses, [frequency, output, output, kept]. It is zero for
    // two outputs at different ends, unless `all_flux` is wanted.
    std::complex<double>* dissipation;
    // The change of the flux at the input, [frequency, pair, omitted + 1]: from keeping each
    // omitted sideband, and then from `changes`.
    std::complex<double>* effects;
    double* drift;       // [frequency]: the relative rounding error of the waves inside the line
    double* leap_error;  // [frequency]: of any entry of S; zero where every cell was stepped
    double* rebases;     // [frequency]: for each cell, in that frequency's batch

    // [frequency, end, kept, end, kept]: `flux` for every output. It is null in single precision.
    std::complex<double>* all_flux = nullptr;

    double omega_at(std::ptrdiff_t frequency, int sideband) const {
        return omega[frequency * (kept + omitted) + sideband];
    }

    int columns() const { return static_cast<int>(drives.size()); }

    // The same job for some of its frequencies.
    SurveyJob slice(Range chosen) const {
        SurveyJob part = *this;
        const std::ptrdiff_t first = chosen.begin, modes = kept + omitted;
        part.frequencies = chosen.size();
        part.omega += first * modes;
        part.loads += first * 2 * modes;
        part.flux += first * outputs * 2 * kept;
        part.dissipation += first * outputs * outputs * kept;
        part.effects += first * static_cast<int>(pairs.size()) * (omitted + 1);
        part.drift += first;
        part.leap_error += first;
        part.rebases += first;
        if (all_flux) part.all_flux += first * 4 * kept * kept;
        return part;
    }

    // The sidebands of the near end's outputs or inputs, for which the way out carries a further
    // column or row.
    std::vector<int> near_sidebands(bool of_inputs) const {
        std::vector<int> found;
        for (int m = 0; all_flux && m < kept; ++m) found.push_back(m);
        for (int j = 0; !all_flux && j < columns(); ++j)
            if (drives[j].end == 0 && (j >= outputs) == of_inputs)
                found.push_back(drives[j].sideband);
        return found;
    }
};

}  // namespace twpa
