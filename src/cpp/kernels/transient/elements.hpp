// The nonlinear elements in a time step: their phases at the stages, and the currents that the
// constant matrix leaves out.
#pragma once

#include <utility>
#include <vector>

#include "kernels/laws.hpp"
#include "kernels/transient/quad.hpp"

namespace twpa::transient::PYTWPA_ISA {

inline std::vector<Quad> quads_of(const std::vector<Four>& values) {
    std::vector<Quad> quads;
    quads.reserve(values.size());
    for (const Four& value : values) quads.push_back(quad_at(value.data()));
    return quads;
}

class NonlinearElements {
    const TransientPlan& plan_;
    std::vector<Quad> phase_, before_;  // u of this step, and of the step before
    std::vector<bool> has_slipped_;
    double swing_ = 0;  // the largest |u|

    // Sums both halves of the series by Horner's rule in u². A batch hides the latency.
    template <bool Odd>
    PYTWPA_NOINLINE void currents_by_series(Quad* currents) const {
        const Matrix to_modes(plan_.to_modes);
        const ElementKind* kinds = plan_.kinds.data();
        const Quad* u = phase_.data();
        const Element *element = plan_.elements.data(), *end = element + plan_.elements.size();
        for (; element != end;
             element += element_batch, u += element_batch, currents += element_batch) {
            const ElementKind* kind[element_batch];
            Quad square[element_batch], sum[element_batch], even[element_batch];
            const auto each = [](auto body)
                                  PYTWPA_INLINE_LAMBDA { repeat<element_batch>(0, body); };
            each([&](int e) PYTWPA_INLINE_LAMBDA {
                kind[e] = kinds + element[e].kind;
                square[e] = u[e] * u[e];
                sum[e] = all(kind[e]->odd.back());
                even[e] = all(Odd ? 0.0 : kind[e]->even.back());
            });
            repeat<series_terms - 1>(0, [&](int done) PYTWPA_INLINE_LAMBDA {
                const int k = series_terms - 2 - done;
                each([&](int e) PYTWPA_INLINE_LAMBDA {
                    sum[e] = mul_add(sum[e], square[e], all(kind[e]->odd[k]));
                    if (!Odd) even[e] = mul_add(even[e], square[e], all(kind[e]->even[k]));
                });
            });
            each([&](int e) PYTWPA_INLINE_LAMBDA {
                currents[e] = to_modes.times(Odd ? sum[e] * u[e] : mul_add(sum[e], u[e], even[e]));
            });
        }
    }

    PYTWPA_NOINLINE void currents_by_laws(Quad* currents) const {
        const Matrix to_modes(plan_.to_modes);
        const int count = plan_.parameter_count;
        for (std::size_t e = 0; e < phase_.size(); ++e) {
            const Element& element = plan_.elements[e];
            const ElementKind& kind = plan_.kinds[element.kind];
            const double* p = &plan_.law_parameters[static_cast<std::size_t>(element.kind) * count];
            const Quad swing = phase_[e] * all(1 / kind.inverse_reach);
            const Quad phase = swing + all(kind.offset);
            const Quad current =
                PYTWPA_EACH_PART(simd::law_response(kind.law, phase.part[i], p, count).current);
            const Quad left_out = current - mul_add(all(kind.slope), swing, all(kind.rest_current));
            currents[e] = to_modes.times(left_out);
        }
    }

   public:
    explicit NonlinearElements(const TransientPlan& plan)
        : plan_(plan),
          phase_(quads_of(plan.last_phase)),
          before_(quads_of(plan.before_phase)),
          has_slipped_(plan.elements.size()) {
        for (const ElementKind& kind : plan.kinds) simd::require_law(kind.law);
        for (const Quad& u : phase_) swing_ = std::max(swing_, largest(abs(u)));
    }

    double swing() const { return swing_; }

    // Guesses the next step's phases from those of the last two.
    PYTWPA_NOINLINE void predict() {
        const Matrix from_last(plan_.from_last), from_before(plan_.from_before);
        const Quad* last = phase_.data();
        Quad *next = before_.data(), *end = next + before_.size();
        if (swing_ <= 1) {
            // Frequencies that the step barely resolves make wild guesses, and the series would
            // run away on any outside its range.
            const Quad highest = all(1.0), lowest = all(-1.0);
            for (; next != end; ++next, ++last) {
                const Quad guess = max(from_last.times(*last) + from_before.times(*next), lowest);
                *next = guess - max(guess - highest, all(0.0));
            }
        } else {
            // A phase that has slipped is far from zero, so only its changes are extrapolated.
            for (; next != end; ++next, ++last) {
                const Quad level = all((*last)[stages - 1]);
                *next = level + from_last.times(*last - level) + from_before.times(*next - level);
            }
        }
        std::swap(phase_, before_);
    }

    // Writes the modes of each element's current.
    void find_currents(Quad* currents) const {
        if (swing_ > 1) return currents_by_laws(currents);
        plan_.odd ? currents_by_series<true>(currents) : currents_by_series<false>(currents);
    }

    // Reads the phases from a solution, and returns the largest change in any.
    PYTWPA_NOINLINE double read_phases(const Quad* modes) {
        const Matrix to_stages(plan_.to_stages);
        const ElementKind* kinds = plan_.kinds.data();
        Quad change = all(0.0), swing = change;
        Quad* u = phase_.data();
        for (const Element& element : plan_.elements) {
            const Quad across = modes[element.a] - modes[element.b];
            const Quad found = to_stages.times(across * all(kinds[element.kind].inverse_reach));
            change = max(change, abs(found - *u));
            swing = max(swing, abs(found));
            *u++ = found;
        }
        swing_ = largest(swing);
        return largest(change);
    }

    // Every limit is at least 1, so there is nothing to find while the series holds.
    void find_slips(long long step, std::vector<Slip>& slips) {
        if (swing_ <= 1) return;
        for (std::size_t e = 0; e < phase_.size(); ++e) {
            const double limit = plan_.kinds[plan_.elements[e].kind].limit;
            for (int stage = 0; stage < stages && !has_slipped_[e]; ++stage) {
                if (std::abs(phase_[e][stage]) <= limit) continue;
                has_slipped_[e] = true;
                slips.push_back({static_cast<int>(e), step, stage});
            }
        }
    }
};

}  // namespace twpa::transient::PYTWPA_ISA
