// For a guide: sums over each block of 2x2 responses, laid out like the task's fields.
//
// Without a v, they are each filter's squared responses, which the guide reads. With one, they are
// the derivatives of <v, gradient of R at x> with respect to the fields, which train it.
#pragma once

#include "tiles.hpp"

namespace mfoe {
namespace {

// Both of these take one group on one row, as `apply_potential` does.
template <class Real>
void add_squares(const Task<Real>& task, const Real*, Vector<Real>, int first, Complex<Real>* of_x,
                 Complex<Real>*, const Vector<Real>* inside, const Vector<Real>*, Vector<Real>* sums) {
    for (int column = 0; column < task.span; ++column)
        for (int i = 0; i < task.members; ++i) {
            const Vector<Real> z = member(of_x + column, first + i) * inside[column];
            sums[column / 2 * task.members + i] += z * z;
        }
}

template <class Potential, class Real>
__attribute__((noinline, flatten)) void add_field_derivatives(
    const Task<Real>& task, const Real* __restrict parameters, Vector<Real> mu, int first,
    Complex<Real>* of_x, Complex<Real>* of_v, const Vector<Real>* inside, const Vector<Real>* fields,
    Vector<Real>* sums) {
    using V = Vector<Real>;
    constexpr int D = Potential::members;
    const int d = D ? D : task.members;
    V z[capacity<D>], u[capacity<D>], t[capacity<D>], w[capacity<D>], phi[capacity<D>], product[capacity<D>];
    for (int column = 0; column < task.span; ++column) {
        const V* here = fields + column / 2 * (d + 1);
        V *sum = sums + column / 2 * (d + 1), for_mu{};
        for (int i = 0; i < d; ++i) {
            z[i] = member(of_x + column, first + i) * inside[column], t[i] = here[i] * z[i];
            u[i] = member(of_v + column, first + i) * inside[column], w[i] = here[i] * u[i];
        }
        Potential::value_and_gradient(parameters, d, here[d] * mu, t, phi);
        Potential::hessian_product(parameters, d, here[d] * mu, t, w, product);
        for (int i = 0; i < d; ++i) {
            sum[i] += u[i] * phi[i] + z[i] * product[i];
            for_mu += w[i] * phi[i] - t[i] * product[i];  // phi is homogeneous in t and mu together
        }
        sum[d] += for_mu / here[d];
    }
}

template <class Real>
auto choose_sums(const Task<Real>& task) {
    using V = Vector<Real>;
    if (!task.v) return add_squares<Real>;
    if (task.kind == Kind::spline) return add_field_derivatives<Spline<V, Real>, Real>;
    if (task.kind == Kind::l2) return add_field_derivatives<MoreauDifference<L2Ball, V, Real, 0>, Real>;
    return task.members == 4 ? add_field_derivatives<MoreauDifference<L1Ball, V, Real, 4>, Real>
                             : add_field_derivatives<MoreauDifference<L1Ball, V, Real, 0>, Real>;
}

template <class Real>
class Blocks : Tiles<Real> {
  public:
    static void evaluate(const Task<Real>& task, Index first, void* scratch, Real* out) {
        Blocks tiles(task, first, static_cast<Complex<Real>*>(scratch));
        tiles.read(task.x, tiles.x_spectrum);
        if (task.v) tiles.read(task.v, tiles.v_spectrum);
        for (int group = 0; group < task.groups; group += Base::groups_at_once(task)) {
            const Real* spectra = task.spectra + Index(group) * task.members * task.channels * area;
            tiles.filter_columns(tiles.x_spectrum, spectra, tiles.of_x);
            if (task.v) tiles.filter_columns(tiles.v_spectrum, spectra, tiles.of_v);
            tiles.sum_rows(group, out);
        }
    }

  private:
    using Base = Tiles<Real>;
    using V = Vector<Real>;
    using Base::Base, Base::task, Base::pairs, Base::of_x, Base::of_v, Base::fields;

    void sum_rows(int group, Real* out) {
        const auto add = choose_sums(task);
        const int size = Base::fields_in_row(task), count = task.members + (task.v != nullptr);
        V inside[tile];
        for (int row = 0; row < task.span; ++row) {
            Complex<Real>*x_row = of_x + row * pitch, *v_row = of_v + row * pitch;
            for (int pair = 0; pair < pairs; ++pair) {
                transform_row<inverse>(x_row + pair * plane, tile);
                if (task.v) transform_row<inverse>(v_row + pair * plane, tile);
            }
            this->mark_inside(row, inside);
            for (int g = 0; g < this->groups_from(group); ++g) {
                V* sums = fields + (Base::groups_at_once(task) + g) * size;
                if (row % 2 == 0) {
                    for (int i = 0; i < size; ++i) sums[i] = V{};
                    if (task.v) this->read_fields(group, g, row);
                }
                add(task, task.parameters + (group + g) * task.parameter_count, this->mu_of(group + g),
                    g * task.members, x_row, v_row, inside, fields + g * size, sums);
                if (row % 2)
                    this->for_each_block(group + g, row, count, [&](int lane, int place, Index offset) {
                        out[offset] = sums[place][lane];
                    });
            }
        }
    }
};

}  // namespace
}  // namespace mfoe
