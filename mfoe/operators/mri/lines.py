"""Masks of whole lines of k-space. Only the lines that were taken need a transform along them."""

import math
from dataclasses import dataclass

import numpy as np

from mfoe._util.arrays import Host


@dataclass(frozen=True)
class Lines:
    """Packs the lines that a mask takes into one axis, in place of the axes across them."""

    grid: tuple[int, ...]
    across: tuple[int, ...]  #: the axes along which the mask changes; they are neighbours
    taken: Host  #: flat indices over those axes

    @classmethod
    def of(cls, mask: Host, across: tuple[int, ...]) -> "Lines | None":
        """Return a mask's lines, or None if packing them saves too little."""
        along = tuple(axis for axis in range(-mask.ndim, 0) if axis not in across)
        if not along or across == (-3, -1) or mask.mean() > 0.5:
            return None
        return cls(mask.shape, across, np.flatnonzero(mask.any(axis=along)))

    @property
    def along(self) -> tuple[int, ...]:
        """The other axes of space, in a packed array."""
        rank = len(self.grid) - len(self.across) + 1
        return tuple(axis for axis in range(-rank, 0) if axis != self.across[-1])

    def pack(self, kspace: Host) -> Host:
        """Return a copy of the lines that were taken."""
        before, after = (
            kspace.shape[: self.across[0]],
            self.grid[len(self.grid) + self.across[-1] + 1 :],
        )
        flat = kspace.reshape(*before, self._count, *after)
        return flat.take(self.taken, self.across[-1], mode="clip")

    def unpack(self, lines: Host) -> Host:
        """Put the lines back among zeros. Gathering them is quicker than scattering."""
        axis = self.across[-1]
        sources = np.full(self._count, len(self.taken))
        sources[self.taken] = np.arange(len(self.taken))
        padded = np.concatenate([lines, np.zeros_like(lines.take([0], axis))], axis)
        batch = lines.shape[: -len(self.along) - 1]
        return padded.take(sources, axis, mode="clip").reshape(*batch, *self.grid)

    @property
    def _count(self) -> int:
        return math.prod(self.grid[axis] for axis in self.across)
