// The mixers' real matrices in the mirror basis. They are the same at every frequency, so they are
// worked out once, with one mixer in each lane.
//
// See "The survey" in docs/theory.md.
#pragma once

#include <memory>

#include "kernels/survey/mirror.hpp"

namespace twpa::PYTWPA_ISA {

class MixerTable {
    std::unique_ptr<Vec[]> values_;  // [group of mixers, column, row]
    int rows_ = 0, cols_ = 0;

   public:
    MixerTable() = default;
    MixerTable(int mixers, int rows, int cols)
        : values_(new Vec[static_cast<std::size_t>(vectors_for(mixers)) * rows * cols]),
          rows_(rows),
          cols_(cols) {}

    bool is_empty() const { return !values_; }

    // The transposes of the matrices of this mixer and its neighbours.
    View<Vec> group_of(int mixer) const {
        return {values_.get() + std::ptrdiff_t{mixer / lanes} * rows_ * cols_, cols_, rows_, rows_};
    }

    LaneMatrix of(int mixer) const {
        return {scalars(group_of(mixer).data) + mixer % lanes, rows_};
    }
};

// Sets `a` to the transpose of the matrix whose entry (m, n) is slopes[harmonic_of[m, n]] by
// sideband.
inline void fill_mirrored(View<Vec> a, const Complex* slopes, const int* harmonic_of) {
    for (int m = 0, image = a.cols - 1; m <= image; ++m, --image) {
        const int* const harmonic = harmonic_of + m * a.rows;
        for (int n = 0, other = a.rows - 1; n <= other; ++n, --other) {
            const Complex own = slopes[harmonic[n]];
            const Complex across = n == other ? splat(0, 0) : slopes[harmonic[other]];
            // A middle sideband is its own image, and then the later entries stand.
            a[other][image] = own.re - across.re;
            a[other][m] = across.im - own.im;
            a[n][image] = own.im + across.im;
            a[n][m] = own.re + across.re;
        }
    }
}

// Gauss–Jordan elimination. Returns the first pivot over the least.
inline Vec invert_real(View<Vec> a) {
    const Vec first = a[0][0];
    Vec worst = splat(0);
    for (int k = 0; k < a.rows; ++k) {
        Vec* const row = a[k];
        const Vec pivot = splat(1) / std::exchange(row[k], splat(1));
        worst = max(worst, abs(first * pivot));
        for (int j = 0; j < a.cols; ++j) row[j] = row[j] * pivot;
        for (int i = 0; i < a.rows; ++i) {
            if (i == k) continue;
            Vec* const other = a[i];
            const Vec factor = std::exchange(other[k], splat(0));
            PYTWPA_UNROLL_TWICE for (int j = 0; j < a.cols; ++j) other[j] =
                mul_sub(factor, row[j], other[j]);
        }
    }
    return worst;
}

// c = a·b
inline void multiply_real(View<Vec> a, View<Vec> b, View<Vec> c) {
    for (int i = 0; i < c.rows; ++i) {
        for (int j = 0; j < c.cols; ++j) {
            Vec sum = splat(0);
            for (int k = 0; k < a.cols; ++k) sum = mul_add(a[i][k], b[k][j], sum);
            c[i][j] = sum;
        }
    }
}

}  // namespace twpa::PYTWPA_ISA
