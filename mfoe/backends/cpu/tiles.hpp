// The fused regularizer: filters, potential and adjoint filters, on tiles that stay in the cache.
//
// The mirrored image is cut into overlapping 32x32 tiles. A circular correlation of a tile is right
// on its first `span` = 33 - filter_size rows and columns, and those squares cover the image. Each
// SIMD lane takes a tile of its own, so the code below reads as if it worked on one. Two real
// filters ride in one complex transform, as its real and imaginary parts. For each group:
//
//   1. filter_columns    multiply the tile's spectrum by a pair's, and invert down the columns;
//   2. per row           invert along the row, apply the potential, and transform the row again;
//   3. adjoint_columns   transform the columns, multiply by the conjugate, add to the result.
//
// That takes about 50 operations a filter and pixel, where direct 11x11 convolutions take 242.
// Spectra are stored as [column frequency][row frequency], in the order steps 1 and 3 read them.
//
// Where a few rows or columns of the image are left over, their tiles are 16 long on that axis, and
// use every other entry of the filters' spectra. That takes a third off the work on 48x48 pixels.
//
// A guide's fields hold for blocks of 2x2 responses. `span` is even, so no block lies in two tiles.
#pragma once

#include "fft.hpp"
#include "kernel.hpp"
// The potentials need the functions of simd.hpp, so they come last.
#include "../potential.hpp"

namespace mfoe {
namespace {

constexpr int area = tile * tile;
constexpr int pitch = tile + 1;  // a power of two would put a whole column in two cache sets
constexpr int plane = pitch * tile + 4;

// Whether position i of a transform of length n is among the first `span`. A whole tile has 8 or more.
template <int n>
MFOE_INLINE bool within(int i, int span) { return (n == tile && i < 8) || i < span; }

template <int n, Direction direction, class Real>
__attribute__((noinline, flatten)) void transform_row(Complex<Real>* row, int inputs) {
    fft<n, direction, Real>([&](int i) { return within<n>(i, inputs) ? row[i] : Complex<Real>{}; },
                            [&](int k, Complex<Real> value) { row[k] = value; });
}

template <Direction direction, class Real>
MFOE_INLINE void transform_row(Complex<Real>* row, int inputs, int length = tile) {
    if (length == tile) transform_row<tile, direction>(row, inputs);
    else transform_row<tile / 2, direction>(row, inputs);
}

// Transforms a whole plane, and transposes it.
template <Direction direction, class Real>
void transform_plane(Complex<Real>* values, int rows, int columns) {
    for (int row = 0; row < rows; ++row) transform_row<direction>(values + row * pitch, columns, columns);
    for (int row = 0; row < rows || row < columns; ++row)
        for (int column = 0; column < row && column < rows && column < columns; ++column) {
            const Complex<Real> kept = values[row * pitch + column];
            values[row * pitch + column] = values[column * pitch + row];
            values[column * pitch + row] = kept;
        }
    for (int row = 0; row < columns; ++row) transform_row<direction>(values + row * pitch, rows, rows);
}

// Makes a plane real, with zero mean. The filters ignore a constant, but the FFT's rounding would
// grow with it. Counting from the first pixel makes a constant tile exactly zero.
template <class Real>
void remove_mean(Complex<Real>* values, int rows, int columns, Real scale) {
    Vector<Real> sum{};
    for (int row = 0; row < rows; ++row)
        for (int column = 0; column < columns; ++column) sum += values[row * pitch + column].re - values[0].re;
    const Vector<Real> mean = values[0].re + sum * (Real(1) / (rows * columns));
    for (int row = 0; row < rows; ++row)
        for (int column = 0; column < columns; ++column)
            values[row * pitch + column] = {(values[row * pitch + column].re - mean) * scale, Vector<Real>{}};
}

template <class Real>
MFOE_INLINE void add_times(Complex<Real>& sum, Complex<Real> a, Real re, Real im) {
    sum = {sum.re + a.re * re - a.im * im, sum.im + a.im * re + a.re * im};
}

// Steps 1 and 3 on one column. C is the number of channels, or 0 to take it from `channels`.
template <int n, int C, class Real>
__attribute__((noinline, flatten)) void filter_column(const Complex<Real>* image, const Real* filter,
                                                      int channels, int span,
                                                      Complex<Real>* responses) {
    fft<n, inverse, Real>(
        [&](int i) {
            Complex<Real> sum = times(image[i], filter + 2 * (tile / n * i));
            for (int c = 1; c < (C ? C : channels); ++c) {
                const Real* entry = filter + 2 * (c * area + tile / n * i);
                add_times(sum, image[c * plane + i], entry[0], entry[1]);
            }
            return sum;
        },
        [&](int k, Complex<Real> value) {
            if (within<n>(k, span)) responses[k * pitch] = value;
        });
}

template <int n, int C, class Real>
__attribute__((noinline, flatten)) void adjoint_column(const Complex<Real>* responses,
                                                       const Real* filter, int channels, int span,
                                                       Complex<Real>* result) {
    fft<n, forward, Real>(
        [&](int i) { return within<n>(i, span) ? responses[i * pitch] : Complex<Real>{}; },
        [&](int k, Complex<Real> value) {
            for (int c = 0; c < (C ? C : channels); ++c) {
                const Real* entry = filter + 2 * (c * area + tile / n * k);
                add_times(result[c * plane + k], value, entry[0], -entry[1]);
            }
        });
}

// One filter's response, among planes that each hold a pair.
template <class Real>
MFOE_INLINE Vector<Real>& member(Complex<Real>* pairs, int index) {
    Complex<Real>& pair = pairs[index / 2 * plane];
    return index % 2 ? pair.im : pair.re;
}

// Step 2's potential, for one group on one row. `first` is the group's first filter among the
// planes. Responses of x are replaced by the gradient, or those of v by the Hessian product.
// `inside` is 1 where a response belongs to the image, and 0 where the tile overhangs it.
// `fields` has d + 1 entries for each block of the row.
template <class Potential, bool hessian, bool guided, class Real>
__attribute__((noinline, flatten)) Vector<Real> apply_potential(
    const Task<Real>& task, const Real* __restrict parameters, Vector<Real> mu, int first,
    Complex<Real>* of_x, Complex<Real>* of_v, const Vector<Real>* inside,
    const Vector<Real>* __restrict fields) {
    using WithFields = Guided<Potential, Vector<Real>, Real>;
    constexpr int D = Potential::members;
    const int d = D ? D : task.members, span = task.across.span;
    if (D && D % 2 == 0) first = 0;  // as it is; said so that the addresses become constants
    Vector<Real> value{}, z[capacity<D>], u[capacity<D>], out[capacity<D>];
    for (int column = 0; column < span; ++column) {
        Complex<Real>* replaced = (hessian ? of_v : of_x) + column;
        for (int i = 0; i < d; ++i) u[i] = member(replaced, first + i) * inside[column];
        const Vector<Real>* here = fields + column / 2 * (d + 1);
        if constexpr (hessian) {
            for (int i = 0; i < d; ++i) z[i] = member(of_x + column, first + i);
            if constexpr (guided) WithFields::hessian_product(parameters, d, mu, here, z, u, out);
            else Potential::hessian_product(parameters, d, mu, z, u, out);
        } else if constexpr (guided) {
            value += WithFields::value_and_gradient(parameters, d, mu, here, u, out);
        } else {
            value += Potential::value_and_gradient(parameters, d, mu, u, out);
        }
        for (int i = 0; i < d; ++i) member(replaced, first + i) = out[i];
    }
    return value;
}

// With fields, only groups of 4 get code of their own, which keeps the build short.
template <bool hessian, bool guided, class Real, int D = guided ? 4 : 6>
auto choose_potential(const Task<Real>& task) {
    using V = Vector<Real>;
    if (task.kind == Kind::spline) return apply_potential<Spline<V, Real>, hessian, guided, Real>;
    if constexpr (D > 0)
        if (task.members != D) return choose_potential<hessian, guided, Real, guided ? 0 : D - 1>(task);
    return task.kind == Kind::linf
               ? apply_potential<MoreauDifference<L1Ball, V, Real, D>, hessian, guided, Real>
               : apply_potential<MoreauDifference<L2Ball, V, Real, D>, hessian, guided, Real>;
}

// The tiles in the lanes of one vector.
template <class Real>
class Tiles {
  public:
    static Index scratch_bytes(const Task<Real>& task) {
        return planes_in_scratch(task) * plane * sizeof(Complex<Real>) +
               2 * groups_at_once(task) * fields_in_row(task) * sizeof(V);
    }

    static void evaluate(const Task<Real>& task, Index first, void* scratch) {
        Tiles tiles(task, first, static_cast<Complex<Real>*>(scratch));
        tiles.read(task.x, tiles.x_spectrum);
        if (task.v) tiles.read(task.v, tiles.v_spectrum);
        for (int group = 0; group < task.groups; group += groups_at_once(task)) tiles.add(group);
        tiles.write();
    }

  protected:
    using V = Vector<Real>;

    // Groups of an odd size go two at a time, to fill whole pairs.
    static int groups_at_once(const Task<Real>& task) { return 1 + task.members % 2; }
    static int pairs_at_once(const Task<Real>& task) {
        return groups_at_once(task) * task.members / 2;
    }

    static int planes_in_scratch(const Task<Real>& task) {
        return task.channels + (task.v ? 2 : 1) * (task.channels + pairs_at_once(task));
    }
    static int fields_in_row(const Task<Real>& task) { return tile / 2 * (task.members + 1); }

    Tiles(const Task<Real>& task, Index first, Complex<Real>* scratch)
        : task(task), rows(task.down.length), columns(task.across.length),
          scale(Real(area / (rows * columns))), pairs(pairs_at_once(task)), result(scratch),
          x_spectrum(result + task.channels * plane), of_x(x_spectrum + task.channels * plane),
          v_spectrum(task.v ? of_x + pairs * plane : nullptr),
          of_v(task.v ? v_spectrum + task.channels * plane : of_x),
          fields(reinterpret_cast<V*>(scratch + planes_in_scratch(task) * plane)) {
        for (int i = 0; i < task.channels * plane; ++i) result[i] = Complex<Real>{};
        if (task.fields)
            for (int i = 0; i < groups_at_once(task) * fields_in_row(task); ++i) fields[i] = V{} + Real(1);
        const Index per_image = task.down.count * task.across.count;
        const Index images = task.tiles / (task.tiles_down * task.tiles_across);
        // Lanes take what lies close in memory: the tiles of an image, or one tile of many planes.
        const bool interleaved = task.strides.column > 1;
        for (int lane = 0; lane < lanes<Real>; ++lane) {
            // Spare lanes repeat the last tile, with nothing inside the image.
            used += first + lane < images * per_image;
            const Index index = first + used - 1;
            const Index place = interleaved ? index / images : index % per_image;
            const Index down = task.down.first + place / task.across.count;
            const Index across = task.across.first + place % task.across.count;
            image[lane] = interleaved ? index % images : index / per_image;
            number[lane] = (image[lane] * task.tiles_down + down) * task.tiles_across + across;
            top[lane] = down * task.span;
            left[lane] = across * task.span;
            for (int i = 0; i < task.span; ++i) {
                row_inside[i][lane] = lane < used && top[lane] + i < task.height;
                column_inside[i][lane] = left[lane] + i < task.width;
            }
        }
    }

    int groups_from(int group) const { return group + 1 < task.groups ? groups_at_once(task) : 1; }

    V mu_of(int group) const {
        V mu{};
        for (int lane = 0; lane < lanes<Real>; ++lane) mu[lane] = task.mu[image[lane] * task.groups + group];
        return mu;
    }

    void mark_inside(int row, V* inside) const {
        for (int i = 0; i < task.across.span; ++i) inside[i] = row_inside[row] * column_inside[i];
    }

    // Calls visit(lane, its place among the fields of a row, its offset in an array like the task's
    // fields) for each block of a group's row that is in the image. A block has `count` numbers.
    template <class Visit>
    MFOE_INLINE void for_each_block(int group, int row, int count, const Visit& visit) const {
        const Index down = (task.height + 1) / 2, across = (task.width + 1) / 2;
        const int most = (task.across.span + 1) / 2;
        for (int i = 0; i < count; ++i)
            for (int lane = 0; lane < used; ++lane) {
                const Index line = (top[lane] + row) / 2, start = left[lane] / 2;
                const Index offset = (((image[lane] * task.groups + group) * count + i) * down + line) * across + start;
                const int blocks = line >= down ? 0 : across - start < most ? int(across - start) : most;
                for (int block = 0; block < blocks; ++block) visit(lane, block * count + i, offset + block);
            }
    }

    // Fetches the fields of the `g`th group that is being worked on, which hold for two rows.
    void read_fields(int group, int g, int row) const {
        Real* __restrict to = reinterpret_cast<Real*>(fields + g * fields_in_row(task));
        const Real* __restrict from = task.fields;
        const Index ahead = (task.width + 1) / 2;
        for_each_block(group + g, row, task.members + 1, [&](int lane, int place, Index offset) {
            if (place <= task.members) __builtin_prefetch(from + offset + ahead);
            to[place * lanes<Real> + lane] = from[offset];
        });
    }

    void read(const Real* images, Complex<Real>* spectrum) const {
        const Strides step = task.strides;
        for (int c = 0; c < task.channels; ++c, spectrum += plane) {
            for (int lane = 0; lane < lanes<Real>; ++lane) {
                const Real* pixels = images + image[lane] / step.planes * step.volume +
                                     image[lane] % step.planes * step.plane + c * step.channel;
                const Index *down = task.source_rows + top[lane], *across = task.source_columns + left[lane];
                for (int row = 0; row < rows; ++row) {
                    const Real* line = pixels + down[row] * step.row;
                    for (int column = 0; column < columns; ++column)
                        spectrum[row * pitch + column].re[lane] = line[across[column] * step.column];
                }
            }
            remove_mean(spectrum, rows, columns, scale);
            transform_plane<forward>(spectrum, rows, columns);
        }
    }

    void write() const {
        for (int c = 0; c < task.channels; ++c) {
            Complex<Real>* pixels = result + c * plane;
            transform_plane<inverse>(pixels, columns, rows);
            for (int row = 0; row < tile; ++row)
                for (int lane = 0; lane < used; ++lane) {
                    Real* line = task.tile_results + (number[lane] * task.channels + c) * area + row * tile;
                    const int filled = row < rows ? columns : 0;
                    for (int column = 0; column < filled; ++column)
                        line[column] = scale * pixels[row * pitch + column].re[lane];
                    for (int column = filled; column < tile; ++column) line[column] = 0;
                }
        }
        for (int lane = 0; lane < used; ++lane) task.tile_values[number[lane]] = values[lane];
    }

    // Adds the share of the groups from `group` on that go together.
    void add(int group) {
        const Real* spectra = task.spectra + Index(group) * task.members * task.channels * area;
        filter_columns(x_spectrum, spectra, of_x);
        if (task.v) filter_columns(v_spectrum, spectra, of_v);
        transform_and_apply_rows(group);
        adjoint_columns(spectra);
    }

    // Grey and colour have code of their own.
    template <int n>
    auto column_steps() const {
        struct {
            decltype(&filter_column<n, 0, Real>) filter;
            decltype(&adjoint_column<n, 0, Real>) adjoint;
        } steps{filter_column<n, 0, Real>, adjoint_column<n, 0, Real>};
        if (task.channels == 1) steps = {filter_column<n, 1, Real>, adjoint_column<n, 1, Real>};
        if (task.channels == 3) steps = {filter_column<n, 3, Real>, adjoint_column<n, 3, Real>};
        return steps;
    }

    void filter_columns(const Complex<Real>* spectrum, const Real* spectra,
                        Complex<Real>* responses) const {
        const auto filter = rows == tile ? column_steps<tile>().filter : column_steps<tile / 2>().filter;
        for (int column = 0; column < columns; ++column)
            for (int pair = 0; pair < pairs; ++pair)
                filter(spectrum + column * pitch, column_of(spectra, pair, column), task.channels,
                       task.down.span, responses + pair * plane + column);
    }

    void adjoint_columns(const Real* spectra) const {
        const auto adjoint = rows == tile ? column_steps<tile>().adjoint : column_steps<tile / 2>().adjoint;
        for (int column = 0; column < columns; ++column)
            for (int pair = 0; pair < pairs; ++pair)
                adjoint(of_v + pair * plane + column, column_of(spectra, pair, column), task.channels,
                        task.down.span, result + column * pitch);
    }

    const Real* column_of(const Real* spectra, int pair, int column) const {
        return spectra + 2 * (pair * task.channels * area + (columns == tile ? column : 2 * column) * tile);
    }

    void transform_and_apply_rows(int group) {
        const auto apply = task.fields
                               ? (task.v ? choose_potential<true, true>(task) : choose_potential<false, true>(task))
                               : (task.v ? choose_potential<true, false>(task) : choose_potential<false, false>(task));
        const int count = groups_from(group);
        V mu[2]{}, inside[tile], value{};
        for (int g = 0; g < count; ++g) mu[g] = mu_of(group + g);

        for (int row = 0; row < task.down.span; ++row) {
            Complex<Real>*x_row = of_x + row * pitch, *v_row = of_v + row * pitch;
            for (int pair = 0; pair < pairs; ++pair) {
                transform_row<inverse>(x_row + pair * plane, columns, columns);
                if (task.v) transform_row<inverse>(v_row + pair * plane, columns, columns);
            }
            mark_inside(row, inside);
            for (int g = 0; g < count; ++g) {
                if (task.fields && row % 2 == 0) read_fields(group, g, row);
                value += apply(task, task.parameters + (group + g) * task.parameter_count, mu[g],
                               g * task.members, x_row, v_row, inside, fields + g * fields_in_row(task));
            }
            for (int pair = 0; pair < pairs; ++pair)
                transform_row<forward>(v_row + pair * plane, task.across.span, columns);
        }
        for (int lane = 0; lane < lanes<Real>; ++lane) values[lane] += value[lane];
    }

    const Task<Real>& task;
    const int rows, columns;
    const Real scale;  // the spectra hold the 1 / area of a whole tile's inverse transform
    const int pairs;
    // Without a v, `of_v` is `of_x`: either way it holds what goes back through the adjoint.
    Complex<Real>*const result, *const x_spectrum, *const of_x, *const v_spectrum, *const of_v;
    V* const fields;  // of a row of blocks, for each group at once; as much room again follows
    int used = 0;
    Index number[lanes<Real>], image[lanes<Real>], top[lanes<Real>], left[lanes<Real>];
    V row_inside[tile]{}, column_inside[tile]{};
    double values[lanes<Real>]{};
};

}  // namespace
}  // namespace mfoe
