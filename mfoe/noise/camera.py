"""A simulated camera, whose noise is of the kind that photographs have. NumPy only."""

import io
from dataclasses import dataclass

import numpy as np

from mfoe._util.arrays import Host
from mfoe._util.extras import require

GAMMA, TOE = 2.2, 0.01  # the toe keeps the tone curve's slope finite at black
LUMA = np.array([0.299, 0.587, 0.114], np.float32)


@dataclass(frozen=True)
class Camera:
    """A Bayer sensor, and the processing that makes a JPEG file of what it counts."""

    photons: float = 300.0  #: that a green pixel counts of white
    read_noise: float = 1.0  #: in photons
    balance: tuple[float, float, float] = (2.0, 1.0, 1.6)
    saturation: float = 1.5
    softness: float = 0.5  #: the deviation of the camera's own smoothing of brightness, in pixels
    colour_softness: float = 1.0  #: and of colour
    sharpening: float = 0.5
    quality: int = 95  #: of the JPEG
    subsampling: int = 1  #: of its colours: none, across, or both ways

    @classmethod
    def at_random(cls, rng: np.random.Generator) -> "Camera":
        """Return one of a wide range of cameras and settings."""
        return cls(
            photons=float(np.exp(rng.uniform(np.log(120), np.log(2000)))),
            read_noise=rng.uniform(0.3, 2),
            balance=(rng.uniform(1.3, 2.4), 1.0, rng.uniform(1.3, 2.6)),
            saturation=rng.uniform(1.1, 1.9),
            softness=rng.uniform(0.4, 1.2),
            colour_softness=rng.uniform(0.5, 3),
            sharpening=rng.uniform(0, 0.8),
            quality=int(rng.integers(85, 100)),
            subsampling=int(rng.choice([0, 1, 1, 2])),
        )

    def shoot(self, scene: Host, rng: np.random.Generator) -> tuple[Host, Host]:
        """Return a shot of a (height, width, 3) scene on the unit scale, and one with no noise."""
        linear = _from_tones(scene.clip(0, 1))
        grey = linear.mean(axis=-1, keepdims=True)
        seen = (grey + (linear - grey) / self.saturation) / np.array(self.balance)
        colours = _bayer(scene.shape[:2])
        expected = np.take_along_axis(seen, colours[..., None], -1)[..., 0].clip(0) * self.photons
        counted = rng.poisson(expected) + rng.normal(0, self.read_noise, expected.shape)
        gains = np.array(self.balance)[colours] / self.photons
        noisy, ideal = (self._develop(counts * gains, colours) for counts in (counted, expected))
        return self._compress(noisy), ideal

    def _develop(self, mosaic: Host, colours: Host) -> Host:
        from scipy.ndimage import gaussian_filter

        linear = _demosaic(mosaic.astype(np.float32), colours)
        grey = linear.mean(axis=-1, keepdims=True)
        linear = grey + (linear - grey) * self.saturation
        luma = linear @ LUMA
        chroma = gaussian_filter(linear - luma[..., None], self.colour_softness, axes=(0, 1))
        tones = _to_tones((gaussian_filter(luma, self.softness)[..., None] + chroma).clip(0, 1))
        luma = tones @ LUMA
        return (tones + self.sharpening * (luma - gaussian_filter(luma, 1))[..., None]).clip(0, 1)

    def _compress(self, image: Host) -> Host:
        pillow, file = require("PIL.Image", "io"), io.BytesIO()
        picture = pillow.fromarray(np.rint(255 * image).astype(np.uint8))
        picture.save(file, "JPEG", quality=self.quality, subsampling=self.subsampling)
        return np.asarray(pillow.open(file), np.float32) / 255


def _bayer(shape: tuple[int, ...]) -> Host:
    """Return which of red, green and blue each pixel sees."""
    return np.add.outer(np.arange(shape[0]) % 2, np.arange(shape[1]) % 2)


def _demosaic(mosaic: Host, colours: Host) -> Host:
    """Interpolate green, helped by the other colours' curvature, and then the differences to it."""
    from scipy.ndimage import convolve

    cross = np.outer([0, 0, 1, 0, 0], [-1, 2, 2, 2, -1]) / 8
    green = np.where(colours == 1, mosaic, convolve(mosaic, cross + cross.T, mode="mirror"))
    tent = np.outer([1, 2, 1], [1, 2, 1]) / 4
    red, blue = (
        green + convolve((mosaic - green) * (colours == c), tent, mode="mirror") for c in (0, 2)
    )
    return np.stack([red, green, blue], axis=-1)


def _to_tones(linear: Host) -> Host:
    black, white = TOE ** (1 / GAMMA), (1 + TOE) ** (1 / GAMMA)
    return ((linear + TOE) ** (1 / GAMMA) - black) / (white - black)


def _from_tones(tones: Host) -> Host:
    black, white = TOE ** (1 / GAMMA), (1 + TOE) ** (1 / GAMMA)
    return (tones * (white - black) + black) ** GAMMA - TOE
