"""What every operator promises, checked against its dense matrix."""

import pickle
from functools import cache, partial

import array_api_strict as strict
import numpy as np
import pytest
import scipy.sparse
from scipy.sparse.linalg import aslinearoperator

from mfoe import operators
from mfoe.operators import (
    MRI,
    Blur,
    Downsample,
    Mask,
    as_operator,
    dot_test,
)
from tests.operators.cases import ct, joint, mri, volumes
from tests.operators.cases.arrays import uniform, waves

SHAPES = (13, 18), (20, 11)


def matrix(shape):
    return (uniform(90, shape[0] * shape[1]) - 0.5) * (waves(90, shape[0] * shape[1]).real > 1)


def foreign(op, shape, dtype=float):
    return as_operator(op, np.zeros(90, dtype), shape)


def from_pylops(shape):
    op = pytest.importorskip("pylops").FirstDerivative(shape, axis=1)
    return as_operator(op, np.zeros(shape))


def from_sigpy(shape):
    op = pytest.importorskip("sigpy.mri").linop.Sense(waves(2, *shape))
    return as_operator(op, np.zeros((2, *shape), complex))


PORTABLE = {
    **{
        f"blur-{method}-{boundary}": partial(Blur, uniform(*size), boundary=boundary)
        for method, size in [("direct", (2, 3)), ("fft", (6, 5))]
        for boundary in ("unknown", "periodic", "mirror")
    },
    "blur-direct-margin": lambda s: Blur(uniform(2, 3), s).with_margin()[0],
    "blur-fft-margin": lambda s: Blur(uniform(4, 5), s).with_margin()[0],
    "blur-grid": lambda s: Blur(uniform(2, 3, 5, 4), s),
    "blur-grid-margin": lambda s: Blur(uniform(3, 2, 3, 3), s).with_margin()[0],
    "blur-signed": lambda s: Blur([[1, -1]], s),
    "blur-wider-than-image": lambda s: Blur(uniform(3, 45), s),
    "mask": lambda s: Mask(uniform(*s) < 0.5),
    **{k: partial(Downsample, 3, kernel=k) for k in ("box", "bicubic", "point")},
    **mri.PORTABLE,
    **ct.PORTABLE,
    **volumes.PORTABLE,
    **joint.PORTABLE,
    "decimated-blur": lambda s: Downsample(2, s, "point") @ Blur(uniform(3, 3), s),
    "masked-margin": lambda s: (Mask(uniform(*s) < 0.5) @ Blur(uniform(3, 3), s)).with_margin()[0],
    "mri-of-blur": lambda s: MRI(uniform(*s) < 0.4) @ Blur(uniform(3, 3), s),
}
EVERY = {
    **PORTABLE,
    **mri.NUMPY_ONLY,
    **ct.NUMPY_ONLY,
    "dense": lambda s: foreign(matrix(s), s),
    "dense-complex": lambda s: foreign(waves(90, s[0] * s[1]), s, complex),
    "sparse": lambda s: foreign(scipy.sparse.coo_array(matrix(s)), s),
    "sparse-complex-y": lambda s: foreign(scipy.sparse.csr_matrix(matrix(s)), s, complex),
    "scipy": lambda s: foreign(aslinearoperator(matrix(s)), s),
    **volumes.OPAQUE,
    **joint.OPAQUE,
    "pylops": from_pylops,
    "sigpy": from_sigpy,
    "functions": lambda s: as_operator((np.flipud, np.flipud), np.zeros(s)),
}
# These know no structure, so they have neither a normal spectrum nor an estimate of the noise.
OPAQUE = {"interior", *(EVERY.keys() - {**PORTABLE, **mri.NUMPY_ONLY, **ct.NUMPY_ONLY}.keys())}
# At these sizes, too few samples are left to estimate the noise from.
FEW_SAMPLES = {"mri-two-sets", "mri-volume", "noncartesian-volume", *volumes.FEW_SAMPLES}


@cache
def build(name, shape):
    return EVERY[name](shape)


@pytest.fixture(params=[(n, s) for n in EVERY for s in SHAPES], ids=lambda p: f"{p[0]}-{p[1][0]}")
def case(request):
    return request.param


@pytest.fixture
def op(case):
    return build(*case)


def draw(rng, shape, complex_valued, double=True):
    values = rng.normal(size=shape) + (1j * rng.normal(size=shape) if complex_valued else 0)
    values = values if double else values.astype(np.complex64 if complex_valued else np.float32)
    values.flags.writeable = False
    return values


def pair(op, rng, batch=(), double=True):
    return (
        draw(rng, (*batch, *op.shape), op.complex_image, double),
        draw(rng, (*batch, *op.measurement_shape), op.complex_measurements, double),
    )


def dense(function, shape, complex_valued):
    """The real matrix of a real-linear map, with real parts before imaginary ones."""
    basis = np.eye(np.prod(shape)).reshape(-1, *shape)
    columns = function(np.concatenate([basis, 1j * basis]) if complex_valued else basis)
    columns = columns.reshape(len(columns), -1)
    return (np.hstack([columns.real, columns.imag]) if np.iscomplexobj(columns) else columns).T


def close(found, expected, tolerance=1e-5):
    assert found.shape == expected.shape
    np.testing.assert_allclose(found, expected, rtol=0, atol=tolerance * np.abs(expected).max())


def test_every_public_operator_is_under_contract():
    makers = {**PORTABLE, **mri.NUMPY_ONLY}.values()
    covered = {type(make(SHAPES[0])).__name__ for make in makers}
    assert covered >= {name for name in operators.__all__ if name[0].isupper()} - {"Operator"}


def test_adjoint_is_the_transpose(op):
    tolerance = 1e-5 if getattr(op, "astra", False) else 1e-12
    forward = dense(op.forward, op.shape, op.complex_image)
    close(dense(op.adjoint, op.measurement_shape, op.complex_measurements), forward.T, tolerance)
    assert dot_test(op) < tolerance


def test_norm_is_a_close_upper_bound(op):
    exact = np.linalg.norm(dense(op.forward, op.shape, op.complex_image), 2)
    assert exact * (1 - 1e-12) <= op.norm() <= 1.03 * exact


@pytest.mark.parametrize("double", [False, True])
def test_shapes_and_precision_are_kept(op, rng, double):
    x, y = pair(op, rng, double=double)
    for found, model in (op.forward(x), y), (op.adjoint(y), x), (op.start(y), x):
        assert (found.shape, found.dtype) == (model.shape, model.dtype)


def test_leading_axes_are_a_batch(op, rng):
    x, y = pair(op, rng, (2, 3))
    for function, batch in (op.forward, x), (op.adjoint, y), (op.start, y):
        close(function(batch)[1, 2], function(batch[1, 2]))


def test_pickle_keeps_the_operator_and_drops_its_constants(op, rng):
    x, y = pair(op, rng)
    expected = op.forward(x), op.adjoint(y)
    copy = pickle.loads(pickle.dumps(op))
    assert "_cache" not in vars(copy)
    close(copy.forward(x), expected[0], 0)
    close(copy.adjoint(y), expected[1], 0)


@pytest.mark.parametrize("scale", [0, 1e-12, 1e12])
def test_start_and_noise_scale_with_the_data(case, op, rng, scale):
    y = pair(op, rng, double=False)[1]
    close(op.start(scale * y), scale * op.start(y), 1e-3)
    noise = op.estimate_noise(y)
    # The derivative from PyLops is a filter, which probing finds.
    assert (noise is None) == (case[0] in (OPAQUE | FEW_SAMPLES) - {"pylops"})
    if noise is not None:
        assert noise > 0
        assert (op.estimate_noise(scale * y) or 0) == pytest.approx(scale * noise, rel=1e-3, abs=0)


def test_normal_spectrum_has_about_the_trace_of_the_normal_operator(case, op):
    spectrum = op.normal_spectrum()
    assert (spectrum is None) == (case[0] in OPAQUE)
    if spectrum is not None:
        assert spectrum.shape == op.shape[op._mixes :]
        forward = dense(op.forward, op.shape, op.complex_image)
        assert 0.5 < spectrum.mean() / (np.sum(forward**2) / forward.shape[1]) < 2


def test_wrong_shape_is_named(op):
    y = np.zeros((*op.measurement_shape, 3))
    with pytest.raises(ValueError, match="channel_axis=-1") as error:
        op.check(y)
    assert str(y.shape) in str(error.value)
    assert str(op.measurement_shape) in str(error.value)


@pytest.mark.parametrize("name", [*PORTABLE, "dense"])
def test_arrays_stay_on_their_device(name, rng):
    device = strict.Device("device1")
    op = there = build(name, (20, 17))
    x, y = pair(op, rng, (2,), double=False)
    x_there, y_there = (strict.asarray(a, device=device) for a in (x, y))
    if name == "dense":
        there = as_operator(matrix(op.shape), y_there, op.shape)
    there.check(y_there)
    assert there.norm() == pytest.approx(op.norm(), rel=1e-4)
    for method, here, away in (
        ("forward", x, x_there),
        ("adjoint", y, y_there),
        ("start", y, y_there),
    ):
        found, expected = getattr(there, method)(away), getattr(op, method)(here)
        assert found.device == device
        found = np.asarray(found.to_device(strict.Device("CPU_DEVICE")))
        assert found.dtype == expected.dtype
        close(found, expected, 1e-4)
    silent = name in OPAQUE | volumes.FEW_SAMPLES
    noise = None if silent else pytest.approx(op.estimate_noise(y[0]), rel=1e-4)
    assert there.estimate_noise(y_there[0, ...]) == noise
