import math

import numpy as np
import pytest

import mfoe
from mfoe.tuning import coarse_to_fine


def test_search_finds_a_distant_peak_and_tries_no_point_twice():
    tried = []

    def score(lam, sigma, ratio):
        tried.append((lam, sigma))
        return -10 * (math.log(lam / 300) ** 2 + math.log(sigma / 0.007) ** 2)

    assert coarse_to_fine(score, 1, 0.1) == pytest.approx((300, 0.007), rel=0.05)
    assert len(set(tried)) == len(tried)


def test_tuning_recovers_from_a_bad_start_and_matches_the_automatic_choice(photo, rng, psnr):
    clean = photo[22:44, :44]
    op = mfoe.operators.Blur(np.ones((3, 3)) / 9, clean.shape, "periodic")
    y = op.forward(clean) + 0.03 * rng.standard_normal(clean.shape, dtype=np.float32)
    found = mfoe.tune(y, clean, op, lam=20, max_iter=30)
    assert found["sigma"] >= 0.02  # where solves stay quick
    # The start is 6 dB off. On so few pixels, the local minima alone differ by a tenth of one.
    assert psnr(mfoe.solve(y, op, **found), clean) > psnr(mfoe.solve(y, op), clean) - 0.2


def test_a_batch_shares_one_choice(photo, rng, psnr):
    clean = np.stack([photo[:22, :22], photo[22:44, 22:44]])
    y = clean + 0.05 * rng.standard_normal(clean.shape, dtype=np.float32)
    found = mfoe.tune(y, clean, noise=0.005, max_iter=20)
    assert psnr(mfoe.solve(y, **found), clean) > psnr(mfoe.solve(y, noise=0.005), clean) + 1


def test_a_reference_of_the_wrong_shape_is_named(photo):
    with pytest.raises(ValueError, match="reference has shape"):
        mfoe.tune(photo, photo.T)
