// Derivatives of Σ probeᵀ·A⁻¹·source by the adjoint method, one frequency per lane. One block
// elimination, bordered by the sources r and the probes z, gives both A·x = r and Aᵀ·ψ = z:
//
//     [ D  U −r ]      X = −D⁻¹·[U −r]       x  = X·[x_next; 1]
//     [ L  N  · ]                                                      d(zᵀA⁻¹r) = −ψᵀ·dA·x
//     [ zᵀ ·  · ]      W = −[L; zᵀ]·D⁻¹      ψᵀ = [ψᵀ_next, −1]·W
#pragma once

#include "kernels.hpp"
#include "kernels/blocks.hpp"

namespace twpa::PYTWPA_ISA {

class AdjointSweep {
    const AdjointJob& job_;
    const PumpPlan& plan_;
    const Levels& levels_;
    const int modes_, pairs_;
    std::vector<Complex> factors_, values_, by_harmonic_;
    std::vector<Vec> omega_, by_omega_;
    std::array<std::ptrdiff_t, lanes> frequency_{};
    Buffer fronts_[2], inverse_, fluxes_[2], adjoints_[2], drop_, probe_;
    Inverter inverter_;
    Block x_{}, psi_{};
    Vec weight_ = splat(0.0);  // 1 in the lanes that count
    int level_ = 0;

    int width(int level) const { return levels_.width(level) * modes_; }
    int slot(int node) const {
        return (levels_.level[node] == level_ ? 0 : width(level_)) +
               levels_.position[node] * modes_;
    }

    Complex gathered(const std::complex<double>* table, std::ptrdiff_t stride,
                     std::ptrdiff_t entry) const {
        return {gather([&](int l) { return table[frequency_[l] * stride + entry].real(); }),
                gather([&](int l) { return table[frequency_[l] * stride + entry].imag(); })};
    }

    std::ptrdiff_t table_stride() const {
        return (static_cast<std::ptrdiff_t>(plan_.linear.size()) - job_.lumped) * modes_;
    }

    template <class Function>
    void for_each_block(const Stamp& stamp, Block front, Function visit) const {
        for (int i = 0; i < 2; ++i)
            for (int j = 2; j < 4; ++j)
                if (stamp[i] != ground && stamp[j] != ground)
                    visit(front.part(slot(stamp[i]), slot(stamp[j]), modes_, modes_),
                          splat(j - i == 2 ? 1.0 : -1.0));
    }

    template <class Function>
    void for_each_in_level(const Grouping& grouping, Function visit) const {
        for (int k = grouping.spans[level_].begin; k < grouping.spans[level_].end; ++k)
            visit(grouping.items[k]);
    }

    void assemble(Block front, int nodes) {
        for_each_in_level(plan_.linear_by_level, [&](std::ptrdiff_t index) {
            for (int m = 0; m < modes_; ++m) {
                if (index >= job_.lumped) {
                    values_[m] =
                        gathered(job_.tables, table_stride(), (index - job_.lumped) * modes_ + m);
                    continue;
                }
                const double* c = job_.coefficients + 4 * index;
                const Vec w = omega_[m];
                values_[m] = {mul_sub(w * w, splat(c[2]), splat(c[0])),
                              w * mul_add(abs(w), splat(c[3]), splat(c[1]))};
            }
            for_each_block(plan_.linear[index], front, [&](Block block, Vec sign) {
                for (int m = 0; m < block.rows; ++m) block[m][m] = block[m][m] + sign * values_[m];
            });
        });
        for_each_in_level(plan_.nonlinear_by_level, [&](std::ptrdiff_t element) {
            const auto* slope = job_.slopes + element * job_.harmonics;
            for_each_block(plan_.nonlinear[element], front, [&](Block block, Vec sign) {
                const int* harmonic = job_.harmonic_of;
                for (int m = 0; m < block.rows; ++m)
                    for (int n = 0; n < block.cols; ++n)
                        block[m][n] = block[m][n] + sign * spread(slope[*harmonic++]);
            });
        });
        const std::ptrdiff_t per_pair = static_cast<std::ptrdiff_t>(job_.ports) * modes_;
        for (int end = 0; end < 2 * job_.ports; ++end) {
            const int node = job_.port_nodes[end];
            if (node == ground || levels_.level[node] != level_) continue;
            const Vec sign = splat(end % 2 ? -1.0 : 1.0);
            for (int pair = 0; pair < pairs_; ++pair) {
                for (int m = 0; m < modes_; ++m) {
                    const std::ptrdiff_t entry = pair * per_pair + end / 2 * modes_ + m;
                    Complex &r = front[slot(node) + m][nodes + pair],
                            &z = front[nodes + pair][slot(node) + m];
                    r = r - sign * gathered(job_.sources, pairs_ * per_pair, entry);
                    z = z + sign * spread(job_.probes[entry]);
                }
            }
        }
    }

    std::pair<Block, Block> stored(Complex* start) const {
        const int own = width(level_), rest = width(level_ + 1) + pairs_;
        return {{start, own, rest, rest}, {start + own * rest, rest, own, own}};
    }

    // Returns the end of the stored factors, or null if the run was cancelled.
    Complex* eliminate(Worker& worker) {
        Complex* at = factors_.data();
        Block carried{};
        for (level_ = 0; level_ < levels_.count(); ++level_) {
            if (level_ % 32 == 0 && worker.should_stop()) return nullptr;
            const int own = width(level_), nodes = own + width(level_ + 1);
            const Block front = clear(fronts_[level_ % 2].shaped(nodes + pairs_, nodes + pairs_));
            if (level_ > 0) {
                copy(carried.part(0, 0, own, own), front);
                copy(carried.part(0, own, own, pairs_), front.from_column(nodes));
                copy(carried.part(own, 0, pairs_, own), front.from_row(nodes));
            }
            assemble(front, nodes);
            const auto [x, w] = stored(at);
            const Block inverse = inverse_.shaped(own, own), below = front.from_row(own);
            inverter_.invert(front.part(0, 0, own, own), inverse);
            multiply<Into::set_negative>(inverse, front.top(own).from_column(own), x);
            multiply<Into::set_negative>(below.left(own), inverse, w);
            carried = below.from_column(own);
            multiply<Into::add>(below.left(own), x, carried);
            at += 2 * x.rows * x.cols;
        }
        return at;
    }

    // Leaves x_ and psi_ over this level and the next.
    Complex* substitute(Complex* end) {
        const int own = width(level_), next = width(level_ + 1);
        Complex* const start = end - 2 * own * (next + pairs_);
        const auto [x, w] = stored(start);
        const Block flux = fluxes_[level_ % 2].shaped(own + next, pairs_),
                    adjoint = adjoints_[level_ % 2].shaped(pairs_, own + next);
        copy(x.from_column(next), flux);
        for (int pair = 0; pair < pairs_; ++pair)
            for (int j = 0; j < own; ++j) adjoint[pair][j] = -w[next + pair][j];
        if (next > 0) {
            multiply<Into::add>(x.left(next), copy(x_.top(next), flux.from_row(own)),
                                flux.top(own));
            multiply<Into::add>(copy(psi_.left(next), adjoint.from_column(own)), w.top(next),
                                adjoint.left(own));
        }
        x_ = flux;
        psi_ = adjoint;
        return start;
    }

    // Returns Δx as [mode, pair] and −weight·Δψ as [pair, mode], across a stamp.
    std::pair<Block, Block> across(const Stamp& stamp) {
        const Block drop = clear(drop_.shaped(modes_, pairs_)),
                    probe = clear(probe_.shaped(pairs_, modes_));
        for (int side = 0; side < 2; ++side) {
            const Vec sign = splat(side ? -1.0 : 1.0);
            const int row = stamp[side] == ground ? -1 : slot(stamp[side]);
            const int column = stamp[2 + side] == ground ? -1 : slot(stamp[2 + side]);
            for (int pair = 0; pair < pairs_; ++pair) {
                for (int m = 0; row >= 0 && m < modes_; ++m)
                    probe[pair][m] = probe[pair][m] - (sign * weight_) * psi_[pair][row + m];
                for (int m = 0; column >= 0 && m < modes_; ++m)
                    drop[m][pair] = drop[m][pair] + sign * x_[column + m][pair];
            }
        }
        return {drop, probe};
    }

    void add_linear(std::ptrdiff_t index, std::ptrdiff_t group) {
        const auto [drop, probe] = across(plan_.linear[index]);
        Vec sums[4] = {splat(0.0), splat(0.0), splat(0.0), splat(0.0)};
        for (int m = 0; m < modes_; ++m) {
            Complex p = splat(0, 0);
            for (int pair = 0; pair < pairs_; ++pair) p = mul_add(probe[pair][m], drop[m][pair], p);
            if (index >= job_.lumped) {
                for (int l = lanes - 1; l >= 0; --l)
                    job_.by_table[frequency_[l] * table_stride() + (index - job_.lumped) * modes_ +
                                  m] = lane(p, l);
                continue;
            }
            const double* c = job_.coefficients + 4 * index;
            const Vec w = omega_[m];
            sums[0] = sums[0] + p.re;
            sums[1] = mul_sub(w, p.im, sums[1]);
            sums[2] = mul_sub(w * w, p.re, sums[2]);
            sums[3] = mul_sub(w * abs(w), p.im, sums[3]);
            by_omega_[m] =
                mul_sub(splat(2 * c[2]) * w, p.re,
                        mul_sub(mul_add(splat(2 * c[3]), abs(w), splat(c[1])), p.im, by_omega_[m]));
        }
        for (int k = 0; index < job_.lumped && k < 4; ++k)
            job_.by_coefficient[(group * job_.lumped + index) * 4 + k] += total(sums[k]);
    }

    void add_nonlinear(std::ptrdiff_t element, std::ptrdiff_t group) {
        const auto [drop, probe] = across(plan_.nonlinear[element]);
        std::fill(by_harmonic_.begin(), by_harmonic_.end(), splat(0, 0));
        for (int pair = 0; pair < pairs_; ++pair) {
            const int* harmonic = job_.harmonic_of;
            for (int m = 0; m < modes_; ++m) {
                for (int n = 0; n < modes_; ++n) {
                    Complex& sum = by_harmonic_[*harmonic++];
                    sum = mul_add(probe[pair][m], drop[n][pair], sum);
                }
            }
        }
        auto* out = job_.by_slope +
                    (group * static_cast<std::ptrdiff_t>(plan_.nonlinear.size()) + element) *
                        job_.harmonics;
        for (const Complex& sum : by_harmonic_)
            *out++ += std::complex<double>(total(sum.re), total(sum.im));
    }

    // Lanes with a bad pivot are left to the caller. Their factors are zeroed, to keep NaN out.
    void set_bad_lanes_aside(std::ptrdiff_t first) {
        constexpr double largest_defect = 1e-16;  // squared
        Vec sum = splat(0.0);
        level_ = levels_.count() - 1;
        for (auto last = factors_.end() - 2 * width(level_) * pairs_; last != factors_.end();
             ++last)
            sum = sum + norm(*last);
        for (int l = 0; l < lanes; ++l) {
            const bool is_good =
                std::isfinite(lane(sum, l)) && lane(inverter_.defect, l) < largest_defect;
            scalars(&weight_)[l] = is_good && first + l < job_.frequencies;
            if (first + l < job_.frequencies) job_.skipped[first + l] = !is_good;
            if (is_good) continue;
            for (Complex& entry : factors_) scalars(&entry.re)[l] = scalars(&entry.im)[l] = 0;
        }
    }

   public:
    explicit AdjointSweep(const AdjointJob& job)
        : job_(job),
          plan_(*job.plan),
          levels_(plan_.levels),
          modes_(job.modes),
          pairs_(job.pairs),
          factors_(2 * plan_.workspace(modes_, pairs_)),
          values_(modes_),
          by_harmonic_(job.harmonics),
          omega_(modes_),
          by_omega_(modes_) {}

    void run(std::ptrdiff_t first, std::ptrdiff_t group, Worker& worker) {
        for (int l = 0; l < lanes; ++l)
            frequency_[l] = std::min<std::ptrdiff_t>(first + l, job_.frequencies - 1);
        for (int m = 0; m < modes_; ++m) {
            omega_[m] = gather([&](int l) { return job_.omega[frequency_[l] * modes_ + m]; });
            by_omega_[m] = splat(0.0);
        }
        inverter_.defect = splat(0.0);
        Complex* end = eliminate(worker);
        if (!end) return;
        set_bad_lanes_aside(first);
        for (level_ = levels_.count() - 1; level_ >= 0; --level_) {
            end = substitute(end);
            for_each_in_level(plan_.linear_by_level, [&](int index) { add_linear(index, group); });
            for_each_in_level(plan_.nonlinear_by_level,
                              [&](int element) { add_nonlinear(element, group); });
        }
        for (int m = 0; m < modes_; ++m) job_.by_omega[group * modes_ + m] += total(by_omega_[m]);
    }
};

// Each group of batches has its own sums, so they do not depend on the number of threads.
inline void differentiate(const AdjointJob& job, int threads, const Poll& poll) {
    run_parallel(static_cast<std::size_t>(job.groups), threads, poll, [&](Worker& worker) {
        const FlushSubnormals flush;
        AdjointSweep sweep(job);
        for (std::size_t task; worker.take(task);) {
            const auto group = static_cast<std::ptrdiff_t>(task);
            for (std::ptrdiff_t batch = group; batch < vectors_for(job.frequencies);
                 batch += job.groups)
                sweep.run(batch * lanes, group, worker);
        }
    });
}

}  // namespace twpa::PYTWPA_ISA
