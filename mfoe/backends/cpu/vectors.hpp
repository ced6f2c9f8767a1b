// The solvers' vector work, a cache-sized piece at a time and without BLAS, whose idle threads
// would spin against the regularizer's. Results do not depend on the number of threads.
#pragma once

#include <vector>

#include "parallel.hpp"

namespace mfoe {

// Vectors are (images, length) arrays. Calls body(image, piece, offset, count) on each piece.
struct Pieces {
    static constexpr Index size = 2048;
    Index images, length;

    Index per_image() const { return (length + size - 1) / size; }

    template <class Body>
    void for_each(Index vectors, int threads, const Body& body) const {
        const Index pieces = images * per_image();
        const Index per_job = 1 + 4 * pixels_per_job / (vectors * size);
        parallel_for((pieces + per_job - 1) / per_job, threads, [&](Index job, int) {
            for (Index piece = job * per_job; piece < std::min(pieces, (job + 1) * per_job); ++piece) {
                const Index image = piece / per_image(), start = piece % per_image() * size;
                body(image, piece, image * length + start, std::min(size, length - start));
            }
        });
    }
};

// out[image, i, j] = <left[i][image], right[j][image]>
template <class Real>
void inner_products(const Kernels<Real>& kernels, const std::vector<const Real*>& left,
                    const std::vector<const Real*>& right, Pieces pieces, int threads, double* out) {
    const Index products = left.size() * right.size(), per_image = pieces.per_image();
    std::vector<double> partial(pieces.images * per_image * products);
    pieces.for_each(left.size() + right.size(), threads, [&](Index, Index piece, Index offset, Index count) {
        double* next = partial.data() + piece * products;
        for (const Real* a : left)
            for (const Real* b : right) *next++ = kernels.dot(a + offset, b + offset, count);
    });
    std::fill_n(out, pieces.images * products, 0.0);
    for (Index piece = 0; piece < pieces.images * per_image; ++piece)
        for (Index i = 0; i < products; ++i)
            out[piece / per_image * products + i] += partial[piece * products + i];
}

// out[image] = sum_i factors[image, i] vectors[i][image]
template <class Real>
void combine(const Kernels<Real>& kernels, const double* factors,
             const std::vector<const Real*>& vectors, Pieces pieces, int threads, Real* out) {
    const Index terms = vectors.size();
    pieces.for_each(terms + 1, threads, [&](Index image, Index, Index offset, Index count) {
        std::fill_n(out + offset, count, Real(0));
        for (Index i = 0; i < terms; ++i)
            if (const Real factor = Real(factors[image * terms + i]); factor != 0)
                kernels.add_multiple(factor, vectors[i] + offset, out + offset, count);
    });
}

}  // namespace mfoe
