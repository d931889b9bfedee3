// Derivatives of Σ z·A⁻¹·r by the adjoint method, one frequency per lane. With A·x = r and ψ·A = z,
//
//     d(z·A⁻¹·r) = −ψ·dA·x,
//
// so each stamp's derivative is a product of the two solutions' differences across it. A is the
// conversion matrix, r a column of sources, z a row that picks the output, x the fluxes and ψ the
// adjoint row.
//
// See "The adjoint" in docs/theory.md.
#pragma once

#include "kernels/adjoint/node_steps.hpp"
#include "kernels/adjoint/run_steps.hpp"

namespace twpa::PYTWPA_ISA {

template <int N>
class AdjointSweep {
    using Step = AdjointPlan::Step;
    const AdjointJob& job_;
    const AdjointPlan& plan_;
    const int pairs_, columns_;
    Tape<N> tape_;
    NodeSteps<N> nodes_;
    RunSteps<N> runs_;
    std::vector<Complex> values_, by_harmonic_, zeros_, drop_;
    std::vector<Vec> omega_, by_omega_;
    std::vector<Vec> two_level_;  // [mode, 3], as in the job; empty if there is none
    std::array<std::ptrdiff_t, lanes> frequency_{};
    Vec weight_ = splat(0.0);  // 1 in the lanes that count

    int size() const { return N ? N : plan_.modes; }

    Complex gathered(const std::complex<double>* table, std::ptrdiff_t stride,
                     std::ptrdiff_t entry) const {
        return {gather([&](int l) { return table[frequency_[l] * stride + entry].real(); }),
                gather([&](int l) { return table[frequency_[l] * stride + entry].imag(); })};
    }

    std::ptrdiff_t table_stride() const {
        return (static_cast<std::ptrdiff_t>(plan_.graph.linear.size()) - plan_.lumped) * size();
    }

    void assemble(const AdjointPlan::Placed& placed) {
        const std::ptrdiff_t index = placed.stamp;
        for (int m = 0; m < size(); ++m) {
            if (index >= plan_.lumped) {
                values_[m] =
                    gathered(job_.tables, table_stride(), (index - plan_.lumped) * size() + m);
                continue;
            }
            const double* c = job_.coefficients + columns_ * index;
            const Vec w = omega_[m];
            values_[m] = {mul_sub(w * w, splat(c[2]), splat(c[0])),
                          w * mul_add(abs(w), splat(c[3]), splat(c[1]))};
        }
        if (job_.two_level && index < plan_.lumped) {
            const Vec loss = splat(job_.coefficients[columns_ * index + 4]);
            for (int m = 0; m < size(); ++m)
                values_[m].im = mul_add(loss, two_level_[3 * m], values_[m].im);
        }
        tape_.add_stamp(placed, values_.data());
    }

    void drive(int node) {
        const std::ptrdiff_t per_pair = static_cast<std::ptrdiff_t>(job_.ports) * size();
        for (int end = 0; end < 2 * job_.ports; ++end) {
            if (plan_.port_nodes[end] != node) continue;
            const Vec sign = splat(end % 2 ? -1.0 : 1.0);
            for (int pair = 0; pair < pairs_; ++pair) {
                for (int m = 0; m < size(); ++m) {
                    const std::ptrdiff_t entry = pair * per_pair + end / 2 * size() + m;
                    Complex &r = tape_.flux(node, pair).data[m],
                            &z = tape_.adjoint(node, pair).data[m];
                    const Complex source = gathered(job_.sources, pairs_ * per_pair, entry);
                    tape_.has_source |= any_above(max(abs(source.re), abs(source.im)), splat(0.0));
                    r = r + sign * source;
                    z = z + sign * spread(job_.probes[entry]);
                }
            }
        }
    }

    // Returns Δx and −weight·Δψ across a stamp, each as [pair, mode].
    PYTWPA_INLINE std::pair<Block, Block> across(const Stamp& stamp) {
        const Block drop{drop_.data(), pairs_, size(), size()},
            probe{drop[pairs_], pairs_, size(), size()};
        const Vec weight = weight_;
        for (int pair = 0; pair < pairs_; ++pair) {
            auto at = [&](int end) -> const Complex* {
                if (stamp[end] == ground) return zeros_.data();
                return (end < 2 ? tape_.adjoint(stamp[end], pair) : tape_.flux(stamp[end], pair))
                    .data;
            };
            const Complex *const a = at(0), *const b = at(1), *const c = at(2), *const d = at(3);
            for (int m = 0; m < size(); ++m) {
                probe[pair][m] = weight * (b[m] - a[m]);
                drop[pair][m] = c[m] - d[m];
            }
        }
        return {drop, probe};
    }

    void add_linear(std::ptrdiff_t index, std::ptrdiff_t group) {
        const auto [drop, probe] = across(plan_.graph.linear[index]);
        Vec sums[6] = {splat(0.0), splat(0.0), splat(0.0), splat(0.0), splat(0.0), splat(0.0)};
        for (int m = 0; m < size(); ++m) {
            Complex p = splat(0, 0);
            for (int pair = 0; pair < pairs_; ++pair) p = mul_add(probe[pair][m], drop[pair][m], p);
            if (index >= plan_.lumped) {
                for (int l = lanes - 1; l >= 0; --l)
                    job_.by_table[frequency_[l] * table_stride() + (index - plan_.lumped) * size() +
                                  m] = lane(p, l);
                continue;
            }
            const double* c = job_.coefficients + columns_ * index;
            const Vec w = omega_[m];
            sums[0] = sums[0] + p.re;
            sums[1] = mul_sub(w, p.im, sums[1]);
            sums[2] = mul_sub(w * w, p.re, sums[2]);
            sums[3] = mul_sub(w * abs(w), p.im, sums[3]);
            by_omega_[m] =
                mul_sub(splat(2 * c[2]) * w, p.re,
                        mul_sub(mul_add(splat(2 * c[3]), abs(w), splat(c[1])), p.im, by_omega_[m]));
            if (!job_.two_level) continue;
            sums[4] = mul_sub(two_level_[3 * m], p.im, sums[4]);
            sums[5] = mul_sub(two_level_[3 * m + 1], p.im, sums[5]);
            by_omega_[m] = mul_sub(splat(c[4]) * two_level_[3 * m + 2], p.im, by_omega_[m]);
        }
        if (index >= plan_.lumped) return;
        double* const out = job_.by_coefficient + (group * plan_.lumped + index) * columns_;
        for (int k = 0; k < 4; ++k) out[k] += total(sums[k]);
        for (int k = 4; job_.two_level && k < 6; ++k) out[k] += total(sums[k]);
    }

    void add_mixer(std::ptrdiff_t mixer, std::ptrdiff_t group) {
        const auto [drop, probe] = across(plan_.graph.nonlinear[mixer]);
        std::fill(by_harmonic_.begin(), by_harmonic_.end(), splat(0, 0));
        for (int pair = 0; pair < pairs_; ++pair) {
            const int* harmonic = job_.harmonic_of;
            for (int m = 0; m < size(); ++m) {
                for (int n = 0; n < size(); ++n) {
                    Complex& sum = by_harmonic_[*harmonic++];
                    sum = mul_add(probe[pair][m], drop[pair][n], sum);
                }
            }
        }
        auto* out = job_.by_slope +
                    (group * static_cast<std::ptrdiff_t>(plan_.graph.nonlinear.size()) + mixer) *
                        job_.harmonics;
        for (const Complex& sum : by_harmonic_)
            *out++ += std::complex<double>(total(sum.re), total(sum.im));
    }

    void add_derivatives(const Step& step, std::ptrdiff_t group) {
        for (int k = step.stamps.begin; k < step.stamps.end; ++k)
            add_linear(plan_.stamps[k].stamp, group);
        for (int k = step.mixers.begin; k < step.mixers.end; ++k) {
            const Stamp& ends = plan_.graph.nonlinear[plan_.mixers[k]];
            const int other = ends[ends[0] == step.node];
            if (other == ground || plan_.rank[other] > plan_.rank[step.node])
                add_mixer(plan_.mixers[k], group);
        }
    }

   public:
    explicit AdjointSweep(const AdjointJob& job)
        : job_(job),
          plan_(*job.plan),
          pairs_(plan_.pairs),
          columns_(job.columns()),
          tape_(job),
          nodes_(tape_, plan_),
          runs_(tape_, plan_),
          values_(size()),
          by_harmonic_(job.harmonics),
          zeros_(size(), splat(0, 0)),
          drop_(2 * size() * pairs_),
          omega_(size()),
          by_omega_(size()),
          two_level_(job.two_level ? 3 * size() : 0) {}

    void run(std::ptrdiff_t first, std::ptrdiff_t group, Worker& worker) {
        for (int l = 0; l < lanes; ++l)
            frequency_[l] = std::min<std::ptrdiff_t>(first + l, job_.frequencies - 1);
        for (int m = 0; m < size(); ++m) {
            omega_[m] = gather([&](int l) { return job_.omega[frequency_[l] * size() + m]; });
            by_omega_[m] = splat(0.0);
        }
        for (int k = 0; job_.two_level && k < 3 * size(); ++k)
            two_level_[k] =
                gather([&](int l) { return job_.two_level[frequency_[l] * 3 * size() + k]; });
        tape_.rewind();
        for (const Step& step : plan_.steps) {
            if (plan_.rank[step.node] % 64 == 0 && worker.should_stop()) return;
            tape_.prepare(step);
            for (int k = step.stamps.begin; k < step.stamps.end; ++k) assemble(plan_.stamps[k]);
            drive(step.node);
            step.place == AdjointPlan::Place::alone ? nodes_.eliminate(step)
                                                    : runs_.eliminate(step);
            if (tape_.is_lost_in_every_lane()) {
                for (std::ptrdiff_t f : frequency_) job_.skipped[f] = true;
                return;
            }
        }
        // Lanes with a bad pivot are left to the caller.
        weight_ = gather([&](int l) {
            const bool is_sound = tape_.keep_if_sound(l), is_used = first + l < job_.frequencies;
            if (is_used) job_.skipped[first + l] = !is_sound;
            return is_sound && is_used ? 1.0 : 0.0;
        });
        for (auto step = plan_.steps.rbegin(); step != plan_.steps.rend(); ++step) {
            tape_.return_to(*step);
            step->place == AdjointPlan::Place::alone ? nodes_.substitute(*step)
                                                     : runs_.substitute(*step);
            add_derivatives(*step, group);
        }
        for (int m = 0; m < size(); ++m) job_.by_omega[group * size() + m] += total(by_omega_[m]);
    }
};

// Each group of batches has its own sums, so they do not depend on the number of threads.
inline void differentiate(const AdjointJob& job, int threads, const Poll& poll) {
    run_parallel(static_cast<std::size_t>(job.groups), threads, poll, [&](Worker& worker) {
        const FlushSubnormals flush;
        with_fixed_size(job.plan->modes, [&](auto n) {
            AdjointSweep<decltype(n)::value> sweep(job);
            for (std::size_t task; worker.take(task);) {
                const auto group = static_cast<std::ptrdiff_t>(task);
                for (std::ptrdiff_t batch = group; batch < vectors_for(job.frequencies);
                     batch += job.groups)
                    sweep.run(batch * lanes, group, worker);
            }
        });
    });
}

}  // namespace twpa::PYTWPA_ISA
