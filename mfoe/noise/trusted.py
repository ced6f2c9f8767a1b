"""The weighted data term, with one-sided terms for clipped measurements."""

from dataclasses import dataclass

from mfoe._util.arrays import Array, is_complex, namespace, to_real
from mfoe._util.trees import Tree
from mfoe.noise.models import Likelihood


@dataclass(frozen=True, eq=False)
class WeightedMisfit(Tree):
    """A weighted sum of half squares, or of a `likelihood`'s terms. Arrays are flat real rows."""

    trust: Array | None
    sides: Array | None  #: see `Problem.sides`
    likelihood: Likelihood | None

    @property
    def ceiling(self) -> float:
        """The largest curvature."""
        most = 1.0 if self.trust is None else float(namespace(self.trust).max(self.trust))
        return most * (1.0 if self.likelihood is None else self.likelihood.ceiling)

    def value_and_slope(self, residual: Array) -> tuple[Array, Array]:
        """Return the float64 value of each row H x - y, and the derivative."""
        xp = namespace(residual)
        if self.sides is not None:
            residual = residual * xp.astype(self.sides * residual <= 0, residual.dtype)
        if self.likelihood is None:
            slope = residual if self.trust is None else self.trust * residual
            return xp.sum(slope * residual, axis=1, dtype=xp.float64) / 2, slope
        terms, slope = self.likelihood.terms(residual)
        if self.trust is not None:
            terms, slope = terms * self.trust, slope * self.trust
        return xp.sum(terms, axis=1), slope


def each_part(values: Array | None, y: Array) -> Array | None:
    """Lay one value for each measurement out as `to_real` lays out y."""
    if values is None:
        return None
    return to_real(namespace(values).stack([values] * 2) if is_complex(y) else values)
