// What the kernels of a cone take; cone.py is the definition. It follows common.cuh.
#pragma once

namespace mfoe {

struct Sizes {
    Index slices, height, width, views, rows, columns;
    Index reach, taps;  // as in rays.py and cone.py
};

struct Orbit {
    double slice, row;
};

// On its step i, a sheet's rays are first + i * growth slices apart.
struct Pitch {
    double first, growth;
};

}  // namespace mfoe
