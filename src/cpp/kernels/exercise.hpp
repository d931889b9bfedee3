// Runs single kernels in a loop, so that benchmarks can set their rates against the core's peak.
#pragma once

#include <stdexcept>
#include <string>

#include "kernels/linalg/real_blocks.hpp"
#include "kernels/signal/interpolation.hpp"

namespace twpa::PYTWPA_ISA {

inline double exercise_peak(int repeats, volatile double& sink) {
    // Independent chains hide the latency of a multiply-add, and many rounds hide the call.
    constexpr int chains = 6, rounds = 1000;
    const Vec scale = splat(sink), shift = splat(sink / 2);
    Vec first[chains], second[chains];
    for (int i = 0; i < chains; ++i) first[i] = splat(i), second[i] = splat(-i - 1);
    for (long long r = 0; r < static_cast<long long>(repeats) * rounds; ++r) {
        PYTWPA_UNROLL for (int i = 0; i < chains; ++i) {
            first[i] = mul_add(first[i], scale, shift);
            second[i] = mul_add(second[i], scale, shift);
        }
    }
    for (int i = 0; i < chains; ++i) sink = lane(first[i] + second[i], 0);
    return 4.0 * chains * rounds * lanes * repeats;
}

inline double exercise_elimination(int size, int repeats, volatile double& sink) {
    RealBuffer store;
    Eliminator eliminator;
    const int vectors = vectors_for(size);
    for (int r = 0; r < repeats; ++r) {
        const RealBlock a = clear(store.shaped(2 * size, 2 * vectors));
        for (int i = 0; i < size; ++i) scalars(a[i])[i] = 2;
        for (int j = 0; j < vectors; ++j)
            eliminator.eliminate_panel(a.from_column(j), j * lanes,
                                       std::min(lanes, size - j * lanes), size);
        sink = scalars(a[0])[0];
    }
    return 6.0 * size * size * size * repeats;
}

inline double exercise_interpolation(int nodes, int repeats, volatile double& sink) {
    constexpr int entries = 100;  // of a stretch with five modes
    const int batches = vectors_for(nodes);
    const std::vector<Vec> weights(batches * lanes, splat(sink));
    std::vector<Complex> values(entries * batches, splat(0, 0)), out(entries);
    for (int r = 0; r < repeats; ++r) {
        for (int j = 0; j < entries; j += 4)
            combine<4>(weights.data(), &values[j * batches], batches, &out[j]);
        sink = scalars(&out[r % entries].re)[0];
    }
    return 4.0 * entries * batches * lanes * lanes * repeats;
}

inline double exercise_cell(bool inverts, int size, int repeats, volatile double& sink) {
    Buffer stores[3];
    const Block flux = clear(stores[0].shaped(size, 2 * size)),
                current = clear(stores[1].shaped(size, 2 * size)), z = stores[2].shaped(size, size);
    const std::vector<std::complex<double>> fixed(size * size);
    const std::vector<int> harmonic_of(size * size);
    const std::vector<Vec> ones(size, splat(1.0));
    for (int r = 0; r < repeats; ++r) {
        with_fixed_size(size, [&](auto n) {
            constexpr int N = decltype(n)::value;
            if (inverts) {
                invert_hermitian<N>(fixed.data(), harmonic_of.data(), ones.data(), ones.data(), z,
                                    flux.data);
            } else {
                transfer_cell<N>(ones.data(),
                                 View<const std::complex<double>>{fixed.data(), size, size, size},
                                 flux, current);
            }
        });
        sink = scalars(&flux[0][0].re)[0];
    }
    return (inverts ? 4.0 * size : 16.0 * size + 8) * size * size * lanes * repeats;
}

inline double exercise(const std::string& kernel, int size, int repeats) {
    volatile double sink = 0.5;
    if (kernel == "peak") return exercise_peak(repeats, sink);
    if (kernel == "eliminate") return exercise_elimination(size, repeats, sink);
    if (kernel == "interpolate") return exercise_interpolation(size, repeats, sink);
    if (kernel == "transfer" || kernel == "hermitian")
        return exercise_cell(kernel == "hermitian", size, repeats, sink);
    if (kernel != "multiply" && kernel != "invert") throw std::invalid_argument("unknown kernel");
    Buffer stores[3];
    const Block a = set_identity(stores[0].shaped(size, size));
    const Block b = clear(stores[1].shaped(size, 2 * size)),
                c = clear(stores[2].shaped(size, 2 * size));
    const bool inverts = kernel == "invert";
    Inverter inverter;
    for (int r = 0; r < repeats; ++r) {
        if (inverts) {
            inverter.invert(a, c.left(size));
        } else {
            multiply<Into::add>(a, b, c);
        }
        sink = scalars(&c[0][0].re)[0];
    }
    return (inverts ? 8.0 : 16.0) * size * size * size * lanes * repeats;
}

}  // namespace twpa::PYTWPA_ISA
