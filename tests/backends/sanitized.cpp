// Runs the kernels on arrays of exactly the right size, for test_sanitizers.py.
#include <cmath>
#include <cstdio>
#include <random>

#include "dispatch.hpp"
#include "fourier.hpp"
#include "network.hpp"
#include "regularizer.hpp"
#include "vectors.hpp"

using namespace mfoe;

template <class Real>
std::vector<Real> numbers(Index count) {
    std::minstd_rand random(count);
    std::vector<Real> values(count);
    for (Real& value : values) value = std::uniform_real_distribution<Real>(0.01, 0.3)(random);
    return values;
}

struct Case {
    Kind kind;
    int groups, members, channels, filter_size;
    Index height, width;
};

template <class Real>
bool runs(const Kernels<Real>& kernels, Case c) {
    const Index images = 2, length = c.channels * c.height * c.width;
    const Index pairs = (c.groups + c.groups % 2 * (c.members % 2)) * c.members / 2;
    const Index count = c.kind == Kind::spline ? 4 + 4 * 3 : 2 * c.members * c.members + 1;
    const auto spectra = numbers<Real>(pairs * c.channels * tile * tile * 2);
    const auto x = numbers<Real>(images * length), mu = numbers<Real>(images * c.groups);
    auto parameters = numbers<Real>(c.groups * count), out = x;
    if (c.kind == Kind::spline)
        for (int group = 0; group < c.groups; ++group)
            parameters[group * count] = parameters[group * count + 1] = 2;
    std::vector<double> scales(images, 1.0), values(images);
    const Index blocks = images * c.groups * ((c.height + 1) / 2) * ((c.width + 1) / 2);
    const auto guide = numbers<Real>(blocks * (c.members + 1));
    for (int variant = 0; variant < 4; ++variant) {
        const Real *v = variant % 2 ? x.data() : nullptr, *fields = variant / 2 ? guide.data() : nullptr;
        const Task<Real> task{c.kind, c.groups, c.members, c.channels, c.filter_size, spectra.data(),
                              parameters.data(), count, x.data(), v, mu.data(), fields, c.height, c.width};
        evaluate(kernels, task, images, scales.data(), 3, out.data(), values.data());
        std::vector<Real> sums(blocks * (c.members + bool(v)));
        if (bool(v) == bool(fields)) sum_blocks(kernels, task, images, 3, sums.data());
        if (!v || fields) continue;
        Task<Real> across = task;  // the two images as the planes of a volume that is 2 wide
        across.strides = {images, images * length, 1, images * c.height * c.width, images * c.width, images};
        across.adds = true;
        evaluate(kernels, across, images, scales.data(), 3, out.data(), values.data());
        auto for_spectra = spectra, for_parameters = parameters, for_mu = mu;
        pull_back(kernels, task, images, {{for_spectra.data(), for_parameters.data(), for_mu.data()}});
    }
    inner_products<Real>(kernels, {x.data()}, {out.data()}, {images, length}, 3, values.data());
    combine<Real>(kernels, scales.data(), {x.data()}, {images, length}, 3, out.data());
    return std::isfinite(values[0]) && out == x;
}

template <class Real>
bool inverts(const Kernels<Real>& kernels, Index rows, Index columns, Index height, Index width) {
    const Index pairs = width / 2 * 2 + 2;
    const auto x = numbers<Real>(2 * rows * columns);
    std::vector<Real> spectra(2 * height * pairs), back(x.size());
    const Fourier<Real> plan(kernels, 2, height, width, 3);
    plan.transform({x.data(), rows, columns}, {spectra.data(), height, pairs});
    plan.invert({spectra.data(), height, pairs}, {back.data(), rows, columns});
    return std::abs(back.back() - x.back()) < 1e-5;
}

template <class Real>
bool applies(const Kernels<Real>& kernels, int side, Index height, Index width, Index inputs, Index outputs) {
    const int taps = side == 1 ? 1 : 36;
    const Index pixels = height * width;
    const auto x = numbers<Real>(2 * pixels * inputs), bias = numbers<Real>(room_for(outputs));
    const auto weights = numbers<Real>(taps * inputs * room_for(outputs));
    auto out = numbers<Real>(2 * pixels * outputs);
    for (const bool planes_last : {false, true}) {
        const auto grid = [&](auto* start, Index planes) {
            const Index step = planes_last ? planes : 1;
            return Grid<std::remove_pointer_t<decltype(start)>>{start, pixels * planes, planes_last ? 1 : pixels, width * step, step};
        };
        apply_layer(kernels, {2, height, width, inputs, outputs, side, taps, (height + side - 1) / side,
                              (width + side - 1) / side, grid(x.data(), inputs), grid(out.data(), outputs),
                              weights.data(), bias.data(), true, true}, 3);
    }
    return std::isfinite(out.back());
}

int main() {
    const Case cases[] = {{Kind::linf, 2, 4, 1, 11, 1, 1},  {Kind::linf, 2, 4, 1, 11, 67, 89},
                          {Kind::linf, 3, 3, 3, 25, 3, 17}, {Kind::linf, 1, 64, 1, 3, 30, 2},
                          {Kind::l2, 1, 7, 1, 5, 29, 28},   {Kind::spline, 3, 1, 1, 11, 22, 45}};
    for (const InstructionSet* set : supported_instruction_sets()) {
        std::atomic<bool> good{true};
        // Two callers at once, each with threads of its own.
        parallel_for(std::size(cases), 2, [&](Index i, int) {
            if (!runs(set->for_float, cases[i]) || !runs(set->for_double, cases[i])) good = false;
        });
        if (!inverts(set->for_float, 1, 1, 1, 1) || !inverts(set->for_float, 33, 41, 36, 45) ||
            !inverts(set->for_double, 7, 400, 9, 400))
            good = false;
        for (const int side : {1, 4})
            if (!applies(set->for_float, side, 61, 53, 9, 21) || !applies(set->for_double, side, 1, 3, 16, 5))
                good = false;
        std::printf("%s %s\n", set->name, good ? "clean" : "wrong");
    }
}
