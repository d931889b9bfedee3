// The nonlinear laws: an element's current I, over φ0 = ħ/2e, and its slope, against its phase φ.
//
// This is the only C++ file that a new law touches: give it a code in `Law`, a function, and a case
// in `with_law`. Its class in pytwpa/circuit/laws/ names that code and fills in the parameters.
//
// Each function takes `count` parameters as `const double*`, when all lanes are samples of one
// element, or as `const Vec*`, when each lane is another element of the same law.
#pragma once

#include <stdexcept>
#include <string>

#include "kernels/linalg/simd.hpp"

namespace twpa::PYTWPA_ISA {

enum class Law : int { sine = 0, polynomial = 1, kinetic = 2 };

struct Response {
    Vec current, slope;  // I/φ0, and its derivative in φ, which is 1/inductance
};

// These let one formula serve both types of parameter.
PYTWPA_INLINE Vec in_lanes(double shared) { return splat(shared); }
PYTWPA_INLINE Vec in_lanes(Vec own) { return own; }
PYTWPA_INLINE bool is_zero(double shared) { return shared == 0; }
PYTWPA_INLINE bool is_zero(Vec own) { return !any_above(abs(own), splat(0.0)); }

// Reduces x to r = x − turns·π with |r| ≤ π/2, with π split in two so that the first product is
// exact (Cody and Waite, Software Manual for the Elementary Functions, 1980). Then sums both Taylor
// series by Horner's rule.
PYTWPA_INLINE void sine_cosine(Vec x, Vec& sine, Vec& cosine) {
    constexpr int terms = 10;                     // the first one left out is under 2e-17 at π/2
    const Vec magic = splat(6755399441055744.0);  // adding 1.5·2⁵² rounds to a whole number
    const Vec inverse_pi = splat(0.3183098861837907);
    const Vec pi_high = splat(3.141592651605606), pi_low = splat(1.984187159361081e-09);
    const Vec turns = mul_add(x, inverse_pi, magic) - magic;
    const Vec odd = turns - splat(2.0) * (mul_add(turns, splat(0.5), magic) - magic);
    const Vec sign = mul_sub(splat(2.0), odd * odd, splat(1.0));
    const Vec r = mul_sub(turns, pi_low, mul_sub(turns, pi_high, x));
    const Vec square = r * r;
    Vec s = splat(1.0), c = splat(1.0);
    for (int k = terms; k >= 1; --k) {
        s = mul_sub(square * splat(1.0 / (2 * k * (2 * k + 1))), s, splat(1.0));
        c = mul_sub(square * splat(1.0 / (2 * k * (2 * k - 1))), c, splat(1.0));
    }
    sine = sign * r * s;
    cosine = sign * c;
}

// Parameters (n, a_1, a_2, …): I/φ0 = Σ a_k·sin(kφ/n), for n junctions in series.
template <class Parameter>
PYTWPA_INLINE Response sine_response(Vec phase, const Parameter* p, int count) {
    Response total{splat(0.0), splat(0.0)};
    const Vec per_junction = splat(1.0) / in_lanes(p[0]);
    for (int k = 1; k < count; ++k) {
        if (is_zero(p[k])) continue;
        const Vec amplitude = in_lanes(p[k]), rate = splat(k) * per_junction;
        Vec sine, cosine;
        sine_cosine(phase * rate, sine, cosine);
        total = {mul_add(amplitude, sine, total.current),
                 mul_add(amplitude * rate, cosine, total.slope)};
    }
    return total;
}

// Parameters (p_0, p_1, …): I/φ0 = Σ p_k·φ^(k+1), summed by Horner's rule.
template <class Parameter>
PYTWPA_INLINE Response polynomial_response(Vec phase, const Parameter* p, int count) {
    Response total{splat(0.0), splat(0.0)};
    for (int k = count - 1; k >= 0; --k) {
        const Vec coefficient = in_lanes(p[k]);
        total = {mul_add(total.current, phase, coefficient),
                 mul_add(total.slope, phase, coefficient * splat(k + 1))};
    }
    return {total.current * phase, total.slope};
}

// Parameters (1/L0, s, q), for a wire of inductance L0·(1 + u² + q·u⁴). Here u = I/I* is the
// current over the scaling current, and s = φ0/(L0·I*), so that s·φ = u + u³/3 + q·u⁵/5. The right
// side is convex for u > 0, so Newton's method converges from any start.
template <class Parameter>
PYTWPA_INLINE Response kinetic_response(Vec phase, const Parameter* p) {
    constexpr int most_iterations = 200;  // a bound for wild trial phases; a few are the rule
    constexpr double tolerance = 1e-14;   // of the last step, relative: a few dozen roundings
    const Vec inverse_inductance = in_lanes(p[0]), s = in_lanes(p[1]), q = in_lanes(p[2]);
    const Vec one = splat(1.0), target = phase * s;
    Vec u = target / mul_add(target * target, splat(1.0 / 3), one), step = one, inverse = one;
    for (int iteration = 0;
         iteration < most_iterations && any_above(abs(step), splat(tolerance) * abs(u));
         ++iteration) {
        const Vec square = u * u;
        inverse = one / mul_add(square, mul_add(square, q, one), one);
        const Vec excess = square * mul_add(square, q * splat(0.2), splat(1.0 / 3));
        step = mul_add(u, excess, u - target) * inverse;
        u = u - step;
    }
    return {u * in_lanes(p[0] / p[1]), inverse * inverse_inductance};
}

[[noreturn]] inline void refuse_law(int code) {
    throw std::invalid_argument("The compiled core has no nonlinear law with the code " +
                                std::to_string(code) + ". Add it to kernels/laws.hpp.");
}

// The one dispatch over the laws. Calls body(law), where law(phase, p, count) gives a Response, so
// that a loop inside `body` is compiled once for each law and makes no choice as it runs. The
// switch has no default, so the compiler reports a member of `Law` that has no case.
template <class Body>
PYTWPA_INLINE auto with_law(int code, Body body) {
    switch (static_cast<Law>(code)) {
        case Law::sine:
            return body([](Vec phase, const auto* p, int count)
                            PYTWPA_INLINE_LAMBDA { return sine_response(phase, p, count); });
        case Law::polynomial:
            return body([](Vec phase, const auto* p, int count)
                            PYTWPA_INLINE_LAMBDA { return polynomial_response(phase, p, count); });
        case Law::kinetic:
            return body([](Vec phase, const auto* p, int)
                            PYTWPA_INLINE_LAMBDA { return kinetic_response(phase, p); });
    }
    refuse_law(code);
}

// The response of the law with this code, at one vector of phases.
template <class Parameter>
PYTWPA_INLINE Response law_response(int code, Vec phase, const Parameter* p, int count) {
    return with_law(code, [&](auto law) PYTWPA_INLINE_LAMBDA { return law(phase, p, count); });
}

// Throws for an unknown code. Call it before starting threads.
inline void require_law(int code) {
    with_law(code, [](auto) {});
}

}  // namespace twpa::PYTWPA_ISA
