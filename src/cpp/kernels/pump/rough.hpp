// Factorises the pump's Jacobian node by node, in single precision.
//
// Let R be the sum of a node's row, and A_j its entries for the neighbours j. Its own block is then
// R − Σ A_j, whose negated inverse is H. Eliminating the node adds B_i·H·A_j to the entry between
// the neighbours i and j, where B_i is the entry in row i, and B_i·H·R to the row sum of i.
// Along a line R is far smaller than A, and this form never finds it as a difference of large
// numbers.
//
// dc counts as a mode whose imaginary part is idle, and whose equation is doubled.
// See "Rough factors" in docs/theory.md.
#pragma once

#include <cstring>
#include <memory>

#include "kernels/pump/mixing.hpp"

namespace twpa::PYTWPA_ISA {

class RoughFactors final : public RoughJacobian {
    using Step = Elimination::Step;
    using Link = Elimination::Link;

    const PumpPlan& plan_;
    const Elimination& order_;
    const RoughModes modes_;
    const SingleMatrices dense_;
    const std::size_t height_, octets_;
    Mixing mixing_;
    // Each entry's linear part after the linear steps. In place of their row sums is their H.
    std::vector<Octet> diagonals_;
    int linear_sign_ = 1;
    Octet* const blocks_;        // by slot; a row sum is replaced by H
    std::vector<char> is_open_;  // not bits, since two threads write it
    std::vector<Octet> vector_;

    const Octet* diagonal(int entry) const { return diagonals_.data() + entry * height_; }
    Octet* stored(int entry) const { return blocks_ + order_.slot[entry] * octets_; }
    Octet* at(int node) { return vector_.data() + node * height_; }

    template <class Body>
    void for_each_element(int entry, Body body) const {
        const Range span = order_.nonlinear_by_entry.spans[entry];
        for (int k = span.begin; k < span.end; ++k)
            body(order_.nonlinear[order_.nonlinear_by_entry.items[k]]);
    }

    Octet* build(int entry, Octet* block) const {
        std::fill_n(block, octets_, eight(0));
        dense_.add_diagonal(diagonal(entry), block);
        if (modes_.dc) block[height_] = eight(0);
        for_each_element(entry,
                         [&](const auto& part) { mixing_.add(part.source, part.sign, block); });
        return block;
    }

    // An entry's block, which is built in `spare` if it is not one of those stored.
    Octet* block_of(int entry, Octet* spare = nullptr) {
        if (order_.slot[entry] < 0) return build(entry, spare);
        if (is_open_[entry]) return stored(entry);
        is_open_[entry] = true;
        return build(entry, stored(entry));
    }

    bool is_reciprocal(const Link& link) const {
        return order_.slot[link.row] < 0 &&
               !std::memcmp(diagonal(link.row), diagonal(link.column), height_ * sizeof(Octet));
    }

    int eliminate(const Step& step, std::vector<Octet>& scratch) {
        const int count = step.links.size();
        const Link* links = order_.links.data() + step.links.begin;
        scratch.resize(std::max(scratch.size(), (2 * count + 4) * octets_));
        auto spare = [&](int k) { return scratch.data() + k * octets_; };
        Octet *sum = spare(0), *reduced_sum = spare(1), *pivot = block_of(step.node);
        auto row = [&](int j) {
            return order_.slot[links[j].row] < 0 ? spare(4 + j) : stored(links[j].row);
        };
        auto reduced = [&](int j) { return spare(4 + count + j); };

        Octet* total = spare(3);  // of the entries in the pivot's row
        std::fill_n(total, octets_, eight(0));
        for (int j = 0; j < count; ++j) {
            const Octet* entry = block_of(links[j].row, spare(4 + j));
            for (std::size_t k = 0; k < octets_; ++k) total[k] = total[k] + entry[k];
        }
        Octet excess = eight(0);
        for (std::size_t k = 0; k < octets_; ++k) {
            sum[k] = pivot[k];
            pivot[k] = total[k] - sum[k];
            reduced_sum[k] = eight(0);
            excess = mul_add(sum[k] - total[k], sum[k] + total[k], excess);
        }
        if (modes_.dc) singles(pivot + height_)[1] = -1;
        const int sign = dense_.invert(pivot, spare(2));

        // H·R = H·ΣA − 1. The smaller factor rounds less, and R is huge at a standing wave's node.
        const bool is_large = std::accumulate(singles(&excess), singles(&excess) + octet, 0.0F) > 0;
        for (int k = 0; is_large && k < dense_.size; ++k)
            singles(reduced_sum + k * height_)[k] = -1;
        dense_.multiply_add(pivot, is_large ? total : sum, reduced_sum);
        for (int j = 0; count > 1 && j < count; ++j) {
            std::fill_n(reduced(j), octets_, eight(0));
            dense_.multiply_add(pivot, row(j), reduced(j));
        }
        const int* target = order_.targets.data() + step.targets;
        for (int i = 0; i < count; ++i) {
            const Octet* column =
                is_reciprocal(links[i]) ? row(i) : block_of(links[i].column, spare(3));
            for (int j = 0; j < count; ++j)
                dense_.multiply_add(column, i == j ? reduced_sum : reduced(j), block_of(*target++));
        }
        return sign;
    }

    // y += the entry × x
    void apply(int entry, bool is_linear, const Octet* x, Octet* y) const {
        if (!is_linear && order_.slot[entry] >= 0) return dense_.apply(stored(entry), x, y);
        const Octet* own = diagonal(entry);
        for (std::size_t k = 0; k < height_; ++k) y[k] = y[k] + complex_product(own[k], x[k]);
        for_each_element(entry,
                         [&](const auto& part) { mixing_.apply(part.source, part.sign, x, y); });
    }

    // Asks memory for a step's H a little before it is needed.
    void fetch(int s) const {
        constexpr std::size_t cache_line = 64;
        if (s < order_.linear_steps || s >= static_cast<int>(order_.steps.size())) return;
        const auto start = reinterpret_cast<std::uintptr_t>(stored(order_.steps[s].node));
        for (std::size_t k = 0; k < octets_ * sizeof(Octet); k += cache_line) prefetch(start + k);
    }

    Range middle() const { return {order_.sides[1].end, static_cast<int>(order_.steps.size())}; }

    // Calls body(side, worker) for the steps from each end of the line.
    void for_each_side(int threads, const Poll& poll,
                       const std::function<void(Range, Worker&)>& body) const {
        run_parallel(order_.sides.size(), threads, poll, [&](Worker& worker) {
            const FlushSubnormals flush;
            for (std::size_t side; worker.take(side);) body(order_.sides[side], worker);
        });
    }

    void substitute_forward(Range steps) {
        std::vector<Octet> room(height_);
        Octet* const partial = room.data();
        for (int s = steps.begin; s < steps.end; ++s) {
            const Step& step = order_.steps[s];
            const bool is_linear = s < order_.linear_steps;
            fetch(s + 2);
            for (std::size_t k = 0; k < height_; ++k) partial[k] = eight(0);
            apply(step.node, is_linear, at(step.node), partial);
            for (int k = step.links.begin; k < step.links.end; ++k)
                apply(order_.links[k].column, is_linear, partial, at(order_.links[k].node));
        }
    }

    void substitute_back(Range steps) {
        std::vector<Octet> room(height_);
        Octet* const partial = room.data();
        for (int s = steps.end - 1; s >= steps.begin; --s) {
            const Step& step = order_.steps[s];
            const bool is_linear = s < order_.linear_steps;
            Octet* x = at(step.node);
            fetch(s - 2);
            for (std::size_t k = 0; k < height_; ++k) partial[k] = eight(0) - x[k], x[k] = eight(0);
            for (int k = step.links.begin; k < step.links.end; ++k)
                apply(order_.links[k].row, is_linear, at(order_.links[k].node), partial);
            apply(step.node, is_linear, partial, x);
        }
    }

    void substitute(int threads) {
        const Poll unwatched = [](std::size_t) {};
        substitute_forward({0, order_.linear_steps});
        for_each_side(threads, unwatched, [&](Range side, Worker&) { substitute_forward(side); });
        substitute_forward(middle());
        substitute_back(middle());
        for_each_side(threads, unwatched, [&](Range side, Worker&) { substitute_back(side); });
        substitute_back({0, order_.linear_steps});
    }

    void narrow(const double* values, double factor, double dc_factor, Octet* to) const {
        const int dc = modes_.dc, size = modes_.size();
        float* out = singles(to);
        if (dc) out[0] = static_cast<float>(dc_factor * factor * values[0]);
        for (int i = dc; i < size; ++i) out[i + dc] = static_cast<float>(factor * values[i]);
    }

    void widen(const Octet* from, double factor, double dc_factor, double* values) const {
        const int dc = modes_.dc, size = modes_.size();
        const float* in = singles(from);
        if (dc) values[0] = dc_factor * factor * in[0];
        for (int i = dc; i < size; ++i) values[i] = factor * in[i + dc];
    }

    // The largest of the nodes' values. Dividing by it keeps them within the range of a float.
    double largest(const double* values) const {
        const std::ptrdiff_t count = static_cast<std::ptrdiff_t>(plan_.nodes) * modes_.size();
        Vec top = splat(1e-200);
        std::ptrdiff_t i = 0;
        for (; i + lanes <= count; i += lanes) top = max(top, abs(load(values + i)));
        for (; i < count; ++i) top = max(top, splat(std::abs(values[i])));
        return *std::max_element(scalars(&top), scalars(&top) + lanes);
    }

   public:
    RoughFactors(const PumpPlan& plan, const Elimination& order, const RoughModes& modes,
                 float* room)
        : plan_(plan),
          order_(order),
          modes_(modes),
          dense_(2 * modes.count),
          height_(dense_.height),
          octets_(dense_.octets),
          mixing_(modes),
          blocks_(reinterpret_cast<Octet*>(room)) {}

    // The linear steps are taken here, in double precision, for four modes at a time.
    void set_linear(const std::complex<double>* linear) override {
        using Number = std::complex<double>;
        // The library's product also looks for infinities, which makes it several times slower.
        auto times = [](Number a, Number b) {
            return Number(a.real() * b.real() - a.imag() * b.imag(),
                          a.real() * b.imag() + a.imag() * b.real());
        };
        diagonals_.assign(order_.entries * height_, eight(0));
        linear_sign_ = 1;
        std::vector<std::array<Number, 4>> values;
        for (int first = 0; first < modes_.count; first += 4) {
            const int count = std::min(4, modes_.count - first);
            const bool has_dc = modes_.dc && first == 0;
            values.assign(order_.entries, {});
            for (const auto& part : order_.linear) {
                const Number* from =
                    linear + static_cast<std::ptrdiff_t>(part.source) * modes_.count;
                for (int m = 0; m < count; ++m)
                    values[part.entry][m] += modes_.scale * part.sign * from[first + m];
            }
            if (has_dc)
                for (auto& value : values) value[0] = 2 * value[0].real();
            for (int s = 0; s < order_.linear_steps; ++s) {
                const Step& step = order_.steps[s];
                const Link* links = order_.links.data() + step.links.begin;
                const int degree = step.links.size();
                for (int m = 0; m < count; ++m) {
                    const Number sum = values[step.node][m];
                    Number pivot = -sum;
                    for (int j = 0; j < degree; ++j) pivot += values[links[j].row][m];
                    if (has_dc && m == 0 && pivot.real() > 0) linear_sign_ = -linear_sign_;
                    const Number inverse = std::conj(pivot) / times(pivot, std::conj(pivot)).real();
                    values[step.node][m] = inverse;
                    const int* target = order_.targets.data() + step.targets;
                    for (int i = 0; i < degree; ++i) {
                        const Number left = times(values[links[i].column][m], inverse);
                        for (int j = 0; j < degree; ++j)
                            values[*target++][m] +=
                                times(left, i == j ? sum : values[links[j].row][m]);
                    }
                }
            }
            for (int entry = 0; entry < order_.entries; ++entry) {
                const auto* from = reinterpret_cast<const double*>(values[entry].data());
                float* to = singles(diagonals_.data() + entry * height_ + first / 4);
                for (int k = 0; k < octet; ++k) to[k] = static_cast<float>(from[k]);
            }
        }
    }

    void set_slope(const double* slope) override {
        mixing_.load(slope, plan_.nonlinear.size(), modes_.scale);
    }

    int factorise(int threads, const Poll& poll) override {
        is_open_.assign(order_.entries, false);
        std::atomic<int> negatives{linear_sign_ < 0};
        auto eliminate_all = [&](Range steps, Worker* worker) {
            std::vector<Octet> scratch;
            for (int s = steps.begin; s < steps.end; ++s) {
                if (s % 64 == 0 && worker && worker->should_stop()) return;
                if (eliminate(order_.steps[s], scratch) < 0) ++negatives;
            }
        };
        for_each_side(threads, poll,
                      [&](Range side, Worker& worker) { eliminate_all(side, &worker); });
        const FlushSubnormals flush;
        eliminate_all(middle(), nullptr);
        return negatives % 2 ? -1 : 1;
    }

    void solve(const double* right_side, double* solution, int threads) override {
        const FlushSubnormals flush;
        const std::ptrdiff_t size = modes_.size();
        const double top = largest(right_side);
        vector_.assign(plan_.nodes * height_, eight(0));
        for (int node = 0; node < plan_.nodes; ++node)
            narrow(right_side + node * size, 1 / top, 2, at(node));
        substitute(threads);
        for (int node = 0; node < plan_.nodes; ++node)
            widen(at(node), top * modes_.scale, 1, solution + node * size);
    }

    void mix(const double* phase, double* current) override {
        const FlushSubnormals flush;
        const std::ptrdiff_t size = modes_.size();
        const double top = largest(phase);
        const std::vector<double> zero(size, 0.0);
        std::vector<double> swing(size);
        std::vector<Octet> x(height_, eight(0)), y(height_);
        int element = 0;
        for (const Stamp& stamp : plan_.nonlinear) {
            const double* high = stamp[0] == ground ? zero.data() : phase + stamp[0] * size;
            const double* low = stamp[1] == ground ? zero.data() : phase + stamp[1] * size;
            for (int i = 0; i < size; ++i) swing[i] = high[i] - low[i];
            narrow(swing.data(), 1 / top, 1, x.data());
            std::fill(y.begin(), y.end(), eight(0));
            mixing_.apply(element, 1, x.data(), y.data());
            widen(y.data(), top / modes_.scale, 0.5, current + size * element++);
        }
    }
};

inline std::unique_ptr<RoughJacobian> make_rough(const PumpPlan& plan, const Elimination& order,
                                                 const RoughModes& modes, float* room) {
    return std::make_unique<RoughFactors>(plan, order, modes, room);
}

}  // namespace twpa::PYTWPA_ISA
