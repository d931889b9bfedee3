// A product of very many complex factors, one per lane, that neither overflows nor underflows.
#pragma once

#include "kernels/linalg/complex.hpp"

namespace twpa::PYTWPA_ISA {

class LogProduct {
    // Of the running product's squared size. A factor up to 1e±100 then cannot leave the doubles.
    static constexpr double range = 1e100;
    Complex product_ = splat(1, 0), logarithm_ = splat(0, 0);

    PYTWPA_NOINLINE void rescale() {
        int exponent[lanes];
        for (int l = 0; l < lanes; ++l)
            std::frexp(std::abs(lane(product_.re, l)) + std::abs(lane(product_.im, l)),
                       exponent + l);
        product_ = gather([&](int l) { return std::ldexp(1.0, -exponent[l]); }) * product_;
        logarithm_.re = logarithm_.re + gather([&](int l) { return exponent[l] * std::log(2.0); });
    }

   public:
    PYTWPA_INLINE void multiply(Complex factor) {
        product_ = product_ * factor;
        const Vec size = norm(product_);
        if (any_above(size, splat(range)) || any_above(splat(1 / range), size)) rescale();
    }

    void add_logarithm(Complex value) { logarithm_ = logarithm_ + value; }

    // Its imaginary part is known only up to whole turns.
    std::complex<double> logarithm(int l) const {
        return lane(logarithm_, l) + std::log(lane(product_, l));
    }
};

}  // namespace twpa::PYTWPA_ISA
