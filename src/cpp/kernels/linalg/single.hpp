// Dense square matrices in single precision, stored by columns: multiply, and invert.
//
// See "Rough factors" in docs/theory.md.
#pragma once

#include <cstddef>
#include <type_traits>

#include "kernels/linalg/simd.hpp"

namespace twpa::PYTWPA_ISA {

// Eight floats, or four complex numbers as (re, im). A wider vector would mostly hold padding.
constexpr int octet = 8;

#if defined(PYTWPA_X86) && defined(__AVX2__)

struct Octet {
    __m256 v;
    Octet() = default;
    PYTWPA_INLINE explicit Octet(__m256 value) : v(value) {}
    PYTWPA_INLINE Octet(const Octet& other) : v(other.v) {}  // spelt out, as for Vec
    PYTWPA_INLINE Octet& operator=(const Octet& other) {
        v = other.v;
        return *this;
    }
};
PYTWPA_INLINE Octet eight(float x) { return Octet(_mm256_set1_ps(x)); }
PYTWPA_INLINE Octet operator+(Octet a, Octet b) { return Octet(_mm256_add_ps(a.v, b.v)); }
PYTWPA_INLINE Octet operator-(Octet a, Octet b) { return Octet(_mm256_sub_ps(a.v, b.v)); }
PYTWPA_INLINE Octet operator*(Octet a, Octet b) { return Octet(_mm256_mul_ps(a.v, b.v)); }
PYTWPA_INLINE Octet mul_add(Octet a, Octet b, Octet c) {
    return Octet(_mm256_fmadd_ps(a.v, b.v, c.v));
}
PYTWPA_INLINE Octet times_j(Octet a) {
    return Octet(_mm256_addsub_ps(_mm256_setzero_ps(), _mm256_permute_ps(a.v, 0xb1)));
}
PYTWPA_INLINE Octet complex_product(Octet a, Octet b) {
    return mul_add(Octet(_mm256_moveldup_ps(a.v)), b, Octet(_mm256_movehdup_ps(a.v)) * times_j(b));
}
// The four complex numbers that begin at these places.
PYTWPA_INLINE Octet pick(const float* table, const int* places) {
    auto at = [&](int k) PYTWPA_INLINE_LAMBDA {
        return _mm256_castpd_ps(
            _mm256_broadcast_sd(reinterpret_cast<const double*>(table + places[k])));
    };
    return Octet(_mm256_blend_ps(_mm256_blend_ps(at(0), at(1), 0x0c),
                                 _mm256_blend_ps(at(2), at(3), 0xc0), 0xf0));
}

#else  // Plain loops, which compilers turn into the narrower vectors.

struct alignas(16) Octet {
    float v[octet];
};
template <class Function>
PYTWPA_INLINE Octet each(Function value) {
    Octet result;
    for (int k = 0; k < octet; ++k) result.v[k] = value(k);
    return result;
}
PYTWPA_INLINE Octet eight(float x) {
    return each([&](int) { return x; });
}
PYTWPA_INLINE Octet operator+(Octet a, Octet b) {
    return each([&](int k) { return a.v[k] + b.v[k]; });
}
PYTWPA_INLINE Octet operator-(Octet a, Octet b) {
    return each([&](int k) { return a.v[k] - b.v[k]; });
}
PYTWPA_INLINE Octet operator*(Octet a, Octet b) {
    return each([&](int k) { return a.v[k] * b.v[k]; });
}
PYTWPA_INLINE Octet mul_add(Octet a, Octet b, Octet c) { return c + a * b; }
PYTWPA_INLINE Octet times_j(Octet a) {
    return each([&](int k) { return k % 2 ? a.v[k - 1] : -a.v[k + 1]; });
}
PYTWPA_INLINE Octet complex_product(Octet a, Octet b) {
    const Octet turned = times_j(b);
    return each([&](int k) { return a.v[k & ~1] * b.v[k] + a.v[k | 1] * turned.v[k]; });
}
PYTWPA_INLINE Octet pick(const float* table, const int* places) {
    return each([&](int k) { return table[places[k / 2] + k % 2]; });
}

#endif

PYTWPA_INLINE float* singles(Octet* p) { return reinterpret_cast<float*>(p); }
PYTWPA_INLINE const float* singles(const Octet* p) { return reinterpret_cast<const float*>(p); }

// Works on matrices of one even size, whose columns are padded with zeros to `height` octets.
class SingleMatrices {
    Octet unit_[octet];

    template <int Tall, int Wide>
    void add_tile(const Octet* a, const float* b, Octet* c) const {
        const std::ptrdiff_t h = height;
        Octet sum[Wide][Tall];
        PYTWPA_UNROLL for (int j = 0; j < Wide; ++j) {
            PYTWPA_UNROLL for (int i = 0; i < Tall; ++i) sum[j][i] = c[j * h + i];
        }
        int k = 0;
        do {
            PYTWPA_UNROLL for (int j = 0; j < Wide; ++j) {
                const Octet right = eight(b[j * h * octet + k]);
                PYTWPA_UNROLL for (int i = 0; i < Tall; ++i) sum[j][i] =
                    mul_add(a[k * h + i], right, sum[j][i]);
            }
        } while (++k < size);
        PYTWPA_UNROLL for (int j = 0; j < Wide; ++j) {
            PYTWPA_UNROLL for (int i = 0; i < Tall; ++i) c[j * h + i] = sum[j][i];
        }
    }

    template <int Tall>
    void add_strip(const Octet* a, const Octet* b, Octet* c) const {
        int j = 0;
        for (; j + 4 <= size; j += 4) add_tile<Tall, 4>(a, singles(b + j * height), c + j * height);
        if (j < size) add_tile<Tall, 2>(a, singles(b + j * height), c + j * height);
    }

    // Each column gains its own rows k and k + 1 times two given columns, in one strip of rows.
    // If the strip holds those rows, at `pivot` ≥ 0, they are replaced and not added to.
    template <int Tall>
    void update_strip(Octet* a, int first, int k, int pivot, const Octet* pair) const {
        const int h = height;
        Octet left[Tall]{}, right[Tall]{}, kept[Tall]{};
        PYTWPA_UNROLL for (int i = 0; i < Tall; ++i) {
            left[i] = pair[first + i];
            right[i] = pair[h + first + i];
            kept[i] = eight(1);
            if (i == pivot) kept[i] = kept[i] - unit_[k % octet] - unit_[k % octet + 1];
        }
        for (const Octet* end = a + size * h; a != end; a += h) {
            const Octet upper = eight(singles(a)[k]), lower = eight(singles(a)[k + 1]);
            PYTWPA_UNROLL for (int i = 0; i < Tall; ++i) {
                const Octet old = pivot < 0 ? a[first + i] : a[first + i] * kept[i];
                a[first + i] = mul_add(lower, right[i], mul_add(upper, left[i], old));
            }
        }
    }

    // Calls body(first, tall) for strips of up to three octets, which is what the registers hold.
    template <class Body>
    void for_each_strip(Body body) const {
        for (int first = 0, left; (left = height - first) > 0;) {
            if (left == 1) return body(first, std::integral_constant<int, 1>{});
            if (left == 2 || left == 4) {
                body(first, std::integral_constant<int, 2>{});
                first += 2;
            } else {
                body(first, std::integral_constant<int, 3>{});
                first += 3;
            }
        }
    }

   public:
    const int size, height, octets;

    explicit SingleMatrices(int even_size)
        : size(even_size), height((size + octet - 1) / octet), octets(size * height) {
        for (int k = 0; k < octet; ++k) {
            unit_[k] = eight(0);
            singles(&unit_[k])[k] = 1;
        }
    }

    // c += a·b
    void multiply_add(const Octet* a, const Octet* b, Octet* c) const {
        for_each_strip([&](int first, auto tall) {
            add_strip<decltype(tall)::value>(a + first, b, c + first);
        });
    }

    // y += a·x
    void apply(const Octet* a, const Octet* x, Octet* y) const {
        for_each_strip([&](int first, auto tall) {
            constexpr int Tall = decltype(tall)::value;
            Octet even[Tall], odd[Tall];
            PYTWPA_UNROLL for (int i = 0; i < Tall; ++i) even[i] = y[first + i], odd[i] = eight(0);
            const Octet* column = a + first;
            for (int k = 0; k < size; k += 2, column += 2 * height) {
                const Octet re = eight(singles(x)[k]), im = eight(singles(x)[k + 1]);
                PYTWPA_UNROLL for (int i = 0; i < Tall; ++i) {
                    even[i] = mul_add(column[i], re, even[i]);
                    odd[i] = mul_add(column[height + i], im, odd[i]);
                }
            }
            PYTWPA_UNROLL for (int i = 0; i < Tall; ++i) y[first + i] = even[i] + odd[i];
        });
    }

    // a += the matrix that multiplies each (re, im) pair by its own complex number.
    void add_diagonal(const Octet* values, Octet* a) const {
        for (int k = 0; k < size; k += 2, a += 2 * height) {
            const int row = k / octet;
            const Octet own = values[row] * (unit_[k % octet] + unit_[k % octet + 1]);
            a[row] = a[row] + own;
            a[height + row] = a[height + row] + times_j(own);
        }
    }

    // Gauss–Jordan elimination in place, with the 2 × 2 blocks of the diagonal as pivots. Returns
    // the determinant's sign. `pair` is room for two columns.
    int invert(Octet* a, Octet* pair) const {
        int sign = 1;
        for (int k = 0; k < size; k += 2) {
            Octet *left = a + k * height, *right = left + height;
            const float p = singles(left)[k], q = singles(right)[k];
            const float r = singles(left)[k + 1], s = singles(right)[k + 1];
            const float determinant = p * s - q * r;
            if (determinant < 0) sign = -sign;
            const Octet inverse = eight(1 / determinant);
            const int row = k / octet;
            const Octet upper = unit_[k % octet], lower = unit_[k % octet + 1];
            for (int i = 0; i < height; ++i) {
                Octet u = left[i], v = right[i];
                left[i] = right[i] = eight(0);
                if (i == row) {
                    const Octet others = eight(1) - upper - lower;
                    u = u * others - upper, v = v * others - lower;
                    left[i] = upper, right[i] = lower;
                }
                pair[i] = (v * eight(r) - u * eight(s)) * inverse;
                pair[height + i] = (u * eight(q) - v * eight(p)) * inverse;
            }
            // Every strip reads the pivot's rows, so the strip that holds them goes last.
            for (const bool is_last : {false, true})
                for_each_strip([&](int first, auto tall) {
                    if ((row >= first && row < first + tall) == is_last)
                        update_strip<decltype(tall)::value>(a, first, k, is_last ? row - first : -1,
                                                            pair);
                });
        }
        return sign;
    }
};

}  // namespace twpa::PYTWPA_ISA
