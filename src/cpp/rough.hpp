// The pump's Jacobian in single precision, for some or all of its modes.
// See "Rough factors" in docs/theory.md.
#pragma once

#include <complex>
#include <vector>

#include "parallel.hpp"
#include "plan/elimination.hpp"

namespace twpa {

struct RoughModes {
    int count;    // with dc, if it is kept, as the first
    bool dc;      // a node then has 2·count − 1 unknowns
    int moments;  // doubles for each element: the slope's moments, as (re, im)
    // [mode, mode, (difference, sum)]: twice the moment's index, plus 1 for its conjugate.
    std::vector<int> signed_moment;
    double scale;  // a typical inductance, which brings the entries near 1

    int size() const { return 2 * count - dc; }
    // Floats in one block, whose columns are padded to eights. The room for the factors holds one
    // block for each of the elimination's slots, and is aligned to `alignment` bytes.
    std::size_t block() const { return std::size_t{2} * count * ((count + 3) / 4 * 8); }
    static constexpr std::size_t alignment = 64;
};

struct RoughJacobian {
    virtual ~RoughJacobian() = default;
    virtual void set_linear(const std::complex<double>* linear) = 0;  // [stamp, mode]
    virtual void set_slope(const double* slope) = 0;                  // [element, moments]
    virtual int factorise(int threads, const Poll&) = 0;              // the determinant's sign
    // Both arrays are [node, size].
    virtual void solve(const double* right_side, double* solution, int threads) = 0;
    // The change of each element's current, [element, size], for one of the nodes' phases.
    virtual void mix(const double* phase, double* current) = 0;
};

}  // namespace twpa
