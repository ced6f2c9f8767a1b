// Reading a line at a different place in each lane.
//
// Neighbouring rays meet a row at nearby places. So a few whole vectors of the line are loaded, and
// their lanes are permuted, which is several times as fast as a gather instruction.
#pragma once

#if defined(__AVX2__)
#include <immintrin.h>
#endif

#include "projector.hpp"
#include "simd.hpp"

namespace mfoe {
namespace {

template <class Real>
using Integers = typename Simd<Real>::Integers;

template <class Real>
MFOE_INLINE Vector<Real> counting_from(Index first) {
    Vector<Real> counts{};
    for (int lane = 0; lane < lanes<Real>; ++lane) counts[lane] = Real(lane);
    return counts + Real(first);
}

template <class Real>
MFOE_INLINE void put(Real* to, Vector<Real> values) {
    __builtin_memcpy(to, &values, sizeof values);
}

// Each of these returns from[index] in every lane, for indices within `vectors` vectors.
#if defined(__AVX512F__)
constexpr bool permutes = true;

template <int vectors>
MFOE_INLINE Vector<float> pick(const float* from, Integers<float> index) {
    const __m512i places = (__m512i)index;
    if (vectors == 1) return _mm512_maskz_permutexvar_ps(0xffff, places, load(from));
    const __m512 low = _mm512_permutex2var_ps(load(from), places, load(from + 16));
    if (vectors == 2) return low;
    const __mmask16 high = _mm512_cmpgt_epi32_mask(places, _mm512_set1_epi32(31));
    return _mm512_mask_permutexvar_ps(low, high, places, load(from + 32));
}

template <int vectors>
MFOE_INLINE Vector<double> pick(const double* from, Integers<double> index) {
    const __m512i places = _mm512_maskz_cvtepi32_epi64(0xff, (__m256i)index);
    if (vectors == 1) return _mm512_maskz_permutexvar_pd(0xff, places, load(from));
    const __m512d low = _mm512_permutex2var_pd(load(from), places, load(from + 8));
    if (vectors == 2) return low;
    const __mmask8 high = _mm512_cmpgt_epi64_mask(places, _mm512_set1_epi64(15));
    return _mm512_mask_permutexvar_pd(low, high, places, load(from + 16));
}
#elif defined(__AVX2__)
constexpr bool permutes = true;

template <int vectors, class Real>
MFOE_INLINE Vector<Real> pick(const Real* from, Integers<Real> index) {
    Integers<float> places;
    if constexpr (sizeof(Real) == sizeof(float)) {
        places = index;
    } else {  // a double is moved as two floats
        places = __builtin_shufflevector(index, index, 0, 0, 1, 1, 2, 2, 3, 3);
        places += places + Integers<float>{0, 1, 0, 1, 0, 1, 0, 1};
    }
    __m256 picked = _mm256_permutevar8x32_ps((__m256)load(from), (__m256i)places);
    for (int k = 1; k < vectors; ++k) {
        const __m256 next = (__m256)load(from + k * lanes<Real>);
        picked = _mm256_blendv_ps(_mm256_permutevar8x32_ps(next, (__m256i)places), picked,
                                  (__m256)(places - 8 * k));
    }
    return (Vector<Real>)picked;
}
#else
constexpr bool permutes = false;

template <int vectors, class Real>
Vector<Real> pick(const Real* from, Integers<Real> index);
#endif

// The samples just before some places, which must rise or fall from lane to lane, within `vectors`
// vectors. With 0 vectors they may be anywhere. Whatever they are, no read goes astray.
template <class Real, int vectors>
struct Window {
    MFOE_INLINE Window(Vector<Real> places, Real last) {
        places = smaller(larger(places, Vector<Real>{}), Vector<Real>{} + last);
        index = __builtin_convertvector(places, Integers<Real>);
        whole = __builtin_convertvector(index, Vector<Real>);
        fraction = places - whole;
        if (vectors) {
            base = smaller(index[0], index[lanes<Real> - 1]);
            index -= base;
        }
    }

    MFOE_INLINE Vector<Real> read(const Real* line, int ahead = 0) const {
        if constexpr (vectors > 0) {
            return pick<vectors>(line + base, index + ahead);
        } else {
            Vector<Real> found{};
            for (int lane = 0; lane < lanes<Real>; ++lane) found[lane] = line[index[lane] + ahead];
            return found;
        }
    }

    MFOE_INLINE Vector<Real> interpolate(const Real* line) const {
        const Vector<Real> before = read(line);
        return before + fraction * (read(line, 1) - before);
    }

    Vector<Real> whole, fraction;
    Integers<Real> index;
    int base = 0;
};

template <class T>
struct Type {
    using Is = T;
};

// Calls body(Type<W>()) with the narrowest window W for places that are up to `apart` apart.
template <class Real, class Body>
MFOE_INLINE void with_window(double apart, const Body& body) {
    if constexpr (permutes) {
        const double vectors = (apart * (lanes<Real> - 1) + 2.05) / lanes<Real>;
        if (vectors < 1) return body(Type<Window<Real, 1>>());
        if (vectors < 2) return body(Type<Window<Real, 2>>());
        if (vectors < 3) return body(Type<Window<Real, 3>>());
    }
    body(Type<Window<Real, 0>>());
}

// In the adjoint a pixel gathers from the rays within `reach` of its own place among
// them. The rays' true positions give the weights, so a ray too many does no harm.
struct Taps {
    Taps(double reach, Index rays) {
        constexpr double rounding = 2e-3;
        const double wanted = 2 * (reach + rounding) + 1;
        count = wanted < rays ? larger(Index(wanted), Index(1)) : rays;
        lead = reach + rounding - 1;
        last = rays - count;
    }
    Index count, last;  // how many rays, and the last that can be the first of them
    double lead;        // the first is the one just before the pixel's place less this
};

// The weight that linear interpolation gives to a sample that it misses by so much.
template <class V>
MFOE_INLINE V tent(V miss) { return 1 - smaller(magnitude(miss), V{} + 1); }

}  // namespace
}  // namespace mfoe
