// Joseph's projector for a cone; cone.py is the definition. The forward has a thread for each ray.
// The adjoint has one for each voxel, and gathers from the rays that pass near it, without atomics.
#include "common.cuh"
#include "ray.cuh"
#include "cone.cuh"

namespace mfoe {

MFOE_KERNEL project_cone(Sizes sizes, Orbit orbit, const Ray* sheets, const Pitch* pitches,
                         const Real* weights, const Real* x, Index count, Real* y) {
    const Index i = thread_index(), frame = sizes.rows * sizes.columns, area = sizes.height * sizes.width;
    if (i >= count) return;
    const Index sheet = i / frame % sizes.views * sizes.columns + i % sizes.columns;
    const Ray ray = sheets[sheet];
    const Pitch pitch = pitches[sheet];
    const Real* volume = x + i / (frame * sizes.views) * sizes.slices * area;
    const Index length = ray.transposed ? sizes.height : sizes.width;
    const Index onward = ray.transposed ? 1 : sizes.width, aside = ray.transposed ? sizes.width : 1;
    const double height = i % frame / sizes.columns - orbit.row;
    Real sum = 0;
    for (Index step = ray.first; step < ray.stop; ++step) {
        const double down = orbit.slice + height * (pitch.first + pitch.growth * step);
        if (down <= -1 || down >= sizes.slices) continue;
        const Index position = ray.position + step * ray.step;
        const Index left = (position >> fraction_bits) - 1, upper = Index(floor(down));
        const Real right = fraction_of<Real>(position), lower = Real(down - upper);
        for (int corner = 0; corner < 4; ++corner) {
            const Index slice = upper + corner / 2, across = left + corner % 2;
            if (slice < 0 || slice >= sizes.slices || across < 0 || across >= length) continue;
            const Real share = (corner / 2 ? lower : 1 - lower) * (corner % 2 ? right : 1 - right);
            sum += share * volume[slice * area + step * onward + across * aside];
        }
    }
    y[i] = weights[i % (frame * sizes.views)] * sum;
}

MFOE_KERNEL back_project_cone(Sizes sizes, Orbit orbit, const Ray* sheets, const Pitch* pitches,
                              const Real* weights, const double* cameras, const Real* y, Index count,
                              Real* x) {
    const Index i = thread_index(), frame = sizes.rows * sizes.columns, area = sizes.height * sizes.width;
    if (i >= count) return;
    const Index row = i % area / sizes.width, column = i % sizes.width;
    const double height = i / area % sizes.slices - orbit.slice;
    const Real* frames = y + i / (area * sizes.slices) * sizes.views * frame;
    Real sum = 0;
    for (Index view = 0; view < sizes.views; ++view) {
        const Span near = detectors_near(cameras + 6 * view, row, column, sizes.reach, sizes.columns);
        for (Index detector = near.first; detector < near.stop; ++detector) {
            const Index sheet = view * sizes.columns + detector;
            const Real share = share_of<Real>(sheets[sheet], row, column);
            if (share == 0) continue;
            const Index step = sheets[sheet].transposed ? column : row;
            const double pitch = pitches[sheet].first + pitches[sheet].growth * step;
            const Index first = Index(larger(floor(orbit.row + (height - 1) / pitch), 0.0));
            for (Index k = first; k < first + sizes.taps && k < sizes.rows; ++k) {
                const Real tent = Real(larger(1 - magnitude((k - orbit.row) * pitch - height), 0.0));
                const Index ray = view * frame + k * sizes.columns + detector;
                sum += share * tent * weights[ray] * frames[ray];
            }
        }
    }
    x[i] = sum;
}

}  // namespace mfoe
