"""Noise that neighbours share, as after demosaicing, JPEG, resampling or back projection.

It has little power at the highest frequencies, and what a denoiser must be set for is its level
at the lower ones. There it can be taken for texture. But the spectrum of a texture keeps rising
towards the lowest frequencies, where that of noise levels off.
"""

import math
from dataclasses import dataclass

import numpy as np

from mfoe._util.arrays import Array, namespace
from mfoe.noise.blocks import Blocks, noisy_blocks
from mfoe.noise.models import NoiseModel, Treatment

CAMERA_WEIGHTS = "bsd-camera.npz"
SIDE, MOST = 16, 3000
# Sums of the two DCT indices, of 30 at most.
BANDS = {"low": (2, 3), "middle": (4, 8), "high": (9, 17), "fine": (18, 30)}
FLATTEST = 0.15
# Of low over middle: about 1 in CT, 1.2 to 1.6 in a camera's flat parts, and 2 or more in texture.
# The less the spectrum falls as a whole, the less it may fall there.
PLATEAU, LEAST_TILT = 1.6, 1.3
# Validation photographs have at least 5.2 of middle over fine, and 2.06 of high over fine.
CAMERA_TILT, CAMERA_FALL = 4.0, 1.9
# Grass and gravel have 1.15. Faint texture under white noise is as even, but tilts it by under 2.
STATIONARY, STATIONARY_IF_GROWING, STATIONARY_TILT = 1.08, 1.2, 3.0
# The fall from middle to high, as a power of that from high to fine: 0.5 in CT, 0.65 in cameras.
CONTINUED = 0.65
# Of the range. Images that are textured all over have 0.09 to 0.2.
FAINT, EVEN = 0.08, 1.5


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


@dataclass(frozen=True)
class Spectrum:
    """Root mean square DCT coefficients in the flattest blocks, by `BANDS`."""

    low: float
    middle: float
    high: float
    fine: float
    usual_high: float  #: the median over all blocks
    unevenness: float  #: `middle` in the flatter half of the blocks, over that in the flattest
    span: float  #: of the image's values
    peak: float

    @classmethod
    def of(cls, image: Array) -> "Spectrum | None":
        """Measure a real image, unless it is too small or too even."""
        if min(image.shape[-2:]) < 2 * SIDE:
            return None
        blocks = noisy_blocks(image, Blocks.of(image, SIDE, MOST))
        if (count := len(blocks)) < 50:
            return None
        xp, sums = namespace(image), np.rint(blocks.frequency * (2 * SIDE - 2))
        bands = [(sums >= first) & (sums <= last) for first, last in BANDS.values()]
        rows, columns = np.divmod(np.arange(SIDE**2), SIDE)
        half, totals = (columns % 2 == 0) ^ (rows % 4 >= 2), np.zeros(len(bands) + 1)
        for chooser in half, ~half:
            order = xp.argsort(blocks.power(chooser & (sums >= 2) & (sums <= 10)))
            flattest, flat = order[: math.ceil(FLATTEST * count)], order[: count // 2]
            pairs = [*((band, flattest) for band in bands), (bands[1], flat)]
            totals += [float(xp.mean(xp.take(blocks.power(b & ~chooser), at))) for b, at in pairs]
        low, middle, high, fine, flat_middle = np.sqrt(totals / 2).tolist()
        if fine == 0 or middle == 0:
            return None
        usual = math.sqrt(float(xp.sort(blocks.power(bands[2]))[count // 2]))
        least, peak = float(xp.min(image)), float(xp.max(image))
        return cls(low, middle, high, fine, usual, flat_middle / middle, peak - least, peak)

    @property
    def variance(self) -> float:
        """That of a pixel."""
        sums = np.add.outer(np.arange(SIDE), np.arange(SIDE))
        band = np.searchsorted([last for _, last in BANDS.values()], sums)
        return float(np.mean(np.square([self.level, self.level, self.high, self.fine])[band]))

    @property
    def level(self) -> float:
        """The noise at `middle`, where detail may add to it, but not to the bands above."""
        return min(self.middle, self.high * max(self.high / self.fine, 1) ** CONTINUED)

    @property
    def camera_level(self) -> float:
        """The level that the camera's weights are best set for.

        A camera leaves the flattest blocks quieter than the rest, more so if its noise is faint.
        And a steep fall to `fine` says that detail is in `level`. The constants are a fit to the
        best levels of 55 validation photographs, which it misses by 0.2 dB, and 10 simulated ones.
        """
        faintness = min(max((0.03 * self.span / self.level) ** 0.5, 0.9), 3.0)
        purity = min(max((6 * self.fine / self.level) ** 0.55, 0.6), 1.4)
        return 1.6 * faintness * purity * self.level

    def is_noise(self, grows: bool = False, colour: bool = False) -> bool:
        """Tell correlated noise from texture, knowing if it `grows` as photon noise does."""
        tilt = self.middle / self.fine
        if tilt > LEAST_TILT and self.low / self.middle < min(1.1 * tilt**0.2, PLATEAU):
            return True
        # Noise is as strong in one block as in the next, and texture is not.
        uneven = self.usual_high / self.high
        if grows and self.high > 1.15 * self.fine and uneven < STATIONARY_IF_GROWING:
            return True
        if tilt > STATIONARY_TILT and max(uneven, self.unevenness) < STATIONARY:
            return True
        # Shading hides the plateau. Then only the steep fall that a camera leaves can tell.
        steep = tilt > CAMERA_TILT and self.high > CAMERA_FALL * self.fine
        if colour:  # whose black is 0, even if none is in the picture
            return steep and self.middle < FAINT * max(self.span, self.peak)
        return steep and self.middle < FAINT * self.span and self.unevenness < EVEN
