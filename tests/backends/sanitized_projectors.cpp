// Runs the CT kernels on arrays of exactly the right size, for test_projectors.py. The geometries
// are random, so that most make no sense: no read or write may go astray for that.
#include <cstdio>
#include <random>
#include <vector>

#include "projector.cpp"

using namespace mfoe;

std::minstd_rand generator;
double between(double low, double high) { return std::uniform_real_distribution(low, high)(generator); }
Index up_to(Index most) { return 1 + generator() % most; }

template <class Real>
void run(const Projectors<Real>& kernels) {
    const Index rows = up_to(20), columns = 2 + up_to(4), length = 2 + up_to(40), count = up_to(50);
    const Index room = (count + widest - 1) / widest * widest, stride = length + slack;
    const double apart = between(-2, 2) * between(0, 2), first = between(-20, 60);
    std::vector<Real> start(room + slack), slope(start), sums(start), values(rows * columns * stride);
    std::vector<Sheet> sheets;
    for (Index ray = 0; ray < room; ++ray) {
        start[ray] = Real(first + apart * ray), slope[ray] = Real(between(-1, 1));
        sheets.push_back({between(-2, 6), between(-1, 1), between(-1, 4), between(-0.1, 0.1)});
    }
    const Camera camera{{between(-1, 1), 1 / apart, between(-20, 40)},
                        {between(-0.01, 0.01), between(-0.01, 0.01), 1}};
    const Fan fan{0, count};
    const Fans<Real> fans{start.data(), slope.data(), sums.data(), &fan, &camera, 1};
    const Plane<Real> image{values.data() + rows * (columns - 1) * stride, rows, length, stride};
    kernels.project(image, fans, 0, room);
    kernels.back_project(image, fans, 0, rows);

    const Index pitch = count + slack;
    std::vector<Real> detector(3 * pitch);
    kernels.smear(image, {detector.data() + 2 * pitch, 1, count, pitch}, &camera, 0, rows);
    const Volume<Real> volume{values.data(), rows, columns, length, columns * stride, stride};
    const Plane<Real> lines{detector.data(), 3, count, pitch};
    const Orbit orbit{between(-20, 60), between(-20, 60)};
    kernels.project_cone(volume, sheets.data(), lines, orbit, 0, 3);
    kernels.back_project_cone(volume, sheets.data(), lines, orbit, 0, rows);
    const Camera narrow{{between(-0.2, 0.2), between(-1, 1), 1}, {0, 0.01, 1}};
    kernels.smear_cone(volume, {detector.data(), 1, 3, count, 3 * pitch, pitch}, &narrow, orbit,
                       between(0.1, 3), 0, rows);
}

int main() {
    for (int trial = 0; trial < 300; ++trial) {
        run(projectors::MFOE_INSTRUCTION_SET.for_float);
        run(projectors::MFOE_INSTRUCTION_SET.for_double);
    }
    std::puts("clean");
}
