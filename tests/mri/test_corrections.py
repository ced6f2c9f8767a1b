"""`mfoe.mri.reconstruct` on scans whose trajectory or whose contrast is not as it should be."""

import numpy as np
import pytest

import mfoe
from mfoe.mri import delays, reconstruct
from mfoe.operators import MRI, NonCartesianMRI
from tests.operators.cases.mri import centred_fft, coil_maps, complex_noise, error, head, spokes

SIDE = 48
X, MAPS, POINTS = head(SIDE), coil_maps(4, SIDE, SIDE), spokes(30, 2 * SIDE)
STEP = (POINTS[:, 1] - POINTS[:, 0])[:, None]


def radial(rng, late):
    y = NonCartesianMRI(POINTS - STEP @ late, X.shape, MAPS).forward(X)
    return (y + 0.005 * complex_noise(rng, y.shape)).astype(np.complex64)


@pytest.mark.parametrize("late", [[[0.3, 0], [0, 0.3]], [[-2, 0.2], [0.2, -1]]])
@pytest.mark.parametrize("order", [(0, 1), (1, 0)])
def test_gradient_delays_are_found_along_either_axis(rng, late, order):
    y, points = radial(rng, np.array(late)).transpose(0, *np.add(order, 1)), POINTS
    found = delays.fit_delays(y, points := points.transpose(*order, 2), X.shape)
    np.testing.assert_allclose(found, late, atol=0.03)
    moved = delays.apply_delays(np.stack([points] * 2), found, 2)[1].transpose(*order, 2)
    np.testing.assert_allclose(moved, POINTS - STEP @ late, atol=0.03 / SIDE)


def test_a_scan_on_time_is_left_as_it_is(rng):
    assert delays.fit_delays(radial(rng, np.zeros((2, 2))), POINTS, X.shape) is None


@pytest.mark.filterwarnings("ignore::mfoe.FitWarning")
def test_correcting_the_delays_restores_the_image(rng, told):
    y, scan = radial(rng, np.diag([1.2, 0.5])), {"trajectory": POINTS, "shape": X.shape}
    x = reconstruct(y, **scan, maps=MAPS)
    assert "gradient delays of 1.20, 0.50 samples" in told()
    assert error(x, X) < min(0.06, error(reconstruct(y, **scan, maps=MAPS, as_is=True), X) / 2)


@pytest.mark.parametrize("marker", [20, 100])
def test_dim_tissue_beside_a_bright_marker_keeps_its_coil_maps(rng, marker):
    tissue = np.hypot(*np.indices(X.shape) - 24) < 21
    x = 0.1 * tissue * (1 + X)
    x[8:10, 23:25], tissue[6:12, 21:27] = 0.1 * marker, False
    mask = np.zeros(X.shape, bool)
    mask[::2] = mask[12:36] = True
    y = mask * (centred_fft(MAPS * x) + 0.002 * complex_noise(rng, MAPS.shape))
    found, told_maps = reconstruct(y), np.abs(mfoe.solve(y, MRI(mask, MAPS)))
    assert found[tissue].all()
    assert error(found[tissue], x[tissue]) < 1.26 * error(told_maps[tissue], x[tissue])
