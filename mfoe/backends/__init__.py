"""The only place that knows a device. `select` finds the back end for an array."""

import os
import warnings
from collections.abc import Callable, Sequence
from functools import cache
from importlib.util import find_spec
from typing import Protocol

import numpy as np
from array_api_compat import is_cupy_array

from mfoe._util.arrays import Array, Host
from mfoe.backends.planes import IMAGES, Planes
from mfoe.backends.portable import Portable
from mfoe.model.guide import Layers, Network
from mfoe.model.weights import Weights


class Backend(Protocol):
    """The regularizer, and the vector work of the solvers, on one kind of array.

    Images have shape (batch, channels, height, width), unless `planes` says otherwise. `mu` has
    shape (batch, K), and `scales` (batch,) multiplies each image's result. Vectors have shape
    (batch, length). `mu`, `scales` and `factors` may lie on the host or on the device.
    """

    @property
    def name(self) -> str:
        """What to call it in reports."""

    def value_and_grad(
        self,
        weights: Weights,
        mu: Host,
        scales: Host,
        x: Array,
        meanwhile: Callable[[], object] | None = None,
        planes: Planes = IMAGES,
        exact: bool = True,
    ) -> tuple[Array, Array]:
        """Return R(x) for each image, summed in float64, and its gradient, as new arrays.

        `meanwhile` is called once, on this thread, while any others already work on R. Unless it
        has to be `exact`, the gradient may be off by 2e-4 of its size.
        """

    def hvp(
        self, weights: Weights, mu: Host, scales: Host, x: Array, v: Array, planes: Planes = IMAGES
    ) -> Array:
        """Return the Hessian of R at `x`, times `v`."""

    def energies(self, weights: Weights, x: Array) -> Array:
        """Return the sum of (W x)^2 over each 2x2 block, as (batch, K, d, down, across)."""

    def field_derivatives(
        self, weights: Weights, mu: Host, fields: Array, x: Array, v: Array
    ) -> Array:
        """Differentiate <v, the gradient of R at x> with respect to the fields, for training."""

    def layers(self, network: Network) -> Layers:
        """Return what applies a network's layers."""

    def inner_products(self, left: Sequence[Array], right: Sequence[Array]) -> Array:
        """Return all <left[i], right[j]> as a float64 array of shape (batch, i, j)."""

    def combine(self, factors: Host, vectors: Sequence[Array]) -> Array:
        """Return the sum over i of ``factors[:, i, None] * vectors[i]``."""


def select(x: Array) -> Backend:
    """Return the fastest back end for `x`, or the one that ``MFOE_BACKEND`` names.

    An instruction set named there applies to NumPy arrays alone.
    """
    forced = os.environ.get("MFOE_BACKEND", "")
    if forced == "portable":
        return Portable()
    if isinstance(x, np.ndarray):
        return _for_numpy(forced)
    if is_cupy_array(x):
        from mfoe.backends.cuda.fused import Fused

        return Fused()
    return Portable()


def numpy_backends() -> list[str]:
    """Return the values that ``MFOE_BACKEND`` can take on this machine, fastest first."""
    if find_spec("mfoe.backends.cpu._native") is None:
        return ["portable"]
    from mfoe.backends.cpu.native import instruction_sets

    return [*instruction_sets(), "portable"]


@cache
def _for_numpy(forced: str) -> Backend:
    names = numpy_backends()
    if forced and forced not in names:
        raise ValueError(f"MFOE_BACKEND is '{forced}'; unset it, or use one of {', '.join(names)}")
    if names == ["portable"]:
        warnings.warn(
            "mfoe's compiled kernel is missing, so it runs the slow portable path. If Python "
            "was started in mfoe's source folder, start it elsewhere. Otherwise install mfoe again "
            "with GCC or Clang at hand (on Windows, Visual Studio's 'C++ Clang tools').",
            RuntimeWarning,
            stacklevel=2,
        )
        return Portable()
    from mfoe.backends.cpu.native import Native

    return Native(forced or names[0])
