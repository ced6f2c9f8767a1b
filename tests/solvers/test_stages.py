import numpy as np
import pytest
import scipy.ndimage
import skimage.data

import mfoe
from mfoe.ct.trial import binned
from mfoe.estimate import schedule
from mfoe.operators import MRI, Blur, ConeBeam, Mask, ParallelBeam, column_mask
from mfoe.operators.blur import QuietBlur
from mfoe.solvers.coarse import Coarse

pytestmark = pytest.mark.filterwarnings("ignore::mfoe.ConvergenceWarning")

SHAPE = 44, 66
OPERATORS = {
    "blur": lambda: Blur(np.tril(np.ones((6, 6))) / 21, SHAPE),
    "holes": lambda: Mask(np.indices(SHAPE).sum(axis=0) % 22 > 12),
    "mri": lambda: MRI(column_mask(SHAPE, 3, 0.1), real=True),
    "ct": lambda: ParallelBeam((65, 66), np.arange(8) * np.pi / 8),
}


def measured(op, rng, noise=0.02, top=100):
    height, width = op.shape
    clean = skimage.data.camera()[top::2, 180::2][:height, :width] / np.float32(255)
    return op.forward(clean) + noise * rng.standard_normal(op.measurement_shape, np.float32)


def energy(result, x, y, op):
    """Equation (1), from the public pieces."""
    regularizer = mfoe.Regularizer(mfoe.Weights.load("bsd.npz"), result.sigma)
    x, scale = x.astype(np.float64), result.data_range
    prior = result.lam * scale**2 * regularizer.value_and_grad(x / scale)[0]
    return np.sum(np.abs(op.forward(x) - y) ** 2) / 2 + prior


@pytest.mark.parametrize("name", ["holes", "mri", "ct"])
def test_history_holds_the_stated_energy_from_the_end_of_the_warm_up(name, rng):
    op, frames = OPERATORS[name](), []
    y = measured(op, rng)
    result = mfoe.minimize(y, op, "bsd.npz", noise=0.02, max_iter=40, callback=frames.append)
    assert 15 <= result.iterations < len(frames) <= 40 < result.evaluations
    assert {frame.shape for frame in frames} == {op.shape}
    assert np.all(np.diff(result.history) <= 0)
    last = [energy(result, frame, y, op) for frame in frames[-result.iterations - 1 :]]
    np.testing.assert_allclose(result.history, last, rtol=1e-4)


def test_a_given_start_meets_only_the_stated_energy(rng):
    op = OPERATORS["mri"]()
    y = measured(op, rng)
    frames = [op.start(y)]
    result = mfoe.minimize(
        y, op, "bsd.npz", noise=0.02, x0=frames[0], max_iter=12, callback=frames.append
    )
    expected = [energy(result, frame, y, op) for frame in frames]
    np.testing.assert_allclose(result.history, expected, rtol=1e-4)


@pytest.mark.parametrize("name", ["blur", "mri"])
def test_the_default_stop_is_close_to_the_end(name, rng):
    op = OPERATORS[name]()
    y = measured(op, rng)
    early, late = (mfoe.minimize(y, op, noise=0.02, tol=tol, max_iter=400) for tol in (None, 2e-6))
    assert early.converged and early.evaluations < late.evaluations
    assert np.std(early.x - late.x) < 0.005


def test_an_explicit_tolerance_bounds_the_last_five_steps(rng):
    op, frames = OPERATORS["mri"](), []
    result = mfoe.minimize(measured(op, rng), op, noise=0.02, tol=3e-5, callback=frames.append)
    steps = np.sqrt(np.mean(np.diff(frames, axis=0) ** 2, axis=(1, 2))) / result.data_range
    assert 1.5e-5 < steps[-5:].mean() <= 3e-5


@pytest.mark.filterwarnings("ignore::mfoe.FitWarning")  # one level is stated for three
@pytest.mark.parametrize("name", [None, *OPERATORS])
def test_each_image_of_a_stack_ends_as_it_would_alone(name, rng):
    op = OPERATORS[name or "holes"]()
    stack = np.stack([measured(op, rng, 0.01 * n, 60 * n) * n for n in (1, 2, 3)])
    options = {"op": name and op, "noise": 0.03, "tol": 5e-4, "max_iter": 60}
    together = mfoe.minimize(stack, **options)
    for number, y in enumerate(stack):
        alone = mfoe.minimize(y, **options)
        assert alone.evaluations == together.evaluations[number]
        np.testing.assert_allclose(together.x[number], alone.x, atol=1e-5)


def test_a_subclass_is_not_given_its_parent_s_normal_operator(rng):
    class Halved(MRI):
        def forward(self, x):
            return super().forward(x) / 2

        def adjoint(self, y):
            return super().adjoint(y) / 2

    op = Halved(column_mask(SHAPE, 3, 0.1), real=True)
    y = measured(op, rng)
    result = mfoe.minimize(y, op, "bsd.npz", noise=0.02, max_iter=20)
    assert result.history[-1] == pytest.approx(energy(result, result.x, y, op), rel=1e-4)


@pytest.mark.parametrize("shape", [(2, 8, 6), (1, 7, 9)])
def test_the_coarse_grid_interpolates_linearly_and_has_its_adjoint(shape, rng):
    grid = Coarse(shape)
    small, large = rng.random(grid.shape), rng.random((1, np.prod(shape)))
    enlarged = grid.enlarge(small.reshape(1, -1))
    expected = scipy.ndimage.zoom(small, (1, 2, 2), order=1, mode="nearest", grid_mode=True)
    np.testing.assert_allclose(enlarged.reshape(shape), expected[:, : shape[1], : shape[2]])
    assert np.vdot(enlarged, large) == pytest.approx(4 * np.vdot(small, grid.shrink(large)))


def test_a_blank_image_costs_few_evaluations_and_one_with_only_rounding_converges():
    op = Blur(np.ones((5, 4)), (30, 33))
    assert mfoe.minimize(np.zeros(op.shape, "f4"), op, "bsd.npz", noise=0.01).evaluations < 10
    nearly_flat = 20 + np.float32(2e-6) * (np.indices(op.shape, np.float32).sum(axis=0) // 9 % 2)
    result = mfoe.minimize(nearly_flat, op, noise=0.01, max_iter=300)
    assert result.converged
    np.testing.assert_allclose(result.x, 1, atol=1e-5)


def cone(sides, detectors):
    distances = {"source_to_axis": 300, "source_to_detector": 700}
    angles, off = np.arange(9) * 0.7, {"offset": (1.5, -1), "slice_offset": 0.5}
    return ConeBeam(sides, angles, detectors, **distances, **off)


def hazy(sides):
    """A blur whose faint taps reach so far that its margins wrap around."""
    z, y, x = np.ogrid[-11:12, -12:13, -10:12]
    psf = np.exp(-(z**2) / 18 - (y - 1) ** 2 / 4 - x**2 / 3) + 1e-3
    return QuietBlur(psf / psf.sum(), sides)


@pytest.mark.parametrize(
    "op",
    [
        cone((24, 30, 30), (26, 40)),
        cone((23, 30, 30), (27, 41)),
        hazy((18, 24, 24)).with_margin()[0],
        hazy((17, 23, 21)).with_margin()[0],
    ],
)
def test_the_halved_operator_measures_a_smooth_volume_as_binning_does(op, rng):
    halved, grid = op._halved(), Coarse((1, *op.shape))
    assert halved.shape == grid.shape[1:]
    x = scipy.ndimage.gaussian_filter(np.pad(rng.normal(size=np.subtract(op.shape, 14)), 7), 3)
    expected = op.forward(x)
    for axis, side in enumerate(halved.measurement_shape):
        expected = binned(expected, expected.shape[axis] // side, axis)
    found = halved.forward(grid.shrink(x.reshape(1, -1)).reshape(halved.shape))
    # A shift by one fine voxel would leave 0.2.
    assert np.linalg.norm(found - expected) < 0.1 * np.linalg.norm(expected)


@pytest.mark.parametrize("op", [cone((16, 24, 24), (18, 34)), hazy((12, 20, 20))])
def test_a_volume_gains_a_head_start_on_the_coarse_grid(op, rng, monkeypatch):
    x = scipy.ndimage.gaussian_filter(np.pad(np.ones(np.subtract(op.shape, 8), np.float32), 4), 2)
    y = op.forward(x)
    noise = 0.03 * float(y.max())
    y = (y + rng.normal(0, noise, y.shape)).astype(np.float32)
    for fine in "CONE_STAGES", "STAGES_AFTER_HAZE", "DEFAULT_STAGES":
        monkeypatch.setattr(schedule, fine, (schedule.Stage(1, 1, 1),))  # too short to be run

    def energies():
        deviations = np.full(y.shape, noise) * np.linspace(0.8, 1.2, y.shape[-1])
        return mfoe.minimize(y, op, "bsd.npz", noise=deviations, tol=0, max_iter=120).history

    direct = energies()
    monkeypatch.setattr(schedule, "LEAST_COARSE_DEPTH", 8)
    monkeypatch.setattr(schedule, "LEAST_COARSE_SIDE", 8)
    started = energies()
    least = min(direct[-1], started[-1])
    assert started[3] - least < 0.5 * (direct[3] - least)


def test_several_coils_get_as_far_in_fewer_steps_by_stages_of_their_own(rng, monkeypatch):
    place = np.linspace(-1, 1, 64) + 1j * np.linspace(-1, 1, 64)[:, None]
    maps = np.array([1 / (place - 1.5 * 1j**coil) for coil in range(4)])
    op = MRI(column_mask(place.shape, 2, 0.2), maps / np.linalg.norm(maps, axis=0))
    x = (abs(place) < 0.6) * (0.5 + 0.5 * (abs(place - 0.2) < 0.3))
    y = op.forward(x) + rng.normal(0, 0.02, (*op.measurement_shape, 2)) @ [1, 1j] * op.mask
    quick = mfoe.minimize(y, op, "bsd.npz", noise=0.02)
    monkeypatch.setattr(schedule, "COIL_STAGES", schedule.DEFAULT_STAGES)
    usual = mfoe.minimize(y, op, "bsd.npz", noise=0.02)
    assert quick.evaluations < 0.8 * usual.evaluations
    assert np.linalg.norm(quick.x - x) < 1.02 * np.linalg.norm(usual.x - x)
