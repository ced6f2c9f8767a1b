"""Graphs, traced rows, and the array functions that they need."""

from dataclasses import dataclass

import numpy as np
import pytest

from mfoe._util import constants
from mfoe._util.trees import Tree
from mfoe.backends import device
from mfoe.backends.cuda import arrays, graphs, rows
from mfoe.solvers import heavy_ball, lbfgs, loop

from . import nvrtc


@dataclass(frozen=True, eq=False)
class Pair(Tree):
    left: object
    right: object
    factor: float


def swapped(pair, shift):
    ramp = constants.constant(pair.left, np.arange, pair.left.shape[1])
    return Pair((pair.right * pair.factor + ramp + shift).T, pair.left, pair.factor)


def test_a_replay_gives_what_the_function_does_for_new_arrays_and_numbers(cupy, rng):
    results, expected = [], []
    for factor in 2.0, 2.0, 3.0, 2.0:
        left, right, shift = rng.random((3, 2, 5), np.float32)
        pair = Pair(cupy.asarray(left), cupy.asarray(right[:, ::-1])[:, ::-1], factor)
        results.append(device.replay(pair.left, swapped, pair, shift))
        expected.append(swapped(Pair(left, right, factor), shift))
        constants._sent.clear()  # a graph keeps its own
    for found, truth in zip(results, expected, strict=True):  # no replay overwrites an earlier one
        np.testing.assert_allclose(found.left.get(), truth.left, rtol=1e-6)
        np.testing.assert_array_equal(found.right.get(), truth.right)


def test_a_replay_is_three_launches_and_large_arrays_go_without(emulated, monkeypatch):
    def powers(x):
        return sum(x**n for n in range(9))

    x = emulated.ones(7)
    for small, launches in (7, 3), (6, 18):
        monkeypatch.setattr(device, "SMALL", small)
        device.replay(x, powers, x)
        emulated.counts.clear()
        device.replay(x, powers, x)
        assert emulated.counts["launches"] == launches and not emulated.counts["waits"]


@pytest.mark.parametrize("fault", ["waits", "counts its calls"])
def test_a_function_that_cannot_be_replayed_is_called_and_told_of(emulated, fault):
    calls = []

    def function(x):
        calls.append(None)
        return x * (float(x[0]) if fault == "waits" else len(calls))

    x = emulated.full(3, 2.0)
    with pytest.warns(RuntimeWarning, match="piece by piece"):
        assert device.replay(x, function, x).get()[0] == (4 if fault == "waits" else 2)
    assert device.replay(x, function, x).get()[0] == (4 if fault == "waits" else 6)


def test_graphs_do_not_pile_up(emulated, monkeypatch):
    monkeypatch.setattr(graphs, "MOST_GRAPHS", 3)
    for length in range(1, 9):
        x = emulated.ones(length)
        assert device.replay(x, abs, -x).get().tolist() == [1] * length
    assert all(len(one.graphs) <= 3 for one in graphs._thread.recorders.values())


def every_operation(xp, first, second):
    a, b, c = *first, *second
    chosen = xp.where((a < b) & ~(c >= 0) | (a == c), 2 / a - b, 1 - xp.sqrt(xp.abs(-c)) * 3)
    return [[chosen, xp.minimum(a, c), xp.maximum(0.5, c)], [xp.isfinite(c), 4.0]]


def test_a_traced_function_gives_numpy_s_numbers(cupy, rng):
    tables = rng.standard_normal((300, 2)), rng.standard_normal((300, 1))
    tables[1][:3, 0] = np.nan, np.inf, tables[0][2, 0]
    expected = device.per_row(every_operation, *tables)
    found = device.per_row(every_operation, *map(cupy.asarray, tables))
    alone = device.per_row(every_operation, *(table[:1] for table in tables))
    for truth, result, row in zip(expected, found, alone, strict=True):
        np.testing.assert_allclose(result.get(), truth, rtol=1e-14)
        np.testing.assert_array_equal(row, truth[:1])


@pytest.mark.parametrize(
    "shapes", [((17, 33), (33, 5)), ((2, 3, 1, 20), (2, 3, 20, 4)), ((4, 4), (2, 3, 4, 19))]
)
def test_the_matrix_product_matches_numpy_through_strides(cupy, shapes, rng):
    a, b = (rng.standard_normal(shape) for shape in shapes)
    found = device.matmul(cupy.asarray(a.mT.copy()).mT, cupy.asarray(b))
    np.testing.assert_allclose(found.get(), a @ b, atol=1e-12)


def test_short_rows_with_ties_are_sorted(cupy, rng):
    x = rng.integers(9, size=(2, 11, 16)).astype(np.float32)
    np.testing.assert_array_equal(device.sort_short(cupy.asarray(x)).get(), np.sort(x))


def test_many_arrays_of_any_size_are_copied(cupy, rng):
    sizes = [0, 1, 3, arrays.PIECE_BYTES + 5, *[4] * arrays.MAX_COPIES]
    sources = [cupy.asarray(rng.integers(255, size=size, dtype=np.uint8)) for size in sizes]
    targets = [cupy.empty(source.shape, source.dtype) for source in sources]
    arrays.copy_all(sources, targets)
    for source, target in zip(sources, targets, strict=True):
        np.testing.assert_array_equal(source.get(), target.get())


@pytest.mark.skipif(not nvrtc.installed(), reason="nvidia-cuda-nvrtc-cu12 is not installed")
def test_the_solver_s_kernels_compile_without_spills():
    widths = {
        lbfgs._first_loop: (6, 36, 6),
        lbfgs._second_loop: (6, 36, 2, 7, 6),
        lbfgs._cut_to_radius: (2, 1, 1),
        lbfgs._judge_under_metric: (1, 1, 10, 1, 4, 16, 2),
        heavy_ball._judge: (1, 1, 1, 1, 2, 1),
        loop._first_record: (8, 1),
        loop._next_record: (8, 7, 5, 2, 1, 1),
    }
    for program in arrays.program(), *(rows.traced(*pair)[0] for pair in widths.items()):
        kernels = nvrtc.compile_for(program.source(), "sm_80")
        assert all(usage.spilled == usage.stack == 0 for usage in kernels.values())
