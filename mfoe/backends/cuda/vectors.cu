// The solvers' vector work. Vectors are (images, length) arrays, cut into pieces of piece_size.
#include "common.cuh"

namespace mfoe {

// Passed by value, which saves a copy to the device.
struct Vectors {
    const Real* at[max_vectors];
};

// terms[image, i, j, piece] = the piece's part of <left[i][image], right[j][image]>. Neighbouring
// blocks take the same piece of different pairs, so the cache serves all but a vector's first read.
MFOE_KERNEL inner_products(Vectors left, Index left_count, Vectors right, Index right_count,
                           Index length, Index pieces, double* terms) {
    const Index pairs = left_count * right_count, pair = blockIdx.x % pairs;
    const Index piece = blockIdx.x / pairs % pieces, image = blockIdx.x / pairs / pieces;
    const Real* a = left.at[pair / right_count] + image * length;
    const Real* b = right.at[pair % right_count] + image * length;
    const Index end = piece + 1 < pieces ? (piece + 1) * piece_size : length;
    Real share = 0;
    for (Index i = piece * piece_size + threadIdx.x; i < end; i += threads) share += a[i] * b[i];
    sum_over_block(share, terms + (image * pairs + pair) * pieces + piece);
}

// out[image] = sum_i factors[image, i] vectors[i][image], with a thread for each entry.
MFOE_KERNEL combine(const Real* factors, Vectors vectors, Index count, Index length,
                    Index blocks_per_image, Real* out) {
    const Index image = blockIdx.x / blocks_per_image;
    const Index entry = blockIdx.x % blocks_per_image * threads + threadIdx.x;
    if (entry >= length) return;
    Real sum = 0;
    for (int i = 0; i < count; ++i) {
        // A vector that the solver has dropped may hold anything.
        const Real factor = factors[image * count + i];
        if (factor != 0) sum += factor * vectors.at[i][image * length + entry];
    }
    out[image * length + entry] = sum;
}

}  // namespace mfoe
