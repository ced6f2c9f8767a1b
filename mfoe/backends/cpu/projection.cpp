// The Python bindings of the CT projectors. Every call checks its shapes, and releases the GIL.
#include "bindings.hpp"
#include "projector.hpp"

namespace mfoe {
namespace {

// From images to sinograms, or with `adjoint` from sinograms to images.
template <class Real>
void project(int threads, Array<const std::int64_t, 2> rays, Array<const Real, 1> weights,
             bool adjoint, Array<const Real, 3> from, Array<Real, 3> to) {
    const std::int64_t* images = adjoint ? to.shape_ptr() : from.shape_ptr();
    const std::int64_t* sinograms = adjoint ? from.shape_ptr() : to.shape_ptr();
    const Index count = weights.size(), pixels = images[1] * images[2];
    require(threads > 0 && has_shape(rays, {weights.size(), sizeof(Ray) / sizeof(std::int64_t)}) &&
                images[0] == sinograms[0] && sinograms[1] * sinograms[2] == count,
            "the arrays do not fit the rays");
    require((images[1] + 2) * (images[2] + 2) < (Index(1) << 30), "the image is too large");
    const nb::gil_scoped_release unlocked;
    Projector<Real> projector(reinterpret_cast<const Ray*>(rays.data()), weights.data(), count,
                              images[1], images[2], threads);
    require(projector.rays_fit(), "the rays do not fit the image");
    for (Index i = 0; i < images[0]; ++i)
        if (adjoint) projector.adjoint(from.data() + i * count, to.data() + i * pixels);
        else projector.forward(from.data() + i * pixels, to.data() + i * count);
}

template <class Real>
void bind(nb::module_& module) {
    module.def("project", project<Real>, nb::arg(), nb::arg().noconvert(), nb::arg().noconvert(),
               nb::arg(), nb::arg().noconvert(), nb::arg().noconvert());
}

}  // namespace
}  // namespace mfoe

NB_MODULE(_projection, module) {
    mfoe::bind<float>(module);
    mfoe::bind<double>(module);
}
