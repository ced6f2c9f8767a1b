import numpy as np
import pytest
import scipy.sparse
from scipy import ndimage
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from mfoe.operators import Mask, Operator, as_operator, dot_test

SHAPE = 6, 8
PSF = np.array([[0.5, 0.3, 0.2]])


def smear(x):
    return ndimage.convolve(x, PSF, mode="wrap")


def smear_back(y):
    return ndimage.correlate(y, PSF, mode="wrap")


class Unflipped(Operator):
    shape = measurement_shape = SHAPE

    def forward(self, x):
        return smear(x)

    def adjoint(self, y):
        return smear(y)


@pytest.mark.parametrize(
    "convert",
    [np.asarray, scipy.sparse.lil_matrix, scipy.sparse.csc_array, aslinearoperator],
)
@pytest.mark.parametrize("measured", [(20,), (4, 5)])
def test_matrix_acts_on_the_image_row_by_row(rng, convert, measured):
    matrix, x = rng.integers(-3, 4, (20, 48)), rng.random(SHAPE)
    op = as_operator(convert(matrix), np.zeros((3, *measured)), SHAPE)
    np.testing.assert_allclose(op.forward(x), (matrix @ x.ravel()).reshape(measured))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_sparse_matrix_is_converted_as_every_cupy_14_can(rng, dtype):
    class WithoutCopy(scipy.sparse.csr_matrix):
        __module__ = "scipy.sparse"

        def astype(self, t):
            return scipy.sparse.csr_matrix(self).astype(t)

    matrix, x = rng.random((20, 48)), rng.random(SHAPE).astype(dtype)
    op = as_operator(WithoutCopy(matrix), np.zeros(20, dtype), SHAPE)
    assert op.forward(x).dtype == dtype
    np.testing.assert_allclose(op.forward(x), matrix @ x.ravel(), rtol=1e-5)


def test_square_matrix_takes_its_shape_from_y():
    assert as_operator(scipy.sparse.eye(48), np.zeros((2, *SHAPE))).shape == SHAPE


def test_pylops_operators_bring_their_shapes(rng):
    pylops = pytest.importorskip("pylops")
    x = rng.random(SHAPE)
    theirs = pylops.Restriction(SHAPE, [1, 4], axis=1) @ pylops.Smoothing2D((3, 3), SHAPE)
    for y in theirs @ x, theirs @ x.ravel():
        np.testing.assert_allclose(as_operator(theirs, y).forward(x), y)


def test_sigpy_operators_bring_their_shapes(rng):
    sigpy = pytest.importorskip("sigpy")
    x, theirs = rng.random(SHAPE) + 1j, sigpy.linop.FFT((1, *SHAPE))
    op = as_operator(theirs, theirs(x[None]))
    assert op.complex_image
    np.testing.assert_allclose(op.forward(x), theirs(x[None]))


def test_adjoint_decides_whether_the_image_is_complex():
    def forward(x):
        return np.fft.fft2(x, norm="ortho")

    def adjoint(y):
        return np.fft.ifft2(y, norm="ortho")

    y = np.zeros(SHAPE, np.complex64)
    assert as_operator((forward, adjoint), y).complex_image
    assert not as_operator((forward, lambda y: adjoint(y).real), y).complex_image
    with pytest.raises(TypeError, match=r"y is real but \(forward, adjoint\) returns complex"):
        as_operator((forward, adjoint), y.real)


def test_functions_see_one_image_and_may_overwrite_it(rng):
    def double(x):
        assert x.shape == SHAPE
        x *= 2
        return x

    batch = rng.random((3, *SHAPE))
    before = batch.copy()
    np.testing.assert_array_equal(
        as_operator((double, double), batch, SHAPE).forward(batch), 2 * before
    )
    np.testing.assert_array_equal(batch, before)


@pytest.mark.parametrize("scale", [1e-6, 1, 1e6])
def test_start_solves_an_easy_problem_in_any_units(rng, scale):
    matrix, x = scale * rng.normal(size=(2000, 48)), rng.random(SHAPE)
    y = (matrix @ x.ravel()).astype(np.float32)
    np.testing.assert_allclose(as_operator(matrix, y, SHAPE).start(y), x, atol=1e-3)


def test_true_adjoint_passes_in_single_precision():
    assert dot_test((smear, smear_back), np.zeros((200, 300), np.float32)) < 1e-6


@pytest.mark.parametrize(
    ("op", "message"),
    [
        ((smear, smear), r"adjoint of \(smear, smear\) does not match"),
        ((smear, lambda y: 48 * smear_back(y)), "48 times the true adjoint"),
        ((smear, lambda y: ndimage.correlate(y, PSF)), "does not match"),
        (LinearOperator((48, 48), np.cumsum, np.cumsum), "adjoint of scipy's CustomLinearOperator"),
        (Unflipped(), "adjoint of Unflipped"),
        (Mask(np.ones(SHAPE)) @ Unflipped(), "adjoint of Unflipped"),
        (np.zeros((48, 48)), "maps every image to zero"),
        (np.full((48, 48), np.nan), "NaN"),
        ((smear, lambda y: smear_back(y)[:3]), "y has shape"),
        (np.ones((7, 48)), r"y has shape \(6, 8\) but numpy's ndarray needs \(7,\)"),
        (np.ones((48, 60)), r"pass shape=\(height, width\)"),
    ],
)
def test_bad_operators_are_reported_by_name(op, message):
    with pytest.raises(ValueError, match=message):
        as_operator(op, np.zeros(SHAPE))


def test_wrong_shape_is_reported():
    with pytest.raises(ValueError, match="of 49 pixels"):
        as_operator(np.eye(48), np.zeros(48), (7, 7))
    with pytest.raises(ValueError, match="leave shape out"):
        as_operator(Mask(np.ones(SHAPE)), np.zeros(SHAPE), (7, 7))
    with pytest.raises(ValueError, match=r"adjoint of .* returns shape \(8, 6\)"):
        as_operator((smear, np.transpose), np.zeros(SHAPE), SHAPE)


def test_missing_adjoint_is_reported():
    with pytest.raises(TypeError, match="has no adjoint"):
        as_operator(LinearOperator((48, 48), np.cumsum), np.zeros(SHAPE))
    with pytest.raises(TypeError, match=r"pair of functions \(forward, adjoint\)"):
        as_operator(smear, np.zeros(SHAPE))


def test_class_in_place_of_an_instance_is_reported():
    with pytest.raises(TypeError, match="op is the class Mask"):
        as_operator(Mask, np.zeros(SHAPE))
