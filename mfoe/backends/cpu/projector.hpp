// Joseph's projector on threads. Both directions go through a plane in bands of rows that stay in
// the cache. A forward job owns some rays and an adjoint job owns a band, so no two jobs write to
// one place, and the result does not depend on the number of threads.
#pragma once

#include <vector>

#include "parallel.hpp"

#define MFOE_INLINE inline __attribute__((always_inline))
#include "../ray.hpp"

namespace mfoe {

template <class Real>
class Projector {
   public:
    Projector(const Ray* rays, const Real* weights, Index count, Index height, Index width,
              int threads)
        : rays(rays), weights(weights), count(count), height(height), width(width),
          threads(count * (height + width) < 8 * pixels_per_job ? 1 : threads),
          planes{{height, width + 2}, {width, height + 2}} {}

    // Whether every ray keeps to its plane, on which all the indexing below relies.
    bool rays_fit() const {
        return std::all_of(rays, rays + count, [&](const Ray& ray) {
            const Plane& plane = plane_of(ray);
            const auto inside = [&](long long row) {
                const long long column = (ray.position + row * ray.step) >> fraction_bits;
                return row >= 0 && row < plane.rows && column >= 0 && column + 1 < plane.stride;
            };
            return ray.first >= ray.stop || (inside(ray.first) && inside(ray.stop - 1));
        });
    }

    void forward(const Real* x, Real* y) {
        for_each_pixel([&](Index pixel, Real& upright, Real& transposed) {
            upright = transposed = x[pixel];
        });
        parallel_for((count + rays_per_job - 1) / rays_per_job, threads, [&](Index job, int) {
            const Index begin = job * rays_per_job, end = std::min(begin + rays_per_job, count);
            std::fill(y + begin, y + end, Real(0));
            for (Index top = 0; top < std::max(height, width); top += band)
                for (Index i = begin; i < end; ++i) {
                    const Plane& plane = plane_of(rays[i]);
                    y[i] += integrate(rays[i], plane.values.data(), plane.stride, top, top + band);
                }
            for (Index i = begin; i < end; ++i) y[i] *= weights[i];
        });
    }

    void adjoint(const Real* y, Real* x) {
        for (Plane& plane : planes) std::fill(plane.values.begin(), plane.values.end(), Real(0));
        parallel_for((std::max(height, width) + band - 1) / band, threads, [&](Index job, int) {
            for (Index i = 0; i < count; ++i) {
                Plane& plane = planes[rays[i].transposed != 0];
                Real* values = plane.values.data();
                const Real value = y[i] * weights[i];
                walk<Real>(rays[i], plane.stride, job * band, (job + 1) * band,
                           [&](Index index, Real fraction) {
                               values[index] += value - fraction * value;
                               values[index + 1] += fraction * value;
                           });
            }
        });
        for_each_pixel([&](Index pixel, Real upright, Real transposed) {
            x[pixel] = upright + transposed;
        });
    }

   private:
    static constexpr Index band = 64, rays_per_job = 512;

    struct Plane {
        Plane(Index rows, Index stride) : rows(rows), stride(stride), values(rows * stride) {}
        Index rows, stride;
        std::vector<Real> values;
    };

    const Plane& plane_of(const Ray& ray) const { return planes[ray.transposed != 0]; }

    template <class Body>
    void for_each_pixel(const Body& body) {
        for (Index left = 0; left < width; left += band)
            for (Index row = 0; row < height; ++row)
                for (Index column = left; column < std::min(left + band, width); ++column)
                    body(row * width + column,
                         planes[0].values[row * planes[0].stride + column + 1],
                         planes[1].values[column * planes[1].stride + row + 1]);
    }

    const Ray* rays;
    const Real* weights;
    Index count, height, width;
    int threads;
    Plane planes[2];
};

}  // namespace mfoe
