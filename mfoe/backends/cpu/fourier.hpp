// Real 2-D FFTs in NumPy's layout and scaling: spreads the passes of lines.hpp over the threads.
#pragma once

#include <cmath>
#include <vector>

#include "parallel.hpp"
#include "scratch.hpp"

namespace mfoe {

inline bool is_fast_length(Index length) {
    for (const int prime : {2, 3, 5})
        while (length > 0 && length % prime == 0) length /= prime;
    return length == 1;
}

// Holds what an Axis points to.
template <class Real>
struct AxisTables {
    std::vector<Real> roots;
    std::vector<Index> places;

    explicit AxisTables(Index length) : roots(2 * length), places{0} {
        for (Index k = 0; 2 * k <= length; ++k) {
            const double angle = 6.283185307179586477 * k / length;
            const Index opposite = (length - k) % length;
            roots[2 * k] = roots[2 * opposite] = Real(std::cos(angle));
            roots[2 * k + 1] = -(roots[2 * opposite + 1] = Real(std::sin(angle)));
        }
        // The radices come in the order in which Lines::transform takes them.
        for (const int radix : {4, 2, 3, 5})
            while (length % radix == 0) {
                length /= radix;
                const Index known = places.size();
                for (int q = 1; q < radix; ++q)
                    for (Index k = 0; k < known; ++k) places.push_back(places[k] + q * length);
            }
    }

    Axis<Real> axis() const { return {Index(places.size()), roots.data(), places.data()}; }
};

// Contiguous planes of real numbers, in which a complex one takes two columns.
template <class Real>
struct Planes {
    Real* start;
    Index rows, columns;

    Patch<Real> band(Index plane, Index top, Index height) const {
        return {start + (plane * rows + top) * columns, columns, std::min(height, rows - top), columns};
    }
    Patch<Real> strip(Index plane, Index left, Index width, Index height) const {
        return {start + plane * rows * columns + left, columns, height, std::min(width, columns - left)};
    }
};

// A batch of transforms on a grid of `height` by `width`. Images may be smaller than the grid: the
// rest is read as zeros, and is not written.
template <class Real>
class Fourier {
  public:
    Fourier(const Kernels<Real>& kernels, Index planes, Index height, Index width, int threads)
        : kernels(kernels), planes(planes), lines(2 * kernels.lanes), down(height), across(width),
          threads(int(std::clamp<Index>(planes * height * width / pixels_per_job, 1, threads))),
          scratch(this->threads, std::max(height, width) * lines * sizeof(Real)) {}

    void transform(Planes<const Real> images, Planes<Real> spectra) const {
        const Planes<const Real> halfway{spectra.start, spectra.rows, spectra.columns};
        const Index bands = pieces(images.rows), strips = pieces(spectra.columns);
        const auto rows = [&](Index job, int worker) {
            const Index plane = job / bands, top = job % bands * lines;
            kernels.transform_rows(across.axis(), images.band(plane, top, lines),
                                   spectra.band(plane, top, lines), scratch[worker]);
        };
        const auto columns = [&](Index job, int worker) {
            const Index plane = job / strips, left = job % strips * lines;
            kernels.transform_columns(down.axis(), halfway.strip(plane, left, lines, images.rows),
                                      spectra.strip(plane, left, lines, spectra.rows), scratch[worker]);
        };
        parallel_phases(planes * bands, planes * strips, threads, rows, columns);
    }

    // Overwrites the spectra.
    void invert(Planes<Real> spectra, Planes<Real> images) const {
        const Planes<const Real> source{spectra.start, spectra.rows, spectra.columns};
        const Index bands = pieces(images.rows), strips = pieces(spectra.columns);
        const auto columns = [&](Index job, int worker) {
            const Index plane = job / strips, left = job % strips * lines;
            kernels.invert_columns(down.axis(), source.strip(plane, left, lines, spectra.rows),
                                   spectra.strip(plane, left, lines, images.rows), scratch[worker]);
        };
        const auto rows = [&](Index job, int worker) {
            const Index plane = job / bands, top = job % bands * lines;
            const Patch<Real> band = images.band(plane, top, lines);
            kernels.invert_rows(across.axis(), source.band(plane, top, band.rows), band, scratch[worker]);
        };
        parallel_phases(planes * strips, planes * bands, threads, columns, rows);
    }

  private:
    Index pieces(Index length) const { return (length + lines - 1) / lines; }

    const Kernels<Real>& kernels;
    const Index planes, lines;  // a job takes `lines` real rows, or half as many complex columns
    const AxisTables<Real> down, across;
    const int threads;
    const Scratch scratch;
};

}  // namespace mfoe
