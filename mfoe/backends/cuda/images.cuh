// Where the pixels of tiled and mirrored images lie. It follows common.cuh.
#pragma once

namespace mfoe {

struct Shape {
    int height, width, tiles_down, tiles_across;
};

// Where the pixels of a batch of images lie: one image after the other, or as planes of volumes.
struct Strides {
    Index planes;  // in each volume
    Index volume, plane, channel, row, column;
};

MFOE_INLINE int wrapped(int index, int period) { return (index % period + period) % period; }

// The image's index at a position of an axis mirrored like NumPy's `symmetric`.
MFOE_INLINE int mirrored(int position, int length) {
    const int phase = wrapped(position, 2 * length);
    return phase < length ? phase : 2 * length - 1 - phase;
}

}  // namespace mfoe
