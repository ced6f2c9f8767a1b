"""The search gives NumPy's PSF on other devices, in the picture's kind of array."""

import array_api_strict as strict
import numpy as np
import pytest
import skimage.data
from scipy import ndimage

import mfoe
from mfoe.blind import picture, search
from mfoe.blind.picture import Picture

from .test_estimate import likeness

PSF = np.eye(5) / 5


@pytest.fixture(scope="module")
def y():
    y = ndimage.convolve(skimage.data.camera()[110:174, 210:274] / 255, PSF)
    y += np.random.default_rng(0).normal(0, 0.004, y.shape)
    y[5, 7], y[40, 50] = np.nan, 1e6
    return y


@pytest.fixture(scope="module")
def expected(y):
    psf = mfoe.estimate_psf(y)
    assert likeness(psf, PSF) > 0.9
    return psf


def test_cupy_gets_the_same_psf_on_its_device(quick_cupy, y, expected):
    psf = mfoe.estimate_psf(quick_cupy.asarray(y))
    assert isinstance(psf, quick_cupy.ndarray) and likeness(psf.get(), expected) > 0.99


def test_a_round_of_a_fit_is_replayed_and_waits_three_times(counted, y):
    on_device = Picture.of(counted.asarray(y[None, 8:, :48]))
    search.refine(on_device, PSF, search.SMOOTH, 11)
    counted.counts.clear()
    search.refine(on_device, PSF, search.SMOOTH, 11)
    rounds = search.SMOOTH.rounds
    assert counted.counts["waits"] <= 3 * rounds + 2 and counted.counts["launches"] < 250 * rounds


def test_a_tensor_gets_a_tensor(y, expected):
    torch = pytest.importorskip("torch")
    psf = mfoe.estimate_psf(torch.from_numpy(y))
    assert isinstance(psf, torch.Tensor) and np.array_equal(psf.numpy(), expected)


def test_a_fit_keeps_to_the_standard(y, monkeypatch):
    monkeypatch.setattr(picture, "WINDOW", 20)
    monkeypatch.setattr(picture, "PSFS_A_WINDOW", 1)
    clipped = np.nan_to_num(y[None]).clip(0, 0.8)
    host, device = (
        search.refine(Picture.of(a).shrunk(0.9), PSF, search.SCORING, 9)
        for a in (clipped, strict.asarray(clipped, device=strict.Device("device1")))
    )
    np.testing.assert_allclose(device, host, atol=1e-3)
