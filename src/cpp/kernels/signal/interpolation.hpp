// A short stretch of ladder scatters smoothly in frequency, except near a pole or a band edge.
// It is swept at a few Chebyshev nodes and interpolated to a whole panel of frequencies. The last
// Chebyshev coefficients estimate the error of every stretch, before it is used.
//
// See "Interpolation" in docs/theory.md.
#pragma once

#include "kernels/linalg/chebyshev.hpp"
#include "kernels/signal/signal_sweep.hpp"

namespace twpa::PYTWPA_ISA {

// Fills a segment from its values at the nodes, [entry, batch of nodes].
inline void interpolate(const std::vector<Complex>& values, const std::vector<Vec>& weights,
                        Segment& segment) {
    const int size = segment.all.cols, batches = static_cast<int>(weights.size()) / lanes;
    segment.for_each_row([&](int row, int j) {
        const Complex* const from = values.data() + (std::ptrdiff_t{row} * size + j) * batches;
        interpolate_row(weights, from, size - j, segment.all[row] + j);
    });
}

class Interpolant {
    const SignalJob& job_;
    SignalSweep sweep_;
    Segment result_;
    std::vector<Complex> values_;  // [entry, batch of nodes]
    std::vector<double> scale_;    // per mode: √|y|, which makes entries photon amplitudes
    std::vector<Vec> cosines_;
    std::vector<std::complex<double>> log_determinants_;  // at each node, off the axis
    std::ptrdiff_t first_ = 0;
    double centre_ = 0, radius_ = 0;
    int nodes_ = 0;

    double angle(int node) const { return chebyshev_angle(node, nodes_); }
    double position(std::ptrdiff_t f) const {
        return job_.omega[f * job_.modes] - job_.omega[first_ * job_.modes];
    }
    const Complex* values_at(int row, int column) const {
        return values_.data() +
               (static_cast<std::ptrdiff_t>(row) * 2 * job_.modes + column) * (nodes_ / lanes);
    }

   public:
    static constexpr int node_step = 8;  // a multiple of every build's lanes

    Interpolant(const SignalJob& job, const FixedImpedances& fixed)
        : job_(job), sweep_(job, fixed), scale_(job.modes) {
        result_.resize(job.modes);
    }

    // Returns false if a sideband comes near 0 Hz within these frequencies: nothing is smooth
    // there.
    bool cover(Range frequencies, int nodes) {
        first_ = frequencies.begin;
        nodes_ = nodes;
        double low = 0, high = 0;
        for (int f = frequencies.begin; f < frequencies.end; ++f) {
            low = std::min(low, position(f));
            high = std::max(high, position(f));
        }
        centre_ = (low + high) / 2;
        radius_ = (high - low) / 2;
        const double conductance = job_.plan->ports[job_.plan->port_order[0]].conductance;
        for (int m = 0; m < job_.modes; ++m) {
            const double omega = std::abs(job_.omega[first_ * job_.modes + m] + centre_);
            // Closer than this, a singularity at 0 Hz needs more nodes than a panel can have.
            constexpr double clearance = 1.05;
            if (omega < clearance * radius_) return false;
            scale_[m] = std::sqrt(omega * conductance);
        }
        return radius_ > 0;
    }

    // Sweeps a stretch at the nodes. Returns false if the run was cancelled.
    bool sample(Range levels, Worker& worker) {
        const int batches = nodes_ / lanes, size = 2 * job_.modes;
        std::array<std::ptrdiff_t, lanes> frequency;
        frequency.fill(first_);
        values_.resize(static_cast<std::size_t>(job_.noisy_drives ? Segment::blocks : 1) * size *
                       size * batches);
        double defect = 0;
        log_determinants_.clear();
        for (int b = 0; b < batches; ++b) {
            const Vec shift =
                gather([&](int l) { return centre_ + radius_ * std::cos(angle(b * lanes + l)); });
            const Segment* segment = sweep_.isolate(levels, frequency, shift, nullptr, worker);
            if (!segment) return false;
            result_.used = segment->used;
            for (int l = 0; job_.growth_rate && l < lanes; ++l)
                log_determinants_.push_back(sweep_.determinant.logarithm(l));
            segment->for_each_row([&](std::ptrdiff_t row, int from) {
                for (int j = from; j < size; ++j)
                    values_[(row * size + j) * batches + b] =
                        segment->all[static_cast<int>(row)][j];
            });
            for (int l = 0; l < lanes; ++l) defect = std::max(defect, lane(segment->defect, l));
        }
        result_.defect = splat(defect);
        return true;
    }

    // The largest Chebyshev coefficient of this order, over all entries; infinite if any is NaN.
    double coefficient(int order) {
        const int batches = nodes_ / lanes, modes = job_.modes;
        cosines_.resize(batches);
        for (int b = 0; b < batches; ++b)
            cosines_[b] =
                gather([&](int l) { return 2 * std::cos(order * angle(b * lanes + l)) / nodes_; });
        double largest = 0;
        result_.for_each_row([&](int row, int from) {
            const int block = row / (2 * modes);
            const double own = block ? 1 / scale_[row % modes] : scale_[row % modes];
            for (int j = from; j < 2 * modes; ++j) {
                Complex sum = splat(0, 0);
                for (int b = 0; b < batches; ++b) sum = sum + cosines_[b] * values_at(row, j)[b];
                const double size =
                    (std::abs(total(sum.re)) + std::abs(total(sum.im))) * own / scale_[j % modes];
                largest = size <= largest ? largest : std::isnan(size) ? HUGE_VAL : size;
            }
        });
        return largest;
    }

    // Two orders are looked at, since a function that is even or odd lacks every other one.
    double error() { return std::max(coefficient(nodes_ - 1), coefficient(nodes_ - 2) / 2); }

    // The barycentric weight of each node, for the batch that starts at this frequency.
    std::vector<Vec> weights(std::ptrdiff_t first, std::ptrdiff_t end) const {
        const Vec x = gather([&](int l) { return position(std::min(first + l, end - 1)); });
        return barycentric_weights(x, centre_, radius_, nodes_);
    }

    const Segment& at(const std::vector<Vec>& weights) {
        interpolate(values_, weights, result_);
        return result_;
    }

    // What `sample` found, for those who keep it.
    const std::vector<Complex>& values() const { return values_; }
    const std::vector<std::complex<double>>& log_determinants() const { return log_determinants_; }
    Vec defect() const { return result_.defect; }
};

}  // namespace twpa::PYTWPA_ISA
