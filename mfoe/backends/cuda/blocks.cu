// Sums over each 2x2 block of pixels, which a guide reads and is trained by. With one input, they are
// the filters' energies. With two, x and v, they are the derivatives of <v, the gradient of R at x> for
// the fields. portable.py is the definition.
//
// A block of threads takes one group of filters on a tile of 32x32 pixels, and a thread 2x2 of those.
#include "common.cuh"
#include "images.cuh"
#include "potentials.cuh"

namespace mfoe {

constexpr int tile_side = 32, window_side = tile_side + filter_size - 1;
static_assert(tile_side * tile_side == 4 * threads, "each 2x2 block needs one thread");

// A number for each filter of a group, moved by a single load where its size allows.
struct alignas(members % 4 ? sizeof(Real) : 16) Pack {
    Real lane[members];
};

__shared__ Real window[window_side][window_side];
__shared__ int source_rows[window_side], source_columns[window_side];

// Adds the responses of this thread's four pixels. `filters` is (channels, column, row).
MFOE_INLINE void correlate(const Pack* filters, const Real* image, const Shape& shape, Pack* responses) {
    const int top = threadIdx.x / (tile_side / 2) * 2, left = threadIdx.x % (tile_side / 2) * 2;
#pragma unroll 1
    for (int c = 0; c < channels; ++c, image += Index(shape.height) * shape.width) {
        __syncthreads();
        // The filters ignore a constant, but the rounding of their sums would grow with it.
        const Real level = image[Index(source_rows[0]) * shape.width + source_columns[0]];
        for (int i = threadIdx.x; i < window_side * window_side; i += threads) {
            const int row = i / window_side, column = i % window_side;
            window[row][column] = image[Index(source_rows[row]) * shape.width + source_columns[column]] - level;
        }
        __syncthreads();
#pragma unroll 1
        for (int j = 0; j < filter_size; ++j, filters += filter_size)
#pragma unroll
            for (int i = 0; i < filter_size; ++i) {
                const Pack taps = filters[i];
#pragma unroll
                for (int p = 0; p < 4; ++p) {
                    const Real pixel = window[top + p / 2 + i][left + p % 2 + j];
                    for (int m = 0; m < members; ++m) responses[p].lane[m] += taps.lane[m] * pixel;
                }
            }
    }
}

// Adds a pixel's derivatives for m and for a, from z = W x and u = W v.
template <class Potential>
MFOE_INLINE void add_derivatives(const Real* parameters, Real mu, const Real* fields, const Real* z,
                                 const Real* u, Real* sums) {
    Real t[members], w[members], phi[members], product[members];
    for (int m = 0; m < members; ++m) t[m] = fields[m] * z[m], w[m] = fields[m] * u[m];
    Potential::value_and_gradient(parameters, members, fields[members] * mu, t, phi);
    Potential::hessian_product(parameters, members, fields[members] * mu, t, w, product);
    Real for_mu = 0;
    for (int m = 0; m < members; ++m) {
        sums[m] += u[m] * phi[m] + z[m] * product[m];
        for_mu += w[m] * phi[m] - t[m] * product[m];
    }
    sums[members] += for_mu / fields[members];
}

// The energies read neither `parameters`, `mu`, `fields` nor `v`.
MFOE_KERNEL block_sums(const Pack* __restrict__ filters, Index groups, Shape shape, const Real* x,
                       const Real* __restrict__ parameters, Index parameter_count, const double* mu,
                       const Real* fields, const Real* v, Real* out) {
    constexpr int outputs = members + inputs - 1;
    const int thread = threadIdx.x, group = blockIdx.x % groups, tile = blockIdx.x / groups;
    const int top = tile / shape.tiles_across % shape.tiles_down * tile_side;
    const int left = tile % shape.tiles_across * tile_side;
    const Index image = tile / shape.tiles_across / shape.tiles_down;
    if (thread < window_side) {
        source_rows[thread] = mirrored(top + thread - filter_size / 2, shape.height);
        source_columns[thread] = mirrored(left + thread - filter_size / 2, shape.width);
    }
    Pack z[inputs][4] = {};
    filters += group * channels * filter_size * filter_size;
#pragma unroll
    for (int input = 0; input < inputs; ++input)
        correlate(filters, (input ? v : x) + image * channels * shape.height * shape.width, shape, z[input]);

    const int row = top + thread / (tile_side / 2) * 2, column = left + thread % (tile_side / 2) * 2;
    if (row >= shape.height || column >= shape.width) return;
    const Index across = (shape.width + 1) / 2, area = (shape.height + 1) / 2 * across;
    const Index first = (image * groups + group) * outputs * area + row / 2 * across + column / 2;
    Real sums[members + 1] = {};
#pragma unroll
    for (int p = 0; p < 4; ++p) {
        if (row + p / 2 >= shape.height || column + p % 2 >= shape.width) continue;
        if constexpr (inputs == 1) {
            for (int m = 0; m < members; ++m) sums[m] += z[0][p].lane[m] * z[0][p].lane[m];
        } else {
            Real here[members + 1];
            for (int m = 0; m <= members; ++m) here[m] = fields[first + m * area];
            add_derivatives<PotentialOf<potential_kind, members>>(
                parameters + group * parameter_count, Real(mu[image * groups + group]), here, z[0][p].lane,
                z[inputs - 1][p].lane, sums);
        }
    }
    for (int m = 0; m < outputs; ++m) out[first + m * area] = sums[m];
}

}  // namespace mfoe
