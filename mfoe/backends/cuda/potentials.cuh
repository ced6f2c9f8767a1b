// The potentials, by their places in tiling.py's KINDS. It follows common.cuh.
#pragma once

#include "../potential.hpp"

namespace mfoe {

template <int kind, int D>
struct PotentialOf;
template <int D>
struct PotentialOf<0, D> : MoreauDifference<L1Ball, Real, Real, D> {};
template <int D>
struct PotentialOf<1, D> : MoreauDifference<L2Ball, Real, Real, D> {};
template <int D>
struct PotentialOf<2, D> : Spline<Real, Real> {};

}  // namespace mfoe
