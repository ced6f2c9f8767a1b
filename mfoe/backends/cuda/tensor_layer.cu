// A network's convolution on tensor cores, with sums in float32 and no shared memory.
//
// Between layers, arrays are in half precision, as (images, height, width, planes), and zeros fill the
// planes up to bundles of 32. A warp takes 16 * pixel_tiles pixels and one bundle of outputs. A lane
// reads and writes 8 adjacent planes at once; layers.py orders the weights to suit.
#include "common.cuh"
#include "mma.cuh"

namespace mfoe {

struct Layer {
    int images, height, width;  // of the places where the taps are applied
    int size, step, margin;     // of the taps, from one place to the next, and of zeros around x
    int zoom;                   // 2 if each place gives 2x2 pixels, one after the other
    int inputs, outputs;        // in bundles
    int activated, adds;
    int planes;                 // if not 0, so many are written in float32, as (images, planes, height, width)
};

// Between the images and between the rows of x, which may be cropped, in units of 8 planes.
struct Pitches {
    Index image, row;
};

struct Place {
    int image, row, column;
};

MFOE_INLINE Place place_of(const Layer& layer, int index) {
    const int line = index / layer.width;
    return {line / layer.height, line % layer.height, index % layer.width};
}

// From (images, planes, area) in float32, with a thread for 8 planes of a pixel.
MFOE_KERNEL pack_planes(const float* __restrict__ x, Index planes, Index area, Index count, uint4* out) {
    const Index i = Index(blockIdx.x) * threads + threadIdx.x, eights = (planes + 31) / 32 * 4;
    if (i >= count) return;
    const Index image = i / area / eights, eight = i / area % eights, pixel = i % area;
    float v[8];
    for (int k = 0; k < 8; ++k) v[k] = 8 * eight + k < planes ? x[(image * planes + 8 * eight + k) * area + pixel] : 0;
    out[(image * area + pixel) * eights + eight] = {finite_halves(v[0], v[1]), finite_halves(v[2], v[3]),
                                                    finite_halves(v[4], v[5]), finite_halves(v[6], v[7])};
}

// Writes the 8 numbers that a lane has for a place.
MFOE_INLINE void store(const Layer& layer, const Place& place, int bundle, const float* v, void* out) {
    const int t = threadIdx.x % 4, image = place.image, row = place.row, column = place.column;
    if (layer.planes) {
        const Index area = Index(layer.height) * layer.width;
        float* pixel = static_cast<float*>(out) + image * area * layer.planes + row * layer.width + column;
#pragma unroll
        for (int k = 0; k < 8; ++k)
            if (const int plane = 32 * bundle + 8 * t + k; plane < layer.planes) pixel[plane * area] = v[k];
        return;
    }
    const int phase = bundle / layer.outputs;
    const Index line = (Index(image) * layer.height + row) * layer.zoom + phase / 2;
    const Index pixel = (line * layer.width + column) * layer.zoom + phase % 2;
    uint4& entry = static_cast<uint4*>(out)[(pixel * layer.outputs + bundle % layer.outputs) * 4 + t];
    const uint4 old = layer.adds ? entry : uint4{};
    unsigned both[4] = {old.x, old.y, old.z, old.w};
#pragma unroll
    for (int n = 0; n < 4; ++n) both[n] = finite_halves(v[2 * n] + floats(both[n]).x, v[2 * n + 1] + floats(both[n]).y);
    entry = {both[0], both[1], both[2], both[3]};
}

MFOE_KERNEL_FOR(3) tensor_layer(Layer layer, Pitches pitch, const uint4* __restrict__ x,
                                const uint4* __restrict__ weights, const float* __restrict__ bias, void* out) {
    constexpr int places = 2 * pixel_tiles;  // of a lane, 8 apart
    const int lane = threadIdx.x % 32, g = lane / 4, t = lane % 4;
    const int bundles = layer.outputs * layer.zoom * layer.zoom, bundle = blockIdx.x % bundles;
    const int first = (blockIdx.x / bundles * (threads / 32) + threadIdx.x / 32) * 16 * pixel_tiles;
    const int count = layer.images * layer.height * layer.width;
    if (first >= count) return;
    // Offsets from the warp's first row fit in an int.
    const Place start = place_of(layer, first);
    x += start.image * pitch.image + start.row * layer.step * pitch.row + t;
    int rows[places], columns[places], offsets[places];
#pragma unroll
    for (int p = 0; p < places; ++p) {
        const Place place = place_of(layer, min(first + g + 8 * p, count - 1));
        rows[p] = place.row * layer.step, columns[p] = place.column * layer.step;
        offsets[p] = (place.image - start.image) * pitch.image + (place.row - start.row) * layer.step * pitch.row +
                     columns[p] * layer.inputs * 4;
    }
    weights += bundle * layer.size * layer.size * layer.inputs * 4 * 32 + lane;

    float4 sums[pixel_tiles][4] = {};
#pragma unroll 1
    for (int tap = 0; tap < layer.size * layer.size; ++tap) {
        const int down = tap / layer.size - layer.margin, across = tap % layer.size - layer.margin;
        const int shift = down * int(pitch.row) + across * layer.inputs * 4;
        bool inside[places];
#pragma unroll
        for (int p = 0; p < places; ++p)
            inside[p] = unsigned(rows[p] + down) < unsigned(layer.height * layer.step) &&
                        unsigned(columns[p] + across) < unsigned(layer.width * layer.step);
#pragma unroll 1
        for (int input = 0; input < layer.inputs; ++input, weights += 4 * 32) {
            uint4 a[places];
#pragma unroll
            for (int p = 0; p < places; ++p) a[p] = inside[p] ? x[offsets[p] + shift + 4 * input] : uint4{};
#pragma unroll
            for (int n = 0; n < 4; ++n) {
                const uint4 w = weights[n * 32];
#pragma unroll
                for (int m = 0; m < pixel_tiles; ++m) {
                    const uint4 &u = a[2 * m], &v = a[2 * m + 1];
                    sums[m][n] = mma({u.z, v.z, u.w, v.w}, w.z, w.w, mma({u.x, v.x, u.y, v.y}, w.x, w.y, sums[m][n]));
                }
            }
        }
    }

#pragma unroll
    for (int p = 0; p < places; ++p) {
        if (first + g + 8 * p >= count) continue;
        float v[8];
#pragma unroll
        for (int k = 0; k < 8; ++k) {
            const float4& s = sums[p / 2][k / 2];
            v[k] = (p % 2 ? (k % 2 ? s.w : s.z) : (k % 2 ? s.y : s.x)) + bias[32 * bundle + 8 * t + k];
            if (layer.activated) v[k] = __fdividef(v[k], 1 + __expf(-v[k]));
        }
        store(layer, place_of(layer, first + g + 8 * p), bundle, v, out);
    }
}

}  // namespace mfoe
