// Compiled once for each instruction set, which MFOE_INSTRUCTION_SET names.
#include "blocks.hpp"
#include "layers.hpp"
#include "lines.hpp"
#include "pullback.hpp"
#include "tiles.hpp"

namespace mfoe {
namespace {

// Callers keep `count` to a few thousand, and add the results up in double precision.
template <class Real>
double dot(const Real* a, const Real* b, Index count) {
    constexpr int chains = 4;
    Vector<Real> sums[chains]{};
    Index i = 0;
    while (i + chains * lanes<Real> <= count)
        for (int chain = 0; chain < chains; ++chain, i += lanes<Real>)
            sums[chain] += load(a + i) * load(b + i);
    double sum = total(sums[0] + sums[1]) + total(sums[2] + sums[3]);
    for (; i < count; ++i) sum += a[i] * b[i];
    return sum;
}

template <class Real>
void add_multiple(Real factor, const Real* __restrict from, Real* __restrict to, Index count) {
    for (Index i = 0; i < count; ++i) to[i] += factor * from[i];
}

template <class Real>
constexpr Kernels<Real> kernels{lanes<Real>, Tiles<Real>::scratch_bytes, Tiles<Real>::evaluate,
                                Pullback<Real>::scratch_bytes, Pullback<Real>::evaluate,
                                Blocks<Real>::evaluate, dot<Real>, add_multiple<Real>,
                                Lines<Real>::transform_rows,
                                Lines<Real>::template transform_columns<forward>,
                                Lines<Real>::template transform_columns<inverse>,
                                Lines<Real>::invert_rows, Layers<Real>::apply};

}  // namespace

#define MFOE_QUOTE(name) #name
#define MFOE_NAME(name) MFOE_QUOTE(name)
const InstructionSet MFOE_INSTRUCTION_SET{MFOE_NAME(MFOE_INSTRUCTION_SET), kernels<float>,
                                          kernels<double>};

}  // namespace mfoe
