import array_api_strict as strict
import dask.array as da
import numpy as np
import pytest
import skimage.data

import mfoe
from mfoe.operators import MRI, Blur, ParallelBeam, column_mask

SHAPE = 32, 36
OPERATORS = {
    "denoising": None,
    "blur": Blur(np.ones((3, 3)) / 9, SHAPE, "periodic"),
    "mri": MRI(column_mask(SHAPE, 2, 0.2)),
    "ct": ParallelBeam(SHAPE, np.arange(30) * np.pi / 30, pixel_size=0.1),
}


def measure(op, x, rng):
    y = x if op is None else op.forward(x)
    deviations = np.where(rng.random(y.shape) < 0.3, 0.2, 0.02)
    real, imaginary = deviations * rng.standard_normal((2, *y.shape))
    return y + (real + 1j * imaginary if np.iscomplexobj(y) else real), deviations


@pytest.mark.parametrize("name", OPERATORS)
def test_deviations_weigh_each_measurement_and_the_energy_descends(name, photo, rng, psnr):
    op, clean = OPERATORS[name], photo[:32, 20:56].astype(float)
    y, deviations = measure(op, clean, rng)
    result = mfoe.minimize(y, op, "bsd.npz", noise=deviations)
    one_level = mfoe.solve(y, op, "bsd.npz", noise=np.mean(deviations**2) ** 0.5, outliers=False)
    assert psnr(result.x, clean) > psnr(one_level, clean) + 1
    assert np.all(np.diff(result.history) <= 0)
    residual = (result.x if op is None else op.forward(result.x)) - y
    parts = np.stack([result.x.real, result.x.imag]) / result.data_range
    prior = mfoe.Regularizer(sigma=result.sigma).value_and_grad(parts)[0].sum()
    expected = np.sum(np.abs(residual * result.noise / deviations) ** 2) / 2
    assert result.history[-1] == pytest.approx(expected + result.lam * result.data_range**2 * prior)


@pytest.mark.filterwarnings("ignore::mfoe.ConvergenceWarning")
@pytest.mark.parametrize("kind", ["array", "photons"])
@pytest.mark.parametrize("solver", ["lbfgs", "heavy-ball"])
def test_data_terms_descend_on_any_array_library(kind, solver, photo, rng, random_weights):
    op = OPERATORS["blur"]
    y, deviations = measure(op, photo[:32, :36].astype(float), rng)
    options = {
        "weights": random_weights(groups=2, members=2, size=3),
        "max_iter": 5,
        "outliers": False,
        "solver": solver,
    }
    noise = deviations if kind == "array" else (0.02, 1e-3)
    here, there = (mfoe.minimize(a, op, noise=noise, **options) for a in (y, strict.asarray(y)))
    assert np.all(np.diff(here.history) < 0)
    np.testing.assert_allclose(np.from_dlpack(there.x), here.x, atol=1e-7)


def test_even_deviations_are_white_noise_and_may_differ_by_image(rng):
    y = rng.standard_normal((2, 20, 24)) * [[[1]], [[3]]]
    expected = [mfoe.solve(image, noise=level) for image, level in zip(y, (1, 3), strict=True)]
    np.testing.assert_allclose(mfoe.solve(y, noise=np.array([1, 3])), expected, atol=1e-9)
    np.testing.assert_allclose(mfoe.solve(y[1], noise=np.full((20, 24), 3)), expected[1], atol=1e-6)


@pytest.mark.parametrize("chunks", [(1, 24, 160), (1, 24, 80)], ids=["slices", "tiles"])
def test_deviations_are_cut_up_with_a_dask_array(chunks, rng):
    y, deviations = measure(None, skimage.data.camera()[None, 120:144, 120:280] / 255, rng)
    lazy = mfoe.solve(da.from_array(y, chunks), noise=deviations[0]).compute(scheduler="sync")
    assert np.std(lazy - mfoe.solve(y, noise=deviations)) < 3e-3


@pytest.mark.parametrize("op", [None, Blur(np.ones((3, 3)) / 9, (48, 48), "periodic")])
def test_unrelated_channels_never_share_a_level(op, photo, rng, psnr):
    truth = photo[:48, :48] * np.array([1000, 10], "f4")[:, None, None]
    y = (truth if op is None else op.forward(truth)) + rng.normal(0, [[[60]], [[0.4]]], truth.shape)
    together = mfoe.solve(y, op, channel_axis=0)
    for x, one, clean in zip(together, y, truth, strict=True):
        assert psnr(x, clean) > psnr(mfoe.solve(one, op), clean) - 0.3


def test_a_noisier_colour_is_trusted_less(rng, psnr):
    clean = skimage.data.astronaut()[60:192:2, 160:292:2] / np.float32(255)
    y = (clean + rng.normal(0, [0.03, 0.03, 0.15], clean.shape)).astype("f4")
    with pytest.warns(mfoe.FitWarning, match="still seems to hold noise"):
        pooled = mfoe.solve(y, noise="white", channel_axis=-1)
    assert psnr(mfoe.solve(y, channel_axis=-1), clean) > psnr(pooled, clean) + 3
