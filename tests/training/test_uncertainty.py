import numpy as np
import pytest
import skimage.data

from mfoe.estimate.uncertainty import log_deviations, shipped
from training.uncertainty.calibration import Samples, coverage, fit, samples
from training.uncertainty.problems import Sources, draw


def test_the_fit_finds_a_known_quantile(rng):
    size = rng.normal(2, 1, 20_000)
    targets = 0.7 * size + rng.normal(0, 1, size.shape)
    drawn = Samples({"size": size, "constant": np.ones_like(size)}, 0 * size, targets)
    found = fit([drawn])
    assert [row[0] for row in found["features"].values()] == pytest.approx((0.7, 1.282), abs=0.06)
    assert coverage(found, drawn) == pytest.approx(0.9, abs=0.005)


def test_hidden_units_fit_a_curve(rng):
    size = rng.normal(0, 1, 5000)
    targets = abs(size) + rng.normal(0, 0.2, size.shape)
    drawn = Samples({"size": size, "constant": np.ones_like(size)}, 0 * size, targets)
    places = {"size": np.array([-1.5, 0, 1.5]), "constant": 1.0 + np.zeros(3)}
    found = log_deviations(fit([drawn], units=4), places.items(), np.zeros(3))
    np.testing.assert_allclose(found, abs(places["size"]) + 0.26, atol=0.25)


def test_the_shipped_calibration_suits_a_training_problem():
    image = skimage.data.camera()[None, 100:260, 180:340] / np.float32(255)
    drawn = samples(draw(Sources([image], [], [], []), "denoising", 0))
    assert drawn.features.keys() == shipped()["denoising"]["features"].keys()
    assert 0.8 < coverage(shipped()["denoising"], drawn) < 0.98
