// The regularizer's value and gradient, and its Hessian product. No response leaves the block.
//
// A block takes a tile of tile_height x tile_width responses, and works through the groups:
//
//   1. `window`, in shared memory, gets the part of the mirrored image that the tile's filters see.
//   2. Each thread correlates a `run` of pixels down one column, and applies the potential to them.
//   3. `slopes`, in shared memory, gets the potential's gradient.
//   4. Each thread applies the adjoint filters for a `strip` down one column of the window, and adds
//      that to the tile's own copy of the window in global memory.
//
// `assemble` then adds the overlapping windows and folds the margin back, as a gather.
//
// Shared memory holds one plane and one Pack of filters at a time, so its size depends neither on
// the channels nor on the group. tiling.py chooses the constants.
#include "common.cuh"
#include "images.cuh"
#include "potentials.cuh"

namespace mfoe {

// A number for each of `lanes` filters, moved by a single load where its size allows.
struct alignas(lanes == 3 ? sizeof(Real) : lanes * sizeof(Real)) Pack {
    Real lane[lanes];
};

constexpr int window_height = tile_height + filter_size - 1;
constexpr int window_width = tile_width + filter_size - 1;
constexpr int window_area = window_height * window_width;
constexpr int filter_area = filter_size * filter_size;
// Rows of zeros above and below the tile spare the adjoint a test on each load.
constexpr int slope_rows = strips * strip + filter_size - 1;
constexpr int padded_members = (capacity<fixed_members> + lanes - 1) / lanes * lanes;

static_assert(tile_height * tile_width == threads * run, "each response needs one thread");
static_assert(strips * window_width <= threads && strips * strip >= window_height,
              "the strips must cover the window");

using Potential = PotentialOf<potential_kind, fixed_members>;
using WithFields = Guided<Potential, Real, Real>;

__shared__ Real window[window_height][window_width];
__shared__ Pack slopes[slope_rows][tile_width];
__shared__ int source_rows[window_height], source_columns[window_width];

struct Model {
    const Pack* filters;     // (groups, packs, channels, column, row)
    const Real* parameters;  // (groups, parameter_count)
    int groups, members, parameter_count;
};

MFOE_INLINE void fill_window(const Real* plane, const Strides& step) {
    __syncthreads();
    // The filters ignore a constant, but the rounding of their sums would grow with it.
    const Real level = plane[source_rows[0] * step.row + source_columns[0] * step.column];
    for (int i = threadIdx.x; i < window_area; i += threads) {
        const int row = i / window_width, column = i % window_width;
        window[row][column] = plane[source_rows[row] * step.row + source_columns[column] * step.column] - level;
    }
    __syncthreads();
}

// Fetches a group's fields at a pixel, or at the nearest one in the image. They hold for 2x2 pixels.
MFOE_INLINE void read_fields(const Real* fields, const Shape& shape, Index group, int members, int row,
                             int column, Real* here) {
    const int down = (shape.height + 1) / 2, across = (shape.width + 1) / 2;
    row = row / 2 < down ? row / 2 : down - 1;
    column = column / 2 < across ? column / 2 : across - 1;
    for (int i = 0; i <= members; ++i) here[i] = fields[((group * (members + 1) + i) * down + row) * across + column];
}

// Adds the window's responses to a Pack of filters, for the run that starts at (top, column).
MFOE_INLINE void correlate(const Pack* filters, int top, int column, Pack* responses) {
#pragma unroll 1
    for (int j = 0; j < filter_size; ++j) {
#pragma unroll
        for (int i = 0; i < filter_size; ++i) {
            const Pack taps = filters[j * filter_size + i];
#pragma unroll
            for (int r = 0; r < run; ++r) {
                const Real pixel = window[top + r + i][column + j];
                for (int m = 0; m < lanes; ++m) responses[r].lane[m] += taps.lane[m] * pixel;
            }
        }
    }
}

// The adjoint of `correlate`, from `slopes` to this thread's strip of a window in global memory.
MFOE_INLINE void spread(const Pack* filters, bool first, Real* result) {
    const int top = threadIdx.x / window_width * strip, column = threadIdx.x % window_width;
    if (top >= window_height) return;
    Real sums[strip] = {};
#pragma unroll 1
    for (int j = 0; j < filter_size; ++j) {
        if (column < j || column - j >= tile_width) continue;
#pragma unroll
        for (int i = 0; i < filter_size; ++i) {
            const Pack taps = filters[j * filter_size + i];
#pragma unroll
            for (int r = 0; r < strip; ++r) {
                const Pack slope = slopes[top + r + filter_size - 1 - i][column - j];
                for (int m = 0; m < lanes; ++m) sums[r] += taps.lane[m] * slope.lane[m];
            }
        }
    }
#pragma unroll
    for (int r = 0; r < strip; ++r)
        if (top + r < window_height) {
            Real& entry = result[(top + r) * window_width + column];
            entry = first ? sums[r] : entry + sums[r];
        }
}

// Does this block's tile, and returns this thread's share of the value. `inputs` is x alone for the
// gradient, and x and v for the Hessian product. `table` has mu and then the scale for each image.
template <int input_count>
MFOE_INLINE double evaluate_tile(const Model& model, const Shape& shape, const Strides& step,
                                 const double* table, const Real* fields, const Real* const* inputs,
                                 Real* windows) {
    const int tiles = shape.tiles_down * shape.tiles_across, tile = blockIdx.x % tiles;
    const Index image = blockIdx.x / tiles;
    const Index origin = image / step.planes * step.volume + image % step.planes * step.plane;
    const int tile_top = tile / shape.tiles_across * tile_height;
    const int tile_left = tile % shape.tiles_across * tile_width;
    const int thread = threadIdx.x, top = thread / tile_width * run, column = thread % tile_width;
    // Responses beyond the image's last row or column are no part of the regularizer.
    const int counted = tile_left + column < shape.width ? shape.height - tile_top - top : 0;
    const int members = fixed_members ? fixed_members : model.members;
    const int packs = (members + lanes - 1) / lanes;
    const double* mus = table + image * (model.groups + 1);
    Real* results = windows + Index(blockIdx.x) * channels * window_area;

    if (thread < window_height)
        source_rows[thread] = mirrored(tile_top + thread - filter_size / 2, shape.height);
    if (thread < window_width)
        source_columns[thread] = mirrored(tile_left + thread - filter_size / 2, shape.width);
    for (int i = thread; i < slope_rows * tile_width; i += threads)
        slopes[i / tile_width][i % tile_width] = Pack{};
    constexpr bool one_plane = input_count * channels == 1;
    if (one_plane) fill_window(inputs[0] + origin, step);

    double value = 0;
#pragma unroll 1
    for (int group = 0; group < model.groups; ++group) {
        const Pack* filters = model.filters + Index(group) * packs * channels * filter_area;
        Real z[input_count][run][padded_members];
#pragma unroll
        for (int input = 0; input < input_count; ++input) {
#pragma unroll
            for (int pack = 0; pack < packs; ++pack) {
                Pack responses[run] = {};
#pragma unroll 1
                for (int c = 0; c < channels; ++c) {
                    if (!one_plane) fill_window(inputs[input] + origin + c * step.channel, step);
                    correlate(filters + (pack * channels + c) * filter_area, top, column, responses);
                }
                for (int r = 0; r < run; ++r)
                    for (int m = 0; m < lanes; ++m) z[input][r][pack * lanes + m] = responses[r].lane[m];
            }
        }

        const Real* parameters = model.parameters + Index(group) * model.parameter_count;
        const Real mu = Real(mus[group]);
#pragma unroll
        for (int r = 0; r < run; ++r) {
            Real slope[capacity<fixed_members>], here[capacity<fixed_members> + 1];
            if constexpr (guided)
                read_fields(fields, shape, image * model.groups + group, members, tile_top + top + r,
                            tile_left + column, here);
            if constexpr (input_count == 1) {
                const Real psi = guided ? WithFields::value_and_gradient(parameters, members, mu, here, z[0][r], slope)
                                        : Potential::value_and_gradient(parameters, members, mu, z[0][r], slope);
                value += r < counted ? psi : Real(0);
            } else if constexpr (guided) {
                WithFields::hessian_product(parameters, members, mu, here, z[0][r], z[1][r], slope);
            } else {
                Potential::hessian_product(parameters, members, mu, z[0][r], z[1][r], slope);
            }
            for (int m = 0; m < members; ++m) z[0][r][m] = r < counted ? slope[m] : Real(0);
        }

#pragma unroll
        for (int pack = 0; pack < packs; ++pack) {
            __syncthreads();
            for (int r = 0; r < run; ++r)
                for (int m = 0; m < lanes; ++m)
                    slopes[top + r + filter_size - 1][column].lane[m] = z[0][r][pack * lanes + m];
            __syncthreads();
#pragma unroll 1
            for (int c = 0; c < channels; ++c)
                spread(filters + (pack * channels + c) * filter_area, group == 0 && pack == 0,
                       results + c * window_area);
        }
    }
    return value * mus[model.groups];
}

MFOE_KERNEL gradient_tiles(const Pack* __restrict__ filters, const Real* __restrict__ parameters,
                           Index groups, Index members, Index parameter_count, Shape shape,
                           Strides step, const double* table, const Real* __restrict__ fields,
                           const Real* x, Real* windows, double* values) {
    const Model model{filters, parameters, int(groups), int(members), int(parameter_count)};
    sum_over_block(evaluate_tile<1>(model, shape, step, table, fields, &x, windows), values + blockIdx.x);
}

MFOE_KERNEL hessian_tiles(const Pack* __restrict__ filters, const Real* __restrict__ parameters,
                          Index groups, Index members, Index parameter_count, Shape shape,
                          Strides step, const double* table, const Real* __restrict__ fields,
                          const Real* x, const Real* v, Real* windows) {
    const Model model{filters, parameters, int(groups), int(members), int(parameter_count)};
    const Real* const inputs[] = {x, v};
    evaluate_tile<2>(model, shape, step, table, fields, inputs, windows);
}

// Along one axis, calls visit(tile, offset) for each place in a window that mirrors `index`.
template <int span, class Visit>
MFOE_INLINE void for_each_copy(int index, int length, int tiles, const Visit& visit) {
    constexpr int margin = filter_size / 2;
#pragma unroll 1
    for (int reflected = 0; reflected < 2; ++reflected) {
        // A margin wider than the axis holds several copies.
        int position = wrapped(margin + (reflected ? -1 - index : index), 2 * length);
#pragma unroll 1
        for (; position < length + 2 * margin; position += 2 * length) {
            int tile = position / span < tiles ? position / span : tiles - 1;
#pragma unroll 1
            for (; tile >= 0 && position - tile * span < span + 2 * margin; --tile)
                visit(tile, position - tile * span);
        }
    }
}

// The adjoint of cutting the mirrored images into windows, with a thread for each of `count` pixels.
MFOE_KERNEL assemble(Index groups, Shape shape, Strides step, const double* table,
                     const Real* windows, Index count, Index adds, Real* out) {
    const Index pixel = Index(blockIdx.x) * threads + threadIdx.x;
    if (pixel >= count) return;
    const Index image = pixel / step.volume * step.planes + pixel / step.plane % step.planes;
    const int channel = pixel / step.channel % channels;
    const int row = pixel / step.row % shape.height, column = pixel / step.column % shape.width;
    Real sum = 0;
    for_each_copy<tile_height>(row, shape.height, shape.tiles_down, [&](int down, int i) {
        for_each_copy<tile_width>(column, shape.width, shape.tiles_across, [&](int across, int j) {
            const Index tile = (image * shape.tiles_down + down) * shape.tiles_across + across;
            sum += windows[(tile * channels + channel) * window_area + i * window_width + j];
        });
    });
    sum *= Real(table[image * (groups + 1) + groups]);
    out[pixel] = adds ? out[pixel] + sum : sum;
}

}  // namespace mfoe
