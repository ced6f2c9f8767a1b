import numpy as np
import pytest
from scipy import sparse

import mfoe
from mfoe.operators import MRI, Blur, Mask, ParallelBeam, column_mask

SHAPE = (44, 44)
PSF = np.outer([1, 4, 6, 4, 1], [1, 2, 3, 2, 1]) / 144
OPERATORS = {
    "blur": lambda gain: Blur(gain * PSF, SHAPE, "periodic"),
    "ct": lambda gain: ParallelBeam(SHAPE, np.arange(30) * np.pi / 30, pixel_size=gain / 20),
    "mri": lambda gain: MRI(column_mask(SHAPE, 2, 0.2), np.full((1, *SHAPE), gain)),
    "pair": lambda gain: ((op := Blur(gain * PSF, SHAPE, "periodic")).forward, op.adjoint),
}


@pytest.fixture
def clean(photo):
    return photo[10:54, 10:54]


def measure(op, x, noise, rng):
    y = op[0](x) if isinstance(op, tuple) else op.forward(x)
    real, imaginary = noise * rng.standard_normal((2, *y.shape), dtype=np.float32)
    return y + real + (1j * imaginary if np.iscomplexobj(y) else 0)


@pytest.mark.parametrize("name", OPERATORS)
def test_units_of_y_and_of_the_operator_carry_through(name, clean, rng, psnr):
    build = OPERATORS[name]
    y = measure(build(1.0), clean, 0.02, rng)
    expected = psnr(mfoe.solve(y, build(1.0)), clean)
    for scale, gain in (1e-6, 1.0), (1e6, 1.0), (1, 1000.0):
        x = mfoe.solve(scale * y, build(gain)) * gain / scale
        assert psnr(x, clean) == pytest.approx(expected, abs=0.02)


@pytest.mark.parametrize("noise", [0.005, 0.05])
def test_held_out_measurements_give_the_noise(noise, clean, rng, psnr):
    op = OPERATORS["pair"](1.0)
    y = measure(op, clean, noise, rng)
    result = mfoe.minimize(y, op)
    assert 0.4 * noise < result.noise < 1.25 * noise
    assert psnr(result.x, clean) > psnr(mfoe.solve(y, op, noise=noise), clean) - 0.5


def test_too_few_measurements_are_not_taken_for_noise(clean, rng, psnr):
    matrix = sparse.random_array((clean.size // 2, clean.size), density=0.005, rng=rng)
    matrix.data -= 0.5
    y = (matrix @ clean.ravel()).astype(np.float32)
    known = mfoe.solve(y, matrix, shape=SHAPE, noise=0)
    assert psnr(mfoe.solve(y, matrix, shape=SHAPE), clean) > psnr(known, clean) - 1


@pytest.mark.parametrize("op", [Blur(PSF, SHAPE), Mask(np.indices(SHAPE).sum(0) % 3 > 0)])
def test_noise_free_data_are_restored(op, clean, psnr):
    y = op.forward(clean)
    assert psnr(mfoe.solve(y, op), clean) > psnr(op.start(y), clean) + 1


@pytest.mark.parametrize("name", OPERATORS)
def test_zero_measurements_give_a_zero_image(name, rng):
    op = OPERATORS[name](1.0)
    assert not mfoe.solve(measure(op, np.zeros(SHAPE), 0, rng), op).any()


def test_given_parameters_are_kept(clean, rng):
    op = OPERATORS["blur"](1.0)
    y = measure(op, clean, 0.02, rng)
    for name in "noise", "lam", "sigma", "data_range":
        assert getattr(mfoe.minimize(y, op, tol=0.1, **{name: 0.07}), name) == 0.07
