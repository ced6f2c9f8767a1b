"""Missed focus, from the dark rings that a disc leaves in a picture's spectrum.

Free taps take up whatever a scene repeats, such as the bars of a code. Whittle's likelihood does
not, if the scene's spectrum has a height and a slope of its own in each direction.
"""

from collections.abc import Sequence

import numpy as np

from mfoe._util.arrays import Host
from mfoe.blind import kernels
from mfoe.blind.picture import Picture
from mfoe.blind.search import TAP

SECTORS, MOST_RINGS = 8, 128
LEAST_RADIUS, RADIUS_STEP = 1.8, 1.025
SCORINGS = 16
# In -2 log likelihood, over the best Gaussian, which has no rings. In 128x128 pixels, discs of
# radius 3.5 to 5 gained 150 to 1,600, and shakes and sharp pictures up to 24.
RINGS = 50


def disc(picture: Picture, size: int, rivals: Sequence[Host]) -> Host | None:
    """Return the disc whose rings the picture shows, if none of the `rivals` fits them better."""
    from scipy.special import j1

    spectrum = SectorSpectrum(picture, size)
    radii = np.exp(
        np.arange(*np.log([LEAST_RADIUS, min(size / 2, spectrum.rings / 3), RADIUS_STEP]))
    )
    if not radii.size:
        return None
    turns = 2 * np.pi * radii[:, None, None] * spectrum.radius
    radius = radii[
        spectrum.misfits_of((2 * j1(turns) / turns * np.sinc(spectrum.radius)) ** 2).argmin()
    ]
    discs = [kernels.disc(min(r, size / 2 - 0.5)) for r in radius * np.linspace(0.97, 1.03, 13)]
    misfits, widths = spectrum.misfits(discs), 2 * np.pi * radius * np.linspace(0, 1, 13)
    smooth = spectrum.misfits_of(np.exp(-((widths[:, None, None] * spectrum.radius) ** 2)))
    prices = [TAP * kernels.count_taps(psf) for psf in rivals]
    best = min(smooth.min() - RINGS, *spectrum.misfits(rivals) + prices)
    return discs[misfits.argmin()] if misfits.min() < best else None


class SectorSpectrum:
    """A picture's mean power in (sectors, rings)."""

    def __init__(self, picture: Picture, reach: int) -> None:
        power, self.grid = picture.power(reach)
        down, across = np.fft.fftfreq(self.grid[0])[:, None], np.fft.rfftfreq(self.grid[1])
        radius, self.rings = np.hypot(down, across), min(min(self.grid) // 2, MOST_RINGS)
        ring = np.rint(2 * self.rings * radius).astype(int)
        ring[(ring < 3) | (ring >= self.rings)] = 0
        sector = np.rint(np.arctan2(down, across) * SECTORS / np.pi).astype(int) % SECTORS
        self.bins = (sector * self.rings + ring).ravel()
        self.counts = np.bincount(self.bins, minlength=SECTORS * self.rings).reshape(SECTORS, -1)
        self.power, self.radius = self._mean(power) + 1e-20, self._mean(radius).clip(1e-3)
        self.counts[:, 0], self.noise = 0, picture.noise**2 + 1e-8

    def misfits(self, psfs: Sequence[Host]) -> Host:
        """Return -2 log likelihood under each PSF."""
        gains = [self._mean(np.abs(kernels.spectrum(psf, self.grid)) ** 2) for psf in psfs]
        return self.misfits_of(np.array(gains))

    def misfits_of(self, gains: Host) -> Host:
        """Return it for each |K|^2, with each sector's height, slope and noise fitted."""
        logs, counts, ridge = np.log(self.radius / 0.1), self.counts, 0.1 * np.eye(3)
        gains = (gains + 1e-4) / self.radius**2
        clear = counts * (self.power > 2 * self.noise) * gains**0.5 + 1e-9
        height = np.average(np.log(self.power / gains), -1, clear, keepdims=True)
        scene, noise = gains * np.exp(height), np.full_like(height, self.noise)
        for _ in range(SCORINGS):  # Fisher's, on the logarithms
            share = scene / (expected := scene + noise)
            slopes = np.stack([share, share * logs, 1 - share], axis=-2)
            weighted = slopes * counts[:, None]
            errors = (self.power / expected - 1)[..., None]
            step = np.linalg.solve(weighted @ slopes.mT + ridge, weighted @ errors)
            step /= np.abs(step).max(axis=-2, keepdims=True).clip(1)
            scene = scene * np.exp(step[..., 0, :] + step[..., 1, :] * logs)
            noise = noise * np.exp(step[..., 2, :])
        ratio = self.power / (scene + noise)
        return np.asarray(2 * np.sum(counts * (ratio - np.log(ratio) - 1), axis=(-2, -1)))

    def _mean(self, values: Host) -> Host:
        sums = np.bincount(self.bins, values.ravel(), self.counts.size).reshape(SECTORS, -1)
        return np.asarray(
            sums / np.bincount(self.bins, minlength=sums.size).reshape(sums.shape).clip(1)
        )
