import array_api_strict
import numpy as np
import pytest
import scipy.ndimage
import skimage.data

import mfoe
from mfoe import files, flux
from mfoe.estimate.options import Options
from mfoe.estimate.settings import estimate
from mfoe.noise.level import Level
from mfoe.noise.rician import Rician
from mfoe.solvers.passes import Solution
from mfoe.stacks.axes import Stack

PLACES = 12 + 18 * np.mgrid[:6, :6].reshape(2, -1).T
RADII = np.array([np.hypot(*(np.indices((114, 114)) - place[:, None, None])) for place in PLACES])
SKY = RADII.min(axis=0) > 7


def stars(photons, rng):
    return rng.poisson(50 + photons * np.exp(-(RADII**2) / 3.38).sum(axis=0) / (3.38 * np.pi)) * 1.0


def light(x):
    return np.mean([(x[radius < 4] - 50).sum() for radius in RADII])


@pytest.mark.parametrize("photons", [130, 200])
def test_a_field_of_faint_stars_keeps_its_light_unless_told_not_to(photons, rng):
    y = stars(photons, rng)
    kept = mfoe.solve(y)
    assert light(mfoe.solve(y, keep_flux=False)) < 0.9 * light(y)
    assert light(kept) == pytest.approx(light(y), rel=0.07)
    assert kept.sum() == pytest.approx(y.sum(), rel=1e-6)
    assert kept[SKY].std() < y[SKY].std() / 2


@pytest.mark.parametrize("share", [0.1, 0.15, 0.3])
def test_faint_stars_keep_their_light_among_gaps(share, rng):
    y = stars(200, rng)
    x = mfoe.solve(np.where(rng.random(y.shape) < share, np.nan, y))
    assert light(x) == pytest.approx(light(y), rel=0.12)


def test_spots_on_a_cell_keep_their_light(rng):
    cell = 60 * np.exp(-np.sum((np.indices(SKY.shape) - 57) ** 2, axis=0) / 3000)
    y = stars(200, rng) + rng.poisson(cell)
    assert light(mfoe.solve(y) - cell) == pytest.approx(light(y - cell), rel=0.07)


def test_nothing_comes_back_of_what_is_just_noise(rng):
    scenes = skimage.data.gravel()[:114, :114], skimage.data.camera()[200:314, 200:314], 0 * SKY
    pulses = rng.gamma(rng.poisson(0.5, SKY.shape))  # whose long tail is no field of points
    shared = scipy.ndimage.gaussian_filter(rng.normal(0, 1, SKY.shape), 1)
    for y in *(rng.normal(x, 20) for x in scenes), pulses, shared:
        plain = mfoe.solve(y, keep_flux=False)
        assert np.std(mfoe.solve(y) - plain) < 0.02 * np.std(y - plain)


@pytest.mark.parametrize("width", [0.6, 1.0])
def test_few_photons_that_neighbours_share_are_no_field_of_points(width, rng):
    photons = 0.1 + 2 * np.linspace(0, 1, 160) ** 3 * np.ones((160, 1))
    y = scipy.ndimage.gaussian_filter(1.0 * rng.poisson(photons), width)
    plain, level = mfoe.solve(y, keep_flux=False, outliers=False), np.std(y - photons)
    assert np.std(mfoe.solve(y, outliers=False) - plain) < 0.05 * level


@pytest.mark.filterwarnings("ignore:.*lie far beyond")
def test_a_widefield_camera_s_shared_noise_is_no_field_of_points(data):
    for path in sorted((data / "microscopy/fmd48/raw").glob("WideField_BPAE_B_*")):
        y = files.read(path).pixels
        plain = mfoe.solve(y, keep_flux=False)
        assert np.std(mfoe.solve(y) - plain) < 0.05 * np.std(y - plain)


def test_a_transient_keeps_its_height_and_its_onset(rng):
    cells = [
        np.hypot(*(np.indices((32, 48)) - 8 - 16 * np.c_[[i, j]][..., None])) <= 4
        for i, j in np.ndindex(2, 3)
    ]
    onsets, truth = rng.integers(3, 9, 6), np.full((14, 32, 48), 4.0)
    for cell, onset in zip(cells, onsets, strict=True):
        since = np.arange(14)[:, None] - onset
        truth[:, cell] = 8 + 4 * (since >= 0) * np.exp(-abs(since) / 3)
    y = rng.poisson(truth).astype(np.float32)
    x, plain = mfoe.solve(y, ndim=3), mfoe.solve(y, ndim=3, keep_flux=False)
    traces = [x[t - 3 : t + 1, cell].mean(axis=1) for cell, t in zip(cells, onsets, strict=True)]
    rest, _, before, peak = np.mean(traces, axis=0)
    assert peak / rest - 1 > 0.38 and before / rest - 1 < 0.06
    assert np.std(x - truth) < np.std(plain - truth)


@pytest.mark.parametrize("phase", [1, 1j])
@pytest.mark.parametrize("turn", [np.asarray, np.transpose])
def test_faint_lines_keep_their_height(turn, phase, rng):
    noise = rng.normal(0, 1, (2, 41, 128))
    y = noise[0] + 1j * noise[1] if phase != 1 else noise[0]
    y[5::10] += 0.7 * phase
    x = turn(mfoe.solve(turn(y), noise=1)) / phase
    assert x[5::10].real.mean() == pytest.approx(0.7, abs=0.15)
    assert np.std(np.diff(x, axis=1)) < 0.1


def test_a_faint_flash_stays_in_its_frame(rng):
    y = rng.normal(0, 1, (8, 40, 40))
    y[4] += 0.2
    means = mfoe.solve(y, ndim=3, noise=1).mean(axis=(1, 2))
    assert means[4] - means[[3, 5]].mean() == pytest.approx(0.2, abs=0.07)


def test_a_stronger_prior_is_left_to_do_its_work(rng):
    y = stars(200, rng)
    np.testing.assert_array_equal(mfoe.solve(y, lam=2), mfoe.solve(y, lam=2, keep_flux=False))


@pytest.mark.filterwarnings("ignore::mfoe.FitWarning")
def test_a_measurement_without_trust_is_not_put_back(rng):
    y, deviations = rng.normal(0, 1, (40, 40)), np.ones((40, 40))
    y[20], deviations[20] = 8, 1e4
    assert abs(mfoe.solve(y, noise=deviations)).max() < 1


def test_it_is_put_back_on_any_device(rng):
    y = rng.normal(0, 1, (6, 17, 33)).astype(np.float32)
    y[3, 4:12, 4:12] += 1.2
    y[1, 8] += 1.2

    def from_nothing(y, xp):
        options = Options.check(ndim=3, noise=1, data_range=10, spacing=(1, 1, 1))
        settings = estimate(Stack.check(y, None, None, options, None, None).problem(), options)
        solution = Solution(xp.zeros_like(settings.problem.y), True, 0, np.zeros(1))
        return flux.restore_flux(settings, solution, None).to_user()

    x, device = from_nothing(y, np), array_api_strict.Device
    assert x[0, 3, 4:12, 4:12].mean() > 0.7 and x[0, 1, 8].mean() > 0.7
    there = from_nothing(array_api_strict.asarray(y, device=device("device1")), array_api_strict)
    np.testing.assert_allclose(there.to_device(device("CPU_DEVICE")), x, atol=1e-4)


def test_flux_is_kept_under_a_blur(rng):
    y = stars(250, rng)
    op = mfoe.operators.Blur(scipy.ndimage.gaussian_filter(np.pad([[1.0]], 3), 0.8), y.shape)
    assert light(mfoe.solve(y, op, noise=7.1, keep_flux=True)) == pytest.approx(250, rel=0.1)


def test_kept_flux_brings_back_neither_outliers_nor_a_floor_and_heeds_bounds(rng):
    y = rng.normal(0, 1, (48, 48))
    assert mfoe.solve(y, bounds=(0, None), keep_flux=True).min() == 0
    magnitude = np.hypot(y + np.pad(np.full((24, 24), 9), 12), rng.normal(0, 1, y.shape))
    air = mfoe.solve(magnitude, noise=Level(Rician(1.0)), keep_flux=True)[:8]
    assert air.mean() < magnitude[:8].mean() / 2
    y[20, 20] = 1000
    assert mfoe.solve(y, outliers=True, keep_flux=True).max() < 3
    with pytest.raises(TypeError, match="keep_flux"):
        mfoe.solve(y, keep_flux="yes")
