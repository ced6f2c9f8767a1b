// Which of x86's wide instruction sets the processor has, and the system keeps the registers of.
//
// __builtin_cpu_supports would need a library that clang-cl does not link.
#pragma once

#if defined(MFOE_X86)
#include <cpuid.h>

namespace mfoe {

struct Processor {
    bool avx2, avx512;
};

inline Processor ask_processor() {
    const auto all = [](unsigned bits, unsigned wanted) { return (bits & wanted) == wanted; };
    unsigned a, b, c, d, kept;
    if (!__get_cpuid(1, &a, &b, &c, &d) || !all(c, bit_OSXSAVE | bit_AVX | bit_FMA)) return {};
    if (!__get_cpuid_count(7, 0, &a, &b, &c, &d)) return {};
    __asm__ volatile("xgetbv" : "=a"(kept), "=d"(d) : "c"(0));
    constexpr unsigned ymm_registers = 0x06, zmm_registers = 0xe6;
    return {all(b, bit_AVX2) && all(kept, ymm_registers),
            all(b, bit_AVX512F | bit_AVX512DQ) && all(kept, zmm_registers)};
}

// Asks once, since the question is slow in a virtual machine.
inline const Processor& processor() {
    static const Processor found = ask_processor();
    return found;
}

}  // namespace mfoe
#endif
