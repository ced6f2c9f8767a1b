"""FFTs of the last axes.

NumPy arrays go to SciPy's, which are quicker than NumPy's own. Real planes of fast lengths go to
the compiled module's, which fill the widest SIMD vectors.
"""

from functools import lru_cache, reduce
from typing import Any

import numpy as np
from array_api_compat import is_cupy_array

from mfoe import backends
from mfoe._util.arrays import Array, Host, namespace
from mfoe.backends.threads import get_num_threads


def transform(name: str, x: Array, **options: Any) -> Array:
    """Apply the Array API's n-D transform `name`, by default to the last two axes."""
    options.setdefault("axes", (-2, -1))
    if not isinstance(x, np.ndarray):
        # cuFFT needs real input that is aligned to a complex number.
        if is_cupy_array(x) and x.dtype.kind == "f" and x.data.ptr % (2 * x.itemsize):
            x = x.copy()
        return getattr(namespace(x).fft, name)(x, **options)
    import scipy.fft

    workers = get_num_threads() if x.size >= 1 << 18 else 1
    return getattr(scipy.fft, name)(x, workers=workers, **options)


def in_place(name: str, x: Array, axes: tuple[int, ...], **options: Any) -> Array:
    """Transform an array that nothing else needs. Along no axes, return it."""
    if isinstance(x, np.ndarray):
        options["overwrite_x"] = True
    return transform(name, x, axes=axes, **options) if axes else x


def half_spectra(images: Array, grid: tuple[int, ...]) -> Array:
    """Return the real transform of the last axes, which are padded with zeros to `grid`."""
    if (native := _native(images, grid)) is None:
        return transform("rfftn", images, s=grid, axes=tuple(range(-len(grid), 0)))
    planes = native.rfft2(images, grid[-2:])
    return planes if len(grid) == 2 else in_place("fftn", planes, (-3,), s=grid[:1])


def real_images(spectra: Array, grid: tuple[int, ...], shape: tuple[int, ...]) -> Array:
    """Undo `half_spectra` for images of `shape`. This may overwrite `spectra`."""
    if (native := _native(spectra, grid)) is not None:
        if len(grid) == 3:
            spectra = in_place("ifftn", spectra, (-3,))[..., : shape[0], :, :]
        return native.irfft2(spectra, grid[-2:], shape[-2:])
    padded = transform("irfftn", spectra, s=grid, axes=tuple(range(-len(grid), 0)))
    return padded[..., *map(slice, shape)]


def _native(x: Array, grid: tuple[int, ...]) -> Any:
    """Return the back end, if it has a transform of its own for this grid."""
    if not isinstance(x, np.ndarray) or len(grid) not in (2, 3) or x.size == 0:
        return None
    backend = backends.select(x)
    fast = all(fast_length(side) == side for side in grid[-2:])
    return backend if fast and hasattr(backend, "rfft2") else None


@lru_cache(maxsize=256)
def fast_length(length: int) -> int:
    """Return the first length from `length` on at which a real FFT is quick."""
    from scipy.fft import next_fast_len

    return int(next_fast_len(length, real=True))


def radii(shape: tuple[int, ...]) -> Host:
    """Return |frequency|, in cycles a pixel, on the unshifted grid of `shape`."""
    return reduce(np.hypot, np.ix_(*map(np.fft.fftfreq, shape)))
