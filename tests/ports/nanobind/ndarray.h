// The part of nanobind's array that the modules use, over memory that came through the pipe.
#pragma once

#include <cstddef>
#include <cstdint>
#include <type_traits>
#include <vector>

namespace nanobind {

template <std::size_t count>
struct ndim {
    static constexpr std::size_t value = count;
};
struct c_contig;
namespace device {
struct cpu;
}

template <class Number, class Rank, class... Demands>
struct ndarray {
    static constexpr bool contiguous = (std::is_same_v<Demands, c_contig> || ...);

    Number* start;
    std::vector<std::int64_t> sides, steps;

    Number* data() const { return start; }
    std::size_t ndim() const { return Rank::value; }
    std::size_t shape(std::size_t axis) const { return sides[axis]; }
    const std::int64_t* shape_ptr() const { return sides.data(); }
    std::int64_t stride(std::size_t axis) const { return steps[axis]; }

    std::size_t size() const {
        std::size_t count = 1;
        for (const std::int64_t side : sides) count *= side;
        return count;
    }

    template <class... Indices>
    Number& operator()(Indices... indices) const {
        std::int64_t axis = 0, offset = 0;
        ((offset += std::int64_t(indices) * steps[axis++]), ...);
        return start[offset];
    }
};

}  // namespace nanobind
