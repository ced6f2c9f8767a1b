// For training: the derivatives of <v, gradient of R at x> with respect to the model's parameters.
//
// That number is <u, phi(z)>, with z = W x and u = W v. It starts as a Hessian product does in
// tiles.hpp. But then phi(z) and the Hessian times u do not go back through the filters: they are
// correlated with v and with x, which gives the derivative with respect to the filters' spectra.
#pragma once

#include "tiles.hpp"

namespace mfoe {
namespace {

// Adds the derivatives with respect to Q / tau and Q's transpose to `sums`.
template <template <class, class, int> class Ball, class V, class Real, int D>
MFOE_INLINE void add_derivatives(MoreauDifference<Ball, V, Real, D>, const Real* parameters, int d,
                                 V mu, const V* z, const V* u, V* __restrict sums) {
    V mixed[capacity<D>], mixed_u[capacity<D>], projection[capacity<D>], moved[capacity<D>];
    multiply(parameters, z, d, mixed);
    multiply(parameters, u, d, mixed_u);
    Ball<V, Real, D>::project(mixed, mu, d, projection);
    Ball<V, Real, D>::differential(mixed, mixed_u, mu, d, moved);
    for (int i = 0; i < d; ++i) {
        const V along = parameters[2 * d * d] * moved[i];
        for (int j = 0; j < d; ++j) {
            sums[i * d + j] -= along * z[j];
            sums[(d + i) * d + j] -= u[i] * projection[j];
        }
    }
}

// Adds the derivatives with respect to the slope and the curvature of each lane's piece.
template <class V, class Real>
MFOE_INLINE void add_derivatives(Spline<V, Real>, const Real* parameters, int, V mu, const V* z,
                                 const V* u, V* __restrict sums) {
    const V t = magnitude(z[0]) * (Real(1) / mu), weight = mu * (z[0] < V{} ? -u[0] : u[0]);
    const V position = smaller(t * parameters[0], V{} + parameters[1]);
    for (int lane = 0; lane < lanes<Real>; ++lane) {
        const int knot = int(position[lane]);
        sums[4 * knot + 5][lane] += weight[lane];
        sums[4 * knot + 6][lane] += weight[lane] * (t[lane] - knot * (Real(1) / parameters[0]));
    }
}

// One group on one row, as in `apply_potential`. Responses of x are replaced by the gradient, and
// those of v by the Hessian product. Returns mu times the derivative with respect to mu.
template <class Potential, class Real>
__attribute__((noinline, flatten)) Vector<Real> pull_potential(
    const Task<Real>& task, const Real* __restrict parameters, Vector<Real> mu, int first,
    Complex<Real>* of_x, Complex<Real>* of_v, const Vector<Real>* inside, Vector<Real>* sums) {
    constexpr int D = Potential::members;
    const int d = D ? D : task.members;
    Vector<Real> for_mu{}, z[capacity<D>], u[capacity<D>], phi[capacity<D>], product[capacity<D>];
    for (int column = 0; column < task.span; ++column) {
        for (int i = 0; i < d; ++i) {
            z[i] = member(of_x + column, first + i) * inside[column];
            u[i] = member(of_v + column, first + i) * inside[column];
        }
        Potential::value_and_gradient(parameters, d, mu, z, phi);
        Potential::hessian_product(parameters, d, mu, z, u, product);
        add_derivatives(Potential{}, parameters, d, mu, z, u, sums);
        for (int i = 0; i < d; ++i) {
            // phi is homogeneous in z and mu together.
            for_mu += u[i] * phi[i] - z[i] * product[i];
            member(of_x + column, first + i) = phi[i];
            member(of_v + column, first + i) = product[i];
        }
    }
    return for_mu;
}

template <class Real>
auto choose_pull(const Task<Real>& task) {
    using V = Vector<Real>;
    if (task.kind == Kind::spline) return pull_potential<Spline<V, Real>, Real>;
    if (task.kind == Kind::l2) return pull_potential<MoreauDifference<L2Ball, V, Real, 0>, Real>;
    return task.members == 4 ? pull_potential<MoreauDifference<L1Ball, V, Real, 4>, Real>
                             : pull_potential<MoreauDifference<L1Ball, V, Real, 0>, Real>;
}

template <class Real>
__attribute__((noinline, flatten)) void transform_column(const Complex<Real>* responses, int span,
                                                         Complex<Real>* spectrum) {
    fft32<forward, Real>([&](int i) { return i < span ? responses[i * pitch] : Complex<Real>{}; },
                         [&](int k, Complex<Real> value) { spectrum[k] = value; });
}

template <class Real>
class Pullback : Tiles<Real> {
  public:
    static Index scratch_bytes(const Task<Real>& task) {
        return Base::scratch_bytes(task) + 2 * task.parameter_count * sizeof(V);
    }

    static void evaluate(const Task<Real>& task, Index first, void* scratch, Derivatives<Real> out) {
        Pullback tiles(task, first, static_cast<Complex<Real>*>(scratch));
        V* sums = reinterpret_cast<V*>(static_cast<char*>(scratch) + Base::scratch_bytes(task));
        tiles.read(task.x, tiles.x_spectrum);
        tiles.read(task.v, tiles.v_spectrum);
        for (int group = 0; group < task.groups; group += Base::groups_at_once(task)) {
            const Index offset = Index(group) * task.members * task.channels * area;
            tiles.filter_columns(tiles.x_spectrum, task.spectra + offset, tiles.of_x);
            tiles.filter_columns(tiles.v_spectrum, task.spectra + offset, tiles.of_v);
            tiles.pull_rows(group, sums, out);
            tiles.correlate(out.spectra + offset);
        }
    }

  private:
    using Base = Tiles<Real>;
    using V = Vector<Real>;
    using Base::Base, Base::task, Base::pairs, Base::of_x, Base::of_v;

    void pull_rows(int group, V* sums, Derivatives<Real> out) {
        const auto pull = choose_pull(task);
        const int count = this->groups_from(group);
        const Index size = task.parameter_count;
        V mu[2]{}, for_mu[2]{}, inside[tile];
        for (int g = 0; g < count; ++g) mu[g] = this->mu_of(group + g);
        for (Index i = 0; i < count * size; ++i) sums[i] = V{};

        for (int row = 0; row < task.span; ++row) {
            Complex<Real>*x_row = of_x + row * pitch, *v_row = of_v + row * pitch;
            for (int pair = 0; pair < pairs; ++pair) {
                transform_row<inverse>(x_row + pair * plane, tile);
                transform_row<inverse>(v_row + pair * plane, tile);
            }
            this->mark_inside(row, inside);
            for (int g = 0; g < count; ++g)
                for_mu[g] += pull(task, task.parameters + (group + g) * size, mu[g],
                                  g * task.members, x_row, v_row, inside, sums + g * size);
            for (int pair = 0; pair < pairs; ++pair) {
                transform_row<forward>(x_row + pair * plane, task.span);
                transform_row<forward>(v_row + pair * plane, task.span);
            }
        }
        for (Index i = 0; i < count * size; ++i) out.parameters[group * size + i] += total(sums[i]);
        for (int g = 0; g < count; ++g)
            for (int lane = 0; lane < lanes<Real>; ++lane)
                out.mu[this->image[lane] * task.groups + group + g] += for_mu[g][lane] / mu[g][lane];
    }

    // Adds the spectrum of v times the conjugate of phi's, and x's times the Hessian product's.
    void correlate(Real* spectra) const {
        Complex<Real> phi[tile], product[tile];
        for (int pair = 0; pair < pairs; ++pair)
            for (int column = 0; column < tile; ++column) {
                transform_column(of_x + pair * plane + column, task.span, phi);
                transform_column(of_v + pair * plane + column, task.span, product);
                for (int c = 0; c < task.channels; ++c) {
                    const Complex<Real>* x = this->x_spectrum + c * plane + column * pitch;
                    const Complex<Real>* v = this->v_spectrum + c * plane + column * pitch;
                    Real* entry = spectra + 2 * ((pair * task.channels + c) * area + column * tile);
                    for (int k = 0; k < tile; ++k) {
                        const Complex<Real> a = phi[k], b = product[k];
                        entry[2 * k] += total(v[k].re * a.re + v[k].im * a.im + x[k].re * b.re + x[k].im * b.im);
                        entry[2 * k + 1] += total(v[k].im * a.re - v[k].re * a.im + x[k].im * b.re - x[k].re * b.im);
                    }
                }
            }
    }
};

}  // namespace
}  // namespace mfoe
