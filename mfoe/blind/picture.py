"""The grey picture that a PSF is read from: its clipped pixels, its pyramid, and its best parts."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mfoe._util.arrays import Host
from mfoe.estimate.diagnosis import excess
from mfoe.estimate.reading import Reading
from mfoe.noise.blocks import estimate_noise

WINDOW, WINDOWS = 256, 4  # the least side of a part of a large picture, and how many are read
PSFS_A_WINDOW = 4  # along its side
BLOCKING = 0.5  # of the steps' deviation; so it was 0.007 to 0.012, with noise of 0.008 before JPEG
MOST_CLIPPED = 0.25  # of a picture; more than that is white paper, and not lights


@dataclass(frozen=True)
class Picture:
    """Values with a range of about 1, and the deviation of their noise."""

    values: Host
    trust: Host  #: 1 where the value was measured, and 0 where it was clipped
    noise: float

    @classmethod
    def of(cls, channels: Host) -> "Picture":
        """Return the mean of (channels, height, width)."""
        from scipy import ndimage

        grey = channels.mean(axis=0, dtype=np.float64)
        low, high = np.quantile(grey[:: 1 + grey.size // 10**6], [0.001, 0.999])
        span = float(high - low or np.ptp(grey) or 1)
        values = ((grey - low) / span).astype(np.float32)
        brightest, clipped = channels.max(axis=0), np.zeros(grey.shape, bool)
        top = float(brightest.max())
        if np.count_nonzero(brightest == top) > 1e-4 * grey.size + 4:
            # JPEG leaves ripples of a few levels on a blown light.
            clipped = ndimage.maximum_filter(brightest >= top - 0.01 * (high - low), 3)
        trust = ~clipped | (clipped.mean() > MOST_CLIPPED)
        return cls(
            values, trust.astype(np.float32), math.hypot(estimate_noise(values), blocking(values))
        )

    def with_grain(self) -> "Picture":
        """Count a camera's correlated noise too. Its grain would pass for sharp detail."""
        reading = Reading.of(self.values[None])
        if reading is None or not reading.has("correlated"):
            return self
        return replace(self, noise=max(self.noise, excess(reading) * reading.deviation))

    def shrunk(self, scale: float) -> "Picture":
        """Return the picture at a scale of 1 or less."""
        if scale == 1:
            return self
        trust = _shrunk(self.trust, scale) > 0.7
        return Picture(
            _shrunk(self.values, scale), np.float32(1) * trust, 0.85 * scale * self.noise
        )

    def around(self, place: Host, half: Host) -> "Picture":
        """Return the part that reaches `half` to either side of a place."""
        box = tuple(map(slice, *np.rint([place - half, place + half]).astype(int).clip(0)))
        return Picture(self.values[box], self.trust[box], self.noise)

    def windows(self, psf_side: int) -> tuple[Host, Host]:
        """Return the values and the trust of the parts with the most edges in all directions."""
        from scipy import ndimage

        side, shape = max(WINDOW, PSFS_A_WINDOW * psf_side), self.values.shape
        if self.values.size <= 1.5 * WINDOWS * side**2:
            return self.values[None], self.trust[None]
        counts = [max(round(n / side), 1) for n in shape]
        sides = [n // count for n, count in zip(shape, counts, strict=True)]

        def tiles(image: Host) -> Host:
            cut = image[: counts[0] * sides[0], : counts[1] * sides[1]]
            return (
                cut.reshape(counts[0], sides[0], counts[1], -1).swapaxes(1, 2).reshape(-1, *sides)
            )

        values, trust = tiles(self.values), tiles(self.trust)
        smooth = ndimage.uniform_filter(values, (1, 4, 4))[:, ::2, ::2]
        field = np.stack(np.gradient(smooth, axis=(1, 2)), axis=1) * trust[:, None, ::2, ::2]
        field = field.reshape(len(field), 2, -1)
        best = np.argsort(-np.linalg.eigvalsh(field @ field.mT)[:, 0], kind="stable")[:WINDOWS]
        return values[best], trust[best]


def middles(cells: Sequence[int], frame: Sequence[int]) -> Host:
    """Return those of the cells of a grid, row by row."""
    return np.asarray((np.array([*np.ndindex(*cells)]) + 0.5) * frame / cells)


def blocking(values: Host) -> float:
    """Return the deviation of JPEG's rounding, from the steps between its blocks of 8 pixels.

    It lies at low frequencies, where an estimate of white noise does not look.
    """
    excess = []
    for image in values, values.T:
        image = image[:: 1 + image.size // 10**6]
        steps = (np.diff(image, 3) / 2) ** 2
        steps = np.minimum(steps, np.quantile(steps, 0.99))
        by_phase = [float(steps[:, phase::8].mean()) for phase in range(8)]
        excess.append(max(by_phase) - float(np.median(by_phase)))
    return BLOCKING * math.sqrt(min(excess))


def contrast(windows: Host, noise: float) -> float:
    """Return the root mean square of the gradient's length, less what the noise adds."""
    squares = sum(float(np.mean(np.diff(windows, axis=axis) ** 2)) for axis in (-2, -1))
    return float(max(squares - 4 * noise**2, 1e-6) ** 0.5)


def _shrunk(image: Host, scale: float) -> Host:
    """Resample with a cubic kernel that is as much wider as the pixels are."""
    from scipy.sparse import csr_array

    for _ in range(2):
        count, reach = max(int(len(image) * scale), 1), int(2 / scale) + 1
        centres = (np.arange(count)[:, None] + 0.5) / scale - 0.5
        places = np.rint(centres).astype(int) + np.arange(-reach, reach + 1)
        t = np.abs(places - centres) * scale
        taps = np.where(t < 1, (1.5 * t - 2.5) * t**2 + 1, -0.5 * (t - 1) * (t - 2) ** 2 * (t < 2))
        taps = (taps / taps.sum(axis=1, keepdims=True)).astype(np.float32)
        indices = np.repeat(np.arange(count), taps.shape[1]), places.clip(0, len(image) - 1).ravel()
        image = (csr_array((taps.ravel(), indices), (count, len(image))) @ image).T
    return np.ascontiguousarray(image)
