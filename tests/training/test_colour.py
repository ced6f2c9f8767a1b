import numpy as np
import pytest

import mfoe
from training.simulation.colour import photograph


def test_the_stated_level_is_about_the_one_that_is_measured_blindly(rng):
    shots = [photograph(np.full((3, 80, 80), 0.5), 64, rng) for _ in range(12)]
    ratios = [mfoe.estimate_noise(noisy.sum(axis=0) / 3**0.5) / level for _, noisy, level in shots]
    assert np.median(ratios) == pytest.approx(1, abs=0.3)
    assert all(np.std(clean[:, 8:-8, 8:-8]) < 1e-3 < np.std(noisy) for clean, noisy, _ in shots)


def test_a_grey_model_is_refused(rng):
    with pytest.raises(ValueError, match="colour model"):
        photograph(np.ones((1, 40, 40)), 12, rng)
