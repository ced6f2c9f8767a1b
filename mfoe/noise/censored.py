"""The data term of measurements that are missing, or only say "at least this much"."""

from dataclasses import dataclass

from mfoe._util.arrays import Array, namespace
from mfoe.noise.models import Misfit


@dataclass(frozen=True, eq=False)
class Censored:
    """Another data term, or the square, of a residual that is zero where it tells nothing."""

    inner: Misfit | None
    ignored: Array | None
    saturated: Array | None

    @property
    def ceiling(self) -> float:
        return 1.0 if self.inner is None else self.inner.ceiling

    def value_and_slope(self, residual: Array) -> tuple[Array, Array]:
        xp, silent = namespace(residual), self.ignored
        if self.saturated is not None:
            above = self.saturated & (residual > 0)
            silent = above if silent is None else silent | above
        residual = xp.where(silent, xp.zeros_like(residual[:, :1]), residual)
        if self.inner is not None:
            return self.inner.value_and_slope(residual)
        return xp.sum(residual * residual, axis=1, dtype=xp.float64) / 2, residual
