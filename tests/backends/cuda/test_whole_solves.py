"""Default solves on CuPy: their images, their tiles, and caps on what they ask of the device."""

import dask.array as da
import numpy as np
import pytest

import mfoe
from benchmarks import gpu, gpu_problems
from mfoe.solvers import tiled
from mfoe.stacks import large

BOX = mfoe.operators.Blur(np.ones((5, 5)) / 25, (64, 64))
#: Small forms of the benchmark's problems, with the caps on its launches and its waits.
CASES = {
    "denoising": (lambda: gpu_problems.denoising(gpu_problems.camera(64)), 400, 15),
    "blur": (lambda: gpu_problems.measured(gpu_problems.camera(64), BOX, 0.02), 1500, 60),
    "mri": (lambda: gpu_problems.mri(64, 1), 1481, 92),
    "coils": (lambda: gpu_problems.mri(64, 4), 1742, 114),
    "ct": (lambda: gpu_problems.ct(48, 24), 2871, 174),
}


@pytest.mark.parametrize("name", CASES)
def test_a_default_solve_keeps_to_its_caps_and_scores_as_on_the_cpu(counted, name):
    make, launches, waits = CASES[name]
    found = gpu.counted(make())
    assert found["launches"] <= launches and found["waits"] <= waits
    assert found["psnr"] == pytest.approx(found["cpu psnr"], abs=0.05)


def test_the_benchmark_s_peers_run(counted):
    found = gpu.peers(64, "cpu")
    assert len(found) == 4 and found["Richardson-Lucy, psnr"] > 15


@pytest.fixture
def noisy(photo, rng):
    return photo + 0.05 * rng.standard_normal(photo.shape, np.float32)


def test_images_that_finish_apart_end_as_on_the_cpu(quick_cupy, photo, rng):
    levels = np.float32([0.01, 0.05, 0.2, 0.1])[:, None, None]
    y = photo[:32, :40] + levels * rng.standard_normal((4, 32, 40), np.float32)
    options = {"weights": "bsd.npz", "noise": levels[:, 0, 0], "tol": 4e-4, "bounds": (0, None)}
    found, expected = (mfoe.minimize(a, **options) for a in (quick_cupy.asarray(y), y))
    assert len(set(expected.evaluations)) > 2
    np.testing.assert_allclose(found.evaluations, expected.evaluations, atol=1)
    np.testing.assert_allclose(found.x.get(), expected.x, atol=2e-3)


def test_a_large_image_keeps_its_guide_in_tiles(quick_cupy, noisy, monkeypatch):
    monkeypatch.setattr(tiled, "SIDE", 40)
    monkeypatch.setattr(tiled, "LARGEST_WHOLE", 0)
    found = mfoe.solve(quick_cupy.asarray(noisy)).get()
    assert np.std(found - mfoe.solve(noisy)) < 0.1 * np.std(
        found - mfoe.solve(noisy, None, "bsd.npz")
    )


def test_what_does_not_fit_the_card_goes_in_tiles_or_is_refused(counted, noisy, monkeypatch):
    wide, seen = np.tile(noisy, (3, 4)), []
    monkeypatch.setattr(large, "SMALL", 0)
    monkeypatch.setattr(counted.cuda.Device, "mem_info", (6_000_000, 80 << 30))
    x = mfoe.solve(counted.asarray(wide), None, "bsd.npz", noise=0.05, callback=seen.append)
    assert (
        1 < len(seen) < 10
        and np.std(x.get() - mfoe.solve(wide, None, "bsd.npz", noise=0.05)) < 1e-3
    )
    op = mfoe.operators.MRI(np.ones(wide.shape, bool))
    with pytest.raises(MemoryError, match=r"needs about .* GiB .* GiB are free on the GPU"):
        mfoe.solve(op.forward(counted.asarray(wide)), op)


def test_gaps_and_wild_values_are_found_on_the_device(quick_cupy, noisy):
    noisy[5, 5], noisy[40:50, 60:70], noisy[20, 30] = np.nan, np.nan, 1e30
    found, expected = (mfoe.solve(y, outliers=True) for y in (quick_cupy.asarray(noisy), noisy))
    assert np.std(found.get() - expected) < 2e-3


@pytest.mark.parametrize("kind", ["stack", "tiles", "blur"])
def test_dask_s_chunks_solve_on_their_device(quick_cupy, noisy, kind):
    y = np.tile(noisy, (1, 2)) if kind == "tiles" else np.stack([noisy[:32], noisy[32:]])
    chunks = (64, 80) if kind == "tiles" else (1, 32, 80)
    op = mfoe.operators.Blur([[0.1, 0.8, 0.1]], (32, 80)) if kind == "blur" else None
    lazy, expected = (
        mfoe.solve(da.from_array(a, chunks, name=False, asarray=False), op, "bsd.npz", noise=0.05)
        for a in (quick_cupy.asarray(y), y)
    )
    assert isinstance(lazy._meta, quick_cupy.ndarray)
    found = lazy.compute(scheduler="sync").get()
    assert np.std(found - expected.compute(scheduler="sync")) < 2e-3
