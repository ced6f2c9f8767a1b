// The Python bindings of the CT projectors. Every call checks its shapes, and releases the GIL.
#include <nanobind/stl/string.h>

#include <type_traits>

#include "bindings.hpp"
#include "parallel.hpp"
#include "processor.hpp"
#include "projector.hpp"

namespace mfoe {
namespace {

// Lines of samples, each with its slack. The axes before the last may be in any order.
template <class Real, int rank>
using Lines = nb::ndarray<Real, nb::ndim<rank>, nb::device::cpu>;

const ProjectorSet& find_set(const std::string& name) {
#if defined(MFOE_X86)
    if (name == "avx512" && processor().avx512) return projectors::avx512;
    if (name == "avx2" && processor().avx2) return projectors::avx2;
#endif
    require(name == "baseline", "this processor cannot run that instruction set");
    return projectors::baseline;
}

template <class Real>
const Projectors<Real>& find_kernels(const std::string& name) {
    if constexpr (std::is_same_v<Real, float>) return find_set(name).for_float;
    else return find_set(name).for_double;
}

template <class A>
void check_lines(const A& lines, Index length) {
    const std::size_t last = lines.ndim() - 1;
    require(length > 0 && length < (1 << 23) && length + slack <= Index(lines.shape(last)) &&
                (lines.stride(last) == 1 || lines.size() == 0),
            "the lines do not fit their array");
}

template <class Real>
Plane<Real> plane_of(Lines<Real, 2> lines, Index length) {
    check_lines(lines, length);
    return {lines.data(), Index(lines.shape(0)), length, Index(lines.stride(0))};
}

template <class Real>
Volume<Real> volume_of(Lines<Real, 3> lines, Index length) {
    check_lines(lines, length);
    return {lines.data(), Index(lines.shape(0)),  Index(lines.shape(1)),
            length,       Index(lines.stride(0)), Index(lines.stride(1))};
}

// Returns the rows of a table as structures.
template <class Row, class Number>
const Row* rows_of(Array<const Number, 2> table, Index count) {
    require(has_shape(table, {std::size_t(count), sizeof(Row) / sizeof(Number)}),
            "a table does not fit");
    return reinterpret_cast<const Row*>(table.data());
}

// Calls body(begin, end) on pieces of `count` things, without the GIL. Each thing takes
// about `samples` interpolations, and a million of those pay for a thread.
template <class Body>
void in_pieces(Index count, Index piece, Index samples, int threads, const Body& body) {
    require(threads > 0, "there is no thread");
    const nb::gil_scoped_release unlocked;
    threads = int(std::min<Index>(threads, 1 + count * samples / (1 << 20)));
    parallel_for((count + piece - 1) / piece, threads, [&](Index job, int) {
        body(job * piece, std::min((job + 1) * piece, count));
    });
}

// Adds the image's projection to `sums`, or with `adjoint` their back projection to the image.
template <class Real>
void project(const std::string& set, int threads, bool adjoint, Lines<Real, 2> lines, Index length,
             Array<const Real, 2> rays, Array<const std::int64_t, 2> fans,
             Array<const double, 2> cameras, Array<Real, 1> sums) {
    const Plane<Real> image = plane_of(lines, length);
    const Index total = sums.size(), count = fans.shape(0);
    require(has_shape(rays, {2, sums.size()}) && total % widest == 0 && total >= slack,
            "the rays do not fit their sums");
    const Fans<Real> task{rays.data(), rays.data() + total, sums.data(), rows_of<Fan>(fans, count),
                          rows_of<Camera>(cameras, count), count};
    for (const Fan* fan = task.fans; fan < task.fans + count; ++fan)
        require(fan->begin >= 0 && fan->count > 0 && fan->count <= total - slack - fan->begin,
                "a fan does not fit the rays");
    const Projectors<Real>& kernels = find_kernels<Real>(set);
    if (adjoint)
        in_pieces(image.rows, widest, count * length, threads,
                  [&](Index begin, Index end) { kernels.back_project(image, task, begin, end); });
    else
        in_pieces(total - slack, 64 * widest, image.rows, threads,
                  [&](Index begin, Index end) { kernels.project(image, task, begin, end); });
}

template <class Real>
void smear(const std::string& set, int threads, Lines<Real, 2> lines, Index length,
           Lines<Real, 2> view_lines, Index detectors, Array<const double, 2> table) {
    const Plane<Real> image = plane_of(lines, length), views = plane_of(view_lines, detectors);
    const Camera* cameras = rows_of<Camera>(table, views.rows);
    const Projectors<Real>& kernels = find_kernels<Real>(set);
    in_pieces(image.rows, widest, views.rows * length, threads, [&](Index begin, Index end) {
        kernels.smear(image, views, cameras, begin, end);
    });
}

template <class Real>
void project_cone(const std::string& set, int threads, bool adjoint, Lines<Real, 3> lines,
                  Index length, Lines<Real, 2> sum_lines, Index detectors,
                  Array<const double, 2> table, double slice, double detector) {
    const Volume<Real> volume = volume_of(lines, length);
    const Plane<Real> sums = plane_of(sum_lines, detectors);
    const Sheet* sheets = rows_of<Sheet>(table, sums.rows);
    const Projectors<Real>& kernels = find_kernels<Real>(set);
    if (adjoint)
        in_pieces(volume.rows, 2, sums.rows * length, threads, [&](Index begin, Index end) {
            kernels.back_project_cone(volume, sheets, sums, {slice, detector}, begin, end);
        });
    else
        in_pieces(sums.rows, 256, volume.rows * detectors, threads, [&](Index begin, Index end) {
            kernels.project_cone(volume, sheets, sums, {slice, detector}, begin, end);
        });
}

template <class Real>
void smear_cone(const std::string& set, int threads, Lines<Real, 3> lines, Index length,
                Lines<Real, 3> view_lines, Index detectors, Array<const double, 2> table,
                double slice, double detector, double pitch) {
    const Volume<Real> volume = volume_of(lines, length), views = volume_of(view_lines, detectors);
    const Camera* cameras = rows_of<Camera>(table, views.rows);
    const Projectors<Real>& kernels = find_kernels<Real>(set);
    const Index samples = views.rows * volume.columns * length;
    in_pieces(volume.rows, 2, samples, threads, [&](Index begin, Index end) {
        kernels.smear_cone(volume, views, cameras, {slice, detector}, pitch, begin, end);
    });
}

template <class Real>
void bind(nb::module_& module) {
    const auto any = nb::arg();
    const auto exact = nb::arg().noconvert();
    module.def("project", project<Real>, any, any, any, exact, any, exact, exact, exact, exact);
    module.def("smear", smear<Real>, any, any, exact, any, exact, any, exact);
    module.def("project_cone", project_cone<Real>, any, any, any, exact, any, exact, any, exact, any,
               any);
    module.def("smear_cone", smear_cone<Real>, any, any, exact, any, exact, any, exact, any, any, any);
}

}  // namespace
}  // namespace mfoe

NB_MODULE(_projection, module) {
    module.attr("WIDEST") = mfoe::widest;
    module.attr("SLACK") = mfoe::slack;
    mfoe::bind<float>(module);
    mfoe::bind<double>(module);
}
