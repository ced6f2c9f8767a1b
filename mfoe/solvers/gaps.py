"""The preconditioner's correction for low frequencies inside wide unmeasured regions.

Say H = P C, where C is a circular convolution, and P drops the outputs that Q keeps, such as those
beyond a photograph's frame. With G the inverse Hessian that C alone would give, Woodbury's identity
adds G C^T Q B Q C G. Here B is a number, and the term is computed on a coarse grid.
"""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from mfoe._util.arrays import Array, like, namespace
from mfoe._util.trees import Tree
from mfoe.operators.fourier import fast_length, half_spectra, real_images

# B. A butterfly that crosses the frame of a motion blur is 1.5 dB short of its end after 60 steps
# without the term, 0.6 dB with 4 and 0.4 dB with 10; the interior then begins to lag.
WEIGHT = 6
COARSENING = 3  # 1 does 0.05 dB better than 4 there


def coarse_grid(grid: tuple[int, ...]) -> tuple[int, ...]:
    """Return the shape on which gaps are described."""
    return tuple(min(fast_length(math.ceil(side / COARSENING)), side) for side in grid)


def low_band(spectra: Array, grid: tuple[int, ...]) -> Array:
    """Return the part of real images' half spectra that a coarser `grid` holds."""
    xp, spectra = namespace(spectra), spectra[..., : grid[-1] // 2 + 1]
    for axis, side in enumerate(grid[:-1], start=-len(grid)):
        rest = (slice(None),) * (-1 - axis)
        parts = [spectra[..., part, *rest] for part in _ends(side, spectra.shape[axis])]
        spectra = xp.concat(parts, axis=axis)
    return spectra


@dataclass(frozen=True, eq=False)
class GapCorrection(Tree):
    """C and Q on the coarse grid."""

    transfer: Array  #: C's half spectrum, tapered
    missing: Array  #: B Q

    @classmethod
    def of(cls, transfer: Array, missing: Array) -> "GapCorrection":
        """Return them, given C's half spectrum on the fine grid and Q on the coarse one."""
        grid = missing.shape
        frequencies = [*map(np.fft.fftfreq, grid[:-1]), np.fft.rfftfreq(grid[-1])]
        # A sharp cut would ring far into the image.
        taper = math.prod(np.ix_(*(1 - (2 * f) ** 4 for f in frequencies)))
        return cls(low_band(transfer, grid) * like(taper, missing), WEIGHT * missing)

    def add(self, spectra: Array, gains: Array) -> None:
        """Add the term to half `spectra`, to which G, the `gains`, has been applied."""
        xp, grid = namespace(spectra), self.missing.shape
        outputs = real_images(low_band(spectra, grid) * self.transfer, grid, grid)
        term = half_spectra(outputs * self.missing, grid)
        term *= xp.conj(self.transfer) * low_band(gains, grid)
        pairs = (
            zip(_ends(side, length), _ends(side, side), strict=True)
            for side, length in zip(grid[:-1], spectra.shape[-len(grid) : -1], strict=True)
        )
        for corner in itertools.product(*pairs):
            into, out_of = zip(*corner, strict=True)
            spectra[..., *into, : term.shape[-1]] += term[..., *out_of, :]


def _ends(count: int, length: int) -> tuple[slice, slice]:
    """Return where an axis holds its `count` lowest frequencies: the positive, and the negative."""
    return slice(0, (count + 1) // 2), slice(length - count // 2, length)
