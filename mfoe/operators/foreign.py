"""Other libraries' operators, known by their methods alone."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import array_api_compat
import numpy as np

from mfoe._util.arrays import Array, Host, is_complex, like, namespace
from mfoe._util.linalg import inner, random_array
from mfoe.operators.adjoints import TOLERANCE, check_adjoint
from mfoe.operators.base import Operator
from mfoe.operators.inputs import floating, grid_shape, host_copy, require_shape

Function = Callable[[Array], Array]
Shape = tuple[int, ...] | None


@dataclass(frozen=True, eq=False)
class Foreign(Operator):
    """A pair of functions that take one image, or one measurement, at a time."""

    label: str
    apply: Function = field(repr=False)
    apply_adjoint: Function = field(repr=False)
    flat: bool  #: whether the functions take vectors
    sample: Array = field(repr=False)  #: a number with the library, device and precision of y
    shape: tuple[int, ...]
    measurement_shape: tuple[int, ...]
    complex_image: bool = False
    complex_measurements: bool = False

    _pure = False

    def forward(self, x: Array) -> Array:
        y = self._each(self.apply, self._image(x), self.shape, self.measurement_shape)
        return floating(y, self.complex_measurements)

    def adjoint(self, y: Array) -> Array:
        x = self._each(
            self.apply_adjoint, self._measurements(y), self.measurement_shape, self.shape
        )
        return floating(x, self.complex_image)

    @property
    def _name(self) -> str:
        return self.label

    def _probe(self, values: Host) -> Array:
        return like(values, self.sample, floating(self.sample, is_complex(values)).dtype)

    def _each(
        self, function: Function, batch: Array, takes: tuple[int, ...], gives: tuple[int, ...]
    ) -> Array:
        """Map `function` over a batch. Results are real or complex, in the batch's precision."""
        xp, results = namespace(batch), []
        items = xp.reshape(batch, (-1, math.prod(takes)) if self.flat else (-1, *takes))
        for i in range(items.shape[0]):
            # Copies both ways, since a function may write to its input or reuse its output.
            result = function(xp.asarray(items[i, ...], copy=True))
            found = getattr(result, "shape", None)
            if found is None or (tuple(found) != gives and math.prod(gives) not in found):
                side = "forward" if function is self.apply else "adjoint"
                got = type(result).__name__ if found is None else f"shape {tuple(found)}"
                raise ValueError(
                    f"the {side} of {self.label} returns {got} where an array of shape {gives} "
                    "is needed; check it against y and shape="
                )
            result = xp.reshape(xp.asarray(result), gives)
            results.append(xp.astype(result, floating(like(0, batch), is_complex(result)).dtype))
        return xp.reshape(xp.stack(results), (*batch.shape[: batch.ndim - len(takes)], *gives))


@dataclass(frozen=True, eq=False)
class _Product:
    """Multiplies by a dense or sparse matrix, or by its conjugate transpose."""

    matrix: Any
    conjugate: bool = False

    def __call__(self, v: Array) -> Array:
        xp = namespace(v)
        if is_complex(v) and not xp.isdtype(self.matrix.dtype, "complex floating"):
            return floating(self(xp.real(v)), True) + 1j * floating(self(xp.imag(v)), True)
        v = xp.astype(v, self.matrix.dtype, copy=False)
        if self.conjugate and is_complex(v):
            return xp.conj(self.matrix @ xp.conj(v))
        return self.matrix @ v


def as_operator(op: Any, y: Array, shape: Shape = None, ndim: int | None = None) -> Operator:
    """Return `op` as an `Operator` that measures `y`, having tested any adjoint but our own."""
    operator = _wrap(op, y, shape, ndim)
    for part in operator._leaves():
        if isinstance(part, Foreign) or not type(part).__module__.startswith(__package__):
            part._serve(y)
            check_adjoint(part, y, TOLERANCE)
            # Probed now, since it may take only arrays like y.
            part._probed_psf(lambda values: like(values, y, floating(like(0, y), False).dtype))
    return operator


def of_shape(op: Any, shape: Shape, y: Array = None) -> Operator:
    """Return another library's operator for an x of this shape, which may have channels.

    What it makes of a blank image tells the shape of its measurements, and without `y` their kind.
    """
    label, sample = _label(op), np.zeros(()) if y is None else floating(like(0, y), is_complex(y))
    forward, adjoint, takes, gives = _functions(op, sample, label)
    if shape is None:
        if takes is None or len(takes) < 2:
            raise ValueError(f"{label} does not tell the shape of its image; pass shape=")
        shape = takes
    shape, flat = tuple(shape), takes is not None
    if takes is not None:
        _unknown_shape(shape, takes, (), label, None)
    blank = like(
        np.zeros(math.prod(shape) if flat else shape), sample, floating(sample, False).dtype
    )
    if not np.ndim(measured := forward(blank)):
        raise ValueError(f"the forward of {label} returns no array; it must return H x")
    gives = gives or tuple(measured.shape)
    operator = Foreign(label, forward, adjoint, flat, sample, shape, gives)
    return _with_number_kinds(operator, is_complex(measured if y is None else y))


def dot_test(
    op: Any, y: Array = None, *, shape: tuple[int, ...] | None = None, rtol: float = TOLERANCE
) -> float:
    """Check that an operator's adjoint matches it: Re<H x, v> = Re<x, H^T v> for random x and v.

    Parameters
    ----------
    op : operator
        Anything that `mfoe.solve` takes as one.
    y : array, optional
        Measurements, of which only the shape, precision and device count. They are needed for
        another library's operator.
    shape : tuple of int, optional
        The (height, width) or (slices, height, width) of x, where `op` does not tell.
    rtol : float
        The largest mismatch that passes.

    Returns
    -------
    float
        The mismatch, which estimates the adjoint's relative error in the Frobenius norm.

    Raises
    ------
    ValueError
        If it is above `rtol`.

    Examples
    --------
    >>> turn, turn_back = np.rot90, lambda y: np.rot90(y, -1)
    >>> print(mfoe.operators.dot_test((turn, turn_back), np.zeros((8, 8))) < 1e-12)
    True
    """
    if y is None and not isinstance(op, Operator):
        raise TypeError(f"{_label(op)} is not an mfoe operator, so pass its measurements y too")
    return check_adjoint(_wrap(op, y, shape), y, rtol)


def _label(op: Any) -> str:
    if isinstance(op, tuple | list) and all(map(callable, op)):
        return f"({', '.join(getattr(f, '__name__', type(f).__name__) for f in op)})"
    library, name = type(op).__module__.partition(".")[0], type(op).__name__.lstrip("_")
    return f"a {name}" if library in ("builtins", "__main__") else f"{library}'s {name}"


def _wrap(op: Any, y: Array, shape: Any, ndim: int | None = None) -> Operator:
    shape = None if shape is None else grid_shape(shape)
    if isinstance(op, Operator):
        if shape not in (None, tuple(op.shape)):
            raise ValueError(f"shape is {shape} but {op._name} is for {op.shape}; leave shape out")
        return op
    y, label = floating(y, is_complex(y)), _label(op)
    forward, adjoint, takes, gives = _functions(op, y, label)
    flat, sample = takes is not None, like(0, y)
    if takes is None or gives is None:
        shape = shape or _shape_from_adjoint(adjoint, y, label, ndim or 2)
        gives = tuple(np.shape(forward(like(np.zeros(shape), y, floating(sample, False).dtype))))
        if not gives:
            raise ValueError(f"the forward of {label} returns no array; it must return H x")
        require_shape(y.shape, gives, "y", label)
    else:
        gives = _measurement_shape(y, gives, label)
        shape = _unknown_shape(shape, takes, gives, label, ndim)
    operator = Foreign(label, forward, adjoint, flat, sample, shape, gives)
    return _with_number_kinds(operator, is_complex(y))


@dataclass(frozen=True, eq=False)
class _Reshaped:
    """Makes a function of arrays of one shape into a function of vectors."""

    function: Function
    shape: tuple[int, ...]

    def __call__(self, v: Array) -> Array:
        return namespace(v).reshape(self.function(namespace(v).reshape(v, self.shape)), (-1,))


def _functions(op: Any, y: Array, label: str) -> tuple[Function, Function, Shape, Shape]:
    """Return the forward and the adjoint, and the shapes of x and y where `op` states them."""
    if isinstance(op, type):
        raise TypeError(f"op is the class {op.__name__}; pass an instance, {op.__name__}(...)")
    if isinstance(op, tuple | list) and len(op) == 2 and all(map(callable, op)):
        return op[0], op[1], None, None
    if hasattr(op, "ishape") and hasattr(op, "oshape"):  # SigPy
        takes, gives = tuple(map(int, op.ishape)), tuple(map(int, op.oshape))
        return _Reshaped(op, takes), _Reshaped(op.H, gives), takes, gives
    if hasattr(op, "matvec") and hasattr(op, "rmatvec"):  # SciPy, CuPy and PyLops
        takes, gives = getattr(op, "dims", op.shape[1:]), getattr(op, "dimsd", op.shape[:1])
        return op.matvec, op.rmatvec, tuple(map(int, takes)), tuple(map(int, gives))
    if hasattr(op, "tocsr") or array_api_compat.is_array_api_obj(op) or isinstance(op, np.matrix):
        matrix = _matrix(op, y, label)
        rows, columns = matrix.shape
        return _Product(matrix), _Product(matrix.T, conjugate=True), (columns,), (rows,)
    if callable(getattr(op, "forward", None)) and callable(getattr(op, "adjoint", None)):
        return op.forward, op.adjoint, None, None
    raise TypeError(
        f"op is {label}; pass an mfoe operator, a dense or sparse matrix, a SciPy, PyLops or "
        "SigPy operator, or a pair of functions (forward, adjoint)"
    )


def _matrix(op: Any, y: Array, label: str) -> Any:
    """Return the matrix with the device and precision of y, so that no product converts it."""
    if len(op.shape) != 2:
        raise ValueError(f"op is an array of shape {tuple(op.shape)}; a matrix must be 2-D")
    if hasattr(op, "tocsr"):
        if isinstance(y, np.ndarray) != type(op).__module__.startswith("scipy"):
            raise TypeError(
                f"op is {label} but y is {_label(y)}; pass SciPy's sparse matrices with NumPy "
                "arrays, and those of cupyx with CuPy arrays"
            )
        matrix, dtype = op.tocsr(), floating(like(0, y), op.dtype.kind == "c").dtype
        # Before 14.2, CuPy's astype takes no `copy`.
        return matrix if matrix.dtype == dtype else matrix.astype(dtype)
    if type(op) is not type(y):
        op = host_copy(op, "op", real=False)
    return like(op, y, floating(like(0, y), is_complex(op)).dtype)


def _shape_from_adjoint(adjoint: Function, y: Array, label: str, ndim: int) -> tuple[int, ...]:
    try:
        found = tuple(np.shape(adjoint(namespace(y).asarray(y, copy=True))))
    except Exception as error:
        error.add_note(f"{label} was given all of y to find the image's shape; pass shape=")
        raise
    if len(found) < 2:
        raise ValueError(f"the adjoint of {label} returns shape {found}; it must return 2-D images")
    return grid_shape(found[-ndim:])


def _measurement_shape(y: Array, stated: tuple[int, ...], label: str) -> tuple[int, ...]:
    """Return the last axes of y that hold one measurement, flat or not."""
    if tuple(y.shape[-len(stated) :]) != stated:
        for rank in range(1, y.ndim + 1):
            found = tuple(y.shape[-rank:])
            squeezed = [[n for n in shape if n > 1] for shape in (found, stated)]
            agree = 1 in (rank, len(stated)) or squeezed[0] == squeezed[1]
            if agree and math.prod(found) == math.prod(stated):
                return found
    require_shape(y.shape, stated, "y", label)
    return stated


def _unknown_shape(
    given: Shape, stated: tuple[int, ...], gives: tuple[int, ...], label: str, ndim: int | None
) -> tuple[int, ...]:
    pixels = math.prod(stated)
    if given is not None:
        if math.prod(given) != pixels:
            raise ValueError(
                f"shape is {given}, of {math.prod(given)} pixels, but {label} takes {pixels}; "
                "pass the shape that it was built for"
            )
        return given
    candidates = [stated, [n for n in stated if n > 1]]
    if len(stated) == 1 and len(gives) in (2, ndim):
        candidates.append(gives)
    for rank in (3, 2) if ndim == 3 else (2, 3):
        for candidate in candidates:
            if len(candidate) == rank and math.prod(candidate) == pixels:
                return grid_shape(candidate)
    raise ValueError(
        f"{label} takes input of shape {stated}, which does not tell the shape of an image; "
        "pass shape=(height, width), or (slices, height, width)"
    )


def _with_number_kinds(op: Foreign, complex_y: bool) -> Foreign:
    """Make x complex if the adjoint returns complex numbers for a complex y."""
    rng = np.random.default_rng(0)
    v = op._probe(random_array(rng, op.measurement_shape, complex_y))
    try:
        x = op._each(op.apply_adjoint, v, op.measurement_shape, op.shape)
    except NotImplementedError as error:
        raise TypeError(f"{op.label} has no adjoint; give it one (in SciPy, rmatvec)") from error
    if complex_y:
        return replace(op, complex_image=is_complex(x), complex_measurements=True)
    x = op._probe(random_array(rng, op.shape, False))
    measured = op._each(op.apply, x, op.shape, op.measurement_shape)
    # Filters that go through the FFT return complex numbers that are real but for rounding.
    if is_complex(measured):
        imaginary = namespace(measured).imag(measured)
        if inner(imaginary, imaginary) > 1e-8 * inner(measured, measured):
            raise TypeError(
                f"y is real but {op.label} returns complex numbers; pass the complex "
                "measurements, since their magnitude is not linear in x"
            )
    return op
