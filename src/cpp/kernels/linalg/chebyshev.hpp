// Interpolation from Chebyshev nodes, by the barycentric formula (J.-P. Berrut and L. N. Trefethen,
// SIAM Review 46, 501, 2004).
//
// See "Interpolation" in docs/theory.md.
#pragma once

#include "kernels/linalg/blocks.hpp"

namespace twpa::PYTWPA_ISA {

// out[j] = Σ weights[node]·values[j][node], where the values have their nodes in the lanes.
template <int Count>
PYTWPA_INLINE void combine(const Vec* weights, const Complex* values, int batches, Complex* out) {
    Vec re[Count], im[Count];
    PYTWPA_UNROLL for (int j = 0; j < Count; ++j) re[j] = im[j] = splat(0.0);
    for (int b = 0; b < batches; ++b, weights += lanes) {
        PYTWPA_UNROLL for (int l = 0; l < lanes; ++l) {
            PYTWPA_UNROLL for (int j = 0; j < Count; ++j) {
                re[j] = mul_add(weights[l], splat(scalars(&values[j * batches + b].re)[l]), re[j]);
                im[j] = mul_add(weights[l], splat(scalars(&values[j * batches + b].im)[l]), im[j]);
            }
        }
    }
    PYTWPA_UNROLL for (int j = 0; j < Count; ++j) out[j] = {re[j], im[j]};
}

inline double chebyshev_angle(int node, int nodes) { return pi * (node + 0.5) / nodes; }

// The weight of each node at x, for nodes that span centre ± radius.
inline std::vector<Vec> barycentric_weights(Vec x, double centre, double radius, int nodes) {
    std::vector<Vec> found(nodes);
    Vec sum = splat(0.0);
    for (int node = 0; node < nodes; ++node) {
        const double angle = chebyshev_angle(node, nodes);
        // The tiny term keeps the weight finite at a frequency that is itself a node.
        const Vec distance = x - splat(centre + radius * std::cos(angle)) +
                             splat(PYTWPA_BY_PRECISION(1e-100, 1e-20));
        found[node] = splat(node % 2 ? -std::sin(angle) : std::sin(angle)) / distance;
        sum = sum + found[node];
    }
    for (Vec& weight : found) weight = weight / sum;
    return found;
}

// Interpolates a row of entries from their values at the nodes, [entry, batch of nodes].
inline void interpolate_row(const std::vector<Vec>& weights, const Complex* from, int count,
                            Complex* to) {
    const int batches = static_cast<int>(weights.size()) / lanes;
    int j = 0;
    for (; j + 4 <= count; j += 4) combine<4>(weights.data(), from + j * batches, batches, to + j);
    for (; j + 2 <= count; j += 2) combine<2>(weights.data(), from + j * batches, batches, to + j);
    if (j < count) combine<1>(weights.data(), from + j * batches, batches, to + j);
}

}  // namespace twpa::PYTWPA_ISA
