from dataclasses import replace

import numpy as np
import pytest
import skimage.data
from scipy import ndimage
from scipy.sparse.linalg import LinearOperator

import mfoe
from mfoe.noise.inexact import Inexact, Mismatch
from mfoe.noise.level import Level
from mfoe.noise.models import White
from mfoe.operators import MRI, Blur, FanBeam, NonCartesianMRI, ParallelBeam
from tests.operators.cases.mri import coil_maps, complex_noise, head, spokes

pytestmark = pytest.mark.filterwarnings("ignore::mfoe.ConvergenceWarning")

X = np.pad(ndimage.gaussian_filter(head(40), 0.8), 4).astype(np.float32)
TURN = np.arange(60) * np.pi / 30
WOBBLE = np.random.default_rng(1).normal(0, 0.05, 60)
SCENE = skimage.data.camera()[60:252, 150:342] / np.float32(255)


def streak(length, bend=0.0):
    psf, along = np.zeros((17, 17)), np.linspace(-length / 2, length / 2, 200)
    np.add.at(psf, tuple(np.rint([8 + bend * along**2, 8 + along]).astype(int)), 1)
    psf = ndimage.gaussian_filter(psf, 0.5)
    return psf / psf.sum()


def fan(offset):
    return FanBeam(X.shape, TURN, 64, source_to_axis=120, source_to_detector=240, offset=offset)


#: A scene, the noise, the operator that measures, and one that is only nearly that.
CASES = {
    "blur": lambda: (SCENE, 0.002, *(Blur(streak(9, b), SCENE.shape, "mirror") for b in (0.04, 0))),
    "parallel": lambda: (X, 0.03, *(ParallelBeam(X.shape, a, 64) for a in (TURN + WOBBLE, TURN))),
    "fan": lambda: (X, 0.03, fan(0.4), fan(0)),
}


@pytest.fixture(params=CASES)
def case(request, rng):
    x, noise, right, near = CASES[request.param]()
    y = right.forward(x)
    return x, (y + rng.normal(0, noise, y.shape)).astype(np.float32), right, near


def test_an_exact_operator_has_no_error(case):
    _, y, right, _ = case
    assert mfoe.minimize(y, right, max_iter=1).operator_error == 0


@pytest.mark.parametrize("views", [20, 40, 60])
def test_few_exact_views_of_a_scene_that_fills_the_grid_have_no_error(rng, views):
    angles = (np.arange(views) + 0.5) * np.pi / views
    op = ParallelBeam(SCENE.shape, angles, 136, spacing=1, pixel_size=0.5)
    y = op.forward(SCENE) + rng.normal(0, 0.1, op.measurement_shape)
    assert mfoe.minimize(y.astype(np.float32), op, max_iter=1).operator_error == 0


@pytest.mark.filterwarnings("ignore::mfoe.FitWarning")
def test_counting_the_error_of_an_operator_beats_counting_the_noise_alone(case, psnr):
    x, y, right, near = case
    noise = float(np.std(y - right.forward(x)))
    result = mfoe.minimize(y, near)
    alone = mfoe.minimize(y, near, noise=noise)
    assert result.operator_error > alone.noise
    assert "operator's error" in result.noise_model
    assert alone.operator_error == 0
    assert psnr(result.x, x) > psnr(alone.x, x) + 1


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("photons", [1e3, 1e4])
def test_the_noise_behind_a_dense_object_is_counted_without_its_counts(rng, psnr, photons):
    x = 0.07 * np.pad(
        ndimage.gaussian_filter(1.0 * (np.hypot(*np.mgrid[-40:40, -40:40]) < 36), 1), 8
    )
    op = ParallelBeam(x.shape, np.arange(70) * np.pi / 70, 136)
    y = -np.log(np.maximum(rng.poisson(photons * np.exp(-op.forward(x))), 0.5) / photons)
    assert psnr(mfoe.solve(y.astype(np.float32), op), x) > psnr(op.fbp(y, "hann"), x) + 3


@pytest.mark.parametrize("radial", [False, True])
def test_a_phase_that_changes_between_readouts_is_an_error(rng, radial):
    maps = coil_maps(4, *X.shape)
    lines = np.broadcast_to((np.arange(48) % 5 != 1)[:, None], X.shape)
    op = NonCartesianMRI(spokes(60, 96), X.shape, maps) if radial else MRI(lines, maps)
    y = op.forward(X)
    y = (y + 0.002 * complex_noise(rng, y.shape) * (y != 0)).astype(np.complex64)
    moved = y * np.exp(0.15j * rng.normal(size=(y.shape[1], 1))).astype(np.complex64)
    exact, inexact = (mfoe.minimize(one, op, max_iter=1) for one in (y, moved))
    assert exact.operator_error == 0
    assert inexact.operator_error > 0.002


def test_a_users_own_operator_has_its_error_measured(rng):
    _, noise, right, near = CASES["parallel"]()
    y = right.forward(X).ravel() + rng.normal(0, noise, 60 * 64)

    def error(op):
        matrix = LinearOperator(
            (y.size, X.size),
            lambda x: op.forward(x.reshape(X.shape)).ravel(),
            lambda v: op.adjoint(v.reshape(60, 64)).ravel(),
            dtype=float,
        )
        return mfoe.minimize(y, matrix, shape=X.shape, max_iter=1).noise

    assert error(near) > 2 * error(right)


@pytest.mark.filterwarnings("ignore::mfoe.FitWarning")
def test_the_noise_of_a_result_brings_the_error_with_it(rng):
    x, noise, right, near = CASES["parallel"]()
    y = right.forward(x) + rng.normal(0, noise, (60, 64))
    first = mfoe.minimize(y, near, max_iter=20)
    again = mfoe.minimize(y, near, noise=first.noise, max_iter=20)
    assert again.operator_error == first.operator_error > 0
    np.testing.assert_allclose(again.x, first.x, atol=1e-6)


def test_a_result_that_the_direct_reconstruction_beats_gets_a_warning(rng):
    op = ParallelBeam(X.shape, TURN, 64)
    y = op.forward(X) + rng.normal(0, 0.03, (60, 64))
    model = Inexact(White(0.03), Mismatch(0.01))
    assert mfoe.minimize(y, op, noise=Level(model), outliers=False).fits
    with pytest.warns(mfoe.FitWarning, match="direct reconstruction predicts held-out"):
        direct_is_better = replace(model, error=Mismatch(0.01, direct_is_better=True))
        mfoe.solve(y, op, noise=Level(direct_is_better), outliers=False)
