import signal
import subprocess
import sys

import array_api_strict as strict
import numpy as np
import pytest
import skimage.data
from scipy import ndimage

import mfoe
from mfoe.operators import Blur

PSF = np.outer([1, 4, 6, 4, 1], [1, 2, 3, 2, 1]) / 144


# The gaps between the solvers move with the level, so their tests do not leave it to the estimator.
LEVEL = 0.1016


@pytest.fixture
def noisy(photo, rng):
    return photo + 0.1 * rng.standard_normal(photo.shape, dtype=np.float32)


def test_both_solvers_denoise_to_the_same_good_image(photo, noisy, psnr):
    fast, slow = (
        mfoe.minimize(noisy, None, "bsd.npz", noise=LEVEL, solver=s)
        for s in ("lbfgs", "heavy-ball")
    )
    assert fast.converged and fast.evaluations < slow.evaluations
    assert mfoe.estimate_noise(noisy) == pytest.approx(0.1, rel=0.1)
    assert psnr(fast.x, photo) > psnr(noisy, photo) + 6
    assert psnr(fast.x, photo) == pytest.approx(psnr(slow.x, photo), abs=0.05)


def test_default_stop_is_within_two_hundredths_of_a_decibel(photo, noisy, psnr):
    converged = mfoe.solve(noisy.astype(float), noise=LEVEL, tol=1e-7)
    x = mfoe.solve(noisy, noise=LEVEL)
    assert psnr(x, photo) == pytest.approx(psnr(converged, photo), abs=0.02)


def test_deblurring_sharpens(photo, rng, psnr):
    y = ndimage.convolve(photo, PSF, mode="wrap") + 0.01 * rng.standard_normal(photo.shape)
    x = mfoe.solve(y, Blur(PSF, y.shape, boundary="periodic"), weights="bsd.npz")
    assert psnr(x, photo) > psnr(y, photo) + 3


@pytest.mark.filterwarnings("ignore::mfoe.FitWarning")  # this y was never blurred
def test_history_is_the_documented_objective_in_the_users_units(noisy):
    y, op = 50 * noisy[:20, :24].astype(float) + 7, Blur(3 * PSF, (20, 24), boundary="periodic")
    result = mfoe.minimize(y, op, "bsd.npz", lam=2, sigma=0.05, data_range=20)
    prior = mfoe.Regularizer(sigma=0.05).value_and_grad(result.x / 20)[0]
    expected = np.sum((op.forward(result.x) - y) ** 2) / 2 + 2 * 20**2 * prior
    assert result.history[-1] == pytest.approx(expected)
    assert len(result.history) == result.iterations + 1 <= result.evaluations


@pytest.mark.parametrize("op", [None, Blur(PSF, (24, 24))])
def test_reported_parameters_repeat_the_solve(noisy, op):
    first = mfoe.minimize(noisy[:24, :24], op)
    chosen = {name: getattr(first, name) for name in ("noise", "lam", "sigma", "data_range")}
    np.testing.assert_array_equal(mfoe.solve(noisy[:24, :24], op, **chosen), first.x)


@pytest.mark.parametrize(
    ("scale", "offset"), [(1e-6, 0), (1e6, 0), (1e-25, 0), (1e25, 0), (1, 1000)]
)
def test_units_and_offsets_carry_through_denoising(photo, noisy, psnr, scale, offset):
    x = (mfoe.solve(scale * noisy + offset) - offset) / scale
    assert psnr(x, photo) == pytest.approx(psnr(mfoe.solve(noisy), photo), abs=0.02)


@pytest.mark.parametrize(
    ("given", "returned"),
    [
        ("f4", "f4"),
        ("f8", "f8"),
        ("f2", "f4"),
        ("u1", "f4"),
        ("i8", "f4"),
        ("?", "f4"),
        (">f4", "f4"),
        (">f8", "f8"),
        (">u2", "f4"),
        ("c8", "c8"),
        ("c16", "c16"),
    ],
)
def test_precision_is_kept_and_the_input_is_not_written(noisy, given, returned):
    y = (100 * abs(noisy[:16, :16])).astype(given)
    y.flags.writeable = False
    x = mfoe.solve(y, noise=10)
    assert x.dtype == returned
    np.testing.assert_allclose(x.real, mfoe.solve(y.real.astype(float), noise=10), atol=1)


@pytest.mark.parametrize("y", [np.zeros((9, 9)), np.full((30, 4), 0.1, "f4"), np.array([[5.0]])])
@pytest.mark.parametrize("noise", [None, 0, 0.1])
def test_a_constant_image_is_its_own_solution(y, noise):
    np.testing.assert_allclose(mfoe.solve(y, noise=noise), y, rtol=1e-6)


@pytest.mark.parametrize("shape", [(3, 500), (500, 1), (2, 2)])
def test_thin_images_are_denoised(shape, rng):
    y = 1 + 0.1 * rng.standard_normal(shape)
    assert np.std(mfoe.solve(y, noise=0.1)) < 0.9 * np.std(y)


def test_memory_layout_does_not_matter(noisy):
    for view in noisy[::-2, ::3], noisy[:30, :20].T, noisy[:8, :8].tolist():
        np.testing.assert_allclose(
            mfoe.solve(view), mfoe.solve(np.array(view, order="C")), atol=2e-3
        )


def test_zero_noise_leaves_the_image_alone(noisy):
    np.testing.assert_allclose(mfoe.solve(noisy, noise=0), noisy, atol=1e-4)


def test_an_image_does_not_depend_on_its_batch(noisy):
    images = [noisy[:20, :30], 1000 * noisy[20:40, :30]]
    result = mfoe.minimize(np.array(images)[:, None])
    assert result.noise.shape == result.history.shape == result.converged.shape == (2, 1)
    for x, image in zip(result.x[:, 0], images, strict=True):
        np.testing.assert_array_equal(x, mfoe.solve(image))


@pytest.mark.parametrize("op", [None, Blur(PSF, (12, 14))])
def test_channels_may_lie_on_any_axis(op, rng):
    y = rng.random((2, 3, 12, 14))
    options = {"noise": 0.1, "lam": 1, "sigma": 0.1, "tol": 1e-3}
    expected = mfoe.solve(y, op, channel_axis=1, x0=y, **options)
    for axis in 0, 2, -1:
        moved = np.moveaxis(y, 1, axis)
        x = mfoe.solve(moved, op, channel_axis=axis, x0=moved, **options)
        np.testing.assert_allclose(np.moveaxis(x, axis, 1), expected, atol=1e-9)


def test_result_is_clipped_only_when_asked(noisy):
    y = 3 * noisy[:30, :30] - 1
    assert mfoe.solve(y).min() < 0
    result = mfoe.minimize(y, bounds=(0, None))
    assert result.x.min() == 0
    assert np.all(np.diff(result.history) <= 0)


def test_a_warm_start_saves_work(noisy):
    cold = mfoe.minimize(noisy)
    assert mfoe.minimize(noisy, x0=cold.x).evaluations < cold.evaluations / 2


def test_stopping_early_warns_and_the_callback_sees_each_iterate(noisy, capsys):
    seen = []
    with pytest.warns(mfoe.ConvergenceWarning, match="max_iter") as warned:
        result = mfoe.minimize(noisy, max_iter=3, callback=seen.append, progress=True)
    assert warned[0].filename == __file__
    assert (result.converged, result.iterations, len(seen)) == (False, 3, 3)
    np.testing.assert_array_equal(seen[-1], result.x)
    assert "%" in capsys.readouterr().err


def test_ctrl_c_stops_a_long_solve():
    code = (
        "import signal, numpy, mfoe\n"
        "signal.signal(signal.SIGINT, signal.default_int_handler)\n"  # background jobs ignore it
        "y = numpy.random.default_rng(0).random((500, 500))\n"
        "mfoe.solve(y, tol=0, callback=lambda x: print(flush=True))"
    )
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", code], **pipes) as process:
        process.stdout.readline()
        process.send_signal(signal.SIGINT)
        further_iterations, messages = process.communicate()
    assert b"KeyboardInterrupt" in messages
    assert len(further_iterations) < 20


@pytest.mark.parametrize("solver", ["lbfgs", "heavy-ball"])
@pytest.mark.parametrize("build", [("linf", 2, 3), ("l2", 2, 2), ("spline", 3, 1)])
def test_core_runs_on_array_api_strict(noisy, random_weights, solver, build):
    y = noisy[:12, :15].astype(float)
    options = {"weights": random_weights(*build), "solver": solver, "tol": 1e-3, "bounds": (0.2, 1)}
    x = mfoe.solve(strict.asarray(y), **options)
    assert x.__array_namespace__() is strict
    np.testing.assert_allclose(np.from_dlpack(x), mfoe.solve(y, **options), atol=1e-7)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"y": 1e300 * np.arange(64.0).reshape(8, 8), "op": None}, "rescale y"),
        ({"y": np.full((1, 2), np.nan)}, "masked or NaN"),
        ({"y": np.full((1, 2), -np.inf)}, "nothing is measured"),
        ({"y": np.ones(5)}, "at least 2 axes"),
        ({"y": 3.0}, "at least 2 axes"),
        ({"y": np.ones((0, 4))}, "empty"),
        ({"y": np.ones((0, 4, 8))}, "empty"),
        ({"y": "photo.png"}, "array of numbers"),
        ({"y": np.ones((48, 64, 3))}, "channel_axis=-1"),
        ({"y": np.ma.masked_less(np.eye(4), 2)}, "nothing is measured"),
        ({"channel_axis": 0}, "one for the channels"),
        ({"y": np.ones((3, 8, 8)), "channel_axis": 3}, "one of its axes"),
        ({"noise": -1}, "noise is -1"),
        ({"noise": np.nan}, "finite"),
        ({"noise": np.ones(3)}, r"noise has shape \(3,\)"),
        ({"noise": [[1.0] * 99] * 99}, "^.{0,400}$"),
        ({"noise": np.eye(8)}, "each one positive"),
        ({"per_slice": "yes"}, "True, False or None"),
        ({"lam": 0}, "lam is 0"),
        ({"sigma": -0.1}, "sigma is"),
        ({"data_range": np.inf}, "data_range is"),
        ({"tol": -1}, "tol is"),
        ({"max_iter": 2.5}, "positive integer"),
        ({"solver": "adam"}, "'heavy-ball'"),
        ({"bounds": (1, 0)}, "lower < upper"),
        ({"bounds": 0}, "lower < upper"),
        ({"y": np.ones((8, 8), complex), "bounds": (0, 1)}, "real image"),
        ({"x0": np.ones((8, 9))}, r"x0 has shape \(8, 9\)"),
        ({"shape": (8, 8)}, "flat operator"),
        ({"op": Blur(PSF, (9, 8))}, r"\(9, 8\)"),
        ({"callback": 3}, "function"),
        ({"weights": 3}, "shipped name"),
    ],
)
def test_bad_input_is_named_before_any_work(arguments, message, monkeypatch):
    monkeypatch.setattr("mfoe.solvers.passes.Scaled", None)
    with pytest.raises((ValueError, TypeError), match=message):
        mfoe.solve(**{"y": np.ones((8, 8)), **arguments})


def test_importing_mfoe_loads_nothing_heavy():
    code = "import sys, mfoe; print(*{name.split('.')[0] for name in sys.modules})"
    loaded = set(subprocess.check_output([sys.executable, "-c", code], text=True).split())
    assert not loaded & {"torch", "training", "scipy", "matplotlib", "cupy", "dask", "PIL", "tqdm"}


@pytest.mark.parametrize("count", [2, 3, 4])
def test_three_channels_alone_get_the_colour_weights_by_default(count, rng):
    name = "general-color.npz" if count == 3 else "general.npz"
    y, options = rng.random((count, 12, 12), np.float32), {"channel_axis": 0, "noise": 0.1}
    np.testing.assert_array_equal(mfoe.solve(y, **options), mfoe.solve(y, None, name, **options))


def test_colour_weights_beat_grey_ones_on_a_colour_photograph(rng, psnr):
    clean = skimage.data.astronaut()[60:192:2, 160:292:2] / np.float32(255)
    y = clean + 0.1 * rng.standard_normal(clean.shape, np.float32)
    grey = mfoe.solve(y, weights="bsd.npz", channel_axis=-1)
    assert psnr(mfoe.solve(y, channel_axis=-1), clean) > psnr(grey, clean) + 1
