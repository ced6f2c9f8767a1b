// The arithmetic of one ray of Joseph's projector, for the CPU and for CUDA; rays.py is the
// definition. The includer first defines MFOE_INLINE.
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

// Calls visit(index, fraction) on each of the rows [first, stop) that the ray crosses. It passes
// between plane[index] and plane[index + 1], at `fraction` of the way.
template <class Real, class Visit>
MFOE_INLINE void walk(const Ray& ray, long long stride, long long first, long long stop,
                      Visit visit) {
    first = first > ray.first ? first : ray.first;
    stop = stop < ray.stop ? stop : ray.stop;
    const long long step = ray.step + (stride << fraction_bits);
    long long position = ray.position + first * step;
    for (long long row = first; row < stop; ++row, position += step)
        visit(position >> fraction_bits, fraction_of<Real>(position));
}

template <class Real>
MFOE_INLINE Real integrate(const Ray& ray, const Real* plane, long long stride, long long first,
                           long long stop) {
    Real sum = 0;
    walk<Real>(ray, stride, first, stop, [&](long long index, Real fraction) {
        sum += plane[index] + fraction * (plane[index + 1] - plane[index]);
    });
    return sum;
}

}  // namespace mfoe
