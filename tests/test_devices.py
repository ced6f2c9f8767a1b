"""`solve` gives NumPy's answer on other devices, and no image passes through the host.

array-api-strict's second device stands in for a GPU: it refuses conversion to NumPy, arrays from
elsewhere, and all that the standard leaves out. CuPy and its stand-in run the same tests.
"""

from dataclasses import dataclass
from typing import Any

import array_api_strict as strict
import numpy as np
import pytest

import mfoe
from mfoe.operators import MRI, Blur, Downsample, FanBeam, Mask, ParallelBeam, column_mask

# A few iterations go through all the code, and leave rounding no time to part the two solves.
STEPS = 6
pytestmark = pytest.mark.filterwarnings("ignore::mfoe.ConvergenceWarning")

SHAPE = (32, 36)
ANGLES = np.arange(5) * np.pi / 5
ROWS, COLUMNS = np.indices(SHAPE)
BUMP = np.outer(np.hanning(7), np.hanning(7)) / 9
MAPS = np.stack([ROWS / 32 + 0.5j, 1 - 0.5j * COLUMNS / 36])
OPERATORS = {
    "denoising": lambda: None,
    "blur": lambda: Blur(BUMP, SHAPE),
    "periodic blur": lambda: Blur(BUMP, SHAPE, boundary="periodic"),
    "short mirrored blur": lambda: Blur(np.ones((1, 3)) / 3, SHAPE, boundary="mirror"),
    "mask": lambda: Mask((3 * ROWS + COLUMNS**2) % 5 > 0),
    "downsample": lambda: Downsample(2, SHAPE, "bicubic"),
    "composition": lambda: Downsample(2, SHAPE, "point") @ Blur(BUMP, SHAPE),
    "real MRI": lambda: MRI(column_mask(SHAPE, 2, 0.2), real=True),
    "MRI with coils": lambda: MRI(column_mask(SHAPE, 2, 0.2), MAPS),
    "parallel beam": lambda: ParallelBeam(SHAPE, ANGLES),
    "fan beam": lambda: FanBeam(SHAPE, 2 * ANGLES, source_to_axis=90, source_to_detector=120),
}


@dataclass
class Device:
    send: Any
    fetch: Any
    numbers_read: int = 0


@pytest.fixture(params=["strict", "counted", "gpu"])
def device(request, monkeypatch):
    if request.param != "strict":
        cupy = request.getfixturevalue(request.param)
        return Device(cupy.asarray, lambda x: x.get())
    place = strict.Device("device1")

    def fetch(x):
        assert x.device == place
        return np.asarray(x.to_device(strict.Device("CPU_DEVICE")))

    def counted(convert):
        def read(x):
            device.numbers_read += 1
            return convert(x)

        return read

    # These would be the ways round the refusal: DLPack, or one number at a time.
    kind = type(strict.ones(1))
    monkeypatch.setattr(kind, "__dlpack__", lambda *_, **__: pytest.fail("exported by DLPack"))
    for name in "__float__", "__int__", "__complex__":
        monkeypatch.setattr(kind, name, counted(getattr(kind, name)))
    device = Device(lambda x: strict.asarray(x, device=place), fetch)
    return device


@pytest.fixture
def weights(random_weights):
    return random_weights(groups=2, members=2, size=3)


@pytest.fixture
def image(photo):
    return photo[:32, 20:56].astype(np.float64)


def noisy(y, rng):
    real, imaginary = 0.02 * rng.standard_normal((2, *y.shape))
    return y + (real + 1j * imaginary if np.iscomplexobj(y) else real)


def assert_agrees(device, result, expected, tolerance=1e-6):
    x = device.fetch(result.x)
    assert x.dtype == expected.x.dtype
    np.testing.assert_allclose(x, expected.x, atol=tolerance)
    for name in "noise", "lam", "sigma", "data_range":
        np.testing.assert_allclose(getattr(result, name), getattr(expected, name), rtol=tolerance)


@pytest.mark.parametrize("name", OPERATORS)
def test_each_operator_solves_on_the_device_with_automatic_parameters(
    device, name, weights, image, rng
):
    op = OPERATORS[name]()
    y = noisy(image if op is None else op.forward(image), rng)
    result = mfoe.minimize(device.send(y), op, weights, max_iter=STEPS)
    assert device.numbers_read < image.size / 2
    assert_agrees(device, result, mfoe.minimize(y, op, weights, max_iter=STEPS))


@pytest.mark.parametrize("name", ["denoising", "blur"])
def test_the_guide_runs_on_the_device(device, name, weights, with_guide, image, rng):
    op, weights = OPERATORS[name](), with_guide(weights)
    images = np.stack([image, image[::-1]])
    y = noisy(images if op is None else op.forward(images), rng)
    result = mfoe.minimize(device.send(y), op, weights, max_iter=STEPS)
    assert_agrees(device, result, mfoe.minimize(y, op, weights, max_iter=STEPS))


def test_a_matrix_on_the_device_is_an_operator(device, weights, image, rng):
    matrix = rng.standard_normal((120, 96)) / 10
    y = noisy(matrix @ image[:8, :12].ravel(), rng)
    options = {"weights": weights, "shape": (8, 12), "max_iter": STEPS}
    result = mfoe.minimize(device.send(y), device.send(matrix), **options)
    assert_agrees(device, result, mfoe.minimize(y, matrix, **options))


def test_a_subclass_only_meets_arrays_on_the_device(device, weights, image, rng):
    class Vignette(mfoe.operators.Operator):
        def __init__(self, gain):
            self.gain, self.shape, self.measurement_shape = gain, SHAPE, SHAPE

        def forward(self, x):
            return x * self.gain

        adjoint = forward

    gain = rng.uniform(0.5, 1, SHAPE)
    y = noisy(gain * image, rng)
    result = mfoe.minimize(device.send(y), Vignette(device.send(gain)), weights, max_iter=STEPS)
    assert_agrees(device, result, mfoe.minimize(y, Vignette(gain), weights, max_iter=STEPS))


def test_a_pair_of_functions_only_meets_arrays_on_the_device(device, weights, image, rng):
    def pair(gains):
        return (lambda x: gains * x,) * 2

    gains = rng.uniform(0.5, 1, SHAPE)
    y = noisy(gains * image, rng)
    result = mfoe.minimize(device.send(y), pair(device.send(gains)), weights, max_iter=STEPS)
    assert_agrees(device, result, mfoe.minimize(y, pair(gains), weights, max_iter=STEPS))


@pytest.mark.parametrize("solver", ["lbfgs", "heavy-ball"])
def test_colour_batches_bounds_and_a_start_stay_on_the_device(device, solver, weights, rng):
    y = rng.random((2, 9, 10, 3))
    options = {"channel_axis": -1, "bounds": (0.2, 0.8), "solver": solver, "max_iter": STEPS}
    result = mfoe.minimize(
        device.send(y), None, weights, x0=device.send(y / 2), callback=device.fetch, **options
    )
    assert_agrees(device, result, mfoe.minimize(y, None, weights, x0=y / 2, **options))


@pytest.mark.filterwarnings("ignore::mfoe.FitWarning")  # random weights do lose detail
@pytest.mark.parametrize("kind", ["linf", "l2", "spline"])
def test_single_precision_converges_to_the_same_image(device, kind, random_weights, image, rng):
    weights = random_weights(kind, groups=2, members=1 if kind == "spline" else 2, size=3)
    y = noisy(image, rng).astype(np.float32)
    result = mfoe.minimize(device.send(y), None, weights)
    assert result.converged
    assert_agrees(device, result, mfoe.minimize(y, None, weights), tolerance=5e-3)
