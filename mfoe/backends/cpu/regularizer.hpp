// Spreads a Task's tiles over the threads, and adds their overlapping results into images.
//
// Each tile's result is kept apart and summed in a fixed order, so the outcome depends neither on
// the number of threads nor on the other images of the batch.
#pragma once

#include <array>
#include <vector>

#include "parallel.hpp"
#include "scratch.hpp"

namespace mfoe {

// The image's index at each position of an axis mirrored like NumPy's `symmetric`.
inline std::vector<Index> mirror_indices(Index length, Index before, Index count) {
    std::vector<Index> sources(count);
    for (Index i = 0; i < count; ++i) {
        const Index phase = ((i - before) % (2 * length) + 2 * length) % (2 * length);
        sources[i] = phase < length ? phase : 2 * length - 1 - phase;
    }
    return sources;
}

// Adds to `line` every tile's share of one row of the mirrored image.
template <class Real>
void add_tile_rows(const Task<Real>& task, Index image, int channel, Index row, Real* line) {
    const Index lowest = std::min(row / task.span, task.tiles_down - 1);
    for (Index down = lowest; down >= 0 && row - down * task.span < tile; --down)
        for (Index across = 0; across < task.tiles_across; ++across) {
            const Index index = (image * task.tiles_down + down) * task.tiles_across + across;
            const Real* from = task.tile_results +
                               ((index * task.channels + channel) * tile + row - down * task.span) * tile;
            for (int i = 0; i < tile; ++i) line[across * task.span + i] += from[i];
        }
}

// Writes one row of the result: the adjoint of cutting the mirrored image into tiles.
template <class Real>
void assemble_row(const Task<Real>& task, Index image, int channel, Index row, Real scale,
                  Real* line, Real* out) {
    const Index margin = task.filter_size / 2;
    std::fill_n(line, task.tiles_across * task.span + tile, Real(0));
    add_tile_rows(task, image, channel, row + margin, line);
    for (Index i = 0; i < margin; ++i)
        for (const Index outside : {i, margin + task.height + i})
            if (task.source_rows[outside] == row) add_tile_rows(task, image, channel, outside, line);
    for (Index i = 0; i < margin; ++i)
        for (const Index outside : {i, margin + task.width + i})
            line[margin + task.source_columns[outside]] += line[outside];
    const Strides step = task.strides;
    out += image / step.planes * step.volume + image % step.planes * step.plane + channel * step.channel + row * step.row;
    if (task.adds)
        for (Index column = 0; column < task.width; ++column) out[column * step.column] += scale * line[margin + column];
    else
        for (Index column = 0; column < task.width; ++column) out[column * step.column] = scale * line[margin + column];
}

template <class Real>
Index line_length_of(const Task<Real>& task) { return task.tiles_across * task.span + tile; }

// Cuts the images of a task, which the caller has filled down to `adds`, into tiles. The task
// points into the result.
template <class Real>
[[nodiscard]] std::array<std::vector<Index>, 2> lay_out(Task<Real>& task, Index images) {
    const Index pixels = task.height * task.width;
    if (!task.strides.planes) task.strides = {1, task.channels * pixels, 0, pixels, task.width, 1};
    task.span = tile + 1 - task.filter_size;
    task.tiles_down = (task.height + task.span - 1) / task.span;
    task.tiles_across = (task.width + task.span - 1) / task.span;
    task.tiles = images * task.tiles_down * task.tiles_across;
    task.down = {0, task.tiles_down, tile, task.span};
    task.across = {0, task.tiles_across, tile, task.span};
    const Index margin = task.filter_size / 2;
    std::array sources{mirror_indices(task.height, margin, task.tiles_down * task.span + tile),
                       mirror_indices(task.width, margin, line_length_of(task))};
    task.source_rows = sources[0].data();
    task.source_columns = sources[1].data();
    return sources;
}

// Splits an axis's tiles into the whole ones, and a last one that works on the rest alone. That is
// narrow if the rest fits. A wide one saves less, and is worth it only where `many` fill its lanes.
inline std::array<Run, 2> split(Run all, Index side, int filter_size, bool many) {
    const int rest = int(side - (all.count - 1) * all.span);
    const bool narrow = rest + filter_size - 1 <= tile / 2, apart = narrow || (many && rest < all.span);
    all.count -= apart;
    return {all, narrow ? Run{all.count, apart, tile / 2, rest} : Run{all.count, apart, tile, std::max(rest, 8)}};
}

// Writes scales[image] times the gradient (or Hessian product) to `out`, and times the value to
// `values`. For `meanwhile`, see parallel_for.
template <class Real, class Meanwhile = void (*)()>
void evaluate(const Kernels<Real>& kernels, Task<Real> task, Index images, const double* scales,
              int threads, Real* out, double* values, Meanwhile meanwhile = [] {}) {
    const auto sources = lay_out(task, images);
    const Index tiles_per_image = task.tiles / images, line_length = line_length_of(task);

    struct Job {
        Run down, across;
        Index first;
    };
    std::vector<Job> jobs;
    const bool many = images >= 2 * kernels.lanes;
    for (const Run down : split(task.down, task.height, task.filter_size, many))
        for (const Run across : split(task.across, task.width, task.filter_size, many))
            for (Index first = 0; first < images * down.count * across.count; first += kernels.lanes)
                jobs.push_back({down, across, first});
    threads = int(std::min<Index>(threads, jobs.size()));

    const Scratch scratch(threads, std::max<Index>(kernels.scratch_bytes(task), line_length * sizeof(Real)),
                          task.tiles * task.channels * tile * tile * sizeof(Real));
    task.tile_results = static_cast<Real*>(scratch[threads]);
    std::vector<double> tile_values(task.tiles);
    task.tile_values = tile_values.data();

    const auto work_on_tiles = [&](Index job, int worker) {
        Task<Real> part = task;
        part.down = jobs[job].down, part.across = jobs[job].across;
        kernels.evaluate_tiles(part, jobs[job].first, scratch[worker]);
    };
    const Index all_rows = images * task.channels * task.height;
    const Index rows_per_job = 1 + pixels_per_job / 8 / task.width;
    const auto assemble = [&](Index job, int worker) {
        for (Index i = job * rows_per_job; i < std::min(all_rows, (job + 1) * rows_per_job); ++i) {
            // Rows that share lines of the cache follow each other.
            const Index lines = task.channels * task.height;
            const bool interleaved = task.strides.column > 1;
            const Index image = interleaved ? i % images : i / lines, line = interleaved ? i / images : i % lines;
            assemble_row(task, image, int(line / task.height), line % task.height, Real(scales[image]),
                         static_cast<Real*>(scratch[worker]), out);
        }
    };
    parallel_phases(jobs.size(), (all_rows + rows_per_job - 1) / rows_per_job, threads, work_on_tiles,
                    assemble, meanwhile);
    std::fill_n(values, images, 0.0);
    for (Index i = 0; i < task.tiles; ++i) values[i / tiles_per_image] += tile_values[i];
    for (Index image = 0; image < images; ++image) values[image] *= scales[image];
}

// Writes the sums of blocks.hpp.
template <class Real>
void sum_blocks(const Kernels<Real>& kernels, Task<Real> task, Index images, int threads, Real* out) {
    const auto sources = lay_out(task, images);
    const Index jobs = (task.tiles + kernels.lanes - 1) / kernels.lanes;
    threads = int(std::min<Index>(threads, jobs));
    const Scratch scratch(threads, kernels.scratch_bytes(task));
    parallel_for(jobs, threads, [&](Index job, int worker) {
        kernels.sum_blocks(task, job * kernels.lanes, scratch[worker], out);
    });
}

// Adds the derivatives of pullback.hpp into `parts`. Each part is one thread's, and takes a fixed
// share of the tiles, so that a training run can be repeated exactly.
template <class Real>
void pull_back(const Kernels<Real>& kernels, Task<Real> task, Index images,
               const std::vector<Derivatives<Real>>& parts) {
    const auto sources = lay_out(task, images);
    const Index count = parts.size();
    const Scratch scratch(count, kernels.pullback_scratch_bytes(task));
    parallel_for(count, int(count), [&](Index part, int) {
        for (Index first = part * kernels.lanes; first < task.tiles; first += count * kernels.lanes)
            kernels.pull_back_tiles(task, first, scratch[part], parts[part]);
    });
}

}  // namespace mfoe
