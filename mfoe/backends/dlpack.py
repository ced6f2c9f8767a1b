"""Converts other libraries' arrays to NumPy or CuPy, sharing their memory where possible.

torch, JAX and CuPy are imported only once one of their arrays has arrived.
"""

import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from types import SimpleNamespace
from typing import Any

import numpy as np
from array_api_compat import is_array_api_obj, is_cupy_array, is_jax_array, is_torch_array

from mfoe._util.arrays import Array
from mfoe._util.extras import require


def adopt(x: Any) -> tuple[Array, Callable[[Array], Array]]:
    """Return `x` as an array that a back end takes, and the function that gives results back.

    torch tensors and JAX arrays become NumPy or CuPy arrays that share their memory. Only what
    those cannot describe is copied: narrow floats such as bfloat16, and lazily conjugated views.
    A DataArray of xarray gives up the array inside it.
    """
    if is_labelled(x):
        return _from_xarray(x)
    if isinstance(x, np.ndarray | np.generic) or not is_array_api_obj(x):
        return _widened(np.asarray(x)), _unchanged
    if is_cupy_array(x):
        return _widened(x), _unchanged
    if is_torch_array(x):
        return _from_torch(x)
    if is_jax_array(x):
        return _from_jax(x)
    return x, _unchanged


def is_labelled(x: Any) -> bool:
    """Tell whether `x` is a DataArray, without importing xarray."""
    return isinstance(x, getattr(sys.modules.get("xarray"), "DataArray", ()))


@contextmanager
def on_device_of(x: Any) -> Iterator[None]:
    """Make CuPy work on the GPU that holds `x` and, for a torch tensor, on torch's current stream.

    CuPy's own functions run on the current device, wherever their arguments are. And each library
    reuses freed memory in the order of its own stream, so the two must share one. For an array
    that is not on a GPU, this does nothing.
    """
    x = x[0] if isinstance(x, list | tuple) and x else x
    x = x.data if is_labelled(x) else x
    with ExitStack() as stack:
        if is_cupy_array(x):
            stack.enter_context(x.device)
        elif is_torch_array(x) and x.is_cuda:
            import torch

            cuda = _cupy_for_torch().cuda
            handle = torch.cuda.current_stream(x.device).cuda_stream
            # Only recent versions of torch describe their streams by this protocol themselves.
            stream = SimpleNamespace(__cuda_stream__=lambda: (0, handle))
            stack.enter_context(cuda.Device(x.device.index))
            stack.enter_context(cuda.Stream.from_external(stream))
        yield


def _unchanged(x: Array) -> Array:
    return x


def _widened(x: Array) -> Array:
    """Convert the floats of ml_dtypes, which NumPy and CuPy hold but do not know as floats."""
    if not x.dtype.name.startswith(("bfloat", "float4_", "float6_", "float8_")):
        return x
    with on_device_of(x):
        return x.astype(np.float32)


def _from_xarray(x: Any) -> tuple[Array, Callable[[Array], Array]]:
    # Whoever can work lazily has taken the Dask array out before.
    array, restore = adopt(x.values if x.chunks else x.data)

    def label(result: Array) -> Array:
        result = restore(result)
        if tuple(result.shape) == x.shape:
            return x.copy(deep=False, data=result)
        if result.ndim <= x.ndim - 2 and tuple(result.shape) == x.shape[: result.ndim]:
            each = x.isel(dict.fromkeys(x.dims[result.ndim :], 0), drop=True)  # a number an image
            return type(x)(result, each.coords, each.dims)
        return result

    return array, label


def _from_torch(x: Any) -> tuple[Array, Callable[[Array], Array]]:
    import torch

    if x.requires_grad and torch.is_grad_enabled():
        raise ValueError(
            "the tensor requires a gradient, which mfoe would silently lose; pass tensor.detach(), "
            "or use training.ImplicitDenoiser for a denoiser that torch can differentiate"
        )
    if x.layout != torch.strided or x.is_quantized or x.is_nested:
        raise TypeError(
            "the tensor is sparse, quantized or nested; pass a plain one, "
            "such as tensor.to_dense() or tensor.dequantize()"
        )
    if not (x.is_cpu or x.is_cuda):
        raise TypeError(
            f"the tensor is on '{x.device}', where mfoe cannot run; move it to the CPU or to CUDA"
        )
    # DLPack would drop the flag of a lazily negated view, such as z.conj().imag, without a word.
    x = x.detach().resolve_conj().resolve_neg()
    if x.is_complex() or x.is_floating_point():
        narrowest = torch.complex64 if x.is_complex() else torch.float32
        x = x.to(narrowest) if x.itemsize < narrowest.itemsize else x
    if x.is_cpu:
        # torch takes neither NumPy's scalars, nor read-only memory, nor negative strides.
        return np.from_dlpack(x), lambda result: torch.from_dlpack(_plain(result))
    cupy, device = _cupy_for_torch(), x.device

    def restore(result: Array) -> Array:
        with result.device, torch.cuda.device(device):
            forward = min(result.strides, default=0) >= 0
            return torch.from_dlpack(result if forward else result.copy())

    # torch exports only from its current device. Both handovers order the two libraries' streams.
    with torch.cuda.device(device):
        return cupy.from_dlpack(x), restore


def _cupy_for_torch() -> Any:
    """Return CuPy, or name the extra whose CUDA libraries can be installed beside torch's."""
    import torch

    return require("cupy", "cuda" + (torch.version.cuda or "").partition(".")[0])


def _plain(result: Array) -> Array:
    result = np.asarray(result)
    shareable = result.flags.writeable and min(result.strides, default=0) >= 0
    return result if shareable else result.copy()


def _from_jax(x: Any) -> tuple[Array, Callable[[Array], Array]]:
    import jax
    import jax.numpy as jnp

    if isinstance(x, jax.core.Tracer):
        raise TypeError(
            "JAX cannot trace mfoe; call it outside jit, grad and vmap, or in jax.pure_callback"
        )
    device, *others = sorted(x.devices(), key=lambda device: device.id)
    if device.platform != "cpu":
        raise TypeError(
            f"the JAX array is on '{device}'; pass cupy.from_dlpack(array) to stay on a CUDA "
            "device, or numpy.asarray(array) to use the CPU"
        )
    if jnp.issubdtype(x.dtype, jnp.floating) and x.dtype.itemsize < 4:
        x = x.astype(jnp.float32)
    # Without jax_enable_x64, device_put rounds a float64 result, such as R's value, to float32.
    shared = np.asarray(x) if others else np.from_dlpack(x)
    return shared, lambda result: jax.device_put(np.asarray(result), device)
