// Solves A·x = r and ψ·A = z with one elimination, node by node, one frequency per lane. For a node
// with pivot P, and links U_j and L_i to the nodes that come later:
//
//     forwards:    X_j = −P⁻¹·U_j,   y = P⁻¹·r,   A_ij += L_i·X_j,   r_i −= L_i·y,   z_j += z·X_j
//     backwards:   x = y − P⁻¹·Σ U_j·x_j,   ψ = (z − Σ ψ_i·L_i)·P⁻¹
//
// The tape is far larger than the cache, so X is not kept: P⁻¹ replaces P on the tape, and x and ψ
// replace r and z.
#pragma once

#include <memory>

#include "kernels.hpp"
#include "kernels/cell.hpp"

namespace twpa::PYTWPA_ISA {

// N is as in cell.hpp.
template <int N>
class Tape {
    using Step = AdjointPlan::Step;
    using Link = AdjointPlan::Link;
    const AdjointJob& job_;
    const AdjointPlan& plan_;
    const int pairs_;
    std::unique_ptr<Complex[]> store_;
    std::ptrdiff_t cleared_ = 0;
    std::uintptr_t ahead_ = 0;
    Buffer pivot_, links_, product_;
    std::vector<std::pair<Block, Block>> sides_;
    Inverter inverter_;
    Vec growth_, poison_;  // squared; not finite after a zero pivot

    int size() const { return N ? N : plan_.modes; }
    int node_size() const { return size() * (size() + 2 * pairs_); }
    Block square(Buffer& buffer) const { return buffer.shaped(size(), size()); }

    Block dense(int index) const {
        return {store_.get() + plan_.blocks[index].at, size(), size(), size()};
    }

    // A block's diagonal, as a column.
    Block diagonal(int index) const {
        const auto [at, is_dense] = plan_.blocks[index];
        return {store_.get() + at, size(), 1, is_dense ? size() + 1 : 1};
    }

    // −Γ, which is the same in every lane.
    View<const std::complex<double>> coupling(int mixer) const {
        return {job_.couplings + static_cast<std::ptrdiff_t>(mixer) * size() * size(), size(),
                size(), size()};
    }

    bool is_bare(const Link& link) const {
        return link.mixer != AdjointPlan::none &&
               plan_.blocks[link.upper].at == AdjointPlan::none &&
               plan_.blocks[link.lower].at == AdjointPlan::none;
    }

    // Asks for a little more of the tape. Between products, the wait for it costs nothing.
    template <int Entries>
    PYTWPA_INLINE void look_ahead() {
        constexpr std::size_t line = 64, bytes = Entries * sizeof(Complex);
        const std::uintptr_t start = std::exchange(ahead_, ahead_ + bytes);
        for (std::size_t offset = line; offset <= bytes; offset += line) prefetch(start + offset);
    }

    // The address is a number, since it may lie off the tape.
    void look_at(std::ptrdiff_t entry) {
        ahead_ = reinterpret_cast<std::uintptr_t>(store_.get()) + entry * sizeof(Complex);
    }

    // Returns one direction of a link as a dense block, made in `spare` if it is not stored as one.
    PYTWPA_INLINE Block whole(int index, int mixer, Block spare) const {
        const auto [at, is_dense] = plan_.blocks[index];
        Complex* const out = spare.data;
        if (mixer != AdjointPlan::none) {
            const auto* values = coupling(mixer).data;
            for (int k = 0; k < size() * size(); ++k) out[k] = spread(values[k]);
            if (is_dense) add(dense(index), spare);
        } else if (is_dense) {
            return dense(index);
        } else {
            clear(spare);
        }
        for (int m = 0; !is_dense && at != AdjointPlan::none && m < size(); ++m)
            spare[m][m] = spare[m][m] + store_[at + m];
        return spare;
    }

    // Returns (U, L). `slot` keeps those of several links apart.
    std::pair<Block, Block> both_ways(const Link& link, int slot, int slots) {
        const Block spare = links_.shaped(2 * slots * size(), size()).from_row(2 * slot * size());
        const Block upper = whole(link.upper, link.mixer, spare.top(size()));
        return {upper, is_bare(link)
                           ? upper
                           : whole(link.lower, link.mixer, spare.from_row(size()).top(size()))};
    }

    Complex on_diagonal(int index, int m) const {
        return plan_.blocks[index].at == AdjointPlan::none ? splat(0, 0) : diagonal(index)[m][0];
    }

    // c = ±a·b or c ±= a·b, where c has Cols columns.
    template <Into into, int Cols, class A, class B>
    PYTWPA_INLINE void product(View<A> a, View<B> b, Block c) {
        if constexpr (N == 0) {
            multiply<into>(a, b, c);
        } else if constexpr (Cols == 1) {
            detail::multiply_tile<into, N, 1>(a.data, N, b.data, 1, c.data, 1, N);
            look_ahead<4>();
        } else {
            PYTWPA_ROLLED for (int i = 0; i < c.rows; ++i) {
                detail::multiply_tile<into, 1, N>(a[i], N, b.data, N, c[i], N, N);
                look_ahead<N - 1>();
            }
        }
    }

    void invert_pivot(const Step& step) {
        const Block inverse = dense(step.pivot), pivot = square(pivot_);
        const Complex* from = inverse.data;
        if (!step.mixers.size()) copy(inverse, pivot);
        for (int k = step.mixers.begin; k < step.mixers.end; k += 2, from = pivot.data) {
            const bool is_pair = k + 1 < step.mixers.end;
            const auto *first = coupling(plan_.mixers[k]).data,
                       *second = coupling(plan_.mixers[k + is_pair]).data;
            const Vec weight = splat(is_pair ? -1.0 : 0.0);
            for (int i = 0; i < size() * size(); ++i)
                pivot.data[i] = from[i] - spread(first[i]) + weight * spread(second[i]);
        }
        inverter_.template invert<N>(pivot, inverse);
        poison_ = poison_ + inverse[0][0].re;
        const Block r{pivot.data, size(), 1, 1};
        for (int p = 0; has_source && p < pairs_; ++p)
            product<Into::set, 1>(inverse, copy(flux(step.node, p), r), flux(step.node, p));
    }

    // `sides` holds each link's (U, L).
    template <class T>
    void pass_on(const Step& step, const std::pair<View<T>, View<T>>* sides) {
        const int count = step.links.size();
        const Block x = square(product_);
        for (int j = 0; j < count; ++j) {
            const int next = plan_.links[step.links.begin + j].node;
            product<Into::set_negative, N>(dense(step.pivot), sides[j].first, x);
            for (int p = 0; p < pairs_; ++p) {
                product<Into::add, N>(adjoint(step.node, p), x, adjoint(next, p));
                if (has_source)
                    product<Into::subtract, 1>(sides[j].second, flux(step.node, p), flux(next, p));
            }
            for (int i = 0; i < count; ++i)
                product<Into::add, N>(sides[i].second, x,
                                      dense(plan_.fills[step.fills + i * count + j]));
        }
    }

    void eliminate_dense(const Step& step) {
        invert_pivot(step);
        const int count = step.links.size();
        const Link* links = plan_.links.data() + step.links.begin;
        if constexpr (N > 0) {
            if (count == 1 && is_bare(*links)) {
                const std::pair sides{coupling(links->mixer), coupling(links->mixer)};
                return pass_on(step, &sides);
            }
        }
        sides_.clear();
        for (int i = 0; i < count; ++i) sides_.push_back(both_ways(links[i], i, count));
        pass_on(step, sides_.data());
    }

    template <class T>
    void take_back(const Step& step, int next, std::pair<View<T>, View<T>> sides) {
        const Block column{square(product_).data, size(), 1, 1};
        for (int p = 0; p < pairs_; ++p) {
            product<Into::subtract, N>(adjoint(next, p), sides.second, adjoint(step.node, p));
            look_ahead<N>();
            product<Into::set, 1>(sides.first, flux(next, p), column);
            look_ahead<N>();
            product<Into::subtract, 1>(dense(step.pivot), column, flux(step.node, p));
            look_ahead<N>();
        }
    }

    void substitute_dense(const Step& step) {
        for (int k = step.links.begin; k < step.links.end; ++k) {
            const Link& link = plan_.links[k];
            if constexpr (N > 0) {
                if (is_bare(link)) {
                    take_back(step, link.node,
                              std::pair{coupling(link.mixer), coupling(link.mixer)});
                    continue;
                }
            }
            take_back(step, link.node, both_ways(link, 0, 1));
        }
        const Block row = square(product_).top(1);
        for (int p = 0; p < pairs_; ++p)
            product<Into::set, N>(copy(adjoint(step.node, p), row), dense(step.pivot),
                                  adjoint(step.node, p));
    }

    // The same, where no mode mixes with another.
    void eliminate_diagonal(const Step& step, int m) {
        Complex& inverse = diagonal(step.pivot)[m][0];
        inverse = reciprocal(inverse);
        poison_ = poison_ + inverse.re;
        auto y = [&](int p) -> Complex& { return flux(step.node, p).data[m]; };
        for (int p = 0; p < pairs_; ++p) y(p) = inverse * y(p);
        const int count = step.links.size();
        const Link* links = plan_.links.data() + step.links.begin;
        for (int j = 0; j < count; ++j) {
            const Complex x = -(inverse * on_diagonal(links[j].upper, m)),
                          lower = on_diagonal(links[j].lower, m);
            growth_ = max(growth_, norm(x));
            for (int p = 0; p < pairs_; ++p) {
                Complex &r = flux(links[j].node, p).data[m], &z = adjoint(links[j].node, p).data[m];
                r = mul_sub(lower, y(p), r);
                z = mul_add(adjoint(step.node, p).data[m], x, z);
            }
            for (int i = 0; i < count; ++i) {
                Complex& fill = diagonal(plan_.fills[step.fills + i * count + j])[m][0];
                fill = mul_add(on_diagonal(links[i].lower, m), x, fill);
            }
        }
    }

    void substitute_diagonal(const Step& step, int m) {
        const Complex inverse = diagonal(step.pivot)[m][0];
        for (int p = 0; p < pairs_; ++p) {
            Complex &x = flux(step.node, p).data[m], &psi = adjoint(step.node, p).data[m];
            for (int k = step.links.begin; k < step.links.end; ++k) {
                const Link& link = plan_.links[k];
                x = mul_sub(inverse * on_diagonal(link.upper, m), flux(link.node, p).data[m], x);
                psi = mul_sub(adjoint(link.node, p).data[m], on_diagonal(link.lower, m), psi);
            }
            psi = psi * inverse;
        }
    }

   public:
    bool has_source = false;  // until then r is zero, and nothing need be done to it

    explicit Tape(const AdjointJob& job)
        : job_(job),
          plan_(*job.plan),
          pairs_(plan_.pairs),
          store_(new Complex[plan_.tape_size()]) {}

    Block flux(int node, int pair) const {
        return {store_.get() + plan_.vectors[node] + 2 * pair * size(), size(), 1, 1};
    }
    Block adjoint(int node, int pair) const {
        return {flux(node, pair).data + size(), 1, size(), size()};
    }

    void rewind() {
        cleared_ = 0;
        has_source = false;
        inverter_.defect = growth_ = poison_ = splat(0.0);
    }

    // Clears what this step is the first to touch. Its stamps and sources may then be added.
    void prepare(const Step& step) {
        Complex* const end = store_.get() + step.tape_end;
        for (Complex* entry = store_.get() + std::exchange(cleared_, step.tape_end); entry < end;
             ++entry)
            *entry = splat(0, 0);
    }

    void add_stamp(const AdjointPlan::Placed& placed, const Complex* values) {
        for (int k = 0; k < 4; ++k) {
            if (placed.blocks[k] == AdjointPlan::none) continue;
            const Block entries = diagonal(placed.blocks[k]);
            const Vec sign = splat(k % 3 ? -1.0 : 1.0);
            for (int m = 0; m < size(); ++m) entries[m][0] = entries[m][0] + sign * values[m];
        }
    }

    void eliminate(const Step& step) {
        look_at(step.tape_end + node_size());
        if (plan_.blocks[step.pivot].dense) return eliminate_dense(step);
        for (int m = 0; m < size(); ++m) eliminate_diagonal(step, m);
    }

    void substitute(const Step& step) {
        look_at(plan_.blocks[step.pivot].at - 2 * node_size());
        if (plan_.blocks[step.pivot].dense) return substitute_dense(step);
        for (int m = 0; m < size(); ++m) substitute_diagonal(step, m);
    }

    // Zeroes a lane that met a bad pivot, to keep NaN out of the sums, and returns false for it.
    bool keep_if_sound(int l) {
        constexpr double largest_defect = 1e-16, largest_growth = 1e11;  // both squared
        if (std::isfinite(lane(poison_, l)) && lane(inverter_.defect, l) < largest_defect &&
            lane(growth_, l) < largest_growth)
            return true;
        for (std::ptrdiff_t k = 0; k < cleared_; ++k)
            scalars(&store_[k].re)[l] = scalars(&store_[k].im)[l] = 0;
        return false;
    }
};

}  // namespace twpa::PYTWPA_ISA
