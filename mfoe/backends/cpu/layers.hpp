// A network's layer, on a run of its items: pixels for 1x1 weights, and squares of 4x4 for 3x3.
//
// A run is gathered into the scratch, multiplied by the weights, and scattered. SIMD lanes take
// consecutive planes, so arrays are quickest with the planes as their last axis.
//
// A square goes by Winograd's F(4x4, 3x3) (Lavin and Gray 2016): between two cheap transforms, its
// 6x6 inputs need 36 products with the weights, where a direct correlation needs 144.
#pragma once

#include "kernel.hpp"
#include "simd.hpp"

namespace mfoe {
namespace {

template <class Real>
MFOE_INLINE Real inverse_factorial(int k) {
    constexpr double factorials[] = {1, 1, 2, 6, 24, 120, 720, 5040, 40320, 362880, 3628800, 39916800, 479001600};
    return Real(1 / factorials[k]);
}

// x / (1 + exp(-x)), with exp(t) = 2^n exp(rest) and a Taylor series for the rest.
template <class Real>
MFOE_INLINE Vector<Real> silu(Vector<Real> x) {
    using V = Vector<Real>;
    using Bits = decltype(x < x);
    constexpr bool single = sizeof(Real) == sizeof(float);
    constexpr int fraction = single ? 23 : 52, bias = single ? 127 : 1023, degree = single ? 6 : 12;
    constexpr Real rounder = Real(1.5) * Real(1LL << fraction);  // its sums end in n's bits
    const V t = smaller(larger(-x, V{} - Real(60)), V{} + Real(60));
    const V rounded = t * Real(1.4426950408889634) + rounder;
    const V rest = t - (rounded - rounder) * Real(0.6931471805599453);
    V series = V{} + inverse_factorial<Real>(degree);
#pragma GCC unroll 12
    for (int k = degree - 1; k >= 0; --k) series = series * rest + inverse_factorial<Real>(k);
    const Bits exponent = (Bits)rounded - (Bits)(V{} + rounder) + bias;
    return x / (series * (V)(exponent << fraction) + Real(1));
}

template <class Real>
class Layers {
  public:
    static void apply(const Layer<Real>& layer, Index first, void* scratch) {
        const Layers run(layer, first, static_cast<Real*>(scratch));
        if (layer.side == 1) run.gather_pixels();
        else run.gather_squares();
        for (int tap = 0; tap < layer.taps; ++tap) run.multiply(tap);
        if (layer.side == 1) run.scatter_pixels();
        else run.scatter_squares();
    }

  private:
    using V = Vector<Real>;
    static constexpr int width = lanes<Real>, together = 6;  // with two vectors, 12 registers

    Layers(const Layer<Real>& layer, Index first, Real* scratch)
        : layer(layer), inputs(room_for(layer.inputs)), outputs(room_for(layer.outputs)),
          gathered(scratch), products(scratch + layer.taps * tap_stride(layer.inputs)) {
        const Index across = layer.across, per_image = layer.down * across;
        Index image = first / per_image, row = first % per_image / across, column = first % across;
        for (int item = 0; item < run_length; ++item) {  // spare items repeat the last one
            places[item] = {image, row * layer.side, column * layer.side};
            if (first + item + 1 >= layer.images * per_image) continue;
            ++used;
            if (++column == across) column = 0, ++row;
            if (row == layer.down) row = 0, ++image;
        }
        used = smaller(used, run_length);
    }

    template <class Number>
    static Number* at(const Grid<Number>& grid, Index image, Index row, Index column) {
        return grid.start + image * grid.image + row * grid.row + column * grid.column;
    }

    static MFOE_INLINE V read(const Real* pixel, Index stride, Index plane, Index planes) {
        if (stride == 1 && plane + width <= planes) return load(pixel + plane);
        V values{};
        for (int i = 0; i < width && plane + i < planes; ++i) values[i] = pixel[(plane + i) * stride];
        return values;
    }

    static MFOE_INLINE void store(V values, Real* to) { __builtin_memcpy(to, &values, sizeof values); }

    // A pass of its own, in which the long chains of operations overlap.
    MFOE_INLINE void activate(V* values, int count, Index plane) const {
        const V bias = load(layer.bias + plane);
        if (layer.activates)
            for (int i = 0; i < count; ++i) values[i] = silu<Real>(values[i] + bias);
        else
            for (int i = 0; i < count; ++i) values[i] += bias;
    }

    static MFOE_INLINE void write(V values, Real* pixel, Index stride, Index plane, Index planes, bool adds) {
        if (adds) values += read(pixel, stride, plane, planes);
        if (stride == 1 && plane + width <= planes) return store(values, pixel + plane);
        for (int i = 0; i < width && plane + i < planes; ++i) pixel[(plane + i) * stride] = values[i];
    }

    void gather_pixels() const {
        const Real* pixels[run_length];
        for (int item = 0; item < run_length; ++item)
            pixels[item] = at(layer.x, places[item].image, places[item].row, places[item].column);
        const Index stride = layer.x.plane, planes = layer.inputs;
        if (stride == 1) {
            for (int item = 0; item < run_length; ++item)
                for (Index plane = 0; plane < planes; plane += width)
                    store(read(pixels[item], 1, plane, planes), gathered + item * inputs + plane);
            return;
        }
        for (Index plane = 0; plane < planes; ++plane) {
            const Real* last = pixels[run_length - 1] + plane * stride;
            __builtin_prefetch(last + 16), __builtin_prefetch(last + 32);  // for the next run
            for (int item = 0; item < run_length; ++item)
                gathered[item * inputs + plane] = pixels[item][plane * stride];
        }
    }

    void scatter_pixels() const {
        const Grid<Real> out = layer.out;
        const Index planes = layer.outputs;
        const bool adds = layer.adds;
        Real* pixels[run_length];
        for (int item = 0; item < used; ++item)
            pixels[item] = at(out, places[item].image, places[item].row, places[item].column);
        for (Index plane = 0; plane < planes; plane += width) {
            V values[run_length];
            for (int item = 0; item < used; ++item) values[item] = load(products + item * outputs + plane);
            activate(values, used, plane);
            for (int item = 0; item < used; ++item) write(values[item], pixels[item], out.plane, plane, planes, adds);
        }
    }

    // Winograd's transforms along one axis: of six inputs, and of six products to four outputs.
    template <class Read, class Write>
    static MFOE_INLINE void expand(const Read& d, const Write& put) {
        const V d0 = d(0), d1 = d(1), d2 = d(2), d3 = d(3), d4 = d(4), d5 = d(5);
        const V even = d4 - Real(4) * d2, odd = d3 - Real(4) * d1, evens = d4 - d2, odds = d3 - d1;
        put(0, Real(4) * (d0 - d2) + evens), put(1, even + odd), put(2, even - odd);
        put(3, evens + Real(2) * odds), put(4, evens - Real(2) * odds), put(5, d5 - d3 - Real(4) * odds);
    }

    template <class Read>
    static MFOE_INLINE void collect(const Read& m, V* out, int step) {
        const V sum = m(1) + m(2), difference = m(1) - m(2), far_sum = m(3) + m(4), far_difference = m(3) - m(4);
        out[0] = m(0) + sum + far_sum, out[step] = difference + Real(2) * far_difference;
        out[2 * step] = sum + Real(4) * far_sum, out[3 * step] = difference + Real(8) * far_difference + m(5);
    }

    template <class Read>
    static MFOE_INLINE void expand_square(const Read& d, Real* to, Index tap) {
        V half[36];
        for (int i = 0; i < 6; ++i) expand([&](int j) { return d(i, j); }, [&](int j, V v) { half[6 * i + j] = v; });
        for (int j = 0; j < 6; ++j)
            expand([&](int i) { return half[6 * i + j]; }, [&](int i, V v) { store(v, to + (6 * i + j) * tap); });
    }

    void gather_squares() const {
        const Grid<const Real> x = layer.x;
        const Index planes = layer.inputs, tap = tap_stride(planes);
        for (int item = 0; item < (used + together - 1) / together * together; ++item) {
            const Index image = places[item].image, top = places[item].row - 1, left = places[item].column - 1;
            const bool whole = top >= 0 && left >= 0 && top + 6 <= layer.height && left + 6 <= layer.width;
            for (Index plane = 0; plane < planes; plane += width) {
                Real* to = gathered + item * inputs + plane;
                if (whole && x.plane == 1 && plane + width <= planes) {
                    const Real* corner = at(x, image, top, left) + plane;
                    expand_square([&](int i, int j) { return load(corner + i * x.row + j * x.column); }, to, tap);
                    continue;
                }
                Real copy[36][width]{};
                for (Index row = larger<Index>(top, 0); row < smaller(top + 6, layer.height); ++row)
                    for (Index k = 0; k < width && plane + k < planes; ++k)
                        for (Index column = larger<Index>(left, 0); column < smaller(left + 6, layer.width); ++column)
                            copy[6 * (row - top) + column - left][k] = at(x, image, row, column)[(plane + k) * x.plane];
                expand_square([&](int i, int j) { return load(copy[6 * i + j]); }, to, tap);
            }
        }
    }

    void scatter_squares() const {
        const Grid<Real> out = layer.out;
        const Index planes = layer.outputs, tap = tap_stride(planes);
        const bool adds = layer.adds;
        for (int item = 0; item < used; ++item) {
            const Place place = places[item];
            Real* corner = at(out, place.image, place.row, place.column);
            const Index rows = smaller<Index>(layer.height - place.row, 4);
            const Index columns = smaller<Index>(layer.width - place.column, 4);
            for (Index plane = 0; plane < planes; plane += width) {
                V half[24], values[16];
                for (int j = 0; j < 6; ++j) {
                    const Real* column = products + j * tap + item * outputs + plane;
                    collect([&](int i) { return load(column + 6 * i * tap); }, half + j, 6);
                }
                for (int i = 0; i < 4; ++i) collect([&](int j) { return half[6 * i + j]; }, values + 4 * i, 1);
                activate(values, 16, plane);
                for (int i = 0; i < rows; ++i)
                    for (int j = 0; j < columns; ++j)
                        write(values[4 * i + j], corner + i * out.row + j * out.column, out.plane, plane, planes, adds);
            }
        }
    }

    template <int vectors>
    __attribute__((noinline)) void multiply_block(const Real* x, const Real* weights, Real* out) const {
        V sums[together][vectors]{};
        const Index planes = layer.inputs, step = inputs, row = outputs;
        for (Index plane = 0; plane < planes; ++plane, weights += row)
#pragma GCC unroll 6
            for (int i = 0; i < together; ++i)
#pragma GCC unroll 2
                for (int j = 0; j < vectors; ++j) sums[i][j] += x[i * step + plane] * load(weights + j * width);
#pragma GCC unroll 6
        for (int i = 0; i < together; ++i)
#pragma GCC unroll 2
            for (int j = 0; j < vectors; ++j) store(sums[i][j], out + i * row + j * width);
    }

    void multiply(int tap) const {
        const Real* weights = layer.weights + tap * layer.inputs * outputs;
        for (Index plane = 0; plane < layer.outputs; plane += 2 * width)
            for (int item = 0; item < used; item += together) {
                const Real* x = gathered + tap * tap_stride(layer.inputs) + item * inputs;
                Real* out = products + tap * tap_stride(layer.outputs) + item * outputs + plane;
                if (plane + width < layer.outputs) multiply_block<2>(x, weights + plane, out);
                else multiply_block<1>(x, weights + plane, out);
            }
    }

    struct Place {
        Index image, row, column;
    };

    const Layer<Real>& layer;
    const Index inputs, outputs;  // with their padding
    Real *const gathered, *const products;  // (taps, items, planes)
    Place places[run_length];
    int used = 1;
};

}  // namespace
}  // namespace mfoe
