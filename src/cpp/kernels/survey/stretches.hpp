// The transfer matrix of a stretch of cells varies far more slowly with frequency than a long line
// does. It is found at a few nodes and interpolated, so that the way out can leap over the stretch.
//
// See "Leaps" in docs/theory.md.
#pragma once

#include <deque>
#include <random>

#include "kernels/survey/skeleton.hpp"
#include "kernels/survey/steps.hpp"

namespace twpa::PYTWPA_ISA {

class Stretches {
    static constexpr int node_step = std::max(lanes, 8), most_nodes = PYTWPA_BY_PRECISION(96, 32);
    // In cells. A leap costs about as much as ten steps, so a shorter stretch saves too little.
    static constexpr int shortest = 32, longest = 210;
    // Of a sample's entry. An evanescent wave that makes one larger needs rebases on the way.
    static constexpr double largest_entry = 20;
    // Of a sample: a little over what rounding does to it.
    static constexpr double tolerance = PYTWPA_BY_PRECISION(1e-14, 3e-6);
    static constexpr double most_bytes = 128e6;
    // Stretches that are sampled. With three, the weights fit those and not a disordered line's
    // rest.
    static constexpr int places = 8;
    static constexpr double unsuited = 0.75;  // of the cost of stepping; above this, nothing leaps

    struct Choice {
        int count = 0, nodes = 0;  // of the stretches
        double cost = unsuited;
        std::vector<bool> is_served;  // [frequency]
    };

    const SurveyJob& job_;
    const Chain& chain_;
    const int size_, cells_, batches_;
    const int width_;            // of the way out, in columns for each sideband
    const int columns_;          // that are sampled at each place: enough for the most nodes
    std::vector<double> scale_;  // of each row, to the wave on a matched line
    std::vector<Complex> probes_, samples_;  // [batch, place, row, column]
    std::vector<bool> is_tame_;              // [frequency]
    Choice choice_;
    Skeleton skeleton_;
    std::vector<std::vector<Complex>> values_;  // [stretch][row, column, batch of nodes]

    int functions() const { return places * size_ * columns_; }

    void find_scales() {
        const double conductance = job_.plan->ports[job_.plan->port_order[0]].conductance;
        for (int m = 0; m < job_.kept; ++m) {
            const int image = chain_.is_mirrored() ? job_.kept - 1 - m : m;
            double omega = 0;
            for (int f = 0; f < job_.frequencies; ++f)
                omega = std::max(
                    {omega, std::abs(job_.omega_at(f, m)), std::abs(job_.omega_at(f, image))});
            scale_[m] = std::sqrt(omega * conductance);
            scale_[job_.kept + m] = 1 / scale_[m];
        }
    }

    // A probe is a real mixture of the matrix's columns, which keeps its halves even and odd.
    void start_probes() {
        std::minstd_rand random;  // the same on every platform
        probes_.resize(static_cast<std::size_t>(batches_) * functions());
        samples_.assign(probes_.size(), splat(0, 0));
        for (int s = 0; s < functions(); ++s) {
            const double value = 2.0 * random() / std::minstd_rand::max() - 1;
            for (int b = 0; b < batches_; ++b)
                probes_[std::ptrdiff_t{b} * functions() + s] =
                    splat(value / scale_[s / columns_ % size_], 0);
        }
    }

    // Carries one batch's probes over these cells of each place, and adds them to its samples.
    void carry_probes(Steps& steps, int batch, Range cells) {
        auto frequency_of = [&](int l) {
            return std::min(batch * lanes + l, job_.frequencies - 1);
        };
        steps.tune(frequency_of);
        const std::ptrdiff_t first = std::ptrdiff_t{batch} * functions();
        for (int place = 0; place < places; ++place) {
            const int start = (cells_ - std::min(longest, cells_)) * place / (places - 1);
            const Block probe{&probes_[first + place * size_ * columns_], size_, columns_,
                              columns_};
            steps.pass({start + cells.begin, start + cells.end}, probe.top(job_.kept),
                       probe.from_row(job_.kept), [](int, bool) {});
        }
        // The shorter stretches stay in the samples, so that these hold every slower ripple too.
        for (int s = 0; s < functions(); ++s)
            samples_[first + s] = splat(0.5) * samples_[first + s] +
                                  splat(scale_[s / columns_ % size_]) * probes_[first + s];
    }

    // Leaves out the frequencies at which a wave has grown, and returns how many are left.
    int drop_wild_frequencies() {
        for (int b = 0; b < batches_; ++b) {
            Complex* const sample = &samples_[std::ptrdiff_t{b} * functions()];
            Vec largest = splat(0), sum = largest;
            for (int s = 0; s < functions(); ++s) {
                largest = max(largest, norm(sample[s]));
                sum = sum + norm(sample[s]);
            }
            for (int l = 0; l < lanes; ++l) {
                const bool is_small = lane(largest, l) < largest_entry * largest_entry;
                if (!is_small || !std::isfinite(lane(sum, l))) is_tame_[b * lanes + l] = false;
                for (int s = 0; !is_tame_[b * lanes + l] && s < functions(); ++s)
                    scalars(&sample[s].re)[l] = scalars(&sample[s].im)[l] = 0;
            }
        }
        return static_cast<int>(std::count(is_tame_.begin(), is_tame_.end(), true));
    }

    // Costs are shares of stepping every frequency, found by counting multiplications.
    double cost_of_leaps(int count, int nodes) const {
        const double step = (3 - chain_.tabled_share()) * (job_.kept + 4);
        return (8.0 * nodes / width_ + 24 * job_.kept) * count / (cells_ * step);
    }

    double cost_of(int count, int nodes, int served) const {
        const double leaps = cost_of_leaps(count, nodes) * vectors_for(served);
        const double at_nodes = 2.0 / width_ * nodes / lanes;
        return (at_nodes + vectors_for(job_.frequencies - served) + leaps) / batches_;
    }

    // Looking up a cell takes about as long as two columns do.
    double cost_of_sampling(int cells) const {
        return (columns_ + 2.0) / (width_ * job_.kept + 2) * places * cells / cells_;
    }

    // The best number of nodes for this many stretches, as they are sampled now.
    Choice choose_nodes(int count, Skeleton& skeleton) const {
        Choice best;
        best.cost = HUGE_VAL;
        for (int nodes = node_step; nodes <= most_nodes; nodes += node_step) {
            const double bytes = 2.0 * sizeof(Real) * count * nodes * size_ * size_;
            if (cost_of(count, nodes, job_.frequencies) > best.cost || bytes > most_bytes) break;
            while (static_cast<int>(skeleton.nodes.size()) < nodes) skeleton.add_node();
            std::vector<bool> is_served(job_.frequencies);
            int served = 0;
            for (int f = 0; f < job_.frequencies; ++f)
                served += is_served[f] = is_tame_[f] && skeleton.misfit(f) < tolerance * tolerance;
            if (const double cost = cost_of(count, nodes, served); cost < best.cost)
                best = {count, nodes, cost, is_served};
        }
        return best;
    }

    // Returns whether enough frequencies are left for leaps to pay.
    bool sample(Range cells, int threads, const Poll& poll) {
        run_parallel(batches_, threads, poll, [&](Worker& worker) {
            const FlushSubnormals flush;
            Steps steps(job_, chain_);
            for (std::size_t b; worker.take(b);) carry_probes(steps, static_cast<int>(b), cells);
        });
        return cost_of(cells_ / longest, node_step, drop_wild_frequencies()) < choice_.cost;
    }

    // Tries ever longer stretches, for as long as the saving repays their samples.
    void choose(int threads, const Poll& poll) {
        constexpr double growth = 1.6;
        constexpr int glance = 6;  // cells, which show a sideband that is past its cutoff
        if (!sample({0, glance}, threads, poll)) return;
        for (int done = glance, aim = shortest; aim <= std::min(longest, cells_);) {
            const int count = (cells_ + aim - 1) / aim, length = (cells_ + count - 1) / count;
            if (!sample({done, length}, threads, poll)) return;
            Skeleton skeleton(samples_, batches_);
            const Choice choice = choose_nodes(count, skeleton);
            if (choice.cost < choice_.cost) {
                choice_ = choice;
                skeleton_ = std::move(skeleton);
            }
            done = length;
            aim = static_cast<int>(aim * growth);
            const double saving = cost_of_leaps(count, choice.nodes) * (1 - 1 / growth);
            if (choice.cost - saving + cost_of_sampling(aim - done) > choice_.cost) return;
        }
    }

    // Leaves the stretch without values if a wave grows in it, as at a flaw of the line.
    void find_values(int stretch, std::deque<Steps>& steps, Block matrix) {
        const int batches = static_cast<int>(steps.size());
        std::vector<Complex> values(static_cast<std::size_t>(size_) * size_ * batches);
        Vec largest = splat(0), sum = largest;
        for (int b = 0; b < batches; ++b) {
            set_identity(matrix);
            steps[b].pass(cells_of(stretch), matrix.top(job_.kept), matrix.from_row(job_.kept),
                          [](int, bool) {});
            for (int i = 0; i < size_; ++i) {
                for (int j = 0; j < size_; ++j) {
                    values[(i * size_ + j) * batches + b] = matrix[i][j];
                    const Vec square = norm(splat(scale_[i] / scale_[j]) * matrix[i][j]);
                    largest = max(largest, square);
                    sum = sum + square;
                }
            }
        }
        const bool is_large = any_above(largest, splat(4 * largest_entry * largest_entry));
        if (!is_large && std::isfinite(total(sum))) values_[stretch] = std::move(values);
    }

   public:
    Stretches(const SurveyJob& job, const Chain& chain, int threads, const Poll& poll)
        : job_(job),
          chain_(chain),
          size_(2 * job.kept),
          cells_(job.plan->levels.count() - 1),
          batches_(vectors_for(job.frequencies)),
          width_(job.all_flux ? 2 : 1),
          columns_((PYTWPA_BY_PRECISION(3, 4) * most_nodes - 1) / (places * size_) + 1),
          scale_(size_),
          is_tame_(static_cast<std::size_t>(batches_) * lanes) {
        const double least = cost_of(cells_ / longest, node_step, job.frequencies);
        if (least + cost_of_sampling(2 * shortest) > unsuited * unsuited) return;
        const FlushSubnormals flush;
        std::fill_n(is_tame_.begin(), job.frequencies, true);
        find_scales();
        start_probes();
        choose(threads, poll);
        probes_ = samples_ = {};
        values_.resize(choice_.count);
        run_parallel(values_.size(), threads, poll, [&](Worker& worker) {
            const FlushSubnormals own_flush;
            std::deque<Steps> steps;
            for (int first = 0; first < choice_.nodes; first += lanes)
                steps.emplace_back(job, chain).tune([&](int l) {
                    return std::min(skeleton_.nodes[first + l], job.frequencies - 1);
                });
            Buffer store;
            for (std::size_t stretch; worker.take(stretch);)
                find_values(static_cast<int>(stretch), steps, store.shaped(size_, size_));
        });
    }

    int count() const { return choice_.count; }
    bool serves(int frequency) const { return count() && choice_.is_served[frequency]; }
    bool has_values(int stretch) const { return !values_[stretch].empty(); }

    Range cells_of(int stretch) const {
        auto start = [&](std::int64_t i) { return static_cast<int>(i * cells_ / count()); };
        return {start(stretch), start(stretch + 1)};
    }

    template <class Function>
    std::vector<Complex> weights(Function frequency_of) const {
        return skeleton_.weights(choice_.nodes, frequency_of);
    }

    // A stretch's matrix on [flux; current].
    Block at(int stretch, const std::vector<Complex>& weights, Buffer& store) const {
        const Block matrix = store.shaped(size_, size_);
        const int batches = choice_.nodes / lanes;
        const Complex* const values = values_[stretch].data();
        for (int i = 0; i < size_ * size_; i += 4)
            weigh_nodes<4>(weights.data(), values + i * batches, batches, matrix.data + i);
        return matrix;
    }
};

}  // namespace twpa::PYTWPA_ISA
