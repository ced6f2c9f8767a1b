// Joseph's projector of a slice. The forward has a ray in each lane, and the adjoint a pixel. Both
// go through the image in bands of rows that stay in the cache.
#pragma once

#include "window.hpp"

namespace mfoe {
namespace {

constexpr Index band = 32;

inline double absolute(double a) { return a < 0 ? -a : a; }

// A camera's two affine functions in some columns, going down from a row.
template <class Real>
struct Sight {
    MFOE_INLINE Sight(const Camera& camera, Index row, Vector<Real> columns)
        : scaled(Real(camera.scaled[0] * row + camera.scaled[2]) + Real(camera.scaled[1]) * columns),
          depth(Real(camera.depth[0] * row + camera.depth[2]) + Real(camera.depth[1]) * columns),
          scaled_step(Real(camera.scaled[0])), depth_step(Real(camera.depth[0])),
          parallel(camera.depth[0] == 0 && camera.depth[1] == 0 && camera.depth[2] == 1) {}

    MFOE_INLINE Vector<Real> detectors() const { return parallel ? scaled : scaled / depth; }

    MFOE_INLINE void descend() {
        scaled += scaled_step;
        if (!parallel) depth += depth_step;
    }

    MFOE_INLINE void count_from(Real detector) {
        scaled -= detector * depth;
        scaled_step -= detector * depth_step;
    }

    Vector<Real> scaled, depth;
    Real scaled_step, depth_step;
    bool parallel;
};

// Bounds on the detectors from one pixel to the next, in the rows from `top` to `bottom`.
struct Rates {
    Rates(const Camera& camera, Index top, Index bottom, Index length) {
        double nearest = 1e300;
        for (int corner = 0; corner < 4; ++corner) {
            const double row = corner & 1 ? top : bottom, column = corner & 2 ? 0 : length - 1;
            const double scaled = camera.scaled[0] * row + camera.scaled[1] * column + camera.scaled[2];
            const double depth = camera.depth[0] * row + camera.depth[1] * column + camera.depth[2];
            down = larger(down, absolute(camera.scaled[0] * depth - scaled * camera.depth[0]));
            across = larger(across, absolute(camera.scaled[1] * depth - scaled * camera.depth[1]));
            nearest = smaller(nearest, depth);
        }
        down /= nearest * nearest;
        across /= nearest * nearest;
    }
    double down = 0, across = 0;
};

// Where a vector of rays, which are in order, enters and leaves a band.
template <class Real>
struct Passage {
    static constexpr int outer = lanes<Real> - 1;

    MFOE_INLINE Passage(Vector<Real> start, Vector<Real> slope, Index top, Index stop)
        : upper(start + slope * Real(top)), lower(start + slope * Real(stop - 1)) {}

    MFOE_INLINE bool misses(Real last) const {
        const Vector<Real> left = smaller(upper, lower), right = larger(upper, lower);
        return larger(right[0], right[outer]) <= 0 || smaller(left[0], left[outer]) >= last;
    }

    MFOE_INLINE double apart() const {
        return larger(absolute(upper[outer] - upper[0]), absolute(lower[outer] - lower[0])) / outer;
    }

    Vector<Real> upper, lower;
};

template <class Real>
void project(Plane<Real> image, Fans<Real> rays, Index begin, Index end) {
    const Real last = Real(image.length - 1);
    for (Index top = 0; top < image.rows; top += band) {
        const Index stop = smaller(top + band, image.rows);
        for (Index ray = begin; ray < end; ray += lanes<Real>) {
            const Vector<Real> start = load(rays.start + ray), slope = load(rays.slope + ray);
            const Passage<Real> passage(start, slope, top, stop);
            if (passage.misses(last)) continue;
            with_window<Real>(passage.apart(), [&](auto type) {
                Vector<Real> sum{}, rows = Vector<Real>{} + Real(top);
                for (Index row = top; row < stop; ++row, rows += 1) {
                    const typename decltype(type)::Is window(start + slope * rows, last);
                    sum += window.interpolate(image.values + row * image.stride);
                }
                put(rays.sums + ray, load(rays.sums + ray) + sum);
            });
        }
    }
}

// One fan's rays, from its first.
template <class Real>
struct FanRays {
    const Real *start, *slope, *sums;
    Index count;
};

// Back-projects onto the rows from `top` to `stop`, in tiles that are a vector wide. All the rays
// that touch a tile fit in `vectors` vectors, which stay in registers. A lane that is off the fan
// picks some other ray, and finds that it misses.
template <class Real, int vectors>
void gather(Plane<Real> image, Index top, Index stop, FanRays<Real> fan, Camera camera, Taps taps) {
    constexpr int size = lanes<Real>;
    for (int i = 0; i < 3; ++i) camera.scaled[i] -= taps.lead * camera.depth[i];
    const Vector<Real> edge = Vector<Real>{} + Real(image.length - 1);
    for (Index column = 0; column < image.length; column += size) {
        // Beyond the edge, a lane could be behind the source.
        const Vector<Real> columns = smaller(counting_from<Real>(column), edge);
        Sight<Real> sight(camera, top, columns);
        const Vector<Real> least =
            smaller(sight.detectors(), Sight<Real>(camera, stop - 1, columns).detectors());
        const Real lowest = smaller(least[0], least[size - 1]) - Real(0.01);
        if (!(lowest > -vectors * size && lowest < fan.count)) continue;
        const int base = larger(int(lowest), 0);
        Vector<Real> start[vectors], slope[vectors];
        Real sums[vectors * size], positions[vectors * size];
        for (int k = 0, ray = base; k < vectors; ++k, ray += size) {
            start[k] = load(fan.start + ray), slope[k] = load(fan.slope + ray);
            const auto within = counting_from<Real>(ray) < Real(fan.count);
            put(sums + k * size, within ? load(fan.sums + ray) : Vector<Real>{});
        }
        sight.count_from(Real(base));
        Real* line = image.values + top * image.stride + column;
        Vector<Real> rows = Vector<Real>{} + Real(top);
        for (Index row = top; row < stop; ++row, line += image.stride, rows += 1, sight.descend()) {
            for (int k = 0; k < vectors; ++k) put(positions + k * size, start[k] + slope[k] * rows);
            const auto share = [&](Integers<Real> ray) {
                return tent(pick<vectors>(positions, ray) - columns) * pick<vectors>(sums, ray);
            };
            auto ray = __builtin_convertvector(sight.detectors(), Integers<Real>);
            Vector<Real> sum = load(line) + share(ray);
            for (Index tap = 1; tap < taps.count; ++tap) sum += share(ray += 1);
            put(line, sum);
        }
    }
}

// The same, ray by ray: for rays that are too dense for `gather`, and where nothing permutes.
template <class Real>
void scatter(Plane<Real> image, Index top, Index stop, FanRays<Real> fan) {
    const Real last = Real(image.length - 1);
    for (Index ray = 0; ray < fan.count; ray += lanes<Real>) {
        const Vector<Real> start = load(fan.start + ray), slope = load(fan.slope + ray);
        if (Passage<Real>(start, slope, top, stop).misses(last)) continue;
        const auto within = counting_from<Real>(ray) < Real(fan.count);
        const Vector<Real> sums = within ? load(fan.sums + ray) : Vector<Real>{};
        for (Index row = top; row < stop; ++row) {
            const Window<Real, 0> window(start + slope * Real(row), last);
            const Vector<Real> right = window.fraction * sums, left = sums - right;
            Real* line = image.values + row * image.stride;
            for (int lane = 0; lane < lanes<Real>; ++lane) line[window.index[lane]] += left[lane];
            for (int lane = 0; lane < lanes<Real>; ++lane) line[window.index[lane] + 1] += right[lane];
        }
    }
}

template <class Real>
void back_project_fan(Plane<Real> image, Index top, Index stop, FanRays<Real> fan, Camera camera) {
    if constexpr (permutes) {
        const Rates rates(camera, top, stop - 1, image.length);
        const Taps taps(rates.across, lanes<Real> + 1);
        const double span = rates.across * (lanes<Real> - 1) + rates.down * (stop - 1 - top);
        const double vectors = taps.count > lanes<Real> ? 3 : (span + taps.count + 0.05) / lanes<Real>;
        if (vectors < 1) return gather<Real, 1>(image, top, stop, fan, camera, taps);
        if (vectors < 2) return gather<Real, 2>(image, top, stop, fan, camera, taps);
        if (vectors < 3) return gather<Real, 3>(image, top, stop, fan, camera, taps);
    }
    scatter(image, top, stop, fan);
}

template <class Real>
void back_project(Plane<Real> image, Fans<Real> rays, Index begin, Index end) {
    constexpr Index rows = permutes ? lanes<Real> : widest;
    for (Index top = begin; top < end; top += rows)
        for (Index k = 0; k < rays.count; ++k) {
            const Index first = rays.fans[k].begin;
            const FanRays<Real> fan{rays.start + first, rays.slope + first, rays.sums + first,
                                    rays.fans[k].count};
            back_project_fan(image, top, smaller(top + rows, end), fan, rays.cameras[k]);
        }
}

// The back projection of FBP: each pixel takes the value on its detector, over its squared depth.
template <class Real>
void smear(Plane<Real> image, Plane<Real> views, const Camera* cameras, Index begin, Index end) {
    const Vector<Real> edge = Vector<Real>{} + Real(image.length - 1);
    for (Index k = 0; k < views.rows; ++k)
        with_window<Real>(Rates(cameras[k], begin, end - 1, image.length).across, [=](auto type) {
            for (Index column = 0; column < image.length; column += lanes<Real>) {
                const Vector<Real> columns = smaller(counting_from<Real>(column), edge);
                for (Index row = begin; row < end; ++row) {
                    const Sight<Real> sight(cameras[k], row, columns);
                    const typename decltype(type)::Is window(sight.detectors(), Real(views.length - 1));
                    Vector<Real> value = window.interpolate(views.values + k * views.stride);
                    if (!sight.parallel) value /= sight.depth * sight.depth;
                    Real* pixels = image.values + row * image.stride + column;
                    put(pixels, load(pixels) + value);
                }
            }
        });
}

}  // namespace
}  // namespace mfoe
