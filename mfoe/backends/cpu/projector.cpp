// Compiled once for each instruction set, which MFOE_INSTRUCTION_SET names.
#include "cone.hpp"
#include "slice.hpp"

namespace mfoe {
namespace {

template <class Real>
constexpr Projectors<Real> kernels{project<Real>,      back_project<Real>,      smear<Real>,
                                   project_cone<Real>, back_project_cone<Real>, smear_cone<Real>};

}  // namespace

const ProjectorSet projectors::MFOE_INSTRUCTION_SET{kernels<float>, kernels<double>};

}  // namespace mfoe
