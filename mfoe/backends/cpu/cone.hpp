// Joseph's projector of a cone. The rays of one detector column cross a row of the volume between
// the same two lines of voxels, at even steps along them. So the lanes run along the rotation axis.
#pragma once

#include "window.hpp"

namespace mfoe {
namespace {

// Sample i of one line lies at `there` + (i - `here`) `step` along another.
template <class Real>
struct Stretch {
    Stretch(double here, double there, double step) : here(here), there(there), step(step) {}
    MFOE_INLINE Vector<Real> of(Vector<Real> samples) const { return there + (samples - here) * step; }
    Real here, there, step;
};

// Adds to `to` the lines `from` and `from + stride`, stretched, with a weight for each.
template <class Real>
MFOE_INLINE void blend(const Real* from, Index stride, Index length, Stretch<Real> stretch, Real first,
                       Real second, Real* to, Index count) {
    with_window<Real>(stretch.step, [=](auto type) {
        Vector<Real> samples = counting_from<Real>(0);
        for (Index i = 0; i < count; i += lanes<Real>, samples += lanes<Real>) {
            const typename decltype(type)::Is window(stretch.of(samples), Real(length - 1));
            put(to + i, load(to + i) + first * window.interpolate(from) +
                            second * window.interpolate(from + stride));
        }
    });
}

// Where a sheet crosses a row: `fraction` of the way from `line` to the next. Null if it misses.
template <class Real>
struct Crossing {
    MFOE_INLINE Crossing(const Volume<Real>& volume, const Sheet& sheet, Index row) {
        const double position = sheet.start + sheet.slope * row;
        pitch = sheet.pitch + sheet.growth * row;
        if (!(position > 0 && position < volume.columns - 1 && pitch > 0)) return;
        line = volume.values + row * volume.row_stride + Index(position) * volume.column_stride;
        fraction = Real(position - Index(position));
    }
    Real* line = nullptr;
    Real fraction = 0;
    double pitch;
};

template <class Real>
void project_cone(Volume<Real> volume, const Sheet* sheets, Plane<Real> sums, Orbit orbit,
                  Index begin, Index end) {
    for (Index row = 0; row < volume.rows; ++row)
        for (Index k = begin; k < end; ++k) {
            const Crossing<Real> at(volume, sheets[k], row);
            if (!at.line) continue;
            blend<Real>(at.line, volume.column_stride, volume.length,
                        {orbit.detector, orbit.slice, at.pitch}, 1 - at.fraction, at.fraction,
                        sums.values + k * sums.stride, sums.length);
        }
}

template <class Real, class W>
void gather_lines(Crossing<Real> at, Index stride, Index length, Orbit orbit, const Real* sums,
                  Index detectors) {
    const Taps taps(1 / at.pitch, detectors);
    const Stretch<Real> down(orbit.detector, orbit.slice, at.pitch);
    const Stretch<Real> up(orbit.slice, orbit.detector - taps.lead, 1 / at.pitch);
    Vector<Real> slices = counting_from<Real>(0);
    for (Index i = 0; i < length; i += lanes<Real>, slices += lanes<Real>) {
        const W window(up.of(slices), Real(taps.last));
        Vector<Real> sum{}, rays = window.whole;
        for (Index tap = 0; tap < taps.count; ++tap, rays += 1)
            sum += tent(down.of(rays) - slices) * window.read(sums + tap);
        put(at.line + i, load(at.line + i) + (1 - at.fraction) * sum);
        put(at.line + stride + i, load(at.line + stride + i) + at.fraction * sum);
    }
}

template <class Real>
void back_project_cone(Volume<Real> volume, const Sheet* sheets, Plane<Real> sums, Orbit orbit,
                       Index begin, Index end) {
    for (Index k = 0; k < sums.rows; ++k)
        for (Index row = begin; row < end; ++row) {
            const Crossing<Real> at(volume, sheets[k], row);
            if (!at.line) continue;
            with_window<Real>(1 / at.pitch, [&](auto type) {
                gather_lines<Real, typename decltype(type)::Is>(
                    at, volume.column_stride, volume.length, orbit, sums.values + k * sums.stride,
                    sums.length);
            });
        }
}

// The back projection of FDK. `pitch` is the number of slices between detector rows, at the axis.
template <class Real>
void smear_cone(Volume<Real> volume, Volume<Real> views, const Camera* cameras, Orbit orbit,
                double pitch, Index begin, Index end) {
    for (Index k = 0; k < views.rows; ++k)
        for (Index row = begin; row < end; ++row)
            for (Index column = 1; column < volume.columns - 1; ++column) {
                const auto here = [&](const double* a) { return a[0] * row + a[1] * column + a[2]; };
                const double nearness = 1 / here(cameras[k].depth);
                const double place = here(cameras[k].scaled) * nearness;
                if (!(place >= 0 && place < views.columns - 1)) continue;
                const double weight = nearness * nearness, fraction = place - Index(place);
                blend<Real>(views.values + k * views.row_stride + Index(place) * views.column_stride,
                            views.column_stride, views.length,
                            {orbit.slice, orbit.detector, nearness / pitch},
                            Real(weight * (1 - fraction)), Real(weight * fraction),
                            volume.values + row * volume.row_stride + column * volume.column_stride,
                            volume.length);
            }
}

}  // namespace
}  // namespace mfoe
