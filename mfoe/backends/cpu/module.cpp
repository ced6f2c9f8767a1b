// The Python bindings. Every call checks the shapes it relies on, and releases the GIL.
#include <nanobind/nanobind.h>
#include <nanobind/ndarray.h>
#include <nanobind/stl/optional.h>
#include <nanobind/stl/string.h>
#include <nanobind/stl/vector.h>

#include <exception>
#include <stdexcept>

#include "bindings.hpp"
#include "dispatch.hpp"
#include "fourier.hpp"
#include "network.hpp"
#include "regularizer.hpp"
#include "vectors.hpp"

namespace mfoe {
namespace {

template <class A, class B>
bool same_shape(const A& a, const B& b) {
    return std::equal(a.shape_ptr(), a.shape_ptr() + a.ndim(), b.shape_ptr());
}

template <class Real>
const Kernels<Real>& find_kernels(const std::string& name) {
    for (const InstructionSet* set : supported_instruction_sets())
        if (name == set->name) return kernels_of<Real>(*set);
    throw std::invalid_argument("this processor cannot run the instruction set " + name);
}

// The planes of (volumes, channels, z, y, x) that are normal to an axis. An image is a volume of one.
struct Planes {
    std::size_t images, height, width;
    Strides strides;

    template <class Volumes>
    static Planes of(const Volumes& x, int axis) {
        require(axis >= 0 && axis < 3, "a volume has three axes");
        const Index depth = x.shape(2), height = x.shape(3), width = x.shape(4), voxels = depth * height * width;
        const Index sides[] = {depth, height, width}, steps[] = {height * width, width, 1};
        const int down = axis == 0, across = axis == 2 ? 1 : 2;
        return {x.shape(0) * sides[axis], std::size_t(sides[down]), std::size_t(sides[across]),
                {sides[axis], Index(x.shape(1)) * voxels, steps[axis], voxels, steps[down], steps[across]}};
    }

    template <class Blocks>
    bool fit(const Blocks& blocks, std::size_t groups, std::size_t count) const {
        return has_shape(blocks, {images, groups, count, (height + 1) / 2, (width + 1) / 2});
    }
};

template <class Real>
using Optional = std::optional<Array<const Real, 5>>;

template <class Real>
Task<Real> make_task(Kind kind, int members, int filter_size, Array<const Real, 5> spectra,
                     Array<const Real, 2> parameters, Array<const Real, 2> mu, Array<const Real, 5> x,
                     Optional<Real> v, Optional<Real> fields, const Planes& planes) {
    const std::size_t images = planes.images, channels = x.shape(1), groups = parameters.shape(0);
    require(x.size() > 0 && groups > 0, "there is nothing to do");
    require(members > 0 && members <= 64 && filter_size % 2 == 1 && filter_size <= max_filter_size,
            "the groups or the filters are too large");
    const std::size_t pairs = (groups + groups % 2 * (members % 2)) * members / 2;
    require(has_shape(spectra, {pairs, channels, tile, tile, 2}), "the spectra do not fit");
    require(kind == Kind::spline
                ? members == 1 && parameters.shape(1) >= 8 &&
                      parameters(0, 1) == Real(parameters.shape(1) / 4 - 2)
                : parameters.shape(1) == std::size_t(2 * members * members + 1),
            "the potential's parameters do not fit");
    require(has_shape(mu, {images, groups}) && (!v || same_shape(x, *v)),
            "the arrays do not fit the images");
    require(!fields || planes.fit(*fields, groups, members + 1), "the fields do not fit the images");

    Task<Real> task{};
    task.kind = kind;
    task.groups = int(groups);
    task.members = members;
    task.channels = int(channels);
    task.filter_size = filter_size;
    task.spectra = spectra.data();
    task.parameters = parameters.data();
    task.parameter_count = parameters.shape(1);
    task.x = x.data();
    task.v = v ? v->data() : nullptr;
    task.mu = mu.data();
    task.fields = fields ? fields->data() : nullptr;
    task.height = planes.height;
    task.width = planes.width;
    task.strides = planes.strides;
    return task;
}

template <class Real>
void regularizer(const std::string& instruction_set, int threads, Kind kind, int members,
                 int filter_size, Array<const Real, 5> spectra, Array<const Real, 2> parameters,
                 Array<const Real, 2> mu, Array<const Real, 5> x, Optional<Real> v,
                 Optional<Real> fields, Array<const double, 1> scales, int axis, bool adds,
                 Array<Real, 5> out, Array<double, 1> values, nb::handle meanwhile) {
    const Planes planes = Planes::of(x, axis);
    Task<Real> task = make_task(kind, members, filter_size, spectra, parameters, mu, x, v, fields, planes);
    task.adds = adds;
    const std::size_t images = planes.images;
    require(threads > 0 && scales.size() == images && values.size() == images && same_shape(x, out),
            "the arrays do not fit the images, or there is no thread");
    const Kernels<Real>& kernels = find_kernels<Real>(instruction_set);
    std::exception_ptr failure;
    {
        const nb::gil_scoped_release unlocked;
        evaluate(kernels, task, images, scales.data(), threads, out.data(), values.data(), [&] {
            if (meanwhile.is_none()) return;
            const nb::gil_scoped_acquire locked;
            try {
                meanwhile();
            } catch (const std::exception&) {
                failure = std::current_exception();
            }
        });
    }
    if (failure) std::rethrow_exception(failure);
}

template <class Real>
void blocks(const std::string& instruction_set, int threads, Kind kind, int members, int filter_size,
            Array<const Real, 5> spectra, Array<const Real, 2> parameters, Array<const Real, 2> mu,
            Array<const Real, 5> x, Optional<Real> v, Optional<Real> fields, Array<Real, 5> out) {
    const Planes planes = Planes::of(x, 0);
    const Task<Real> task = make_task(kind, members, filter_size, spectra, parameters, mu, x, v, fields, planes);
    require(threads > 0 && bool(v) == bool(fields) && planes.fit(out, task.groups, members + bool(v)),
            "the output does not fit, or there is no thread");
    const Kernels<Real>& kernels = find_kernels<Real>(instruction_set);
    const nb::gil_scoped_release unlocked;
    sum_blocks(kernels, task, planes.images, threads, out.data());
}

// Between images and their half spectra on a grid of `width` columns, either way.
template <class Real, bool inverse>
void fourier(const std::string& instruction_set, int threads, Index width,
             Array<std::conditional_t<inverse, Real, const Real>, 3> images, Array<Real, 3> spectra) {
    const Index planes = spectra.shape(0), height = spectra.shape(1), columns = spectra.shape(2);
    const Index image_rows = images.shape(1), image_columns = images.shape(2);
    require(threads > 0 && is_fast_length(height) && is_fast_length(width) && columns == width / 2 * 2 + 2,
            "the spectra do not fit the grid, or there is no thread");
    require(Index(images.shape(0)) == planes && image_rows <= height && image_columns <= width,
            "the images do not fit the grid");
    const Fourier<Real> plan(find_kernels<Real>(instruction_set), planes, height, width, threads);
    const nb::gil_scoped_release unlocked;
    if constexpr (inverse) plan.invert({spectra.data(), height, columns}, {images.data(), image_rows, image_columns});
    else plan.transform({images.data(), image_rows, image_columns}, {spectra.data(), height, columns});
}

// Each row of `out` takes one thread's derivatives: for the spectra, the parameters and then mu.
template <class Real>
void pullback(const std::string& instruction_set, Kind kind, int members, int filter_size,
              Array<const Real, 5> spectra, Array<const Real, 2> parameters, Array<const Real, 2> mu,
              Array<const Real, 5> x, Array<const Real, 5> v, Array<Real, 2> out) {
    const Planes planes = Planes::of(x, 0);
    const Task<Real> task = make_task<Real>(kind, members, filter_size, spectra, parameters, mu, x, v, {}, planes);
    require(out.shape(0) > 0 && out.shape(1) == spectra.size() + parameters.size() + mu.size(),
            "the output does not fit");
    std::vector<Derivatives<Real>> parts;
    for (Real* row = out.data(); row < out.data() + out.size(); row += out.shape(1))
        parts.push_back({row, row + spectra.size(), row + spectra.size() + parameters.size()});
    const Kernels<Real>& kernels = find_kernels<Real>(instruction_set);
    const nb::gil_scoped_release unlocked;
    pull_back(kernels, task, planes.images, parts);
}

template <class Real>
using Strided = nb::ndarray<Real, nb::ndim<4>, nb::device::cpu>;

template <class Real>
Grid<Real> grid_of(Strided<Real> a) {
    return {a.data(), Index(a.stride(0)), Index(a.stride(1)), Index(a.stride(2)), Index(a.stride(3))};
}

template <class Real>
void layer(const std::string& instruction_set, int threads, Strided<const Real> x,
           Array<const Real, 3> weights, Array<const Real, 1> bias, bool activates, bool adds,
           Strided<Real> out) {
    const std::size_t taps = weights.shape(0), room = room_for(out.shape(1));
    require((taps == 1 || taps == 36) && has_shape(weights, {taps, x.shape(1), room}) && bias.size() == room,
            "the weights do not fit");
    require(threads > 0 && has_shape(out, {x.shape(0), out.shape(1), x.shape(2), x.shape(3)}),
            "the output does not fit, or there is no thread");
    const Index height = x.shape(2), width = x.shape(3);
    const int side = taps == 1 ? 1 : 4;
    const Layer<Real> task{Index(x.shape(0)), height, width, Index(x.shape(1)), Index(out.shape(1)),
                           side, int(taps), (height + side - 1) / side, (width + side - 1) / side,
                           grid_of(x), grid_of(out), weights.data(), bias.data(), activates, adds};
    const Kernels<Real>& kernels = find_kernels<Real>(instruction_set);
    const nb::gil_scoped_release unlocked;
    apply_layer(kernels, task, threads);
}

template <class Real>
using Vectors = std::vector<Array<const Real, 2>>;

template <class Real>
std::vector<const Real*> addresses(const Vectors<Real>& vectors, Pieces pieces) {
    std::vector<const Real*> found;
    for (const auto& vector : vectors) {
        require(has_shape(vector, {std::size_t(pieces.images), std::size_t(pieces.length)}),
                "the vectors differ in shape");
        found.push_back(vector.data());
    }
    return found;
}

template <class Real>
void bind(nb::module_& module) {
    const auto any = nb::arg();
    const auto exact = nb::arg().noconvert();
    const auto optional = nb::arg().noconvert().none();
    module.def("regularizer", regularizer<Real>, any, any, any, any, any, exact, exact, exact, exact,
               optional, optional, exact, any, any, exact, exact, nb::arg().none());
    module.def("blocks", blocks<Real>, any, any, any, any, any, exact, exact, exact, exact, optional,
               optional, exact);
    module.def("layer", layer<Real>, any, any, exact, exact, exact, any, any, exact);
    module.def("transform", fourier<Real, false>, nb::arg(), nb::arg(), nb::arg(),
               nb::arg().noconvert(), nb::arg().noconvert());
    module.def("invert", fourier<Real, true>, nb::arg(), nb::arg(), nb::arg(), nb::arg().noconvert(),
               nb::arg().noconvert());
    module.def("pullback", pullback<Real>, nb::arg(), nb::arg(), nb::arg(), nb::arg(),
               nb::arg().noconvert(), nb::arg().noconvert(), nb::arg().noconvert(),
               nb::arg().noconvert(), nb::arg().noconvert(), nb::arg().noconvert());
    module.def(
        "inner_products",
        [](const std::string& set, int threads, Vectors<Real> left, Vectors<Real> right,
           Array<double, 3> out) {
            const Pieces pieces{Index(left.at(0).shape(0)), Index(left[0].shape(1))};
            require(threads > 0 && has_shape(out, {left[0].shape(0), left.size(), right.size()}),
                    "the output does not fit");
            const auto a = addresses(left, pieces), b = addresses(right, pieces);
            const nb::gil_scoped_release unlocked;
            inner_products(find_kernels<Real>(set), a, b, pieces, threads, out.data());
        },
        nb::arg(), nb::arg(), nb::arg().noconvert(), nb::arg().noconvert(), nb::arg().noconvert());
    module.def(
        "combine",
        [](const std::string& set, int threads, Array<const double, 2> factors,
           Vectors<Real> vectors, Array<Real, 2> out) {
            const Pieces pieces{Index(out.shape(0)), Index(out.shape(1))};
            require(threads > 0 && has_shape(factors, {out.shape(0), vectors.size()}),
                    "the factors do not fit");
            const auto terms = addresses(vectors, pieces);
            const nb::gil_scoped_release unlocked;
            combine(find_kernels<Real>(set), factors.data(), terms, pieces, threads, out.data());
        },
        nb::arg(), nb::arg(), nb::arg().noconvert(), nb::arg().noconvert(), nb::arg().noconvert());
}

}  // namespace
}  // namespace mfoe

NB_MODULE(_native, module) {
    using namespace mfoe;
    nb::enum_<Kind>(module, "Kind")
        .value("linf", Kind::linf)
        .value("l2", Kind::l2)
        .value("spline", Kind::spline);
    module.attr("TILE") = tile;
    module.def("instruction_sets", [] {
        std::vector<std::string> names;
        for (const InstructionSet* set : supported_instruction_sets()) names.push_back(set->name);
        return names;
    });
    bind<float>(module);
    bind<double>(module);
}
