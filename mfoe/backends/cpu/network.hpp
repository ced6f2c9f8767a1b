// Spreads the runs of layers.hpp over the threads.
#pragma once

#include "parallel.hpp"
#include "scratch.hpp"

namespace mfoe {

template <class Real>
void apply_layer(const Kernels<Real>& kernels, const Layer<Real>& layer, int threads) {
    const Index items = layer.images * layer.down * layer.across;
    // Neighbouring runs share lines of the cache, so a job takes some thousand pixels.
    const Index per_job = run_length * (64 / (layer.side * layer.side)), jobs = (items + per_job - 1) / per_job;
    threads = int(std::clamp<Index>(jobs / 2, 1, threads));
    const Index numbers = layer.taps * (tap_stride(layer.inputs) + tap_stride(layer.outputs));
    const Scratch scratch(threads, numbers * sizeof(Real));
    parallel_for(jobs, threads, [&](Index job, int worker) {
        for (Index first = job * per_job; first < std::min(items, (job + 1) * per_job); first += run_length)
            kernels.apply_layer(layer, first, scratch[worker]);
    });
}

}  // namespace mfoe
