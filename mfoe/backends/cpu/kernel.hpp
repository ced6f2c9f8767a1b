// What the baseline code needs to know of the kernels that are compiled per instruction set.
#pragma once

#include <cstddef>

namespace mfoe {

using Index = std::ptrdiff_t;

constexpr int tile = 32;                   // the side of a tile, which is the length of the FFT
constexpr int max_filter_size = tile - 7;  // leaves 8x8 responses in a tile

enum class Kind { linf, l2, spline };

// Consecutive tiles along one axis of each image.
struct Run {
    Index first, count;
    int length;  // of their FFT: `tile`, or half of it for a narrow rest of the image
    int span;    // their responses that count
};

// Where the pixels of a batch of images lie: one image after the other, or as planes of volumes.
struct Strides {
    Index planes;  // in each volume
    Index volume, plane, channel, row, column;
};

// One evaluation of the regularizer on a batch of images. All arrays are contiguous.
template <class Real>
struct Task {
    Kind kind;
    int groups, members, channels, filter_size;
    const Real* spectra;     // (pairs of filters, channels, tile, tile, 2): see tiles.hpp
    const Real* parameters;  // (groups, parameter_count): see potential.hpp
    Index parameter_count;

    const Real* x;   // (images, channels, height, width)
    const Real* v;   // like x, for a Hessian product; null for the value and gradient
    const Real* mu;  // (images, groups)
    // (images, groups, members + 1, blocks down, blocks across), or null: see Guided in potential.hpp
    const Real* fields;
    Index height, width;
    Strides strides;  // of x, v and the result; left at zero, they stand for the shape above
    bool adds;        // whether the result is added to the output
    const Index *source_rows, *source_columns;  // of the image, for each of the mirrored image

    int span;  // the side of the square of responses in a tile
    Index tiles_down, tiles_across, tiles;
    Run down, across;     // the tiles to work on
    Real* tile_results;   // (tiles, channels, tile, tile): each tile's share of the result
    double* tile_values;  // (tiles)
};

// With respect to a Task's arrays of the same names, and shaped like them: see pullback.hpp.
template <class Real>
struct Derivatives {
    Real *spectra, *parameters, *mu;
};

// Part of an array of real numbers. A complex one takes two columns.
template <class Real>
struct Patch {
    Real* start;
    Index stride, rows, columns;
};

// One axis of an FFT: see lines.hpp.
template <class Real>
struct Axis {
    Index length;
    const Real* roots;    // exp(-2 pi i k / length), as pairs
    const Index* places;  // where the transform leaves each bin
};

// An array of (images, planes, rows, columns), with any strides.
template <class Real>
struct Grid {
    Real* start;
    Index image, plane, row, column;
};

// One layer of a network: see layers.hpp.
template <class Real>
struct Layer {
    Index images, height, width, inputs, outputs;
    int side, taps;      // of an item: 1 and 1, or 4 and 36
    Index down, across;  // items in each image
    Grid<const Real> x;
    Grid<Real> out;
    const Real *weights, *bias;  // (taps, inputs, room_for(outputs)), and (room_for(outputs))
    bool activates, adds;
};

constexpr int run_length = 24;  // the items that share a pass over the weights
static constexpr Index room_for(Index planes) { return (planes + 15) / 16 * 16; }
// The 16 keeps the taps out of each other's cache sets.
static constexpr Index tap_stride(Index planes) { return run_length * room_for(planes) + 16; }

template <class Real>
struct Kernels {
    int lanes;
    Index (*scratch_bytes)(const Task<Real>&);
    // Evaluates `lanes` of the tiles to work on, from `first` on. The scratch is aligned to 64 bytes.
    void (*evaluate_tiles)(const Task<Real>&, Index first, void* scratch);
    Index (*pullback_scratch_bytes)(const Task<Real>&);
    // Adds the derivatives of the same tiles.
    void (*pull_back_tiles)(const Task<Real>&, Index first, void* scratch, Derivatives<Real>);
    // Writes numbers for each 2x2 block of the same tiles: see blocks.hpp. The scratch is the first.
    void (*sum_blocks)(const Task<Real>&, Index first, void* scratch, Real* out);
    double (*dot)(const Real* a, const Real* b, Index count);
    void (*add_multiple)(Real factor, const Real* from, Real* to, Index count);
    // Each takes up to 2 lanes real rows, or `lanes` complex columns, and that much scratch.
    using Pass = void (*)(const Axis<Real>&, Patch<const Real> in, Patch<Real> out, void* scratch);
    Pass transform_rows, transform_columns, invert_columns, invert_rows;
    void (*apply_layer)(const Layer<Real>&, Index first, void* scratch);
};

struct InstructionSet {
    const char* name;
    Kernels<float> for_float;
    Kernels<double> for_double;
};

extern const InstructionSet baseline, avx2, avx512;

}  // namespace mfoe
