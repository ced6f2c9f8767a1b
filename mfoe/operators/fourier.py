"""FFTs of the last two axes. NumPy arrays go to SciPy's, which are quicker than NumPy's own."""

from functools import reduce
from typing import Any

import numpy as np

from mfoe._util.arrays import Array, Host, namespace
from mfoe.backends.threads import get_num_threads


def transform(name: str, x: Array, **options: Any) -> Array:
    """Apply the Array API's n-D transform `name`, by default to the last two axes."""
    options.setdefault("axes", (-2, -1))
    if not isinstance(x, np.ndarray):
        return getattr(namespace(x).fft, name)(x, **options)
    import scipy.fft

    workers = get_num_threads() if x.size >= 1 << 18 else 1
    return getattr(scipy.fft, name)(x, workers=workers, **options)


def fast_length(length: int) -> int:
    """Return the first length from `length` on at which a real FFT is quick."""
    from scipy.fft import next_fast_len

    return int(next_fast_len(length, real=True))


def radii(shape: tuple[int, ...]) -> Host:
    """Return |frequency|, in cycles a pixel, on the unshifted grid of `shape`."""
    return reduce(np.hypot, np.ix_(*map(np.fft.fftfreq, shape)))
