"""The parts of the plugin that need no window."""

import numpy as np
import pytest
import scipy.ndimage
import skimage.data

import mfoe
from mfoe.backends.placement import Device
from mfoe.files.image import Optics
from mfoe.napari import blurs, reader
from mfoe.napari.worker import Choices, Run
from tests.files.microscopes import CONFOCAL, save_lif

SPOT = 5 + 900 * scipy.ndimage.gaussian_filter(np.pad([[1.0]], 20), 1.5)
OIL = Optics(1.4, 1.515, 520, pinhole=1)


def finished(run):
    run.thread.join(120)
    assert not run.thread.is_alive()
    return run


@pytest.mark.parametrize(
    "source",
    [
        blurs.FromOptics(OIL, "YX", (80.0, 90.0)),
        blurs.FromOptics(OIL, "YZX", (80.0, 200.0, 90.0)),
        blurs.FromLayer(SPOT, "spot"),
        blurs.FromLayer(SPOT - 5, "spot - 5"),
        blurs.FromLayer(SPOT, "spot", ((1.0, 1.0), (2.0, 2.0))),
        blurs.FromBeads(SPOT, "spot", np.array([[18.2, 21.0], [0, 0]])),
    ],
)
def test_a_psfs_python_gives_that_psf(source):
    psf, lines = source.psf((6,) * len(getattr(source, "axes", "YX")))
    exec("\n".join(["from mfoe.operators import *", *lines]), names := {"np": np, "spot": SPOT})
    np.testing.assert_allclose(names["psf"], psf, atol=1e-12)
    assert psf.sum() == pytest.approx(1) and psf.max() == psf[*(n // 2 for n in psf.shape)]


def test_a_stacks_python_repeats_its_run_at_any_strength(photo, rng):
    y = photo[:32, :32] + rng.normal(0, 0.05, (2, 32, 32))
    smooth, usual = (finished(Run(Choices(y, "y", strength=s))).outcome for s in (3, 1))
    assert np.abs(np.diff(smooth.x)).mean() < np.abs(np.diff(usual.x)).mean()
    exec(smooth.code, names := {"y": y})
    np.testing.assert_allclose(names["x"], smooth.x, atol=1e-3)


def test_a_gpu_gives_the_cpu_s_layer_and_its_python_repeats_it(counted, photo, rng):
    y = photo[:32, :32] + 0.05 * rng.standard_normal((32, 32), np.float32)
    expected = finished(Run(Choices(y, "y", strength=2))).outcome
    counted.counts.clear()
    found = finished(Run(Choices(y, "y", strength=2, device=Device("cuda:1")))).outcome
    assert counted.counts["launches"] > 50
    np.testing.assert_allclose(found.x, expected.x, atol=3e-3)
    exec(found.code, names := {"y": y})
    np.testing.assert_allclose(names["x"], found.x, atol=1e-4)
    assert "choose one of" in str(finished(Run(Choices(y, "y", device=Device("cuda:2")))).error)


def test_a_psf_from_the_image_sharpens_it_and_its_python_gives_that_psf():
    sharp = skimage.data.camera()[100:164, 210:274] / 255
    y = scipy.ndimage.convolve(sharp, np.eye(5) / 5)[None]
    outcome = finished(Run(Choices(y, "y", blur=blurs.FromImage(y, "y")))).outcome
    assert np.std(outcome.x - sharp) < 0.8 * np.std(y - sharp)
    exec(outcome.code.rpartition("\n")[0], names := {"y": y})
    np.testing.assert_array_equal(names["psf"], outcome.psf)
    assert "in 2-D" in str(
        finished(Run(Choices(y, "y", ndim=3, blur=blurs.FromImage(y, "y")))).error
    )


def test_a_run_can_be_cancelled_and_keeps_its_error(rng):
    run = Run(Choices(rng.normal(size=(500, 64, 64)), "y"))
    run.cancelled.set()
    assert finished(run).outcome is None and run.error is None
    assert "NaN" in str(finished(Run(Choices(np.full((9, 9), np.nan), "y"))).error)


def test_each_scene_and_channel_is_a_layer_with_its_scale(tmp_path, rng):
    stack, section = (rng.integers(0, 255, s, np.uint8) for s in [(2, 3, 4, 5), (3, 4, 5)])
    save_lif(path := tmp_path / "a.lif", CONFOCAL, cell=("ZCYX", stack), xz=("CZX", section))
    layers = reader.reader(str(path))(str(path))
    (red, options, _), (cut, of_cut, _) = layers[1], layers[3]
    np.testing.assert_array_equal(red, stack[:, 1])
    np.testing.assert_array_equal(cut, section[0])
    assert (options["name"], options["metadata"]["optics"].wavelength) == ("a cell TRITC", 650)
    assert options["scale"] == pytest.approx((0.5, 0.2, 0.1))
    assert (len(layers), of_cut["axis_labels"]) == (6, ("z", "x"))


def test_a_runs_uncertainty_is_that_of_its_python(photo, rng):
    y = photo[:32, :32] + rng.normal(0, 0.05, (2, 32, 32))
    outcome = finished(Run(Choices(y, "y", keep_flux=True, uncertainty=True))).outcome
    exec(outcome.code, names := {"y": y})
    np.testing.assert_allclose(names["uncertainty"], outcome.uncertainty, rtol=0.05)
    assert outcome.x.sum() == pytest.approx(y.sum())


def test_a_layers_gaps_stay_gaps(photo, rng):
    y = photo[:32, :32] + rng.normal(0, 0.05, (2, 32, 32))
    y[0], y[1, :8, :8] = np.nan, np.nan
    x = finished(Run(Choices(y, "y"))).outcome.x
    np.testing.assert_array_equal(np.isnan(x), np.isnan(y))
    assert np.nanstd(x[1] - photo[:32, :32]) < 0.035


def test_a_layer_s_alpha_comes_back_and_its_colours_are_restored_as_such(rng):
    y = rng.normal(100, 10, (24, 24, 4))
    x = finished(Run(Choices(y, "y", colour=True))).outcome.x
    np.testing.assert_array_equal(x[..., 3], y[..., 3])
    np.testing.assert_allclose(x[..., :3], mfoe.solve(y[..., :3], channel_axis=-1), atol=1e-6)


def test_a_films_frames_are_compared_as_in_a_solve_of_the_stack(photo, rng):
    clean = photo[:64, :64]
    y = rng.normal(clean, 0.03, (4, 64, 64)) + rng.normal(0, 0.04, (4, 64, 1))
    outcome = finished(Run(Choices(y, "y"))).outcome
    assert "offsets of the rows" in outcome.found
    assert np.std(outcome.x[0] - clean) < 0.8 * np.std(mfoe.solve(y[0]) - clean)
    exec(outcome.code, names := {"y": y})
    np.testing.assert_allclose(names["x"], outcome.x, atol=1e-4)


def test_a_run_and_its_python_use_the_chosen_weights(photo, rng, tmp_path):
    y = rng.normal(photo[:32, :32], 0.05)
    mfoe.Weights.load("bsd.npz").save(path := tmp_path / "mine.npz")
    outcome = finished(Run(Choices(y, "y", weights=str(path)))).outcome
    np.testing.assert_array_equal(outcome.x, mfoe.solve(y, weights="bsd.npz"))
    exec(outcome.code, names := {"y": y})
    np.testing.assert_array_equal(names["x"], outcome.x)
    assert "other.npz" in str(finished(Run(Choices(y, "y", weights="other.npz"))).error)
