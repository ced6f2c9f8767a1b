// Short complex FFTs in each lane of a vector, with no shuffle. 32 points take 388 operations.
#pragma once

#include "simd.hpp"

namespace mfoe {
namespace {

template <class Real>
struct Complex {
    Vector<Real> re, im;
};

template <class Real>
MFOE_INLINE Complex<Real> times(Complex<Real> a, const Real* b) {
    return {a.re * b[0] - a.im * b[1], a.im * b[0] + a.re * b[1]};
}

enum Direction { forward = -1, inverse = 1 };  // the sign of the exponent; neither one scales

// cos(2 pi k / 32) over a quarter turn.
constexpr double cosines[] = {1.0,
                              0.98078528040323044913,
                              0.92387953251128675613,
                              0.83146961230254523708,
                              0.70710678118654752440,
                              0.55557023301960222474,
                              0.38268343236508977173,
                              0.19509032201612826785,
                              0.0};

// (a, b) becomes (a + w b, a - w b) for w = exp(direction 2 pi i k / 32), with 0 <= k < 16.
// Factoring w = cos (1 + i tan) leaves six multiply-adds. Unrolling makes k a constant.
template <Direction direction, class Real>
MFOE_INLINE void butterfly(Complex<Real>& a, Complex<Real>& b, int k) {
    if (k >= 8) {
        b = direction == inverse ? Complex<Real>{-b.im, b.re} : Complex<Real>{b.im, -b.re};
        k -= 8;
    }
    const Real cosine = Real(cosines[k]), tangent = Real(direction * cosines[8 - k] / cosines[k]);
    if (k) b = {b.re - tangent * b.im, b.im + tangent * b.re};
    const Complex<Real> sum{a.re + cosine * b.re, a.im + cosine * b.im};
    // 2 a - sum can overwrite a, which saves a register copy.
    b = k ? Complex<Real>{Real(2) * a.re - sum.re, Real(2) * a.im - sum.im}
          : Complex<Real>{a.re - b.re, a.im - b.im};
    a = sum;
}

// Joins bin k of four interleaved transforms of length n / 4 into bins k + (0, 1, 2, 3) n / 4.
template <Direction direction, class Real>
MFOE_INLINE void join_four(Complex<Real> (&x)[4], int k, int n) {
    butterfly<direction>(x[0], x[2], 64 * k / n);
    butterfly<direction>(x[1], x[3], 64 * k / n);
    butterfly<direction>(x[0], x[1], 32 * k / n);
    butterfly<direction>(x[2], x[3], 32 * k / n + 8);
    const Complex<Real> half_way = x[1];
    x[1] = x[2];
    x[2] = half_way;
}

// Calls read(i) for every input, then write(k, value) for every output, so it works in place.
// Two passes, of 8 and of 4 points, are what sixteen registers hold.
template <Direction direction, class Real, class Read, class Write>
MFOE_INLINE void fft32(const Read& read, const Write& write) {
    Complex<Real> eighths[4][8];
#pragma GCC unroll 4
    for (int part = 0; part < 4; ++part) {
        Complex<Real> halves[2][4];
#pragma GCC unroll 2
        for (int odd = 0; odd < 2; ++odd) {
#pragma GCC unroll 4
            for (int i = 0; i < 4; ++i) halves[odd][i] = read(8 * i + 4 * odd + part);
            join_four<direction>(halves[odd], 0, 4);
        }
#pragma GCC unroll 4
        for (int k = 0; k < 4; ++k) {
            butterfly<direction>(halves[0][k], halves[1][k], 4 * k);
            eighths[part][k] = halves[0][k];
            eighths[part][k + 4] = halves[1][k];
        }
    }
#pragma GCC unroll 8
    for (int k = 0; k < 8; ++k) {
        Complex<Real> x[4] = {eighths[0][k], eighths[1][k], eighths[2][k], eighths[3][k]};
        join_four<direction>(x, k, 32);
#pragma GCC unroll 4
        for (int i = 0; i < 4; ++i) write(k + 8 * i, x[i]);
    }
}

// The same for 16 or 32 points.
template <int n, Direction direction, class Real, class Read, class Write>
MFOE_INLINE void fft(const Read& read, const Write& write) {
    if constexpr (n == 32) {
        fft32<direction, Real>(read, write);
    } else {
        Complex<Real> quarters[4][4];
#pragma GCC unroll 4
        for (int part = 0; part < 4; ++part) {
#pragma GCC unroll 4
            for (int i = 0; i < 4; ++i) quarters[part][i] = read(4 * i + part);
            join_four<direction>(quarters[part], 0, 4);
        }
#pragma GCC unroll 4
        for (int k = 0; k < 4; ++k) {
            Complex<Real> x[4] = {quarters[0][k], quarters[1][k], quarters[2][k], quarters[3][k]};
            join_four<direction>(x, k, 16);
#pragma GCC unroll 4
            for (int i = 0; i < 4; ++i) write(k + 4 * i, x[i]);
        }
    }
}

}  // namespace
}  // namespace mfoe
