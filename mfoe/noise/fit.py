"""Whether a residual is like the noise that it should be."""

import math
from dataclasses import dataclass

from mfoe._util.arrays import Array, namespace


@dataclass(frozen=True)
class Fit:
    """A residual in units of the noise's deviation."""

    size: float  #: its root mean square, which is below 1 in a good fit
    structure: float  #: the largest correlation of neighbours, which is 0 or less in a good fit

    @classmethod
    def of(cls, residual: Array, measured: Array, independent: bool) -> "Fit":
        """Describe a residual, with a first axis of channels, that is zero unless `measured`."""
        xp = namespace(residual)
        parts = 2 if xp.isdtype(residual.dtype, "complex floating") else 1

        def mean(products: Array, counted: Array) -> float:
            entries = float(xp.sum(xp.astype(counted, xp.float64)))
            return float(xp.sum(xp.real(products), dtype=xp.float64)) / max(parts * entries, 1)

        power, shared = mean(residual * xp.conj(residual), measured), 0.0
        for axis in range(1, residual.ndim) if independent and power else ():
            first, second = (
                (*(slice(None),) * axis, part, ...) for part in (slice(1, None), slice(-1))
            )
            if residual.shape[axis] >= 16:
                products = residual[first] * xp.conj(residual[second])
                shared = max(
                    shared, abs(mean(products, measured[first] & measured[second])) / power
                )
        return cls(math.sqrt(power), shared)
