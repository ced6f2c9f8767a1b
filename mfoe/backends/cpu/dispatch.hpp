// Finds the instruction sets that this processor runs.
#pragma once

#include <type_traits>
#include <vector>

#include "kernel.hpp"
#include "processor.hpp"

namespace mfoe {

// The fastest comes first.
inline std::vector<const InstructionSet*> supported_instruction_sets() {
    std::vector<const InstructionSet*> sets;
#if defined(MFOE_X86)
    if (processor().avx512) sets.push_back(&avx512);
    if (processor().avx2) sets.push_back(&avx2);
#endif
    sets.push_back(&baseline);
    return sets;
}

template <class Real>
const Kernels<Real>& kernels_of(const InstructionSet& set) {
    if constexpr (std::is_same_v<Real, float>) return set.for_float;
    else return set.for_double;
}

}  // namespace mfoe
