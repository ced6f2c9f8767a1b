import numpy as np
import pytest
import skimage.data

import mfoe
from mfoe.estimate.clipping import with_clipping
from mfoe.noise.models import Treatment


@pytest.fixture(scope="module")
def helmet():
    """A third of it is black."""
    return skimage.data.astronaut()[330:426, 300:396, 1].astype("f4")


@pytest.mark.parametrize(
    ("level", "inverted", "given"), [(20, False, False), (45, False, False), (30, True, True)]
)
def test_clipped_noise_costs_little_and_leaves_no_bias(level, inverted, given, helmet, rng, psnr):
    truth = 255 - helmet if inverted else helmet
    y = truth + level * rng.standard_normal(truth.shape, np.float32)
    x, whole = (mfoe.solve(a, noise=level if given else None) for a in (y.clip(0, 255).round(), y))
    assert psnr(x, truth) > psnr(whole.clip(0, 255), truth) - 1
    assert abs((x - truth)[helmet < 5].mean()) < 0.15 * level  # the input's is 0.4
    assert x.min() >= 0 if not inverted else x.max() <= 255


@pytest.mark.parametrize("kind", ["mask", "counts", "pulses"])
def test_zeros_that_no_clipping_made_are_taken_at_their_word(kind, helmet, rng):
    counts = rng.poisson(np.full(helmet.shape, 2 if kind == "counts" else 1))
    y, level = {
        "mask": ((helmet > 60) * (helmet + rng.normal(0, 10, helmet.shape)), 10),
        "counts": (1.0 * counts, 2**0.5),
        "pulses": (rng.gamma(5 * counts, 1 / 5), 1.2**0.5),
    }[kind]
    assert with_clipping(Treatment(level), y[None]).offsets is None


def test_clipped_values_are_found_on_another_device(helmet, rng):
    strict = pytest.importorskip("array_api_strict")
    y = rng.normal(helmet[None, 30:80, :50], 30).clip(0)
    here, there = (with_clipping(Treatment(30), a) for a in (y, strict.asarray(y)))
    assert here.limits == there.limits == (0, np.inf)
    np.testing.assert_allclose(np.from_dlpack(there.offsets), here.offsets)
