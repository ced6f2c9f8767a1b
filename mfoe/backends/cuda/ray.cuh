// The arithmetic of one ray of Joseph's projector; rays.py is the definition. It follows common.cuh.
//
// A ray walks down a plane: the image, or its transpose, with a zero at each end of every row.
// Positions are fixed-point numbers, so the forward and the adjoint visit the very same points.
#pragma once

namespace mfoe {

constexpr int fraction_bits = 32;

struct Ray {
    long long position;     // where it crosses row 0, in columns of the plane
    long long step;         // what each row adds to that
    long long first, stop;  // the rows on which it is inside the plane
    long long transposed;
};

template <class Real>
MFOE_INLINE Real fraction_of(long long position) {
    return Real(static_cast<unsigned>(position)) * Real(1.0 / (1LL << fraction_bits));
}

template <class Real>
MFOE_INLINE Real integrate(const Ray& ray, const Real* plane, long long stride) {
    const long long step = ray.step + (stride << fraction_bits);
    long long position = ray.position + ray.first * step;
    Real sum = 0;
    for (long long row = ray.first; row < ray.stop; ++row, position += step) {
        const Real* left = plane + (position >> fraction_bits);
        sum += left[0] + fraction_of<Real>(position) * (left[1] - left[0]);
    }
    return sum;
}

// The weight that `integrate` gives to a pixel.
template <class Real>
MFOE_INLINE Real share_of(const Ray& ray, Index row, Index column) {
    const Index line = ray.transposed ? column : row, across = ray.transposed ? row : column;
    const Index position = ray.position + line * ray.step;
    const Index left = (position >> fraction_bits) - 1;
    const Real fraction = fraction_of<Real>(position);
    return left == across ? 1 - fraction : left + 1 == across ? fraction : 0;
}

struct Span {
    Index first, stop;
};

// The detectors of one view whose rays can touch a pixel.
MFOE_INLINE Span detectors_near(const double* camera, Index row, Index column, Index reach,
                                Index detectors) {
    const double scaled = camera[0] * row + camera[1] * column + camera[2];
    const double depth = camera[3] * row + camera[4] * column + camera[5];
    const Index nearest = Index(floor(scaled / depth));
    return {nearest < reach ? 0 : nearest + 1 - reach,
            nearest + reach < detectors ? nearest + reach + 1 : detectors};
}

MFOE_INLINE Index thread_index() { return Index(blockIdx.x) * threads + threadIdx.x; }

}  // namespace mfoe
