// The arithmetic of the potentials, shared by the CPU and CUDA kernels; mfoe/model/potentials.py is the
// definition. T is a number or a SIMD vector of Real, so nothing here branches on the data.
//
// The includer first defines MFOE_INLINE and, for its T: magnitude, smaller, larger, square_root
// and any (of a comparison). D is the size of a group, or 0 where it is known only at run time.
#pragma once

namespace mfoe {

constexpr int max_members = 64;

template <int D>
constexpr int capacity = D ? D : max_members;

// The l1 ball, whose projection is the gradient of the Moreau envelope of the l-infinity norm.
template <class T, class Real, int D>
struct L1Ball {
    // The threshold is max(0, max_j (S_j - radius) / j), S_j being the sum of the j largest
    // magnitudes. Each new magnitude either joins the best j - 1 or leaves S_j as it is.
    static MFOE_INLINE T threshold_by_network(const T* z, T radius) {
        T sums[capacity<D>];
        for (int i = 0; i < D; ++i) {
            const T size = magnitude(z[i]);
            sums[i] = i ? sums[i - 1] + size : size;
            for (int j = i - 1; j >= 0; --j) sums[j] = larger(sums[j], j ? sums[j - 1] + size : size);
        }
        T threshold = larger(sums[0] - radius, T{});
        for (int j = 1; j < D; ++j) {
            const Real share = Real(1) / Real(j + 1);
            threshold = larger(threshold, sums[j] * share - radius * share);
        }
        return threshold;
    }

    // For large groups: Newton's method on sum_i max(|z_i| - t, 0) = radius. It rises from a lower
    // bound, and is exact once no further member drops out.
    static MFOE_INLINE T threshold_by_newton(const T* z, T radius, int d) {
        T largest{};
        for (int i = 0; i < d; ++i) largest = larger(largest, magnitude(z[i]));
        T threshold = larger(largest - radius, T{});
        for (int round = 0; round < d; ++round) {
            T sum{}, count{};
            for (int i = 0; i < d; ++i) {
                const T size = magnitude(z[i]);
                sum += size > threshold ? size : T{};
                count += size > threshold ? T{} + Real(1) : T{};
            }
            const T next = (sum - radius) / larger(count, T{} + Real(1));
            if (!any(next > threshold)) break;
            threshold = larger(threshold, next);
        }
        return threshold;
    }

    static MFOE_INLINE T find_threshold(const T* z, T radius, int d) {
        return D ? threshold_by_network(z, radius) : threshold_by_newton(z, radius, d);
    }

    // Writes the projection of z, and returns radius * rho_radius(z): equation (10).
    static MFOE_INLINE T project(const T* z, T radius, int d, T* projection) {
        const T threshold = find_threshold(z, radius, d);
        T squares{};
        for (int i = 0; i < d; ++i) {
            projection[i] = z[i] - smaller(larger(z[i], -threshold), threshold);
            squares += projection[i] * projection[i];
        }
        return radius * threshold + squares * Real(0.5);
    }

    // The projection's Jacobian at z, times u: outside the ball, the part of u along the face.
    static MFOE_INLINE void differential(const T* z, const T* u, T radius, int d, T* out) {
        const T threshold = find_threshold(z, radius, d), one = T{} + Real(1);
        T signs[capacity<D>], along{}, count{};
        for (int i = 0; i < d; ++i) {
            signs[i] = (z[i] > threshold ? one : T{}) - (z[i] < -threshold ? one : T{});
            along += signs[i] * u[i];
            count += magnitude(signs[i]);
        }
        along /= larger(count, one);
        for (int i = 0; i < d; ++i)
            out[i] = threshold > T{} ? signs[i] * (signs[i] * u[i] - along) : u[i];
    }
};

// The l2 ball, for the Moreau envelope of the l2 norm.
template <class T, class Real, int D>
struct L2Ball {
    static MFOE_INLINE T dot(const T* a, const T* b, int d) {
        T sum{};
        for (int i = 0; i < d; ++i) sum += a[i] * b[i];
        return sum;
    }

    static MFOE_INLINE T project(const T* z, T radius, int d, T* projection) {
        const T norm = square_root(dot(z, z, d)), kept = smaller(norm, radius);
        const T shrink = radius / larger(norm, radius);
        for (int i = 0; i < d; ++i) projection[i] = shrink * z[i];
        return kept * (norm - kept * Real(0.5));
    }

    static MFOE_INLINE void differential(const T* z, const T* u, T radius, int d, T* out) {
        const T norm = square_root(dot(z, z, d)), inverse = Real(1) / larger(norm, radius);
        const T along = norm > radius ? dot(z, u, d) * inverse * inverse : T{};
        for (int i = 0; i < d; ++i) out[i] = radius * inverse * (u[i] - along * z[i]);
    }
};

// out = matrix z, for a row-major matrix. Four rows at once keep the multiply-adds independent.
template <class T, class Entry>
MFOE_INLINE void multiply(const Entry* matrix, const T* z, int d, T* out) {
    int i = 0;
    for (; i + 4 <= d; i += 4) {
        T sums[4];
        for (int row = 0; row < 4; ++row) sums[row] = matrix[(i + row) * d] * z[0];
        for (int j = 1; j < d; ++j)
            for (int row = 0; row < 4; ++row) sums[row] += matrix[(i + row) * d + j] * z[j];
        for (int row = 0; row < 4; ++row) out[i + row] = sums[row];
    }
    for (; i < d; ++i) {
        T sum = matrix[i * d] * z[0];
        for (int j = 1; j < d; ++j) sum += matrix[i * d + j] * z[j];
        out[i] = sum;
    }
}

// psi(z) = mu rho_mu(z) - mu rho_{tau mu}(Q z), equation (13). Both terms project on a ball of
// radius mu, because mu rho_{tau mu}(Q z) = tau mu rho_mu(Q z / tau).
//
// `parameters` holds Q / tau, then the transpose of Q, then tau: 2 d^2 + 1 numbers.
template <template <class, class, int> class AnyBall, class T, class Real, int D>
struct MoreauDifference {
    using Ball = AnyBall<T, Real, D>;
    static constexpr int members = D;

    // Writes the gradient at z, and returns the value.
    static MFOE_INLINE T value_and_gradient(const Real* parameters, int d, T mu, const T* z,
                                            T* gradient) {
        T mixed[capacity<D>], projection[capacity<D>];
        multiply(parameters, z, d, mixed);
        const T concave = Ball::project(mixed, mu, d, projection);
        multiply(parameters + d * d, projection, d, mixed);
        const T convex = Ball::project(z, mu, d, projection);
        for (int i = 0; i < d; ++i) gradient[i] = projection[i] - mixed[i];
        return convex - parameters[2 * d * d] * concave;
    }

    // Writes the Hessian at z, times u.
    static MFOE_INLINE void hessian_product(const Real* parameters, int d, T mu, const T* z,
                                            const T* u, T* out) {
        T mixed[capacity<D>], mixed_u[capacity<D>], moved[capacity<D>];
        multiply(parameters, z, d, mixed);
        multiply(parameters, u, d, mixed_u);
        Ball::differential(mixed, mixed_u, mu, d, moved);
        multiply(parameters + d * d, moved, d, mixed);
        Ball::differential(z, u, mu, d, moved);
        for (int i = 0; i < d; ++i) out[i] = moved[i] - mixed[i];
    }
};

// psi(z) = mu^2 psi_0(z / mu) for single filters, psi_0 being even with a linear spline as its
// derivative: the WCRR. The includer's `look_up` fetches table[4 * floor(position) + 0, 1, 2].
//
// `parameters` holds the knots' density, the last knot's index, two unused numbers, and then for
// each knot psi_0, its derivative, its second derivative to the right, and an unused number.
template <class T, class Real>
struct Spline {
    static constexpr int members = 1;

    // Writes the coefficients of the piece that holds t >= 0, and returns t's distance into it.
    static MFOE_INLINE T locate(const Real* parameters, T t, T* piece) {
        const T position = smaller(t * parameters[0], T{} + parameters[1]);
        return t - look_up(parameters + 4, position, piece) * (Real(1) / parameters[0]);
    }

    static MFOE_INLINE T value_and_gradient(const Real* parameters, int, T mu, const T* z,
                                            T* gradient) {
        T piece[3];
        const T distance = locate(parameters, magnitude(z[0]) * (Real(1) / mu), piece);
        const T slope = mu * (piece[1] + distance * piece[2]);
        gradient[0] = z[0] < T{} ? -slope : slope;
        return mu * mu * (piece[0] + distance * (piece[1] + Real(0.5) * distance * piece[2]));
    }

    static MFOE_INLINE void hessian_product(const Real* parameters, int, T mu, const T* z,
                                            const T* u, T* out) {
        T piece[3];
        locate(parameters, magnitude(z[0]) * (Real(1) / mu), piece);
        out[0] = piece[2] * u[0];
    }
};

// psi(m * z; a mu), for any of the above. `fields` holds m for each member, and then a.
template <class Potential, class T, class Real>
struct Guided {
    static constexpr int members = Potential::members;

    static MFOE_INLINE T value_and_gradient(const Real* parameters, int d, T mu, const T* fields,
                                            const T* z, T* gradient) {
        T scaled[capacity<members>];
        for (int i = 0; i < d; ++i) scaled[i] = fields[i] * z[i];
        const T value = Potential::value_and_gradient(parameters, d, fields[d] * mu, scaled, gradient);
        for (int i = 0; i < d; ++i) gradient[i] *= fields[i];
        return value;
    }

    static MFOE_INLINE void hessian_product(const Real* parameters, int d, T mu, const T* fields,
                                            const T* z, const T* u, T* out) {
        T scaled[capacity<members>], scaled_u[capacity<members>];
        for (int i = 0; i < d; ++i) scaled[i] = fields[i] * z[i], scaled_u[i] = fields[i] * u[i];
        Potential::hessian_product(parameters, d, fields[d] * mu, scaled, scaled_u, out);
        for (int i = 0; i < d; ++i) out[i] *= fields[i];
    }
};

}  // namespace mfoe
