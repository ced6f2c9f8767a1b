// One product on tensor cores, and half precision, written so that NVRTC needs no header. It needs
// sm_80 or later. The tests' emulator has functions of its own under these names.
//
// A warp finds d = a b + c, for a of 16x16 and b of 16x8. With g = lane / 4 and t = lane % 4, a lane
// holds these entries. A register of a or b has two halves: the entry, and the next along the sum.
//
//   a: (g, 2t), (g + 8, 2t), (g, 2t + 8), (g + 8, 2t + 8)     b: (2t, g), (2t + 8, g)
//   c and d, in floats: (g, 2t), (g, 2t + 1), (g + 8, 2t), (g + 8, 2t + 1)
#pragma once

#ifndef MFOE_EMULATED
namespace mfoe {

MFOE_INLINE float4 mma(const uint4& a, unsigned b0, unsigned b1, const float4& c) {
    float4 d;
    asm("mma.sync.aligned.m16n8k16.row.col.f32.f16.f16.f32 {%0,%1,%2,%3},{%4,%5,%6,%7},{%8,%9},{%10,%11,%12,%13};"
        : "=f"(d.x), "=f"(d.y), "=f"(d.z), "=f"(d.w)
        : "r"(a.x), "r"(a.y), "r"(a.z), "r"(a.w), "r"(b0), "r"(b1), "f"(c.x), "f"(c.y), "f"(c.z), "f"(c.w));
    return d;
}

MFOE_INLINE unsigned halves(float first, float second) {
    unsigned both;
    asm("cvt.rn.f16x2.f32 %0, %1, %2;" : "=r"(both) : "f"(second), "f"(first));
    return both;
}

MFOE_INLINE float2 floats(unsigned both) {
    float2 f;
    asm("{.reg .f16 a, b; mov.b32 {a, b}, %2; cvt.f32.f16 %0, a; cvt.f32.f16 %1, b;}"
        : "=f"(f.x), "=f"(f.y)
        : "r"(both));
    return f;
}

}  // namespace mfoe
#endif

namespace mfoe {

// Saturates, so that an overflow does not turn a whole neighbourhood into NaN.
MFOE_INLINE unsigned finite_halves(float first, float second) {
    constexpr float most = 65504;
    return halves(smaller(larger(first, -most), most), smaller(larger(second, -most), most));
}

}  // namespace mfoe
