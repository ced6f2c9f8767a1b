// Array functions that a CUDA graph needs, and that CuPy's own cannot give it.
#include "common.cuh"

namespace mfoe {

// Entry i is copied by the blocks before ends[i], each taking `piece_bytes`.
struct Copies {
    Index from[max_copies], to[max_copies], bytes[max_copies], ends[max_copies];
};

template <class Word>
MFOE_INLINE void copy_words(Index from, Index to, Index start, Index stop) {
    for (Index i = start / sizeof(Word) + threadIdx.x; i < Index(stop / sizeof(Word)); i += threads)
        reinterpret_cast<Word*>(to)[i] = reinterpret_cast<const Word*>(from)[i];
}

MFOE_KERNEL copy_arrays(Copies copies) {
    Index from = 0, to = 0, bytes = 0, first = 0;
    // A fixed index keeps the argument out of local memory.
#pragma unroll
    for (int i = 0; i < max_copies; ++i) {
        const Index begin = i ? copies.ends[i ? i - 1 : 0] : 0;
        if (begin <= blockIdx.x && blockIdx.x < copies.ends[i])
            from = copies.from[i], to = copies.to[i], bytes = copies.bytes[i], first = begin;
    }
    const Index start = (blockIdx.x - first) * piece_bytes;
    const Index stop = start + piece_bytes < bytes ? start + piece_bytes : bytes;
    if ((from | to | bytes) % 4 == 0)
        copy_words<unsigned>(from, to, start, stop);
    else
        copy_words<char>(from, to, start, stop);
}

// A matrix of a batch that has two axes. The steps are in entries.
struct Steps {
    Index outer, inner, row, column;
};

constexpr int side = 16;
static_assert(side * side == threads, "each entry of a tile needs one thread");
__shared__ Real left_tile[side][side + 1], right_tile[side][side + 1];

// out = a b, with a block for each tile of out. `inners` is the length of the batch's second axis.
MFOE_KERNEL multiply_matrices(const Real* a, Steps in_a, const Real* b, Steps in_b, Index inners,
                              Index rows, Index depth, Index columns, Real* out) {
    const Index down = (rows + side - 1) / side, across = (columns + side - 1) / side;
    const Index matrix = blockIdx.x / (down * across);
    const int i = threadIdx.x / side, j = threadIdx.x % side;
    const Index row = blockIdx.x / across % down * side + i, column = blockIdx.x % across * side + j;
    a += matrix / inners * in_a.outer + matrix % inners * in_a.inner + row * in_a.row;
    b += matrix / inners * in_b.outer + matrix % inners * in_b.inner + column * in_b.column;
    Real sum = 0;
    for (Index k = 0; k < depth; k += side) {
        left_tile[i][j] = row < rows && k + j < depth ? a[(k + j) * in_a.column] : Real(0);
        right_tile[i][j] = column < columns && k + i < depth ? b[(k + i) * in_b.row] : Real(0);
        __syncthreads();
        for (int n = 0; n < side; ++n) sum += left_tile[i][n] * right_tile[n][j];
        __syncthreads();
    }
    if (row < rows && column < columns) out[(matrix * rows + row) * columns + column] = sum;
}

// Sorts rows of `length`. Each thread counts the entries that go before its own.
MFOE_KERNEL sort_rows(const Real* x, Index length, Index count, Real* out) {
    const Index entry = Index(blockIdx.x) * threads + threadIdx.x;
    if (entry >= count) return;
    const Index first = entry - entry % length;
    Index place = first;
    for (Index other = first; other < first + length; ++other)
        place += x[other] < x[entry] || (x[other] == x[entry] && other < entry);
    out[place] = x[entry];
}

}  // namespace mfoe
