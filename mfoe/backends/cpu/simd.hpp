// One SIMD vector type, as wide as the instruction set that this file is compiled for.
//
// Everything here has internal linkage, and code that includes it calls no inline function of the
// standard library: the linker could otherwise keep an AVX copy for the baseline to call.
#pragma once

#include <cstddef>

#if defined(__OPTIMIZE__)
#define MFOE_INLINE inline __attribute__((always_inline))
#else
#define MFOE_INLINE inline  // forcing it makes a debug build several times slower to compile
#endif

namespace mfoe {
namespace {

#if defined(__AVX512F__)
constexpr int vector_bytes = 64;
#elif defined(__AVX2__)
constexpr int vector_bytes = 32;
#else
constexpr int vector_bytes = 16;
#endif

template <class Real>
struct Simd {
    typedef Real Vector __attribute__((vector_size(vector_bytes)));
    typedef int Integers __attribute__((vector_size(vector_bytes / sizeof(Real) * sizeof(int))));
};
template <class Real>
using Vector = typename Simd<Real>::Vector;
template <class Real>
constexpr int lanes = vector_bytes / sizeof(Real);

template <class V>
MFOE_INLINE V smaller(V a, V b) { return a < b ? a : b; }
template <class V>
MFOE_INLINE V larger(V a, V b) { return a > b ? a : b; }

template <class V>
MFOE_INLINE V magnitude(V a) {
    using Bits = decltype(a < a);
    return (V)((Bits)a & ~(Bits)(-V{}));
}

template <class V>
MFOE_INLINE V square_root(V a) {
    for (std::size_t i = 0; i < sizeof(a) / sizeof(a[0]); ++i)
        a[i] = sizeof(a[0]) == sizeof(float) ? __builtin_sqrtf(a[i]) : __builtin_sqrt(a[i]);
    return a;
}

template <class Comparison>
MFOE_INLINE bool any(Comparison holds) {
    auto found = holds[0];
    for (std::size_t i = 1; i < sizeof(holds) / sizeof(holds[0]); ++i) found |= holds[i];
    return found;
}

// Fetches the first three numbers of row floor(position) of a four-column table, and returns
// that floor.
template <class Real>
MFOE_INLINE Vector<Real> look_up(const Real* table, Vector<Real> position, Vector<Real>* row) {
    const auto index = __builtin_convertvector(position, typename Simd<Real>::Integers);
    for (int column = 0; column < 3; ++column) {
        Vector<Real> found{};
        for (int lane = 0; lane < lanes<Real>; ++lane) found[lane] = table[4 * index[lane] + column];
        row[column] = found;
    }
    return __builtin_convertvector(index, Vector<Real>);
}

template <class Real>
MFOE_INLINE Vector<Real> load(const Real* from) {
    Vector<Real> loaded;
    __builtin_memcpy(&loaded, from, sizeof loaded);
    return loaded;
}

template <class V>
MFOE_INLINE double total(V a) {
    double sum = 0;
    for (std::size_t i = 0; i < sizeof(a) / sizeof(a[0]); ++i) sum += a[i];
    return sum;
}

}  // namespace
}  // namespace mfoe
