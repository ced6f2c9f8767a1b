// The instructions of a warp, CUDA's small vectors, and half precision. It follows emulator.hpp.
//
// A lane leaves its operands and waits. Once all 32 wait at the same instruction, each can read them.

#define MFOE_EMULATED
#define __align__(bytes) __attribute__((aligned(bytes)))
#define __syncwarp() emulator::wait(__LINE__, emulator::warp)
#define __shfl_xor_sync(mask, value, apart) emulator::shuffle(mask, value, apart, __LINE__)
#define __ballot_sync(mask, holds) emulator::ballot(mask, holds, __LINE__)
#define __any_sync(mask, holds) (__ballot_sync(mask, holds) != 0)
#define __expf expf
#define __popc __builtin_popcount
// Rubbish is no concern of these, and the checks would take most of the time.
#define QUICK __attribute__((optimize("O3"), no_sanitize("bounds", "alignment")))

struct alignas(8) float2 { float x, y; };
struct alignas(8) uint2 { unsigned x, y; };
struct alignas(16) float4 { float x, y, z, w; };
struct alignas(16) uint4 { unsigned x, y, z, w; };

template <class T> T min(T a, T b) { return a < b ? a : b; }
template <class T> T max(T a, T b) { return a < b ? b : a; }
inline float __fdividef(float a, float b) { return a / b; }
inline float __int_as_float(int a) { return __builtin_bit_cast(float, a); }
inline float __uint_as_float(unsigned a) { return __builtin_bit_cast(float, a); }
inline int __float_as_int(float a) { return __builtin_bit_cast(int, a); }
inline unsigned __float_as_uint(float a) { return __builtin_bit_cast(unsigned, a); }

namespace emulator {

// Rounds to the nearest, and ties to even.
static unsigned half_of(float a) {
    const unsigned sign = __float_as_uint(a) >> 16 & 0x8000;
    if (isnan(a)) return 0x7fff;
    if (fabsf(a) >= 65520) return sign | 0x7c00;
    const int exponent = max(ilogbf(a), -14);
    return sign | (((exponent + 14) << 10) + lrintf(ldexpf(fabsf(a), 10 - exponent)));
}

static const struct Halves {
    float value[1 << 16];
    Halves() {
        for (int bits = 0; bits < 1 << 15; ++bits) {
            const int exponent = bits >> 10, fraction = bits & 1023;
            value[bits] = exponent == 31 ? (fraction ? NAN : INFINITY)
                                         : ldexpf(fraction + (exponent ? 1024 : 0), max(exponent, 1) - 25);
            value[bits | 0x8000] = -value[bits];
        }
    }
} all_halves;

// A lane may be one instruction ahead of the others, so operands go to two places in turn.
static float values[2][max_threads], lefts[2][max_threads / 32][16][16], rights[2][max_threads / 32][16][8];

static const float* exchange(unsigned mask, float value, int line) {
    if (mask != ~0u) __builtin_trap();
    float* all = values[turns[threadIdx.x]++ % 2];
    all[threadIdx.x] = value;
    wait(-line, warp);
    return all + threadIdx.x / 32 * 32;
}

static float shuffle(unsigned mask, float value, int apart, int line) {
    return exchange(mask, value, line)[threadIdx.x % 32 ^ apart];
}

static unsigned ballot(unsigned mask, bool holds, int line) {
    const float* all = exchange(mask, holds, line);
    unsigned bits = 0;
    for (int lane = 0; lane < 32; ++lane) bits |= unsigned(all[lane]) << lane;
    return bits;
}

}  // namespace emulator

// These stand for mma.cuh, which says where the entries of the matrices lie.
namespace mfoe {

inline unsigned halves(float first, float second) { return emulator::half_of(first) | emulator::half_of(second) << 16; }
inline float2 floats(unsigned both) { return {emulator::all_halves.value[both & 0xffff], emulator::all_halves.value[both >> 16]}; }

QUICK static float4 mma(const uint4& a, unsigned b0, unsigned b1, const float4& c, int line = __builtin_LINE()) {
    const int turn = emulator::turns[threadIdx.x]++ % 2, g = threadIdx.x % 32 / 4, t = threadIdx.x % 4;
    auto& left = emulator::lefts[turn][threadIdx.x / 32];
    auto& right = emulator::rights[turn][threadIdx.x / 32];
    const float* value = emulator::all_halves.value;
    for (int e = 0; e < 2; ++e) {
        const int k = 2 * t + e, shift = 16 * e;
        left[g][k] = value[a.x >> shift & 0xffff], left[g + 8][k] = value[a.y >> shift & 0xffff];
        left[g][k + 8] = value[a.z >> shift & 0xffff], left[g + 8][k + 8] = value[a.w >> shift & 0xffff];
        right[k][g] = value[b0 >> shift & 0xffff], right[k + 8][g] = value[b1 >> shift & 0xffff];
    }
    emulator::wait(-line, emulator::warp);
    double d[4] = {c.x, c.y, c.z, c.w};
    for (int k = 0; k < 16; ++k)
        for (int i = 0; i < 4; ++i) d[i] += left[g + i / 2 * 8][k] * right[k][2 * t + i % 2];
    return {float(d[0]), float(d[1]), float(d[2]), float(d[3])};
}

}  // namespace mfoe
