import io

import numpy as np
import pytest

import mfoe
from mfoe import plot


def drawn(figure):
    figure.savefig(io.BytesIO(), format="png", dpi=20)
    return figure.axes


def test_comparison_has_psnrs_and_a_zoom(photo):
    axes = drawn(plot.compare({"lifted": photo + 0.1 * np.ptp(photo)}, photo, np.s_[4:12, 8:24]))
    assert [a.get_title() for a in axes[:2]] == ["lifted, 20.00 dB", "reference"]
    assert axes[2].images[0].get_array().shape == (8, 16)


@pytest.mark.parametrize("build", [("linf", 3, 4, 1), ("l2", 2, 2, 3), ("spline", 4, 1, 1)])
def test_every_kind_of_weights_can_be_shown(build, random_weights):
    weights, (_, groups, members, _) = random_weights(*build), build
    mosaic = drawn(plot.filters(weights))[0].images[0].get_array()
    assert mosaic.shape[:2] == (6 * members - 1, 6 * groups - 1)
    impulse = drawn(plot.response(weights))[0].images[0].get_array()
    assert impulse[4, 4] == pytest.approx(np.sum(weights.filters**2) / weights.channels)
    assert drawn(plot.potential(weights, group=1))[0].has_data()


def test_convergence_curve_follows_the_history(photo):
    result = mfoe.minimize(photo[:20, :20], noise=0.05)
    curve = drawn(plot.convergence({"L-BFGS": result}))[0].lines[0].get_ydata()
    assert curve[0] == pytest.approx(result.history[0] - result.history[-1])


@pytest.mark.parametrize("channels", [1, 3])
def test_fields_are_shown_for_each_block_of_the_pilot(channels, random_weights, with_guide, rng):
    pilot, weights = rng.random((9, 12, channels)).squeeze(), random_weights(channels=channels)
    for strength in 0, 1:
        axes = drawn(plot.fields(pilot, with_guide(weights, strength)))
        for shown in (a.images[0].get_array() for a in axes[1:3]):
            assert (shown.shape, bool(shown.any())) == ((5, 6), bool(strength))
