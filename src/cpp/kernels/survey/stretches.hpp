// The transfer matrix of a short stretch is nearly a polynomial in frequency, away from the poles
// of its parts. It is found at a few Chebyshev nodes, and interpolated to a panel of frequencies.
//
// See "The survey" in docs/theory.md.
#pragma once

#include <deque>

#include "kernels/linalg/chebyshev.hpp"
#include "kernels/survey/steps.hpp"

namespace twpa::PYTWPA_ISA {

class Stretches {
    static constexpr int nodes = std::max(lanes, 8);
    // In units of the impedances of matched lines. An evanescent wave that makes an entry larger
    // needs rebases on the way.
    static constexpr double largest_entry = 5;
    const SurveyJob& job_;
    const int size_;
    std::deque<Steps> steps_;  // one for each batch of nodes
    Buffer store_;
    std::vector<Complex> values_;              // [row, column, batch of nodes]
    std::vector<double> scale_;                // of each row
    std::array<std::vector<Vec>, 2> cosines_;  // for the last two Chebyshev coefficients
    double centre_ = 0, radius_ = 0;           // of the panel, in ω of the first sideband

    double omega_at(std::ptrdiff_t f, int m) const {
        return job_.omega[f * (job_.kept + job_.omitted) + m];
    }

   public:
    static constexpr int node_batches = nodes / lanes;
    // Of the first Chebyshev coefficient that is left out: about what rounding does to a stretch.
    static constexpr double tolerance = 1e-6;

    Stretches(const SurveyJob& job, const MirroredImpedances& mirrored)
        : job_(job), size_(2 * job.kept), scale_(size_) {
        for (int b = 0; b < node_batches; ++b) {
            steps_.emplace_back(job, mirrored);
            for (int k = 0; k < 2; ++k)
                cosines_[k].push_back(gather([&](int l) {
                    return 2 * std::cos((nodes - 1 - k) * chebyshev_angle(b * lanes + l, nodes)) /
                           nodes;
                }));
        }
    }

    // Returns false if these frequencies are all the same.
    bool cover(Range frequencies) {
        double low = HUGE_VAL, high = -HUGE_VAL;
        for (int f = frequencies.begin; f < frequencies.end; ++f) {
            low = std::min(low, omega_at(f, 0));
            high = std::max(high, omega_at(f, 0));
        }
        centre_ = (low + high) / 2;
        radius_ = (high - low) / 2;
        auto middle = [&](int m) {
            return omega_at(frequencies.begin, m) - omega_at(frequencies.begin, 0) + centre_;
        };
        for (int b = 0; b < node_batches; ++b)
            steps_[b].tune([&](int l, int m) {
                return middle(m) + radius_ * std::cos(chebyshev_angle(b * lanes + l, nodes));
            });
        const double conductance = job_.plan->ports[job_.plan->port_order[0]].conductance;
        for (int m = 0; m < job_.kept; ++m) {
            const int image = steps_[0].is_mirrored ? job_.kept - 1 - m : m;
            const double omega = std::max(std::abs(middle(m)), std::abs(middle(image))) + radius_;
            scale_[m] = std::sqrt(omega * conductance);
            scale_[job_.kept + m] = 1 / scale_[m];
        }
        return radius_ > 0;
    }

    // Returns the interpolant's error, which is infinite if a wave grows.
    double sample(Range levels) {
        values_.resize(static_cast<std::size_t>(size_) * size_ * node_batches);
        for (int b = 0; b < node_batches; ++b) {
            const Block matrix = set_identity(store_.shaped(size_, size_));
            steps_[b].pass(levels, matrix.top(job_.kept), matrix.from_row(job_.kept),
                           [](int, bool) {});
            for (int i = 0; i < size_ * size_; ++i) values_[i * node_batches + b] = matrix.data[i];
        }
        double last_size = 0, size_before = 0;
        Vec largest = splat(0), sum = splat(0);
        const Complex* value = values_.data();
        for (int i = 0; i < size_; ++i) {
            for (int j = 0; j < size_; ++j) {
                const Vec scale = splat(scale_[i] / scale_[j]);
                Complex last = splat(0, 0), before = last;
                for (int b = 0; b < node_batches; ++b) {
                    const Complex entry = scale * *value++;
                    largest = max(largest, norm(entry));
                    sum = sum + norm(entry);
                    last = last + cosines_[0][b] * entry;
                    before = before + cosines_[1][b] * entry;
                }
                last_size =
                    std::max(last_size, std::abs(total(last.re)) + std::abs(total(last.im)));
                size_before =
                    std::max(size_before, std::abs(total(before.re)) + std::abs(total(before.im)));
            }
        }
        // The coefficients fall geometrically near a pole, and faster elsewhere. Where they have
        // fallen to the rounding, their ratio says nothing.
        constexpr double fastest_fall = 0.08;
        const double fall = last_size / (size_before + 10 * tolerance);
        const double error = last_size * std::clamp(fall, fastest_fall, 1.0);
        const bool is_tame = !any_above(largest, splat(largest_entry * largest_entry));
        return is_tame && std::isfinite(total(sum)) ? error : HUGE_VAL;
    }

    // The nodes' weights, for the batch that starts at this frequency.
    std::vector<Vec> weights(int first, int end) const {
        const Vec x = gather(
            [&](int l) { return (omega_at(std::min(first + l, end - 1), 0) - centre_) / radius_; });
        return barycentric_weights(x, 0, 1, nodes);
    }

    // The last stretch's matrix on [flux; current]. Valid until the next call.
    Block at(const std::vector<Vec>& weights) {
        const Block matrix = store_.shaped(size_, size_);
        interpolate_row(weights, values_.data(), size_ * size_, matrix.data);
        return matrix;
    }
};

}  // namespace twpa::PYTWPA_ISA
