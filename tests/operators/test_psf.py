import numpy as np
import pytest
from scipy import ndimage

from mfoe.operators import Blur, microscope_psf, prepare_psf
from mfoe.operators.psf import flaws


def spot(shape, offset=0.0, width=1.5):
    grid = np.indices(shape).T - np.array(shape) // 2 - offset
    values = np.exp(-np.sum(grid.T**2, axis=0) / (2 * width**2))
    return values / values.sum()


def camera(psf, rng):
    return rng.poisson(2000 * psf / psf.max() + 100)


FLAWED = {
    "background": lambda rng: camera(spot((31, 31)), rng),
    "background of 0.01": lambda rng: spot((30, 41)) + 0.01,
    "noise": lambda rng: camera(spot((61, 61)), rng) - 100.0,
    "5.0 pixels": lambda rng: spot((31, 31), [4, -3]),
    "4.6 pixels": lambda rng: 7 * spot((32, 32), [-2.5, 3.9]),
    "corner": lambda rng: np.fft.ifftshift(spot((64, 48))),
}


@pytest.mark.parametrize("flaw", FLAWED)
def test_a_flaw_is_named_and_mended(flaw, rng):
    bead = FLAWED[flaw](rng)
    with pytest.warns(UserWarning, match=f"{flaw}.*prepare_psf") as warned:
        assert np.array_equal(Blur(bead, (70, 70)).psf, bead)
    assert warned[0].filename == __file__
    psf = Blur(prepare_psf(bead), (70, 70)).psf
    assert max(psf.shape) <= 21 and psf.min() >= 0 and psf.sum() == pytest.approx(1)
    assert np.abs(psf - spot(psf.shape)).sum() < 0.06


def test_a_stack_of_one_bead_among_dirt_is_mended(rng):
    bead = camera(spot((25, 31, 31), [1.3, -2, 3.5]), rng)
    bead[3, 4, 4] = 4095
    psf = prepare_psf(bead)
    assert np.abs(psf - spot(psf.shape)).sum() < 0.1


@pytest.mark.parametrize(
    "psf",
    [
        np.ones((9, 9)),
        np.eye(9),
        np.pad(np.ones((1, 8)), ((0, 0), (7, 0))),
        spot((9, 9), width=4),
        spot((25, 25)),
        1.0 * (np.abs(np.hypot(*np.mgrid[-6:7, -6:7]) - 5) < 1),
        [[1, -1]],
    ],
    ids=["box", "streak", "one-sided", "cut short", "gaussian", "ring", "derivative"],
)
def test_ordinary_shapes_get_no_warning(psf):
    assert Blur(psf, (30, 30)).shape == (30, 30)


@pytest.mark.parametrize("bead", [np.ones((9, 9)), 1 - spot((15, 15)), np.ones(9)])
def test_what_shows_no_bead_is_refused(bead):
    with pytest.raises(ValueError, match="bead has"):
        prepare_psf(bead)


@pytest.mark.parametrize("floor", [0, 1e-10, -1e-9])
def test_a_small_psf_in_a_large_frame_has_a_small_margin(floor, rng):
    psf, x = spot((200, 180)) + floor, rng.random((200, 180))
    op = Blur(psf, x.shape)
    assert op.with_margin()[0].shape <= (220, 200)
    np.testing.assert_allclose(op.forward(x), ndimage.convolve(x, spot((21, 21))), atol=1e-4)


def test_a_bead_is_resampled_to_the_voxels_of_the_data():
    def gaussian(shape, spacing):
        lengths = [(np.arange(n) - n // 2) * side for n, side in zip(shape, spacing, strict=True)]
        z, y, x = np.ix_(*lengths)
        light = np.exp(-((z / 500) ** 2 + (y / 200) ** 2 + (x / 200) ** 2) / 2)
        return light / light.sum()

    fine, coarse = (100, 50, 100), (250, 80, 60)
    bead = 100 + 1e6 * gaussian((51, 41, 21), fine)
    psf = prepare_psf(bead, bead_spacing=fine, spacing=coarse)
    assert psf.sum() == pytest.approx(1)
    assert np.abs(psf - gaussian(psf.shape, coarse)).sum() < 0.05
    with pytest.raises(ValueError, match="one unit"):
        prepare_psf(bead, bead_spacing=fine, spacing=(0.25, 0.08, 0.06))
    with pytest.raises(ValueError, match="pass both"):
        prepare_psf(bead, spacing=coarse)


def test_a_widefield_bead_keeps_its_haze(rng):
    true = microscope_psf((350, 150, 150), na=1.2, wavelength=520, index=1.33, slices=16)[
        :, 17:-17, 17:-17
    ]
    psf = prepare_psf(rng.poisson(100 + 5000 * true / true.max()))
    # Planes out of focus hold as much light as the one in focus.
    planes = psf.sum(axis=(1, 2))
    assert planes[len(psf) // 2 + 6] > 0.8 * planes[len(psf) // 2]


@pytest.mark.parametrize(
    ("shape", "photons"),
    [((9, 9), 3e4), ((11, 13), 1e6), ((15, 15), 2.5e5), ((41, 41), 1e7), ((13, 11, 11), 1e6)],
)
def test_a_bright_bead_loses_the_offset_however_tight_its_crop(shape, photons, rng):
    bead = rng.poisson(photons * spot(shape)) + rng.normal(100, 2, shape)
    with pytest.warns(UserWarning, match="background"):
        Blur(bead, (50,) * len(shape))
    psf = prepare_psf(bead)
    assert np.abs(psf - spot(psf.shape)).sum() < 0.1


@pytest.mark.parametrize("pixel", [40, 65, 100, 160, 250])
def test_the_rings_of_a_computed_psf_are_no_offset(pixel):
    plane = microscope_psf((300, pixel, pixel), na=1.2, wavelength=520, index=1.33, slices=1)
    plane = plane[len(plane) // 2]
    for reach in range(3, 30):
        crop = plane[(slice(len(plane) // 2 - reach, len(plane) // 2 + reach + 1),) * 2]
        assert not flaws(crop), reach
