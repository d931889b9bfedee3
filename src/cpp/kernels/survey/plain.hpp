// Steps through a plain cell, with the rows in the mirror basis.
//
// See "The survey" in docs/theory.md.
#pragma once

#include "kernels/survey/chain.hpp"

namespace twpa::PYTWPA_ISA {

// A diagonal matrix acts on a sideband and its image, a and b, by their mean and half difference.
struct PairFactor {
    Vec mean, skew;
};

namespace detail {

// (u, v) += factor·(a, b), where the factor is real by sideband.
PYTWPA_INLINE void add_pair(PairFactor k, Complex a, Complex b, Complex& u, Complex& v) {
    u = {mul_sub(k.skew, b.im, mul_add(k.mean, a.re, u.re)),
         mul_add(k.skew, b.re, mul_add(k.mean, a.im, u.im))};
    v = {mul_add(k.skew, a.im, mul_add(k.mean, b.re, v.re)),
         mul_sub(k.skew, a.re, mul_add(k.mean, b.im, v.im))};
}

// The same for j times the factor.
PYTWPA_INLINE void add_turned_pair(PairFactor k, Complex a, Complex b, Complex& u, Complex& v) {
    u = {mul_sub(k.skew, b.re, mul_sub(k.mean, a.im, u.re)),
         mul_sub(k.skew, b.im, mul_add(k.mean, a.re, u.im))};
    v = {mul_add(k.skew, a.re, mul_sub(k.mean, b.im, v.re)),
         mul_add(k.skew, a.im, mul_add(k.mean, b.re, v.im))};
}

// flux += Z·current in one column, a strip of rows at a time.
template <int Size, int Strip = 0>
PYTWPA_INLINE void add_drop(const Real* z, const Complex* current, Complex* flux,
                            std::ptrdiff_t stride) {
    constexpr int tallest = registers == 32 ? 12 : 6, strips = (Size + tallest - 1) / tallest;
    constexpr int top = Size * Strip / strips, rows = Size * (Strip + 1) / strips - top;
    Vec re[rows], im[rows];
    PYTWPA_UNROLL_ALL for (int i = 0; i < rows; ++i) {
        re[i] = flux[(top + i) * stride].re;
        im[i] = flux[(top + i) * stride].im;
    }
    const Real* left = z + top * lanes;
    const Complex* right = current;
    PYTWPA_UNROLL_TWICE for (int k = 0; k < Size; ++k, left += Size * lanes, right += stride) {
        const Complex value = *right;
        PYTWPA_UNROLL_ALL for (int i = 0; i < rows; ++i) {
            const Vec factor = splat(left[i * lanes]);
            re[i] = mul_add(factor, value.re, re[i]);
            im[i] = mul_add(factor, value.im, im[i]);
        }
    }
    PYTWPA_UNROLL_ALL for (int i = 0; i < rows; ++i) flux[(top + i) * stride] = {re[i], im[i]};
    if constexpr (Strip + 1 < strips) add_drop<Size, Strip + 1>(z, current, flux, stride);
}

// A lossless cell in one pass over each column, with the number of rows fixed at compile time.
template <int Size>
void plain_outward(Real capacitance, const PairFactor* per_farad, const Real* z, const Block& flux,
                   const Block& current) {
    PairFactor shunt[(Size + 1) / 2];
    for (int m = 0; m < (Size + 1) / 2; ++m)
        shunt[m] = {splat(capacitance) * per_farad[m].mean, splat(capacitance) * per_farad[m].skew};
    const std::ptrdiff_t stride = flux.stride, middle = Size / 2 * stride;
    Complex *x = flux.data, *y = current.data;
    for (const Complex* const end = x + flux.cols; x < end; ++x, ++y) {
        PYTWPA_UNROLL for (int m = 0; m < Size / 2; ++m) {
            const std::ptrdiff_t a = m * stride, b = (Size - 1 - m) * stride;
            add_pair(shunt[m], x[a], x[b], y[a], y[b]);
        }
        if constexpr (Size % 2) y[middle] = y[middle] + shunt[Size / 2].mean * x[middle];
        add_drop<Size>(z, y, x, stride);
    }
}

// In sidebands. Double precision takes few steps, which would not repay the time to compile these.
constexpr int fewest_plain = 5, most_plain = PYTWPA_BY_PRECISION(5, 18);

template <int... N>
constexpr auto plain_table(std::integer_sequence<int, N...>) {
    return std::array{&plain_outward<fewest_plain + N>...};
}

}  // namespace detail

// One batch of frequencies. All the blocks that are passed have the same stride.
class PlainSteps {
    const MixerTable& impedances_;
    const int modes_;
    std::vector<PairFactor> square_, signed_square_;  // −ω² and ω|ω|, for each pair of rows

    // current += (capacitance·(−ω²) + j·loss·ω|ω|)·flux, with −loss from column `conjugated` on.
    template <bool IsLossy, int Cols>
    PYTWPA_INLINE void add_shunt(Real capacitance, Real loss, int conjugated, Block flux,
                                 Block current) const {
        auto times = [](Real x, PairFactor k) {
            return PairFactor{splat(x) * k.mean, splat(x) * k.skew};
        };
        const PairFactor *const square = square_.data(), *const signed_square =
                                                             signed_square_.data();
        for (int m = 0, image = modes_ - 1; m <= image; ++m, --image) {
            const PairFactor real = times(capacitance, square[m]);
            const Complex *const a = flux[m], *const b = flux[image];
            Complex *const to_a = current[m], *const to_b = current[image];
            // A middle row is its own image, with no skew, and is then stored twice.
            repeat<Cols>(flux.cols, [&](int j) PYTWPA_INLINE_LAMBDA {
                const Complex x = a[j], y = b[j];
                Complex u = to_a[j], v = to_b[j];
                detail::add_pair(real, x, y, u, v);
                if (IsLossy)
                    detail::add_turned_pair(times(j < conjugated ? loss : -loss, signed_square[m]),
                                            x, y, u, v);
                to_a[j] = u;
                to_b[j] = v;
            });
        }
    }

   public:
    PlainSteps(const SurveyJob& job, const Chain& chain)
        : impedances_(chain.impedances),
          modes_(job.kept),
          square_((modes_ + 1) / 2),
          signed_square_(square_.size()) {}

    // `omega_of(lane, sideband)` is in double precision.
    template <class Function>
    void tune(Function omega_of) {
        auto paired = [&](int m, auto function) {
            auto half = [&](int l, int n) { return function(omega_of(l, n)) / 2; };
            return PairFactor{gather([&](int l) { return half(l, m) + half(l, modes_ - 1 - m); }),
                              gather([&](int l) { return half(l, m) - half(l, modes_ - 1 - m); })};
        };
        for (int m = 0; 2 * m < modes_; ++m) {
            square_[m] = paired(m, [](double omega) { return -omega * omega; });
            signed_square_[m] = paired(m, [](double omega) { return omega * std::abs(omega); });
        }
    }

    // current += K·flux, then flux += Z·current.
    PYTWPA_INLINE void outward(const PlainCell& cell, const Block& flux,
                               const Block& current) const {
        using namespace detail;
        static constexpr auto kernels =
            plain_table(std::make_integer_sequence<int, most_plain - fewest_plain + 1>{});
        const LaneMatrix z = impedances_.of(cell.mixer);
        if (cell.capacitance_loss == 0 && modes_ >= fewest_plain && modes_ <= most_plain)
            return kernels[static_cast<std::size_t>(modes_ - fewest_plain)](
                cell.capacitance, square_.data(), z.first, flux, current);
        pass_shunt(cell, 1, flux.cols, flux, current);
        multiply_mirrored<Into::add>(z, current, flux);
    }

    // current ± K·flux, where the columns from `conjugated` on take the conjugate of K.
    PYTWPA_INLINE void pass_shunt(const PlainCell& cell, Real sign, int conjugated,
                                  const Block& flux, const Block& current) const {
        const Real capacitance = sign * cell.capacitance, loss = sign * cell.capacitance_loss;
        if (loss != 0) return add_shunt<true, 0>(capacitance, loss, conjugated, flux, current);
        flux.cols == 2 ? add_shunt<false, 2>(capacitance, loss, conjugated, flux, current)
                       : add_shunt<false, 0>(capacitance, loss, conjugated, flux, current);
    }
};

}  // namespace twpa::PYTWPA_ISA
