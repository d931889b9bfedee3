// What the adjoint sweep keeps on its way forwards, for the way back: blocks, and at each node the
// vectors r and z, which become x and ψ.
//
// A, x, ψ, r and z are as in adjoint.hpp. See "The adjoint" in docs/theory.md.
#pragma once

#include <memory>

#include "kernels.hpp"
#include "kernels/signal/cell.hpp"

namespace twpa::PYTWPA_ISA {

// N is as in cell.hpp.
template <int N>
class Tape {
    // Both are squared. A lane that has lost eight digits in an inverse, or over five to a growing
    // mode, is left to the caller; a gradient needs fewer digits than remain.
    static constexpr double largest_defect = 1e-16, largest_growth = 1e11;
    const AdjointJob& job_;
    const AdjointPlan& plan_;
    std::unique_ptr<Complex[]> store_;
    std::ptrdiff_t cleared_ = 0;
    std::ptrdiff_t ahead_ = 0, direction_ = 1;
    Inverter inverter_;
    Vec growth_, poison_;  // squared; not finite after a zero pivot

    // Keeps the place that is being fetched between this entry and a few nodes beyond it.
    void look_past(std::ptrdiff_t entry, int direction) {
        const std::ptrdiff_t reach = entry + 12 * size() * size() * direction;
        ahead_ = std::clamp(ahead_, std::min(entry, reach), std::max(entry, reach));
        direction_ = direction;
    }

   public:
    using Step = AdjointPlan::Step;
    using Fixed = View<const std::complex<double>>;
    bool has_source = false;  // until then r is zero, and nothing need be done to it

    explicit Tape(const AdjointJob& job)
        : job_(job), plan_(*job.plan), store_(new Complex[plan_.tape_size()]) {}

    int size() const { return N ? N : plan_.modes; }
    Block square(Buffer& buffer) const { return buffer.shaped(size(), size()); }

    Block dense(int index) const {
        return {store_.get() + plan_.blocks[index].at, size(), size(), size()};
    }

    // A block's diagonal, as a column.
    Block diagonal(int index) const {
        const AdjointPlan::Stored& block = plan_.blocks[index];
        return {store_.get() + block.at, size(), 1, block.dense ? size() + 1 : 1};
    }

    Block flux(int node, int pair) const {
        return {store_.get() + plan_.vectors[node] + 2 * pair * size(), size(), 1, 1};
    }
    Block adjoint(int node, int pair) const {
        return {flux(node, pair).data + size(), 1, size(), size()};
    }

    // A mixer's −Γ and Γ⁻¹, which are the same in every lane.
    Fixed coupling(std::ptrdiff_t mixer) const {
        return {job_.couplings + mixer * size() * size(), size(), size(), size()};
    }
    Fixed impedance(std::ptrdiff_t mixer) const {
        return {job_.impedances + mixer * size() * size(), size(), size(), size()};
    }

    // Asks for a little more of the tape. Between products, the wait for it costs nothing.
    template <int Entries>
    PYTWPA_INLINE void look_ahead() {
        // A cache line has 64 bytes.
        constexpr std::size_t line = 64, bytes = Entries * sizeof(Complex);
        ahead_ += Entries * direction_;
        // The address is a number, since it may lie off the tape.
        const auto start =
            reinterpret_cast<std::uintptr_t>(store_.get()) + ahead_ * sizeof(Complex);
        for (std::size_t offset = line; offset <= bytes; offset += line) prefetch(start + offset);
    }

    // c = ±a·b or c ±= a·b, where c has Cols columns.
    template <Into into, int Cols, class T>
    PYTWPA_INLINE void product(View<T> a, Block b, Block c) {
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

    void invert(Block a, Block inverse) {
        inverter_.template invert<N>(a, inverse);
        poison_ = poison_ + inverse[0][0].re;
    }

    // Rounding errors have been magnified by the root of this.
    void note_growth(Vec squared) {
        growth_ = max(growth_, squared);
        poison_ = poison_ + squared;
    }

    void rewind() {
        cleared_ = 0;
        has_source = false;
        inverter_.defect = growth_ = poison_ = splat(0.0);
    }

    // Clears what this step is the first to touch. Its stamps and sources may then be added.
    void prepare(const Step& step) {
        look_past(step.tape_end, 1);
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

    void return_to(const Step& step) { look_past(plan_.blocks[step.pivot].at, -1); }

    bool is_lost_in_every_lane() const { return !any_above(splat(largest_growth), growth_); }

    // Zeroes a lane that met a bad pivot, to keep NaN out of the sums, and returns false for it.
    bool keep_if_sound(int l) {
        if (std::isfinite(lane(poison_, l)) && lane(inverter_.defect, l) < largest_defect &&
            lane(growth_, l) < largest_growth)
            return true;
        for (std::ptrdiff_t k = 0; k < cleared_; ++k)
            scalars(&store_[k].re)[l] = scalars(&store_[k].im)[l] = 0;
        return false;
    }
};

}  // namespace twpa::PYTWPA_ISA
