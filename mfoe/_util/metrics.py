"""How close an image is to a reference."""

import math

from mfoe._util.arrays import Array, namespace


def psnr(x: Array, reference: Array, peak: float = 1.0) -> float:
    """Return the peak signal-to-noise ratio in dB, which is infinite for equal images."""
    xp = namespace(x, reference)
    error = xp.astype(xp.abs(x - reference), xp.float64) / peak
    mean_square = float(xp.mean(error * error))
    return -10 * math.log10(mean_square) if mean_square else math.inf
