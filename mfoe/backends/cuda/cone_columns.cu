// The same matched pair as cone.cu, with the vertical axis fastest in memory and along a warp's lanes.
// All that depends on the horizontal position is then found once for a run of 32 or more rays or voxels.
//
// What is read has zeros all round: volumes are (height + 2, width + 2, slices + 4), and views are
// (sheets, rows + 2). What is written has the same order, and no margin. cone.py applies the weights.
#include "common.cuh"
#include "ray.cuh"
#include "cone.cuh"

namespace mfoe {

constexpr int warps = threads / 32;
constexpr float rounder = 12582912;  // adding it rounds to a whole number, faster than a conversion

MFOE_INLINE int whole_of(float rounded) { return __float_as_int(rounded) - 0x4B400000; }

// A warp's column, its lane's first place along that, and its array of the batch.
struct Place {
    int column, along, item;
};

MFOE_INLINE Place place_of(int columns, int length, int run) {
    const unsigned across = (columns + warps - 1) / warps, runs = (length + 32 * run - 1) / (32 * run);
    return {int(blockIdx.x % across * warps + threadIdx.x / 32),
            int(blockIdx.x / across % runs * 32 * run + threadIdx.x % 32), int(blockIdx.x / across / runs)};
}

MFOE_KERNEL project_columns(Sizes n, Orbit orbit, const Ray* sheets, const Pitch* pitches,
                            const float* __restrict__ x, float* y) {
    constexpr int run = forward_run;
    const Place place = place_of(n.views * n.columns, n.rows, run);
    const int sheet = place.column, row = place.along;
    if (sheet >= n.views * n.columns) return;
    const Ray ray = sheets[sheet];
    const int depth = n.slices + 4, line = depth * (n.width + 2);
    const int onward = ray.transposed ? depth : line, aside = ray.transposed ? line : depth;
    const float first = pitches[sheet].first, growth = pitches[sheet].growth;
    const float centre = orbit.slice + 2, last = n.slices + 2, height = row - orbit.row;
    x += place.item * (n.height + 2) * line;
    float sums[run] = {};
    Index position = ray.position + ray.first * ray.step;
    for (int step = ray.first; step < ray.stop; ++step, position += ray.step) {
        const float* left = x + Index(step + 1) * onward + (position >> fraction_bits) * aside;
        const float right = fraction_of<float>(position), pitch = first + growth * step;
#pragma unroll
        for (int r = 0; r < run; ++r) {
            const float down = smaller(larger(centre + (height + 32 * r) * pitch, 1.f), last);
            const float whole = down - 0.5f + rounder;
            const float* at = left + whole_of(whole);
            const float a = at[0] + right * (at[aside] - at[0]), b = at[1] + right * (at[aside + 1] - at[1]);
            sums[r] += a + (down - (whole - rounder)) * (b - a);
        }
    }
    y += (place.item * n.views * n.columns + sheet) * n.rows;
    for (int r = 0; r < run; ++r)
        if (row + 32 * r < n.rows) y[row + 32 * r] = sums[r];
}

__shared__ float4 found[warps][32];  // a sheet, its share, its pitch and the inverse of that

// Each lane looks for the sheets of one view that touch the warp's column. All then gather from each.
MFOE_KERNEL_FOR(3) back_project_columns(Sizes n, Orbit orbit, const Ray* sheets, const Pitch* pitches,
                                        const double* cameras, const float* __restrict__ y, float* x) {
    constexpr int run = adjoint_run;
    const Place place = place_of(n.height * n.width, n.slices, run);
    const int warp = threadIdx.x / 32, lane = threadIdx.x % 32, pixel = place.column, slice = place.along;
    if (pixel >= n.height * n.width) return;
    const int row = pixel / n.width, column = pixel % n.width, rows = n.rows;
    const float height = slice - orbit.slice, centre = orbit.row + 1;
    y += place.item * n.views * n.columns * (rows + 2);
    float sums[run] = {};
    for (int view = lane; view - lane < n.views; view += 32) {
        const Span near = view < n.views ? detectors_near(cameras + 6 * view, row, column, n.reach, n.columns) : Span{0, 0};
        for (Index detector = near.first; __any_sync(~0u, detector < near.stop); ++detector) {
            const int sheet = view * n.columns + detector;
            const float share = detector < near.stop ? share_of<float>(sheets[sheet], row, column) : 0;
            const unsigned seen = __ballot_sync(~0u, share != 0);
            if (share != 0) {
                const float pitch = pitches[sheet].first + pitches[sheet].growth * (sheets[sheet].transposed ? column : row);
                found[warp][__popc(seen & ((1u << lane) - 1))] = {__int_as_float(sheet), share, pitch, 1 / pitch};
            }
            __syncwarp();
            for (int i = 0; i < __popc(seen); ++i) {
                const float4 one = found[warp][i];
                const float* line = y + Index(__float_as_int(one.x)) * (rows + 2);
                const float slope = one.y * one.z;
                float gap[run];
                int k[run];
                for (int r = 0; r < run; ++r) {
                    const float middle = centre + (height + 32 * r) * one.w, whole = middle - one.w + 0.5f + rounder;
                    k[r] = whole_of(whole), gap[r] = whole - rounder - middle;
                }
                for (int tap = 0; tap < 2 * one.w; ++tap)
#pragma unroll
                    for (int r = 0; r < run; ++r)
                        sums[r] += larger(one.y - slope * magnitude(gap[r] + tap), 0.f) *
                                   line[min(unsigned(k[r] + tap), unsigned(rows + 1))];
            }
            __syncwarp();
        }
    }
    x += (place.item * n.height * n.width + pixel) * n.slices;
    for (int r = 0; r < run; ++r)
        if (slice + 32 * r < n.slices) x[slice + 32 * r] = sums[r];
}

}  // namespace mfoe
