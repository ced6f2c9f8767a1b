// The passes of a real 2-D FFT whose sides have no prime factor but 2, 3 and 5.
//
// Each SIMD lane takes a line of its own. Columns lie side by side as they are, and rows are
// transposed on their way in and out. Two real rows ride in one complex transform. The inverse is
// the forward transform with real and imaginary parts exchanged, before and after.
#pragma once

#include <utility>

#include "fft.hpp"
#include "kernel.hpp"

namespace mfoe {
namespace {

template <class Real>
struct Lines {
    using V = Vector<Real>;
    using C = Complex<Real>;
    static constexpr int L = lanes<Real>;

    static void transform_rows(const Axis<Real>& axis, Patch<const Real> in, Patch<Real> out, void* scratch) {
        C* const z = static_cast<C*>(scratch);
        V block[2][L];
        for (Index left = 0; left < axis.length; left += L) {
            for (int half = 0; half < 2; ++half) read_transposed(in, half * L, left, block[half]);
            for (int i = 0; i < L && left + i < axis.length; ++i) z[left + i] = {block[0][i], block[1][i]};
        }
        transform(z, axis.length, 1, axis.roots);
        for (Index left = 0; left < out.columns; left += L) {
            for (int i = 0; i < L; i += 2) {
                const Index k = left + i < out.columns ? (left + i) / 2 : 0;
                const C a = z[axis.places[k]], b = z[axis.places[k ? axis.length - k : 0]];
                block[0][i] = (a.re + b.re) * Real(0.5), block[0][i + 1] = (a.im - b.im) * Real(0.5);
                block[1][i] = (a.im + b.im) * Real(0.5), block[1][i + 1] = (b.re - a.re) * Real(0.5);
            }
            for (int half = 0; half < 2; ++half) write_transposed(block[half], half * L, left, out);
        }
    }

    static void invert_rows(const Axis<Real>& axis, Patch<const Real> in, Patch<Real> out, void* scratch) {
        C* const z = static_cast<C*>(scratch);
        const Real scale = Real(1) / axis.length;
        V block[2][L];
        for (Index left = 0; left < in.columns; left += L) {
            for (int half = 0; half < 2; ++half) read_transposed(in, half * L, left, block[half]);
            for (int i = 0; i < L && left + i < in.columns; i += 2) {
                const Index k = (left + i) / 2;
                const C a{block[0][i], block[0][i + 1]}, b{block[1][i], block[1][i + 1]};
                if (k == 0 || 2 * k == axis.length) {
                    z[k] = {b.re, a.re};
                } else {
                    z[k] = {b.re + a.im, a.re - b.im};
                    z[axis.length - k] = {b.re - a.im, a.re + b.im};
                }
            }
        }
        transform(z, axis.length, 1, axis.roots);
        for (Index left = 0; left < out.columns; left += L) {
            for (int i = 0; i < L; ++i) {
                const C value = z[axis.places[left + i < out.columns ? left + i : 0]];
                block[0][i] = value.im * scale, block[1][i] = value.re * scale;
            }
            for (int half = 0; half < 2; ++half) write_transposed(block[half], half * L, left, out);
        }
    }

    // `out` may be `in`.
    template <Direction direction>
    static void transform_columns(const Axis<Real>& axis, Patch<const Real> in, Patch<Real> out, void* scratch) {
        C* const z = static_cast<C*>(scratch);
        const Real scale = Real(1) / axis.length;
        for (Index row = 0; row < axis.length; ++row) {
            const V a = read(in, row, 0), b = read(in, row, L);
            const V re = every_other<0>(a, b, Lanes{}), im = every_other<1>(a, b, Lanes{});
            z[row] = direction == forward ? C{re, im} : C{im * scale, re * scale};
        }
        transform(z, axis.length, 1, axis.roots);
        for (Index row = 0; row < out.rows; ++row) {
            const C value = z[axis.places[row]];
            const V re = direction == forward ? value.re : value.im, im = direction == forward ? value.im : value.re;
            write(interleave<0>(re, im, Lanes{}), row, 0, out);
            write(interleave<L / 2>(re, im, Lanes{}), row, L, out);
        }
    }

  private:
    using Lanes = std::make_integer_sequence<int, L>;

    // Compilers turn each of these two into one shuffle.
    template <int first, int... i>
    static MFOE_INLINE V interleave(V a, V b, std::integer_sequence<int, i...>) {
        return V{(i % 2 ? b[first + i / 2] : a[first + i / 2])...};
    }
    template <int first, int... i>
    static MFOE_INLINE V every_other(V a, V b, std::integer_sequence<int, i...>) {
        return V{(2 * i < L ? a[(first + 2 * i) % L] : b[(first + 2 * i) % L])...};
    }

    static MFOE_INLINE void transpose(V (&block)[L]) {
#pragma GCC unroll 4
        for (int round = 1; round < L; round *= 2) {
            V next[L];
#pragma GCC unroll 8
            for (int i = 0; i < L / 2; ++i) {
                next[2 * i] = interleave<0>(block[i], block[i + L / 2], Lanes{});
                next[2 * i + 1] = interleave<L / 2>(block[i], block[i + L / 2], Lanes{});
            }
#pragma GCC unroll 16
            for (int i = 0; i < L; ++i) block[i] = next[i];
        }
    }

    // Beyond a patch, zeros are read and nothing is written.
    static MFOE_INLINE V read(const Patch<const Real>& patch, Index row, Index column) {
        if (row >= patch.rows || column >= patch.columns) return V{};
        const Real* from = patch.start + row * patch.stride + column;
        if (column + L <= patch.columns) return load(from);
        Real part[L]{};
        __builtin_memcpy(part, from, (patch.columns - column) * sizeof(Real));
        return load(part);
    }

    static MFOE_INLINE void write(V value, Index row, Index column, const Patch<Real>& patch) {
        if (row >= patch.rows || column >= patch.columns) return;
        Real* to = patch.start + row * patch.stride + column;
        if (column + L <= patch.columns) __builtin_memcpy(to, &value, sizeof value);
        else __builtin_memcpy(to, &value, (patch.columns - column) * sizeof(Real));
    }

    static void read_transposed(Patch<const Real> patch, Index top, Index left, V (&block)[L]) {
        for (int i = 0; i < L; ++i) block[i] = read(patch, top + i, left);
        transpose(block);
    }

    static void write_transposed(V (&block)[L], Index top, Index left, Patch<Real> patch) {
        transpose(block);
        for (int i = 0; i < L; ++i) write(block[i], top + i, left, patch);
    }

    static MFOE_INLINE C plus(C a, C b) { return {a.re + b.re, a.im + b.im}; }
    static MFOE_INLINE C minus(C a, C b) { return {a.re - b.re, a.im - b.im}; }
    static MFOE_INLINE C mix(C a, double factor, C b) {
        return {a.re + Real(factor) * b.re, a.im + Real(factor) * b.im};
    }
    // Gives even - i factor odd, and even + i factor odd: bins k and -k.
    static MFOE_INLINE void split(C even, double factor, C odd, C& low, C& high) {
        low = mix(even, factor, {odd.im, -odd.re}), high = mix(even, -factor, {odd.im, -odd.re});
    }

    static MFOE_INLINE void small_transform(C (&x)[2]) { butterfly<forward>(x[0], x[1], 0); }
    static MFOE_INLINE void small_transform(C (&x)[4]) { join_four<forward>(x, 0, 4); }
    static MFOE_INLINE void small_transform(C (&x)[3]) {
        const C sum = plus(x[1], x[2]);
        split(mix(x[0], -0.5, sum), 0.86602540378443864676, minus(x[1], x[2]), x[1], x[2]);
        x[0] = plus(x[0], sum);
    }
    static MFOE_INLINE void small_transform(C (&x)[5]) {
        constexpr double cos1 = 0.30901699437494742410, sin1 = 0.95105651629515357212;
        constexpr double cos2 = -0.80901699437494742410, sin2 = 0.58778525229247312917;
        const C sum1 = plus(x[1], x[4]), sum2 = plus(x[2], x[3]);
        const C odd1 = minus(x[1], x[4]), odd2 = minus(x[2], x[3]);
        split(mix(mix(x[0], cos1, sum1), cos2, sum2), sin1, mix(odd1, sin2 / sin1, odd2), x[1], x[4]);
        split(mix(mix(x[0], cos2, sum1), cos1, sum2), sin2, mix(odd1, -sin1 / sin2, odd2), x[2], x[3]);
        x[0] = plus(x[0], plus(sum1, sum2));
    }

    // Decimates in frequency: each run of `length` among the `count` becomes `radix` shorter ones.
    template <int radix>
    static void decimate(C* z, Index count, Index length, Index step, const Real* roots) {
        const Index part = length / radix;
        for (C* run = z; run < z + count; run += length)
            for (Index j = 0; j < part; ++j) {
                C x[radix];
#pragma GCC unroll 5
                for (int q = 0; q < radix; ++q) x[q] = run[j + q * part];
                small_transform(x);
#pragma GCC unroll 5
                for (int q = 0; q < radix; ++q)
                    run[j + q * part] = j && q ? times(x[q], roots + 2 * j * q * step) : x[q];
            }
    }

    // In place. Every `step`th of the `roots` is one of this length. Bin k ends at `places[k]`.
    static void transform(C* z, Index count, Index step, const Real* roots) {
        for (Index length = count; length > 1;) {
            const int radix = length % 4 == 0 ? 4 : length % 2 == 0 ? 2 : length % 3 == 0 ? 3 : 5;
            const auto pass = radix == 4 ? decimate<4> : radix == 2 ? decimate<2> : radix == 3 ? decimate<3> : decimate<5>;
            pass(z, count, length, step, roots);
            length /= radix, step *= radix;
            if (count * sizeof(C) > 24 << 10) {  // go on with parts that fit the first cache
                for (int q = 0; q < radix; ++q) transform(z + q * length, length, step, roots);
                return;
            }
        }
    }
};

}  // namespace
}  // namespace mfoe
