// What the extension modules share: the arrays that they take, and the checks on them.
#pragma once

#include <nanobind/nanobind.h>
#include <nanobind/ndarray.h>

#include <algorithm>
#include <stdexcept>

namespace nb = nanobind;

namespace mfoe {

template <class Real, int rank>
using Array = nb::ndarray<Real, nb::ndim<rank>, nb::c_contig, nb::device::cpu>;

inline void require(bool condition, const char* message) {
    if (!condition) throw std::invalid_argument(message);
}

template <class A>
bool has_shape(const A& array, std::initializer_list<std::size_t> shape) {
    return std::equal(shape.begin(), shape.end(), array.shape_ptr(),
                      [](std::size_t wanted, std::int64_t found) { return wanted == std::size_t(found); });
}

}  // namespace mfoe
