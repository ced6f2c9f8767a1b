import numpy as np
import pytest
from scipy.special import j1

from mfoe.operators import microscope_psf
from mfoe.operators.optics import intensity

OIL = {"na": 1.4, "wavelength": 520, "index": 1.515}


def test_a_small_aperture_gives_airy_s_disc_and_a_sinc_along_z():
    z, radii = np.linspace(0, 300, 40), np.linspace(1e-6, 12, 50)
    table = intensity(z, radii, 0.1, 0.5, 1.33)
    table, v = table / table[0, 0], 2 * np.pi * 0.1 * radii / 0.5
    np.testing.assert_allclose(table[0], (2 * j1(v) / v) ** 2, atol=3e-3)
    np.testing.assert_allclose(table[:, 0], np.sinc(z * 0.1**2 / (2 * 1.33 * 0.5)) ** 2, atol=3e-3)


def test_a_large_aperture_gives_the_sum_of_the_pupil_s_plane_waves():
    step, side, z = 0.1, 512, 1.5
    fy, fx = np.meshgrid(*[np.fft.fftfreq(side, step)] * 2, indexing="ij")
    sin = np.hypot(fy, fx) * 0.52 / 1.515
    inside, turn = sin < 1.4 / 1.515, np.arctan2(fy, fx)
    cos = np.sqrt(1 - np.where(inside, sin, 0) ** 2)
    pupil = inside * np.exp(2j * np.pi * 1.515 / 0.52 * cos * z) / np.sqrt(cos)
    c, s = np.cos(turn), np.sin(turn)
    fields = cos * c**2 + s**2, (cos - 1) * s * c, sin * c
    light = sum(np.abs(np.fft.ifft2(pupil * field)) ** 2 for field in fields)
    expected = (light[0] + light[:, 0])[:30]
    found = intensity(np.array([z]), step * np.arange(30), 1.4, 0.52, 1.515)[0]
    np.testing.assert_allclose(found / found.sum(), expected / expected.sum(), rtol=0.05)


def test_only_a_pinhole_rejects_light_from_other_planes():
    wide, open_, closed = (
        microscope_psf((600, 200, 200), **OIL, pinhole=p).sum(axis=(1, 2)) for p in (None, 3, 1)
    )
    beside = [planes[len(planes) // 2 + 2] / planes.max() for planes in (wide, open_, closed)]
    assert beside[0] > 0.95 > 0.5 > beside[1] > 2 * beside[2]
    assert wide.sum() == pytest.approx(1)


@pytest.mark.parametrize(
    ("spacing", "changes", "message"),
    [
        ((0.3, 0.1, 0.1), {}, "in one unit"),
        ((100, 100), {}, "three lengths"),
        ((300, 100, 100), {"index": 1.33}, "below the medium's index"),
        ((300, 100, 100), {"excitation": 488}, "give the pinhole too"),
    ],
)
def test_impossible_optics_are_named(spacing, changes, message):
    with pytest.raises(ValueError, match=message):
        microscope_psf(spacing, **OIL | changes)
