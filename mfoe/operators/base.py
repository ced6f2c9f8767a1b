"""What every operator offers, with defaults that need only `forward` and `adjoint`, and `@`."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any, Literal, TypeVar, overload

import array_api_compat
import numpy as np

from mfoe._util.arrays import Array, Host, is_complex, like, namespace, to_host
from mfoe._util.constants import scalar
from mfoe._util.linalg import conjugate_gradients, inner, largest_eigenvalue, random_array
from mfoe.operators.filtering import BLUR_FAULTS, noise_under_blur, probed_psf
from mfoe.operators.folds import HELD_OUT, held_out_marks
from mfoe.operators.inputs import floating, require_shape
from mfoe.operators.tiling import Tiling

T = TypeVar("T")
Kind = Literal["image", "projections", "k-space"]

_LANCZOS_STEPS = 24
_NORM_SLACK = 1.02
_SETTLED = 3e-3
_START_STEPS = 8


class _AdjointOf:
    """Gives `Operator.H`. Unlike a property, it lets a subclass keep a matrix under that name."""

    def __get__(self, op: "Operator | None", owner: type) -> Any:
        if op is None:  # or a dataclass with a field H would take this for its default
            raise AttributeError("H belongs to an operator, not to its class")
        return op.op if isinstance(op, Adjoint) else Adjoint(op)


class Operator(ABC):
    """A linear map H from images to measurements.

    A subclass sets `shape` and `measurement_shape`, and defines `forward` and `adjoint`. Both
    treat leading axes as a batch, and keep their input's library, device and precision.
    ``op @ x`` is ``op.forward(x)``, and gives a flat vector for a flat one. ``outer @ inner`` is
    the operator that applies `inner` and then `outer`.

    Attributes
    ----------
    shape : tuple of int
        The (height, width) of an image x, or the (slices, height, width) of a volume.
    measurement_shape : tuple of int
        The shape of its measurements y.
    complex_image, complex_measurements : bool
        Whether x and y are complex.
    H : Operator
        The adjoint, so that ``op.H @ y`` is ``op.adjoint(y)``.

    Notes
    -----
    H need only be linear over the reals. Its adjoint satisfies Re<H x, y> = Re<x, H^T y>.
    """

    shape: tuple[int, ...]
    measurement_shape: tuple[int, ...]
    complex_image: bool = False
    complex_measurements: bool = False
    H = _AdjointOf()
    #: Whether k-space has its zero frequency at ``side // 2``, and not at 0.
    _centred_k_space = True
    #: Whether the geometry makes a volume's voxels cubic, and resolves all three axes alike.
    _isotropic = False
    #: Whether the methods that a solve applies only queue work, which a CUDA graph can then hold.
    _pure = True
    #: Whether the first axis of `shape` is channels, and not slices. A spectrum is then of one.
    _mixes = False
    #: How many images of a batch make one measurement: see `Joined`.
    _channels = 1

    @abstractmethod
    def forward(self, x: Array) -> Array:
        """Return H x."""

    @abstractmethod
    def adjoint(self, y: Array) -> Array:
        """Return H^T y."""

    def norm(self) -> float:
        """Return an upper bound on the largest singular value, within a few per cent of it."""
        return self._cached("norm", self._lanczos_norm)

    def start(self, y: Array) -> Array:
        """Return a rough reconstruction in the units of x, from which a solve begins."""
        y = self._measurements(y)
        xp, norm = namespace(y), self.norm()
        batch, axes = y.shape[: y.ndim - len(self.measurement_shape)], self._axes

        def dot(a: Array, b: Array) -> Host:
            products = xp.reshape(xp.real(xp.conj(a) * b), (*batch, *(1 for _ in axes), -1))
            return to_host(xp.sum(products, axis=-1))

        def normal(x: Array) -> Array:
            return self.adjoint(self.forward(x) / norm) / norm

        # The normal equations, scaled so that no square leaves float32.
        right = self.adjoint(y / norm) / norm
        scale = xp.max(xp.abs(right), axis=axes if self._channels == 1 else None, keepdims=True)
        right = right / xp.where(scale > 0, scale, xp.ones_like(scale))
        return conjugate_gradients(normal, right, _START_STEPS, 1e-4, dot) * scale

    def check(self, y: Array) -> None:
        """Raise or warn if `y`, with any batch axes, does not look like this operator's output."""
        self._measurements(y)

    def with_margin(self) -> tuple["Operator", tuple[slice, ...]]:
        """Return the operator that a solve inverts, and the slices of its unknown that are x."""
        return self, (slice(None),) * len(self.shape)

    def normal_spectrum(self) -> Host | None:
        """Return H^T H, approximated as a convolution, on the unshifted FFT grid; or None."""
        return None

    def estimate_noise(self, y: Array) -> float | None:
        """Return the standard deviation of white noise in one measurement; or None.

        For complex `y` it is that of the real part, and of the imaginary part.
        """
        psf = self.impulse_response()
        return None if psf is None else noise_under_blur(self._measurements(y), psf)

    def impulse_response(self) -> Host | None:
        """Return the PSF, centred as `Blur` takes it, if H is a blur; or None.

        By default, an operator whose x and y are real and of one shape is probed for it.
        """
        return self._probed_psf(self._probe)

    def measurement_kind(self) -> Kind | None:
        """Return what y is, which tells how its noise and its outliers can be found; or None.

        An ``"image"`` is a picture of x, on the same grid or a coarser one. ``"projections"`` are
        line integrals, with the views along the first axis. ``"k-space"`` is Cartesian, with the
        zero frequency at ``side // 2``. By default, y is an image if H is a blur.
        """
        return None if self.impulse_response() is None else "image"

    def measured_entries(self) -> Host | None:
        """Return booleans that broadcast against y, and are False where H is zero; or None."""
        return None

    def likely_faults(self) -> str:
        """Return what most often keeps H from explaining y, in words for a `FitWarning`."""
        blurs = self.impulse_response() is not None
        return BLUR_FAULTS if blurs else "the operator is not the one that made y"

    @overload
    def __matmul__(self, other: "Operator") -> "Operator": ...

    @overload
    def __matmul__(self, other: Array) -> Array: ...

    def __matmul__(self, other: Any) -> Any:
        if isinstance(other, Operator):
            if other._mixes and not self._mixes and self.shape == other.measurement_shape[1:]:
                return Composition(self._for_channels(other.measurement_shape[0]), other)
            if self._mixes and not other._mixes and other.measurement_shape == self.shape[1:]:
                return Composition(self, other._for_channels(self.shape[0]))
            return Composition(self, other)
        if not array_api_compat.is_array_api_obj(other):
            raise TypeError(f"@ takes an array or an mfoe operator, not {type(other).__name__}")
        if len(self.shape) > 1 and tuple(other.shape) == (math.prod(self.shape),):
            xp = namespace(other)
            return xp.reshape(self.forward(xp.reshape(other, self.shape)), (-1,))
        return self.forward(other)

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "_cache"}

    @property
    def _name(self) -> str:
        return type(self).__name__

    @property
    def _axes(self) -> tuple[int, ...]:
        """The axes of an image, counted from the end."""
        return tuple(range(-len(self.shape), 0))

    def _normal(self, x: Array) -> Array:
        """Return H^T H x. An operator overrides this where it saves transforms."""
        return self.adjoint(self.forward(x))

    def _is_pure(self) -> bool:
        """Tell whether `_pure` holds for this and all that it wraps. A user's may do anything."""
        fields = (v if isinstance(v, tuple) else (v,) for v in vars(self).values())
        parts = (part for field in fields for part in field if isinstance(part, Operator))
        ours = type(self).__module__.startswith("mfoe.")
        return ours and self._pure and all(part._is_pure() for part in parts)

    def _whitening(self, y: Array) -> Host | None:
        """Return the matrix that whitens the noise along one measurement's first axis, or None.

        It keeps the noise's mean variance. An operator that can return one also has `_mixed`.
        """
        return None

    def _mixed(self, matrix: Host) -> "Operator":
        """Return this operator followed by `matrix` along the first axis of the measurements."""
        raise NotImplementedError

    def _balanced(self) -> "tuple[Host, Operator] | None":
        """Return weights that a solve gives the measurements, and the operator with them."""
        return None

    def _held_out(self) -> Host:
        """Return booleans that broadcast against y, and mark the measurements to be predicted.

        Those that are taken together share their errors, and so are held out together.
        """
        shape = tuple(self.measurement_shape)
        if self.measurement_kind() == "projections":
            return held_out_marks((shape[0], *(1 for _ in shape[1:])))
        return np.random.default_rng(0).random(shape) < 1 / HELD_OUT

    def _sample(self, y: Array) -> tuple[tuple[slice, ...], "Operator"] | None:
        """Return a small part of one measurement that can stand for it, and its operator."""
        return None

    def _has_coils(self) -> bool:
        """Tell whether several coils measure x, and so fill most gaps between the samples."""
        return False

    def _halved(self) -> "Operator | None":
        """Return H for voxels twice as wide, and means of pairs of measurements."""
        return None

    def _parts(self) -> tuple["Operator", ...]:
        """Return the operators that this one is a product of."""
        return (self,)

    def _members(self) -> tuple["Operator", ...]:
        """Return the operators whose measurements y is a list of, if it is one."""
        return ()

    def _leaves(self) -> list["Operator"]:
        """Return the operators that this one is built from, by products and by stacking."""
        inside = [op for part in self._parts() for op in part._members() or (part,)]
        return inside if inside == [self] else [leaf for op in inside for leaf in op._leaves()]

    def _pieces(self) -> tuple["Operator", ...]:
        """Return what takes each picture or scan in y, in order, if each has its own noise."""
        return ()

    def _frames(self, y: Array) -> tuple["Operator", ...]:
        """Return each frame's operator, if y is a film's and this one is for a volume."""
        return ()

    def _with_member_weights(self, shares: Sequence[float]) -> "Operator":
        """Return the same map, with the start and the spectrum for these weights of members."""
        return self

    def _for_channels(self, count: int) -> "Operator":
        """Return the operator that applies this one to each of `count` channels."""
        return EachChannel(self, count)

    def _keeps_grid(self) -> bool:
        """Tell whether y is an image with the same pixels as x."""
        same = tuple(self.shape) == tuple(self.measurement_shape)
        return same and self.measurement_kind() == "image"

    def _slices(self) -> tuple["Operator", ...]:
        """Return each slice's operator, if a volume's slices are measured one by one."""
        return ()

    def _tiling(self) -> Tiling | None:
        """Return how to cut the problem up, if each measurement depends only on pixels near it."""
        return None

    def _circulant(self, reference: Array) -> tuple[tuple[int, ...], Array] | None:
        """Return a circular convolution's grid and half spectrum, if y is its first outputs."""
        return None

    def _set(self, **fields: Any) -> None:
        """Fill in the fields of a frozen dataclass as it is built."""
        vars(self).update(fields)

    def _cached(self, key: Hashable, make: Callable[[], T]) -> T:
        cache = vars(self).setdefault("_cache", {})
        if key not in cache:
            cache[key] = make()
        return cache[key]

    def _constant(self, name: Hashable, make: Callable[[], Host], reference: Array) -> Array:
        """Return a host array on the device of `reference`, and in its precision if inexact."""

        def send() -> Array:
            values, xp = make(), namespace(reference)
            if values.dtype.kind in "biu":
                return like(values, reference, xp.bool if values.dtype.kind == "b" else xp.int64)
            dtype = floating(scalar(0, reference), values.dtype.kind == "c").dtype
            return like(values, reference, dtype)

        return self._cached((name, *self._place(reference)), send)

    @staticmethod
    def _place(array: Array) -> tuple[Any, ...]:
        return type(array), str(array_api_compat.device(array)), str(array.dtype)

    def _image(self, x: Array) -> Array:
        return self._accept(x, "x", self.shape, self.complex_image)

    def _measurements(self, y: Array) -> Array:
        return self._accept(y, "y", self.measurement_shape, self.complex_measurements)

    def _accept(self, a: Array, name: str, shape: tuple[int, ...], complex_valued: bool) -> Array:
        a = a if array_api_compat.is_array_api_obj(a) else np.asarray(a)
        require_shape(a.shape, tuple(shape), name, self._name)
        if is_complex(a) and not complex_valued:
            raise TypeError(
                f"{name} is complex but {self._name} needs it real; "
                "pass its real and imaginary parts as a batch of two"
            )
        return floating(a, complex_valued)

    def _probe(self, values: Host) -> Array:
        """Return host values as an array that this operator can take."""
        sample = vars(self).get("_cache", {}).get("sample")
        if sample is None or isinstance(sample, np.ndarray):
            return values
        return like(values, sample, floating(sample, is_complex(values)).dtype)

    def _serve(self, y: Array) -> None:
        """Note the kind of array that a user's operator is given, as it may take no other."""
        vars(self).setdefault("_cache", {})["sample"] = like(0, y)

    def _probed_psf(self, send: Callable[[Host], Array]) -> Host | None:
        shape, real = tuple(self.shape), not (self.complex_image or self.complex_measurements)
        if not real or shape != tuple(self.measurement_shape):
            return None
        return self._cached("psf", lambda: probed_psf(lambda x: self.forward(send(x)), shape))

    def _norm_ceiling(self) -> float:
        """Return a cheap upper bound on the norm, however loose."""
        return math.inf

    def _norm_bound(self) -> float:
        """Return that if there is one, and else the norm."""
        return ceiling if (ceiling := self._norm_ceiling()) < math.inf else self.norm()

    def _lanczos_norm(self) -> float:
        """Raise a lower bound on the norm until it settles, or comes close to the ceiling."""
        ceiling = self._norm_ceiling()
        # The constant finds the peak of a low-pass operator at once, and the noise any other.
        values = 1 + 0.1 * random_array(np.random.default_rng(0), self.shape, self.complex_image)
        size = math.sqrt(inner(values, values))
        largest = largest_eigenvalue(
            lambda x: self.adjoint(self.forward(x)),
            self._probe(values / size),
            _LANCZOS_STEPS,
            # A step on a volume is dear, so there the residual of the estimate may end the search.
            _SETTLED if len(self.shape) == 3 else 0,
            (ceiling / _NORM_SLACK) ** 2,
        )
        if largest == 0:
            raise ValueError(f"{self._name} maps every image to zero, so nothing is measured")
        return min(_NORM_SLACK * math.sqrt(largest), ceiling)


@dataclass(frozen=True, eq=False)
class Composition(Operator):
    """``outer @ inner``. Only `inner` sees the image, so only its margin can be solved for."""

    outer: Operator
    inner: Operator

    def __post_init__(self) -> None:
        outer, inner = self.outer, self.inner
        if tuple(inner.measurement_shape) != tuple(outer.shape):
            raise ValueError(
                f"{inner._name} gives shape {inner.measurement_shape} but {outer._name} takes "
                f"{outer.shape}; in outer @ inner, the operator on the right acts first"
            )
        if inner.complex_measurements and not outer.complex_image:
            raise TypeError(
                f"{inner._name} gives complex numbers but {outer._name} takes real ones; "
                "in outer @ inner, the operator on the right acts first"
            )
        self._set(
            shape=inner.shape,
            measurement_shape=outer.measurement_shape,
            complex_image=inner.complex_image,
            complex_measurements=outer.complex_measurements,
            _mixes=inner._mixes or (outer._mixes and len(inner.shape) == len(outer.shape)),
        )

    def forward(self, x: Array) -> Array:
        return self.outer.forward(floating(self.inner.forward(x), self.outer.complex_image))

    def adjoint(self, y: Array) -> Array:
        return self.inner.adjoint(floating(self.outer.adjoint(y), self.inner.complex_measurements))

    def start(self, y: Array) -> Array:
        return self.inner.start(floating(self.outer.start(y), self.inner.complex_measurements))

    def check(self, y: Array) -> None:
        self.outer.check(y)

    def with_margin(self) -> tuple[Operator, tuple[slice, ...]]:
        inner, interior = self.inner.with_margin()
        if inner is self.inner:
            return self, interior
        return self._cached("margin", lambda: Composition(self.outer, inner)), interior

    def normal_spectrum(self) -> Host | None:
        outer, inner = self.outer.normal_spectrum(), self.inner.normal_spectrum()
        if outer is None or inner is None or not self.inner._keeps_grid():
            return None
        return on_grid(outer, inner.shape) * inner if outer.ndim == inner.ndim else None

    def estimate_noise(self, y: Array) -> float | None:
        return self.outer.estimate_noise(y)

    def impulse_response(self) -> None:
        return None

    def measurement_kind(self) -> Kind | None:
        kind = self.outer.measurement_kind()
        return None if kind == "image" != self.inner.measurement_kind() else kind

    def measured_entries(self) -> Host | None:
        return self.outer.measured_entries()

    def _held_out(self) -> Host:
        return self.outer._held_out()

    def likely_faults(self) -> str:
        return "; ".join(dict.fromkeys(part.likely_faults() for part in self._parts()))

    @property
    def _name(self) -> str:
        return f"{self.outer._name} @ {self.inner._name}"

    def _parts(self) -> tuple[Operator, ...]:
        return *self.outer._parts(), *self.inner._parts()

    def _members(self) -> tuple[Operator, ...]:
        return self.outer._members()

    def _pieces(self) -> tuple[Operator, ...]:
        return self.outer._pieces()

    def _probe(self, values: Host) -> Array:
        sent = self.inner._probe(values)
        return self.outer._probe(values) if sent is values else sent

    def _keeps_grid(self) -> bool:
        return self.outer._keeps_grid() and self.inner._keeps_grid()

    def _norm_ceiling(self) -> float:
        return self.outer.norm() * self.inner.norm()


@dataclass(frozen=True, eq=False)
class Adjoint(Operator):
    """``op.H``."""

    op: Operator

    def __post_init__(self) -> None:
        op = self.op
        self._set(shape=op.measurement_shape, measurement_shape=op.shape)
        self._set(complex_image=op.complex_measurements, complex_measurements=op.complex_image)

    def forward(self, x: Array) -> Array:
        return self.op.adjoint(x)

    def adjoint(self, y: Array) -> Array:
        return self.op.forward(y)

    def norm(self) -> float:
        return self.op.norm()

    @property
    def _name(self) -> str:
        return f"{self.op._name}.H"

    def _probe(self, values: Host) -> Array:
        return self.op._probe(values)


@dataclass(frozen=True, eq=False)
class EachChannel(Operator):
    """An operator of one plane, beside one that mixes channels."""

    op: Operator
    count: int

    _mixes = True

    def __post_init__(self) -> None:
        op, count = self.op, self.count
        self._set(shape=(count, *op.shape), measurement_shape=(count, *op.measurement_shape))
        self._set(complex_image=op.complex_image, complex_measurements=op.complex_measurements)

    def forward(self, x: Array) -> Array:
        return self.op.forward(self._image(x))

    def adjoint(self, y: Array) -> Array:
        return self.op.adjoint(self._measurements(y))

    def start(self, y: Array) -> Array:
        return self.op.start(self._measurements(y))

    def norm(self) -> float:
        return self.op.norm()

    def check(self, y: Array) -> None:
        self.op.check(self._measurements(y))

    def with_margin(self) -> tuple[Operator, tuple[slice, ...]]:
        whole, interior = self.op.with_margin()
        return self if whole is self.op else EachChannel(whole, self.count), (
            slice(None),
            *interior,
        )

    def normal_spectrum(self) -> Host | None:
        return self.op.normal_spectrum()

    def estimate_noise(self, y: Array) -> float | None:
        return self.op.estimate_noise(self._measurements(y)[self.count // 2, ...])

    def impulse_response(self) -> None:
        return None

    def likely_faults(self) -> str:
        return self.op.likely_faults()

    @property
    def _name(self) -> str:
        return self.op._name

    def _leaves(self) -> list[Operator]:
        return self.op._leaves()

    def _pieces(self) -> tuple[Operator, ...]:
        return (self.op._pieces() or (self.op,)) * self.count

    def _keeps_grid(self) -> bool:
        return self.op._keeps_grid()

    def _probe(self, values: Host) -> Array:
        return self.op._probe(values)


def on_grid(spectrum: Host, grid: tuple[int, ...]) -> Host:
    """Return a spectrum at the nearest frequencies of a grid that a margin has made finer."""
    for axis, (have, need) in enumerate(zip(spectrum.shape, grid, strict=True)):
        spectrum = spectrum.take([round(k * have / need) % have for k in range(need)], axis=axis)
    return spectrum
