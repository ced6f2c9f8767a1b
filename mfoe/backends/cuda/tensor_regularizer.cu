// The regularizer's value and gradient on tensor cores, for groups of 4 filters of 11x11.
//
// A warp walks down a strip of 16 columns. For each row:
//
//   1. 16 pixels x 144 taps x its filters give the responses. The image and the filters are each
//      split in an upper and a lower half, so the responses are as good as in float32.
//   2. The filters are so ordered that a thread has whole groups, one of each quad of four groups.
//      It applies the potential, and the slopes then lie as the adjoint's product wants them.
//   3. The adjoint takes them in half precision, and keeps 11 rows of sums in registers. Only the
//      sum along a row's taps goes through shared memory.
//
// Registers hold the sums of one channel only. So in colour a strip has a warp for each channel. These
// share out the quads in steps 1 and 2, and exchange their slopes.
//
// As in regularizer.cu, each strip of each tile writes a window of its own, and a second kernel adds
// them up. tensor_regularizer.py chooses the constants and orders the filters.
#include "common.cuh"
#include "images.cuh"
#include "mma.cuh"
#include "../potential.hpp"

namespace mfoe {

using Plain = MoreauDifference<L1Ball, float, float, 4>;

constexpr int warps = threads / 32, strips = warps / channels;
constexpr int own_quads = (quads + channels - 1) / channels;
static_assert((channels - 1) * own_quads < quads, "each warp needs a quad");
constexpr int window_width = 16 * strips + 12, out_width = 26;
// A group's row of `table` has the potential's parameters, and then mu.
constexpr int parameter_count = 33, table_rows = 4 * own_quads * channels, table_width = 36;
// A slope is at most 18 mu, with the largest fields. This puts it high in the range of a half.
constexpr float slope_of_mu = 1024;

// The upper and the lower halves of a pixel and its neighbour to the right.
__shared__ uint2 window[channels][tallest + 11][window_width];
__shared__ float skewed[warps][12][36];
__shared__ __align__(16) float table[table_rows * table_width];
__shared__ float peaks[warps];
__shared__ uint4 exchanged[strips][quads][32];

// Fills `window`, and returns the power of two by which that is scaled to the range of a half.
MFOE_INLINE float fill_window(const float* x, const Shape& shape, const Strides& step, int top, int left,
                              int tile_height) {
    const int count = (tile_height + 11) * window_width;
    float peak = 0;
    for (int c = 0; c < channels; ++c, x += step.channel) {
        // The filters ignore a constant, but the rounding of their sums would grow with it.
        const float level = x[top * step.row + left * step.column];
        for (int i = threadIdx.x; i < count; i += threads) {
            const int row = i / window_width, column = i % window_width;
            const float* line = x + mirrored(top + row - 5, shape.height) * step.row;
            const float a = line[mirrored(left + column - 5, shape.width) * step.column] - level;
            const float b = line[mirrored(left + column - 4, shape.width) * step.column] - level;
            window[c][row][column] = {__float_as_uint(a), __float_as_uint(b)};
            peak = larger(peak, larger(magnitude(a), magnitude(b)));
        }
    }
    for (int apart = 16; apart; apart /= 2) peak = larger(peak, __shfl_xor_sync(~0u, peak, apart));
    if (threadIdx.x % 32 == 0) peaks[threadIdx.x / 32] = peak;
    __syncthreads();
    for (int warp = 0; warp < warps; ++warp) peak = larger(peak, peaks[warp]);
    const float gain = __int_as_float((267 - max(__float_as_int(peak) >> 23, 40)) << 23);  // to 2^13 and up
    for (int c = 0; c < channels; ++c)
        for (int i = threadIdx.x; i < count; i += threads) {
            uint2& entry = window[c][i / window_width][i % window_width];
            const float a = gain * __uint_as_float(entry.x), b = gain * __uint_as_float(entry.y);
            const unsigned upper = halves(a, b);
            entry = {upper, halves(a - floats(upper).x, b - floats(upper).y)};
        }
    __syncthreads();
    return gain;
}

// Adds the responses of a strip's row to `z`. A product takes 4x4 taps, and 2 filters of 4 groups.
MFOE_INLINE void correlate(const uint4* __restrict__ filters, int row, int strip, float4* z) {
    const int g = threadIdx.x % 32 / 4, t = threadIdx.x % 4;
#pragma unroll 1
    for (int c = 0; c < channels; ++c, filters += 9 * 2 * own_quads * 32)
#pragma unroll(channels == 1 && __CUDA_ARCH__ < 1000 ? 9 : 3)  // the most that spills no registers
        for (int s = 0; s < 9; ++s) {
            const uint2* at = &window[c][row + s / 3 * 4 + t][16 * strip + g + s % 3 * 4];
            const uint4 upper = {at[0].x, at[8].x, at[2].x, at[10].x};
            const uint4 lower = {at[0].y, at[8].y, at[2].y, at[10].y};
#pragma unroll
            for (int n = 0; n < 2 * own_quads; ++n) {
                const uint4 w = filters[(s * 2 * own_quads + n) * 32];
                z[n] = mma(upper, w.x, w.y, mma(lower, w.x, w.y, mma(upper, w.z, w.w, z[n])));
            }
        }
}

// Adds a quad's part of the adjoint. The first one also moves the rows of sums up by one.
MFOE_INLINE void spread(const uint4* __restrict__ filters, int quad, const uint4& slopes, float4 (*sums)[2]) {
#pragma unroll
    for (int i = 0; i < 11; ++i) {
        const uint4 w = filters[(quad * 11 + i) * 32];
        sums[i][0] = mma(slopes, w.x, w.y, quad ? sums[i][0] : i < 10 ? sums[i + 1][0] : float4{});
        sums[i][1] = mma(slopes, w.z, w.w, quad ? sums[i][1] : i < 10 ? sums[i + 1][1] : float4{});
    }
}

// Writes a finished row: the sum over the taps k of what pixel i gives to column i + k.
MFOE_INLINE void emit(const float4* sums, float scale, float* row) {
    const int lane = threadIdx.x % 32, g = lane / 4, t = lane % 4;
    float (*own)[36] = skewed[threadIdx.x / 32];
    __syncwarp();
    for (int h = 0; h < 2; ++h)
        if (const int k = 8 * h + 2 * t; k < 12) {
            own[k][g + k] = sums[h].x, own[k + 1][g + k + 1] = sums[h].y;
            own[k][g + k + 8] = sums[h].z, own[k + 1][g + k + 9] = sums[h].w;
        }
    __syncwarp();
    float sum = 0;
    for (int k = 0; k < 11; ++k) sum += own[k][lane];
    if (lane < out_width) row[lane] = sum * scale;
}

// `shape` counts strips across. In colour, they must fill the last block.
MFOE_KERNEL tensor_tiles(const uint4* __restrict__ forward, const uint4* __restrict__ adjoint,
                         const float* __restrict__ parameters, const double* __restrict__ mu,
                         Index group_count, Shape shape, Index rows, Strides step,
                         const float* __restrict__ fields, const float* __restrict__ x, float* windows,
                         float* values) {
    const int groups = group_count, tile_height = rows, height = shape.height, width = shape.width;
    const int warp = threadIdx.x / 32, lane = threadIdx.x % 32, g = lane / 4, t = lane % 4;
    const int strip = warp / channels, channel = warp % channels;
    const int blocks_across = (shape.tiles_across + strips - 1) / strips, band = blockIdx.x / blocks_across;
    const int top = band % shape.tiles_down * tile_height, first_strip = blockIdx.x % blocks_across * strips;
    const Index image = band / shape.tiles_down;

    // The groups that fill up a quad have filters of zeros, and the last group's potential.
    for (int i = threadIdx.x; i < table_rows * table_width; i += threads) {
        const int group = min(i / table_width, groups - 1), entry = i % table_width;
        table[i] = entry < parameter_count ? parameters[group * parameter_count + entry]
                                           : float(mu[image * groups + group]);
    }
    for (int i = lane; i < 12 * 36; i += 32) skewed[warp][i / 36][i % 36] = 0;
    x += image / step.planes * step.volume + image % step.planes * step.plane;
    const float unit = 1 / (filter_gain * fill_window(x, shape, step, top, 16 * first_strip, tile_height));
    if (channels == 1 && first_strip + strip >= shape.tiles_across) return;

    float largest_mu = 1e-30f;
    for (int k = 0; k < groups; ++k) largest_mu = larger(largest_mu, table[k * table_width + parameter_count]);
    const float slope_gain = slope_of_mu / largest_mu, scale = largest_mu / (slope_of_mu * filter_gain);
    const Index tile = (Index(band) * shape.tiles_across + first_strip + strip) * channels + channel;
    float* out = windows + tile * (tile_height + 10) * out_width;
    const int field_width = (width + 1) / 2;
    const Index field_area = Index((height + 1) / 2) * field_width;
    if constexpr (guided) fields += image * groups * 5 * field_area;
    forward += channel * channels * 9 * 2 * own_quads * 32 + lane;
    adjoint += channel * quads * 11 * 32 + lane;

    float4 sums[11][2] = {};
    float value = 0;
#pragma unroll 1
    for (int r = 0; r < tile_height; ++r) {
        float4 z[2 * own_quads] = {};
        correlate(forward, r, strip, z);
#pragma unroll
        for (int j = 0; j < own_quads; ++j) {
            const int quad = channel * own_quads + j, group = 4 * quad + t;
            // The branch also keeps the compiler from loading so far ahead that registers spill.
            if (j && 4 * quad >= groups) break;
            const float* own = table + group * table_width;
            const float4 &p = z[2 * j], &q = z[2 * j + 1];
            float responses[2][4] = {{p.x, p.y, q.x, q.y}, {p.z, p.w, q.z, q.w}}, slopes[2][4];
#pragma unroll
            for (int e = 0; e < 2; ++e) {
                const int row = top + r, column = 16 * (first_strip + strip) + g + 8 * e;
                // Responses beyond the image's last row or column are no part of the regularizer.
                for (int m = 0; m < 4; ++m) responses[e][m] *= row < height && column < width ? unit : 0;
                if constexpr (guided) {
                    const float* f = fields + min(group, groups - 1) * 5 * field_area +
                                     (min(row, height - 1) / 2 * field_width + min(column, width - 1) / 2);
                    const float here[5] = {f[0], f[field_area], f[2 * field_area], f[3 * field_area], f[4 * field_area]};
                    value += Guided<Plain, float, float>::value_and_gradient(own, 4, own[parameter_count], here,
                                                                             responses[e], slopes[e]);
                } else {
                    value += Plain::value_and_gradient(own, 4, own[parameter_count], responses[e], slopes[e]);
                }
                for (int m = 0; m < 4; ++m) slopes[e][m] *= slope_gain;
            }
            // Where a response is 1e9 times mu, float32 rounds a slope far beyond its bound.
            const uint4 packed = {finite_halves(slopes[0][0], slopes[0][1]), finite_halves(slopes[1][0], slopes[1][1]),
                                  finite_halves(slopes[0][2], slopes[0][3]), finite_halves(slopes[1][2], slopes[1][3])};
            if constexpr (channels == 1) spread(adjoint, j, packed, sums);
            else exchanged[strip][quad][lane] = packed;
        }
        if constexpr (channels > 1) {
            __syncthreads();
#pragma unroll
            for (int quad = 0; quad < quads; ++quad)
                if (!quad || 4 * quad < groups) spread(adjoint, quad, uint4(exchanged[strip][quad][lane]), sums);
            __syncthreads();
        }
        emit(sums[0], scale, out + r * out_width);
    }
#pragma unroll
    for (int i = 1; i < 11; ++i) emit(sums[i], scale, out + (tile_height - 1 + i) * out_width);
    for (int apart = 16; apart; apart /= 2) value += __shfl_xor_sync(~0u, value, apart);
    if (!lane) values[tile] = value;
}

// The first blocks add up the values of one image each. The others have a thread for each of `count`
// pixels, which adds the windows that overlap and folds the margin back. Sides must be at least 5.
MFOE_KERNEL tensor_assemble(Shape shape, Index rows, Strides step, const double* __restrict__ scales,
                            const float* __restrict__ windows, const float* __restrict__ terms, Index images,
                            Index count, Index adds, double* values, float* out) {
    const int tile_height = rows, out_height = tile_height + 10;
    const Index tiles = Index(shape.tiles_down) * shape.tiles_across * channels;
    if (blockIdx.x < images) {
        double share = 0;
        for (Index i = threadIdx.x; i < tiles; i += threads) share += terms[blockIdx.x * tiles + i];
        sum_over_block(share * scales[blockIdx.x], values + blockIdx.x);
        return;
    }
    const Index pixel = (blockIdx.x - images) * threads + threadIdx.x;
    if (pixel >= count) return;
    const Index image = pixel / step.volume * step.planes + pixel / step.plane % step.planes;
    const int channel = pixel / step.channel % channels;
    const int row = pixel / step.row % shape.height, column = pixel / step.column % shape.width;
    windows += (image * tiles + channel) * out_height * out_width;
    const int downs[3] = {row + 5, 4 - row, 2 * shape.height + 4 - row};
    const int acrosses[3] = {column + 5, 4 - column, 2 * shape.width + 4 - column};
    float sum = 0;
#pragma unroll
    for (const int p : downs) {
        if (p < 0 || p >= shape.height + 10) continue;
#pragma unroll 1
        for (int i = min(p / tile_height, shape.tiles_down - 1); i >= 0 && p - i * tile_height < out_height; --i)
#pragma unroll
            for (const int q : acrosses) {
                if (q < 0 || q >= shape.width + 10) continue;
#pragma unroll 1
                for (int j = min(q / 16, shape.tiles_across - 1); j >= 0 && q - 16 * j < out_width; --j) {
                    const Index tile = Index(i * shape.tiles_across + j) * channels;
                    sum += windows[(tile * out_height + p - i * tile_height) * out_width + q - 16 * j];
                }
            }
    }
    sum *= float(scales[image]);
    out[pixel] = adds ? out[pixel] + sum : sum;
}

}  // namespace mfoe
