"""Noise that neighbours share, as after demosaicing, JPEG, resampling or back projection.

It has little power at the highest frequencies, and what a denoiser must be set for is its level
at the lower ones.
"""

from dataclasses import dataclass

from mfoe._util.arrays import Array
from mfoe.noise.models import NoiseModel, Treatment

CAMERA_WEIGHTS = "bsd-camera.npz"


@dataclass(frozen=True)
class Correlated(NoiseModel):
    """Shared among neighbours, and as harmful as white noise of the deviation `level`."""

    level: float
    camera: bool = False  #: whether the level is that for the camera's weights

    @property
    def typical(self) -> float:
        return self.level

    def treat(self, y: Array, denoising: bool) -> Treatment:
        weights = CAMERA_WEIGHTS if self.camera and denoising and y.shape[0] == 3 else None
        return Treatment(self.level, independent=False, weights=weights)

    def __str__(self) -> str:
        return f"correlated, like white noise of deviation {self.level:.3g}"

    def spelled(self) -> NoiseModel:
        return Correlated(float(f"{self.level:.4g}"), self.camera)
