// Solves A·x = r and ψ·A = z with one elimination, node by node, one frequency per lane. For a node
// with pivot P, and links U_j and L_i to the nodes that come later:
//
//     forwards:    X_j = −P⁻¹·U_j,   y = P⁻¹·r,   A_ij += L_i·X_j,   r_i −= L_i·y,   z_j += z·X_j
//     backwards:   x = y − P⁻¹·Σ U_j·x_j,   ψ = (z − Σ ψ_i·L_i)·P⁻¹
//
// The tape is far larger than the cache, so X is not kept: P⁻¹ replaces P.
//
// A, x, ψ, r and z are as in adjoint.hpp. See "The adjoint" in docs/theory.md.
#pragma once

#include "kernels/adjoint/tape.hpp"

namespace twpa::PYTWPA_ISA {

template <int N>
class NodeSteps {
    using Step = AdjointPlan::Step;
    using Link = AdjointPlan::Link;
    Tape<N>& tape_;
    const AdjointPlan& plan_;
    const int pairs_;
    Buffer pivot_, links_, product_;
    std::vector<std::pair<Block, Block>> sides_;  // each link's (U, L)

    int size() const { return tape_.size(); }

    // Returns one direction of a link as a dense block, made in `spare` if it is not stored as one.
    PYTWPA_INLINE Block whole(int index, int mixer, Block spare) const {
        const AdjointPlan::Stored& block = plan_.blocks[index];
        Complex* const out = spare.data;
        if (mixer != AdjointPlan::none) {
            const auto* values = tape_.coupling(mixer).data;
            for (int k = 0; k < size() * size(); ++k) out[k] = spread(values[k]);
            if (block.dense) add(tape_.dense(index), spare);
        } else if (block.dense) {
            return tape_.dense(index);
        } else {
            clear(spare);
        }
        for (int m = 0; !block.dense && block.writers && m < size(); ++m)
            spare[m][m] = spare[m][m] + tape_.diagonal(index)[m][0];
        return spare;
    }

    // Returns (U, L). `slot` keeps those of several links apart.
    std::pair<Block, Block> both_ways(const Link& link, int slot, int slots) {
        const Block spare = links_.shaped(2 * slots * size(), size()).from_row(2 * slot * size());
        const Block upper = whole(link.upper, link.mixer, spare.top(size()));
        return {upper, plan_.is_bare(link)
                           ? upper
                           : whole(link.lower, link.mixer, spare.from_row(size()).top(size()))};
    }

    Complex on_diagonal(int index, int m) const {
        return plan_.blocks[index].at == AdjointPlan::none ? splat(0, 0)
                                                           : tape_.diagonal(index)[m][0];
    }

    void invert_pivot(const Step& step) {
        const Block inverse = tape_.dense(step.pivot), pivot = tape_.square(pivot_);
        const Complex* from = inverse.data;
        if (!step.mixers.size()) copy(inverse, pivot);
        for (int k = step.mixers.begin; k < step.mixers.end; k += 2, from = pivot.data) {
            const bool is_pair = k + 1 < step.mixers.end;
            const auto *first = tape_.coupling(plan_.mixers[k]).data,
                       *second = tape_.coupling(plan_.mixers[k + is_pair]).data;
            const Vec weight = splat(is_pair ? -1.0 : 0.0);
            for (int i = 0; i < size() * size(); ++i)
                pivot.data[i] = from[i] - spread(first[i]) + weight * spread(second[i]);
        }
        tape_.invert(pivot, inverse);
        const Block r{pivot.data, size(), 1, 1};
        for (int p = 0; tape_.has_source && p < pairs_; ++p)
            tape_.template product<Into::set, 1>(inverse, copy(tape_.flux(step.node, p), r),
                                                 tape_.flux(step.node, p));
    }

    void pass_on(const Step& step) {
        const int count = step.links.size();
        sides_.clear();
        for (int i = 0; i < count; ++i)
            sides_.push_back(both_ways(plan_.links[step.links.begin + i], i, count));
        const Block x = tape_.square(product_);
        for (int j = 0; j < count; ++j) {
            const int next = plan_.links[step.links.begin + j].node;
            tape_.template product<Into::set_negative, N>(tape_.dense(step.pivot), sides_[j].first,
                                                          x);
            for (int p = 0; p < pairs_; ++p) {
                tape_.template product<Into::add, N>(tape_.adjoint(step.node, p), x,
                                                     tape_.adjoint(next, p));
                if (tape_.has_source)
                    tape_.template product<Into::subtract, 1>(
                        sides_[j].second, tape_.flux(step.node, p), tape_.flux(next, p));
            }
            for (int i = 0; i < count; ++i)
                tape_.template product<Into::add, N>(
                    sides_[i].second, x, tape_.dense(plan_.fills[step.fills + i * count + j]));
        }
    }

    bool is_diagonal(const Link& link) const {
        const AdjointPlan::Stored &upper = plan_.blocks[link.upper],
                                  &lower = plan_.blocks[link.lower];
        return link.mixer == AdjointPlan::none && upper.writers && lower.writers && !upper.dense &&
               !lower.dense;
    }

    // The same, where the links only scale rows and columns.
    void pass_on_diagonal(const Step& step) {
        const int count = step.links.size();
        const Link* links = plan_.links.data() + step.links.begin;
        const Block inverse = tape_.dense(step.pivot), x = tape_.square(product_);
        for (int j = 0; j < count; ++j) {
            const Complex* const upper = tape_.diagonal(links[j].upper).data;
            const Complex* const lower = tape_.diagonal(links[j].lower).data;
            for (int m = 0; m < size(); ++m)
                for (int n = 0; n < size(); ++n) x[m][n] = -(inverse[m][n] * upper[n]);
            for (int p = 0; p < pairs_; ++p) {
                tape_.template product<Into::add, N>(tape_.adjoint(step.node, p), x,
                                                     tape_.adjoint(links[j].node, p));
                Complex* const y = tape_.flux(step.node, p).data;
                Complex* const r = tape_.flux(links[j].node, p).data;
                for (int m = 0; m < size(); ++m) r[m] = mul_sub(lower[m], y[m], r[m]);
            }
            for (int i = 0; i < count; ++i)
                add_scaled_rows(tape_.diagonal(links[i].lower).data, false, x,
                                tape_.dense(plan_.fills[step.fills + i * count + j]));
        }
    }

    void eliminate_dense(const Step& step) {
        invert_pivot(step);
        const int count = step.links.size();
        const Link* links = plan_.links.data() + step.links.begin;
        if (std::all_of(links, links + count, [&](const Link& link) { return is_diagonal(link); }))
            return pass_on_diagonal(step);
        pass_on(step);
    }

    void take_back(const Step& step, const Link& link) {
        const int next = link.node;
        const auto [upper, lower] = both_ways(link, 0, 1);
        const Block column{tape_.square(product_).data, size(), 1, 1};
        for (int p = 0; p < pairs_; ++p) {
            tape_.template product<Into::subtract, N>(tape_.adjoint(next, p), lower,
                                                      tape_.adjoint(step.node, p));
            tape_.template look_ahead<N>();
            tape_.template product<Into::set, 1>(upper, tape_.flux(next, p), column);
            tape_.template look_ahead<N>();
            tape_.template product<Into::subtract, 1>(tape_.dense(step.pivot), column,
                                                      tape_.flux(step.node, p));
            tape_.template look_ahead<N>();
        }
    }

    void take_back_diagonal(const Step& step, const Link& link) {
        const Block column{tape_.square(product_).data, size(), 1, 1};
        const Complex* const upper = tape_.diagonal(link.upper).data;
        const Complex* const lower = tape_.diagonal(link.lower).data;
        for (int p = 0; p < pairs_; ++p) {
            Complex* const z = tape_.adjoint(step.node, p).data;
            for (int m = 0; m < size(); ++m) {
                z[m] = mul_sub(tape_.adjoint(link.node, p).data[m], lower[m], z[m]);
                column.data[m] = upper[m] * tape_.flux(link.node, p).data[m];
            }
            tape_.template product<Into::subtract, 1>(tape_.dense(step.pivot), column,
                                                      tape_.flux(step.node, p));
        }
    }

    void substitute_dense(const Step& step) {
        for (int k = step.links.begin; k < step.links.end; ++k) {
            const Link& link = plan_.links[k];
            if (is_diagonal(link)) {
                take_back_diagonal(step, link);
            } else {
                take_back(step, link);
            }
        }
        const Block row = tape_.square(product_).top(1);
        for (int p = 0; p < pairs_; ++p)
            tape_.template product<Into::set, N>(copy(tape_.adjoint(step.node, p), row),
                                                 tape_.dense(step.pivot),
                                                 tape_.adjoint(step.node, p));
    }

    // The same, where no mode mixes with another.
    void eliminate_diagonal(const Step& step, int m) {
        Complex& inverse = tape_.diagonal(step.pivot)[m][0];
        inverse = reciprocal(inverse);
        tape_.note_growth(splat(0.0) * inverse.re);
        auto y = [&](int p) -> Complex& { return tape_.flux(step.node, p).data[m]; };
        for (int p = 0; p < pairs_; ++p) y(p) = inverse * y(p);
        const int count = step.links.size();
        const Link* links = plan_.links.data() + step.links.begin;
        for (int j = 0; j < count; ++j) {
            const Complex x = -(inverse * on_diagonal(links[j].upper, m)),
                          lower = on_diagonal(links[j].lower, m);
            tape_.note_growth(norm(x));
            for (int p = 0; p < pairs_; ++p) {
                Complex &r = tape_.flux(links[j].node, p).data[m],
                        &z = tape_.adjoint(links[j].node, p).data[m];
                r = mul_sub(lower, y(p), r);
                z = mul_add(tape_.adjoint(step.node, p).data[m], x, z);
            }
            for (int i = 0; i < count; ++i) {
                Complex& fill = tape_.diagonal(plan_.fills[step.fills + i * count + j])[m][0];
                fill = mul_add(on_diagonal(links[i].lower, m), x, fill);
            }
        }
    }

    void substitute_diagonal(const Step& step, int m) {
        const Complex inverse = tape_.diagonal(step.pivot)[m][0];
        for (int p = 0; p < pairs_; ++p) {
            Complex &x = tape_.flux(step.node, p).data[m],
                    &psi = tape_.adjoint(step.node, p).data[m];
            for (int k = step.links.begin; k < step.links.end; ++k) {
                const Link& link = plan_.links[k];
                x = mul_sub(inverse * on_diagonal(link.upper, m), tape_.flux(link.node, p).data[m],
                            x);
                psi = mul_sub(tape_.adjoint(link.node, p).data[m], on_diagonal(link.lower, m), psi);
            }
            psi = psi * inverse;
        }
    }

   public:
    NodeSteps(Tape<N>& tape, const AdjointPlan& plan)
        : tape_(tape), plan_(plan), pairs_(plan.pairs) {}

    void eliminate(const Step& step) {
        if (plan_.blocks[step.pivot].dense) return eliminate_dense(step);
        for (int m = 0; m < size(); ++m) eliminate_diagonal(step, m);
    }

    void substitute(const Step& step) {
        if (plan_.blocks[step.pivot].dense) return substitute_dense(step);
        for (int m = 0; m < size(); ++m) substitute_diagonal(step, m);
    }
};

}  // namespace twpa::PYTWPA_ISA
