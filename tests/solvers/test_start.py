import numpy as np
import pytest
import skimage.data

import mfoe
from mfoe.model import starter
from mfoe.solvers import tiled
from mfoe.solvers.start import first_guess

COLOUR = skimage.data.astronaut()[60:131, 180:270] / np.float32(255)


@pytest.mark.parametrize("channels", [1, 3])
@pytest.mark.parametrize("sigma", [0.02, 0.1, 0.3])
def test_the_starter_is_nearer_the_truth_than_smoothing(rng, psnr, channels, sigma):
    x = np.moveaxis(COLOUR, -1, 0)[None]
    y, noise = x + sigma * rng.standard_normal(x.shape, np.float32), np.array([sigma])
    guess = starter.shipped(channels)(y.reshape(-1, channels, 71, 90), noise.repeat(3 // channels))
    assert psnr(guess.reshape(x.shape), x) > psnr(first_guess(y, noise), x) + 0.5


@pytest.mark.parametrize("shape", [(1, 1), (1, 9), (5, 3), (17, 24)])
def test_the_starter_takes_any_size_and_ignores_an_offset(rng, shape):
    y, sigma = rng.random((2, 1, *shape)), np.array([0.05, 0.1])
    guess = starter.shipped(1)(y, sigma)
    np.testing.assert_allclose(starter.shipped(1)(y + 7, sigma), guess + 7, atol=1e-9)
    np.testing.assert_allclose(starter.shipped(1)(y[1:], sigma[1:]), guess[1:], atol=1e-9)


def test_the_starter_saves_steps_and_loses_nothing(photo, rng, psnr):
    y = photo + 0.1 * rng.standard_normal(photo.shape, np.float32)
    start = first_guess(y, np.array([0.1]))
    learned, plain = (mfoe.minimize(y, weights="bsd.npz", x0=x0) for x0 in (None, start))
    assert learned.evaluations < 0.8 * plain.evaluations
    assert psnr(learned.x, photo) > psnr(plain.x, photo) - 0.05


def test_a_blank_image_stays_blank():
    assert not mfoe.solve(np.zeros((9, 9)), weights="general.npz", noise=0.1).any()


@pytest.mark.parametrize("weights", [None, "bsd-color.npz"])
def test_tiles_of_a_large_denoising_leave_no_seam(rng, monkeypatch, psnr, weights):
    x = skimage.data.astronaut()[40:190, 150:320] / np.float32(255)
    y, seen = x + 0.08 * rng.standard_normal(x.shape, np.float32), []
    whole = mfoe.minimize(y, weights=weights, channel_axis=-1)
    monkeypatch.setattr(tiled, "SIDE", 86)
    monkeypatch.setattr(tiled, "LARGEST_WHOLE", 0)
    cut = mfoe.minimize(y, weights=weights, channel_axis=-1, callback=seen.append)
    difference = cut.x - whole.x
    assert len(seen) == 4
    assert cut.noise == whole.noise
    assert np.all(np.diff(cut.history) <= 0)
    assert psnr(cut.x, x) > psnr(whole.x, x) - 0.03
    assert max(difference[73:77].std(), difference[:, 83:87].std()) < 1.5 * difference.std()
