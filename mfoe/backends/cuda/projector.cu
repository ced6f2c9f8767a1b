// Joseph's projector. The forward has a thread for each ray. The adjoint has one for each pixel, and
// gathers from the rays that pass near it, with the same fixed-point positions and so without atomics.
#include "common.cuh"
#include "ray.cuh"

namespace mfoe {

struct Geometry {
    Index height, width, views, detectors;

    // An image's planes are the upright one and then the transposed one.
    MFOE_INLINE Index upright_area() const { return height * (width + 2); }
    MFOE_INLINE Index area() const { return upright_area() + width * (height + 2); }
};

MFOE_KERNEL fill_planes(Geometry geometry, const Real* x, Index count, Real* planes) {
    const Index i = thread_index(), height = geometry.height, width = geometry.width;
    if (i >= count) return;
    Index place = i % geometry.area();
    const bool transposed = place >= geometry.upright_area();
    place -= transposed ? geometry.upright_area() : 0;
    const Index length = transposed ? height : width;
    const Index line = place / (length + 2), across = place % (length + 2) - 1;
    const Index pixel = transposed ? across * width + line : line * width + across;
    planes[i] = across >= 0 && across < length ? x[i / geometry.area() * height * width + pixel] : 0;
}

MFOE_KERNEL project(Geometry geometry, const Ray* rays, const Real* weights, const Real* planes,
                    Index count, Real* y) {
    const Index i = thread_index(), per_image = geometry.views * geometry.detectors;
    if (i >= count) return;
    const Ray ray = rays[i % per_image];
    const Real* plane = planes + i / per_image * geometry.area();
    plane += ray.transposed ? geometry.upright_area() : 0;
    const Index stride = (ray.transposed ? geometry.height : geometry.width) + 2;
    y[i] = weights[i % per_image] * integrate(ray, plane, stride);
}

// `cameras` and `reach` are those of rays.py.
MFOE_KERNEL back_project(Geometry geometry, const Ray* rays, const Real* weights,
                         const double* cameras, Index reach, const Real* y, Index count, Real* x) {
    const Index i = thread_index(), detectors = geometry.detectors;
    if (i >= count) return;
    const Index row = i / geometry.width % geometry.height, column = i % geometry.width;
    const Real* sinogram = y + i / geometry.width / geometry.height * geometry.views * detectors;
    Real sum = 0;
    for (Index view = 0; view < geometry.views; ++view) {
        const Span near = detectors_near(cameras + 6 * view, row, column, reach, detectors);
        for (Index ray = view * detectors + near.first; ray < view * detectors + near.stop; ++ray)
            sum += share_of<Real>(rays[ray], row, column) * weights[ray] * sinogram[ray];
    }
    x[i] = sum;
}

}  // namespace mfoe
