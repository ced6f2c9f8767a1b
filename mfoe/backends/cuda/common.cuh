// What all kernels share. NVRTC has no standard library, so nothing is included.
//
// launch.py puts the type Real and the constants in front, among them `threads`, the size of every
// block. Grids and blocks have one dimension. No kernel uses atomics: every sum runs in a fixed
// order, so results repeat to the bit, whatever else the batch holds.
#pragma once

#define MFOE_INLINE __device__ __forceinline__
// The registers of so many blocks must fit a multiprocessor.
#define MFOE_KERNEL_FOR(blocks) extern "C" __global__ __launch_bounds__(threads, blocks) void
#define MFOE_KERNEL MFOE_KERNEL_FOR(1)

namespace mfoe {

using Index = long long;

MFOE_INLINE float magnitude(float a) { return fabsf(a); }
MFOE_INLINE double magnitude(double a) { return fabs(a); }
MFOE_INLINE float smaller(float a, float b) { return fminf(a, b); }
MFOE_INLINE double smaller(double a, double b) { return fmin(a, b); }
MFOE_INLINE float larger(float a, float b) { return fmaxf(a, b); }
MFOE_INLINE double larger(double a, double b) { return fmax(a, b); }
MFOE_INLINE float square_root(float a) { return sqrtf(a); }
MFOE_INLINE double square_root(double a) { return sqrt(a); }
MFOE_INLINE bool any(bool holds) { return holds; }

// Fetches the first three numbers of row floor(position) of a four-column table, and returns
// that floor.
MFOE_INLINE Real look_up(const Real* table, Real position, Real* row) {
    const int index = int(position);
    for (int column = 0; column < 3; ++column) row[column] = table[4 * index + column];
    return Real(index);
}

__shared__ double shares[threads];

// Writes the sum of every thread's share. All threads call it, and only once in a kernel.
MFOE_INLINE void sum_over_block(double share, double* sum) {
    constexpr int adders = 16;
    const int thread = threadIdx.x;
    shares[thread] = share;
    __syncthreads();
    if (thread < adders)
        for (int i = thread + adders; i < threads; i += adders) shares[thread] += shares[i];
    __syncthreads();
    if (thread == 0) {
        for (int i = 1; i < adders; ++i) shares[0] += shares[i];
        *sum = shares[0];
    }
}

// sums[row] = the sum of the row's `count` terms, with a block for each row.
MFOE_KERNEL sum_rows(const double* terms, Index count, double* sums) {
    double share = 0;
    for (Index i = threadIdx.x; i < count; i += threads) share += terms[blockIdx.x * count + i];
    sum_over_block(share, sums + blockIdx.x);
}

}  // namespace mfoe
