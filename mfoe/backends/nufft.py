"""The non-uniform FFT, by finufft for NumPy arrays and by cufinufft for CuPy's."""

import math
import threading
from typing import Any

import numpy as np
from array_api_compat import is_cupy_array

from mfoe._util.arrays import Array, Host, like, namespace
from mfoe._util.extras import require
from mfoe.backends.threads import get_num_threads


class Nufft:
    """Sums of exp(-2 pi i k.r) over the pixels r, counted from index ``side // 2``, unscaled.

    `points` is (samples, ndim) in cycles a pixel. Arrays have one leading axis, and the device and
    the complex type of `reference`. `count` of them are transformed at a time.
    """

    def __init__(self, points: Host, shape: tuple[int, ...], count: int, reference: Array) -> None:
        xp = namespace(reference)
        self._library, self._shape, self._count = _library(reference), shape, count
        self._samples = len(points)
        real = xp.finfo(reference.dtype).dtype
        turns = points - np.round(points)
        self._angles = [like(2 * np.pi * axis, reference, real) for axis in turns.T]
        self._options: dict[str, Any] = {"dtype": "complex128", "eps": 1e-9}
        if reference.dtype == xp.complex64:
            # Rounding the angles costs 5e-8 for each pixel of a side, and no plan can do better.
            self._options = {"dtype": "complex64", "eps": max(3e-5, 1e-7 * max(shape))}
        if isinstance(reference, np.ndarray):
            small = count * (math.prod(shape) + len(points)) < 1 << 18
            self._options |= {"nthreads": 1 if small else get_num_threads(), "showwarn": 0}
            # Given, so that the two plans share a kernel and are exact adjoints.
            coarse = reference.dtype == xp.complex64 and len(points) < math.prod(shape)
            self._options["upsampfac"] = 1.25 if coarse else 2.0
        self._plans: dict[tuple[int, ...], Any] = {}
        self._lock = threading.Lock()  # a plan has one work space, and Dask's threads share it

    def forward(self, images: Array) -> Array:
        """Take (batch, *shape) to (batch, samples)."""
        return self._run(2, images, (self._samples,))

    def adjoint(self, samples: Array) -> Array:
        """Apply the exact adjoint."""
        return self._run(1, samples, self._shape)

    def _run(self, kind: int, values: Array, shape: tuple[int, ...]) -> Array:
        values = values if values.flags.c_contiguous else values.copy()
        result = namespace(values).empty((len(values), *shape), dtype=values.dtype)
        place = _place(values)
        key = kind, *place.values()
        with self._lock:
            if key not in self._plans:
                sign = 1 if kind == 1 else -1
                plan = self._library.Plan(
                    kind, self._shape, self._count, isign=sign, **self._options, **place
                )
                plan.setpts(*self._angles)
                self._plans[key] = plan
            for first in range(0, len(values), self._count):
                part = slice(first, first + self._count)
                self._plans[key].execute(values[part], out=result[part])
        return result


def _place(values: Array) -> dict[str, int]:
    """Return where a plan is to run. cufinufft's own choice is the first GPU's default stream."""
    if not is_cupy_array(values):
        return {}
    stream = require("cupy", "cuda").cuda.get_current_stream(values.device.id)
    return {"gpu_device_id": values.device.id, "gpu_stream": stream.ptr}


def _library(reference: Array) -> Any:
    if isinstance(reference, np.ndarray):
        return require("finufft", "mri")
    if is_cupy_array(reference):
        return require("cufinufft", "cuda12")
    raise TypeError(
        f"the non-uniform FFT cannot run on a {type(reference).__name__} of "
        f"{type(reference).__module__}; pass a NumPy or a CuPy array"
    )
