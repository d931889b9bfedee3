// The linear parts of a chain's cells, as diagonal matrices over the sidebands.
//
// See "The survey" in docs/theory.md.
#pragma once

#include "kernels/linalg/blocks.hpp"
#include "survey.hpp"

namespace twpa::PYTWPA_ISA {

PYTWPA_INLINE Vec reciprocal(Vec x) { return splat(1) / x; }

// What surrounds the mixer of a series branch. With Γ the mixing matrix and φ the mixer's flux,
//
//     (Γ + shift)·φ = scale·current,     flux = scale·φ + rest·current.
//
// A linear branch has only a rest.
struct Series {
    std::vector<Complex> shift, scale, rest;
    bool is_scaled = false, has_rest = false;  // if not, the scale is 1 and the rest 0
    bool is_hermitian = true;                  // the shift is real
};

class Cells {
    const SignalPlan& plan_;
    std::vector<Vec> omega_, square_, signed_square_, two_level_;
    std::vector<Vec> square_rest_;  // what rounding took from square_
    std::vector<Complex> values_, sum_, by_layer_, spare_;
    int count_ = 0;
    bool was_bare_ = false;  // the last series branch was a mixer alone

    static bool resonates(const Lumped& x) {
        return x.inverse_inductance != 0 && x.capacitance != 0;
    }

    // 1/L − ω²C cancels near a resonance, so it is summed with the digits that floats leave out.
    void resonant(double inverse_inductance, double capacitance, Complex* out) const {
#if defined(PYTWPA_HAS_FMA)
        const Vec inverse = splat(inverse_inductance), high = splat(capacitance);
        const Vec inverse_rest = splat(inverse_inductance - static_cast<Real>(inverse_inductance));
        const Vec low = splat(capacitance - static_cast<Real>(capacitance));
        for (int m = 0, count = count_; m < count; ++m) {
            const Vec rest = mul_sub(square_rest_[m], high, mul_sub(square_[m], low, inverse_rest));
            out[m] = {mul_sub(square_[m], high, inverse) + rest, splat(0)};
        }
#else  // the product would be rounded, so doubles are used
        for (int m = 0; m < count_; ++m) {
            auto value = [&](int l) {
                const double square = lane(square_[m], l) + lane(square_rest_[m], l);
                return inverse_inductance - square * capacitance;
            };
            out[m] = {gather(value), splat(0)};
        }
#endif
    }

    void lumped(const Part& part, Complex* out) const {
        const Lumped& x = part.lumped;
        const Vec inverse = splat(x.inverse_inductance), capacitance = splat(x.capacitance);
        const Vec* const square = square_.data();
        const int count = count_;
        const bool is_resonant = resonates(x);
        if (is_resonant) resonant(x.inverse_inductance, x.capacitance, out);
        for (int m = 0; !is_resonant && m < count; ++m)
            out[m] = {mul_sub(square[m], capacitance, inverse), splat(0)};
        if (!part.lossy) return;
        const Vec conductance = splat(x.conductance), loss = splat(x.capacitance_loss),
                  two_level = splat(x.two_level_loss);
        for (int m = 0; m < count; ++m)
            out[m].im = mul_add(omega_[m], conductance,
                                mul_add(signed_square_[m], loss, two_level_[m] * two_level));
    }

    // A coil and a capacitor in series, or two of one kind.
    void series_pair(const Lumped& first, const Lumped& second, Complex* out) const {
        resonant(first.inverse_inductance + second.inverse_inductance,
                 first.capacitance + second.capacitance, out);
        const Vec inverse[] = {splat(first.inverse_inductance), splat(second.inverse_inductance)};
        const Vec capacitance[] = {splat(first.capacitance), splat(second.capacitance)};
        const Vec* const square = square_.data();
        for (int m = 0, count = count_; m < count; ++m)
            out[m].re = mul_sub(square[m], capacitance[0], inverse[0]) *
                        (mul_sub(square[m], capacitance[1], inverse[1]) / out[m].re);
    }

    void admittance(int index, Complex* out) {
        const Part& part = plan_.parts[index];
        if (part.kind == Part::Kind::lumped) return lumped(part, out);
        if (part.depth == 1 && part.kind == Part::Kind::series && !part.lossy) {
            const Lumped &first = plan_.parts[part.first].lumped,
                         &second = plan_.parts[part.second].lumped;
            if (!resonates(first) && !resonates(second)) return series_pair(first, second, out);
        }
        Complex* const other = spare_.data() + part.depth * omega_.size();
        admittance(part.first, out);
        admittance(part.second, other);
        const int count = count_;
        const Part &first = plan_.parts[part.first], &second = plan_.parts[part.second];
        Complex* const sum = part.kind == Part::Kind::parallel ? out : sum_.data();
        if (part.depth == 1 && sum != out) {
            resonant(first.lumped.inverse_inductance + second.lumped.inverse_inductance,
                     first.lumped.capacitance + second.lumped.capacitance, sum);
            for (int m = 0; part.lossy && m < count; ++m) sum[m].im = out[m].im + other[m].im;
        } else {
            for (int m = 0; m < count; ++m) sum[m] = out[m] + other[m];
        }
        if (sum == out) return;
        for (int m = 0; part.lossy && m < count; ++m)
            out[m] = out[m] * (other[m] * reciprocal(sum[m]));
        for (int m = 0; !part.lossy && m < count; ++m)
            out[m].re = out[m].re * (other[m].re / sum[m].re);
    }

    // A layer's impedance if it is in series, else its admittance.
    void evaluate(const Layer& layer, Complex* out) {
        admittance(layer.part, out);
        if (!layer.in_series) return;
        const bool lossy = plan_.parts[layer.part].lossy;
        const int count = count_;
        for (int m = 0; lossy && m < count; ++m) out[m] = reciprocal(out[m]);
        for (int m = 0; !lossy && m < count; ++m) out[m].re = reciprocal(out[m].re);
    }

    void add(const Layer& layer, bool is_first, std::vector<Complex>& sum) {
        evaluate(layer, is_first ? sum.data() : values_.data());
        for (int m = 0; !is_first && m < count_; ++m) sum[m] = sum[m] + values_[m];
    }

    // The layers' chain matrix [A B; C D] gives shift = C/D, scale = 1/D and rest = B/D. Without
    // loss it is real, and then `T` is Vec and `get` takes a real part.
    template <class T, class Get, class Make>
    PYTWPA_INLINE void chain_layers(const Branch& branch, Get get, Make make) {
        const int count = count_, layers = static_cast<int>(branch.layers.size());
        const auto stride = static_cast<std::ptrdiff_t>(omega_.size());
        if (static_cast<std::ptrdiff_t>(by_layer_.size()) < layers * stride)
            by_layer_.resize(layers * stride);
        for (int i = 0; i < layers; ++i) evaluate(branch.layers[i], by_layer_.data() + i * stride);
        const Layer* const layer = branch.layers.data();
        for (int m = 0; m < count; ++m) {
            T a = get(splat(1, 0)), b = get(splat(0, 0)), c = b, d = a;
            for (int i = 0; i < layers; ++i) {
                const T value = get(by_layer_[i * stride + m]);
                if (layer[i].in_series) {
                    a = mul_add(value, c, a);
                    b = mul_add(value, d, b);
                } else {
                    c = mul_add(value, a, c);
                    d = mul_add(value, b, d);
                }
            }
            const T scale = reciprocal(d);
            series_.scale[m] = make(scale);
            series_.rest[m] = make(b * scale);
            series_.shift[m] = make(c * scale);
        }
    }

    void chain_layers(const Branch& branch) {
        auto same = [](Complex x) PYTWPA_INLINE_LAMBDA { return x; };
        auto real = [](Complex x) PYTWPA_INLINE_LAMBDA { return x.re; };
        auto widened = [](Vec x) PYTWPA_INLINE_LAMBDA { return Complex{x, splat(0)}; };
        branch.lossy ? chain_layers<Complex>(branch, same, same)
                     : chain_layers<Vec>(branch, real, widened);
    }

    Series series_;
    std::vector<Complex> shunt_;

   public:
    Cells(const SignalPlan& plan, int modes) : plan_(plan) {
        int depth = 0;
        for (const Part& part : plan.parts) depth = std::max(depth, part.depth);
        spare_.resize(static_cast<std::size_t>(depth + 1) * modes);
        for (auto* values : {&omega_, &square_, &square_rest_, &signed_square_, &two_level_})
            values->resize(modes);
        for (auto* values :
             {&values_, &sum_, &shunt_, &series_.shift, &series_.scale, &series_.rest})
            values->resize(modes);
    }

    // `omega_of(lane, sideband)` is in double precision, and `omega` is the same rounded.
    template <class Function>
    void tune(const std::vector<Vec>& omega, Function omega_of) {
        omega_ = omega;
        for (int m = 0; m < static_cast<int>(omega.size()); ++m) {
            auto square = [&](int l) { return omega_of(l, m) * omega_of(l, m); };
            square_[m] = gather(square);
            square_rest_[m] = gather([&](int l) { return square(l) - lane(square_[m], l); });
            signed_square_[m] = omega[m] * abs(omega[m]);
            two_level_[m] =
                square_[m] * gather([&](int l) {
                    const double thermal = plan_.two_level_omega;
                    return thermal > 0 ? std::tanh(lane(omega[m], l) / (2 * thermal)) : 0.0;
                });
        }
    }

    // From now on, only this many of the first sidebands are worked out.
    void restrict_to(int count) {
        count_ = count;
        was_bare_ = false;
    }

    Range shunts(int level) const {
        const Range all = plan_.stages[level].branches;
        return {all.begin, all.end - (level + 1 < plan_.levels.count())};
    }

    const Branch& series_branch(int level) const {
        return plan_.branches[plan_.stages[level].branches.end - 1];
    }

    bool is_lossy(Range branches) const {
        for (int i = branches.begin; i < branches.end; ++i)
            if (plan_.parts[plan_.branches[i].part].lossy) return true;
        return false;
    }

    // Only a combination of parts can have a pole.
    bool can_resonate(Range branches) const {
        for (int i = branches.begin; i < branches.end; ++i)
            if (plan_.parts[plan_.branches[i].part].kind != Part::Kind::lumped) return true;
        return false;
    }

    // The admittance of one or more linear branches together. Valid until the next call.
    const Complex* shunt(Range branches) {
        for (int i = branches.begin; i < branches.end; ++i)
            add({false, plan_.branches[i].part}, i == branches.begin, shunt_);
        return shunt_.data();
    }

    // Valid until the next call.
    const Series& series(const Branch& branch) {
        auto in_parallel = [](const Layer& layer) { return !layer.in_series; };
        const auto& layers = branch.layers;
        const bool is_bare =
            layers.empty() && !branch.linear() && branch.mixer_inverse_inductance == 0;
        if (std::exchange(was_bare_, is_bare) && is_bare) return series_;
        series_.is_scaled = !std::is_partitioned(layers.begin(), layers.end(), in_parallel);
        series_.has_rest = series_.is_scaled || branch.linear();
        series_.is_hermitian = !(series_.is_scaled && branch.lossy);
        if (branch.linear()) {
            evaluate({true, branch.part}, series_.rest.data());
            return series_;
        }
        bool has_shift = series_.is_scaled;
        if (series_.is_scaled) {
            chain_layers(branch);
        } else {
            for (const Layer& layer : layers) {
                bool& is_begun = layer.in_series ? series_.has_rest : has_shift;
                add(layer, !std::exchange(is_begun, true),
                    layer.in_series ? series_.rest : series_.shift);
                if (!layer.in_series && plan_.parts[layer.part].lossy) series_.is_hermitian = false;
            }
        }
        // Inductors directly across the mixer are part of its Γ.
        const Complex beside = splat(branch.mixer_inverse_inductance, 0);
        if (has_shift && branch.mixer_inverse_inductance == 0) return series_;
        for (int m = 0; m < count_; ++m)
            series_.shift[m] = has_shift ? series_.shift[m] + beside : beside;
        return series_;
    }
};

}  // namespace twpa::PYTWPA_ISA
