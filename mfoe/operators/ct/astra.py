"""The CT geometries on astra-toolbox's CPU projectors, whose adjoints are exact."""

from dataclasses import dataclass

import numpy as np

from mfoe._util.arrays import Array, Host
from mfoe._util.extras import require


@dataclass(frozen=True, eq=False)
class AstraProjector:
    """See `mfoe.backends.projector.Projector` for the methods."""

    kind: str
    geometry: str
    vectors: Host  #: (views, 6), in pixels
    shape: tuple[int, int]
    detectors: int
    pixel_size: float

    def forward(self, x: Array) -> Array:
        return self._run("direct_FP", x, (len(self.vectors), self.detectors))

    def adjoint(self, y: Array) -> Array:
        return self._run("direct_BP", y, self.shape)

    def _run(self, direction: str, batch: Array, gives: tuple[int, int]) -> Array:
        if not isinstance(batch, np.ndarray):
            raise TypeError("astra=True takes only NumPy arrays; leave it out for other devices")
        astra = require("astra", "astra")
        sources, results = (
            np.array(batch, np.float32, order="C"),
            np.zeros((len(batch), *gives), np.float32),
        )
        geometry = astra.create_proj_geom(self.geometry, self.detectors, self.vectors)
        # A handle that lives for one call can neither leak nor end up in a pickle.
        handle = astra.create_projector(self.kind, geometry, astra.create_vol_geom(*self.shape))
        try:
            for source, result in zip(sources, results, strict=True):
                getattr(astra.projector, direction)(handle, source, out=result)
        finally:
            astra.projector.delete(handle)
        return results.astype(batch.dtype) * self.pixel_size
