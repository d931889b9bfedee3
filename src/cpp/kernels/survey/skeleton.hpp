// Picks a few frequencies, the nodes, from whose values those of a whole family of functions follow
// at all the others. This is an interpolative decomposition, by Gram–Schmidt with pivoting (H.
// Cheng, Z. Gimbutas, P. G. Martinsson and V. Rokhlin, SIAM J. Sci. Comput. 26, 1389, 2005).
//
// The real and the imaginary parts have weights of their own. Where the first are even about some
// frequency and the second odd, one node then serves both sides.
//
// See "Leaps" in docs/theory.md.
#pragma once

#include "kernels/linalg/blocks.hpp"

namespace twpa::PYTWPA_ISA {

class Skeleton {
    using Half = Vec Complex::*;
    static constexpr Half halves[] = {&Complex::re, &Complex::im};
    int batches_ = 0, functions_ = 0;
    std::vector<Complex> residual_;                  // [batch, function]
    std::vector<Complex> square_;                    // [batch]: the residual's squared norms
    std::vector<std::vector<Complex>> projections_;  // [node, batch]

    static Real at(const Vec& values, int frequency) { return scalars(&values)[frequency % lanes]; }
    Complex* row(int batch) { return residual_.data() + std::ptrdiff_t{batch} * functions_; }

    // Removes from every frequency its part along this one.
    void project(int node, Half half, std::vector<Complex>& projection) {
        // A node where the functions all but vanish, as odd ones do, would need huge weights.
        constexpr double least_share = 1e-3;
        Vec largest = splat(0);
        for (const Complex& square : square_) largest = max(largest, square.*half);
        const double own = at(square_[node / lanes].*half, node);
        if (own == 0 || any_above(splat(least_share) * largest, splat(own))) return;
        std::vector<Real> direction(functions_);
        const auto scale = static_cast<Real>(1 / std::sqrt(own));
        for (int s = 0; s < functions_; ++s)
            direction[s] = scale * at(row(node / lanes)[s].*half, node);
        for (int b = 0; b < batches_; ++b) {
            Complex* const values = row(b);
            Vec even = splat(0), odd = even;
            for (int s = 0; s < functions_; s += 2) {
                even = mul_add(splat(direction[s]), values[s].*half, even);
                odd = mul_add(splat(direction[s + 1]), values[s + 1].*half, odd);
            }
            const Vec along = projection[b].*half = even + odd;
            even = odd = splat(0);
            auto reduce = [&](int s, Vec& sum) PYTWPA_INLINE_LAMBDA {
                const Vec rest = mul_sub(splat(direction[s]), along, values[s].*half);
                values[s].*half = rest;
                sum = mul_add(rest, rest, sum);
            };
            for (int s = 0; s < functions_; s += 2) {
                reduce(s, even);
                reduce(s + 1, odd);
            }
            square_[b].*half = even + odd;
        }
    }

   public:
    std::vector<int> nodes;  // frequencies

    Skeleton() = default;

    // `samples` is [batch of frequencies, function], with an even number of functions.
    Skeleton(std::vector<Complex> samples, int batches)
        : batches_(batches),
          functions_(static_cast<int>(samples.size()) / batches),
          residual_(std::move(samples)),
          square_(batches, splat(0, 0)) {
        for (int b = 0; b < batches_; ++b)
            for (int s = 0; s < functions_; ++s)
                for (Half half : halves)
                    square_[b].*half = mul_add(row(b)[s].*half, row(b)[s].*half, square_[b].*half);
    }

    // The mean square of the functions' errors at a frequency.
    double misfit(int frequency) const {
        const Complex& square = square_[frequency / lanes];
        return (at(square.re, frequency) + at(square.im, frequency)) / functions_;
    }

    // Makes the frequency with the largest misfit a node.
    void add_node() {
        int worst = 0;
        double largest = 0;
        for (int f = 0; f < batches_ * lanes; ++f)
            if (misfit(f) > largest) largest = misfit(worst = f);
        nodes.push_back(worst);
        auto& projection = projections_.emplace_back(batches_, splat(0, 0));
        for (Half half : halves) project(worst, half, projection);
    }

    // The weights of the first `count` nodes, at `frequency_of(lane)`.
    template <class Function>
    std::vector<Complex> weights(int count, Function frequency_of) const {
        std::vector<Complex> found(count, splat(0, 0));
        for (Half half : halves) {
            for (int k = count - 1; k >= 0; --k) {
                auto along = [&](int f) { return at(projections_[k][f / lanes].*half, f); };
                if (along(nodes[k]) == 0) continue;
                Vec rest = gather([&](int l) { return along(frequency_of(l)); });
                for (int i = k + 1; i < count; ++i)
                    rest = mul_sub(found[i].*half, splat(along(nodes[i])), rest);
                found[k].*half = rest / splat(along(nodes[k]));
            }
        }
        return found;
    }
};

// out[j] = Σ weights[node]·values[j][node] for each half, with the values' nodes in the lanes.
template <int Count>
PYTWPA_INLINE void weigh_nodes(const Complex* weights, const Complex* values, int batches,
                               Complex* out) {
    Vec re[Count], im[Count];
    PYTWPA_UNROLL for (int j = 0; j < Count; ++j) re[j] = im[j] = splat(0);
    for (int b = 0; b < batches; ++b, weights += lanes) {
        PYTWPA_UNROLL_TWICE for (int l = 0; l < lanes; ++l) {
            PYTWPA_UNROLL for (int j = 0; j < Count; ++j) {
                const Complex& value = values[j * batches + b];
                re[j] = mul_add(weights[l].re, splat(scalars(&value.re)[l]), re[j]);
                im[j] = mul_add(weights[l].im, splat(scalars(&value.im)[l]), im[j]);
            }
        }
    }
    PYTWPA_UNROLL for (int j = 0; j < Count; ++j) out[j] = {re[j], im[j]};
}

}  // namespace twpa::PYTWPA_ISA
