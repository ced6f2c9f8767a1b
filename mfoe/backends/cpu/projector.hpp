// What the baseline code needs to know of the CT kernels, which are compiled per instruction set.
//
// rays.py and cone.py are the definitions. Here every ray steps down the rows: projector.py calls
// once for those that do, and once with the transposed image for the others.
//
// A line of samples has a zero at each end, so a position counts from the zero in front. At least
// `slack` more numbers follow, so that whole vectors can be read and written anywhere along it.
// Jobs write to places of their own, and no result depends on the number of threads.
#pragma once

#include <cstdint>

#include "kernel.hpp"

namespace mfoe {

constexpr Index widest = 16;  // lanes in any vector
constexpr Index slack = 4 * widest;

template <class Real>
struct Plane {
    Real* values;
    Index rows, length, stride;  // `length` counts the two zeros
};

template <class Real>
struct Volume {
    Real* values;
    Index rows, columns, length, row_stride, column_stride;  // lines run along the rotation axis
};

// Takes (row, column, 1) to (detector * depth, depth).
struct Camera {
    double scaled[3], depth[3];
};

// Neighbouring rays of one view. They begin at a multiple of `widest`.
struct Fan {
    std::int64_t begin, count;
};

// The rays of a slice. The last `slack` of them are only padding.
template <class Real>
struct Fans {
    const Real *start, *slope;
    Real* sums;
    const Fan* fans;
    const Camera* cameras;  // for each fan, with its first ray as detector 0
    Index count;
};

// The rays of one column of a cone's detector, which are one ray when seen from above. On a row,
// they are pitch + row * growth slices apart.
struct Sheet {
    double start, slope, pitch, growth;
};

// Where the plane of the source's orbit meets the volume's lines and the detector's columns.
struct Orbit {
    double slice, detector;
};

// Each does the rays or rows from `begin` to `end`, and adds to what is there.
template <class Real>
struct Projectors {
    void (*project)(Plane<Real>, Fans<Real>, Index begin, Index end);
    void (*back_project)(Plane<Real>, Fans<Real>, Index begin, Index end);
    void (*smear)(Plane<Real> image, Plane<Real> views, const Camera*, Index begin, Index end);
    void (*project_cone)(Volume<Real>, const Sheet*, Plane<Real> sums, Orbit, Index begin, Index end);
    void (*back_project_cone)(Volume<Real>, const Sheet*, Plane<Real> sums, Orbit, Index begin,
                              Index end);
    void (*smear_cone)(Volume<Real>, Volume<Real> views, const Camera*, Orbit, double pitch,
                       Index begin, Index end);
};

struct ProjectorSet {
    Projectors<float> for_float;
    Projectors<double> for_double;
};

namespace projectors {
extern const ProjectorSet baseline, avx2, avx512;
}

}  // namespace mfoe
