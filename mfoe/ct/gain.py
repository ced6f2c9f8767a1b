"""How noisy a detector's counts are: their variance is gain * counts + the darks' variance."""

import math
from dataclasses import dataclass

import numpy as np

from mfoe._util.arrays import Array, Host
from mfoe.noise.floor import noise_floor, sample_blocks

RUN = 16  # samples that are expanded in polynomials, of which the first 3/8 may hold the object
LEAST_NOISE = 1e-6  # of a line integral, for counts that were simulated without any


@dataclass(frozen=True)
class Gain:
    """The counts that one photon adds, and the variance that there is without any."""

    per_photon: float
    readout: float

    @classmethod
    def estimate(cls, signal: Host, beam: Host, flats: Host, darks: Host | None) -> "Gain":
        """Fit it to counts above the dark, of shape (views, rows, detectors), and their beam's.

        The counts are NaN where nothing is measured.
        """
        seen = ~np.isnan(signal)
        y = signal.astype(np.float64) / beam
        y, shape = (a[seen.any(axis=(1, 2))] for a in (y, np.maximum(y, 0) / beam))
        live = seen.any(axis=0)
        flats, darks = flats[:, live], None if darks is None else darks[:, live]
        # Differences between views have no stripes.
        steps = (np.diff(y, axis=0), shape[1:] + shape[:-1]) if len(y) > 1 else (y, shape)
        across = _quietest(*steps, 2)
        # A scintillator blurs the noise across the detector, so that this is too little. From view
        # to view the noise is whole, but a turning object may add to it.
        most = 2 * across if len(flats) < 2 else max(across, _between_frames(flats, darks))
        whole = min(_quietest(y, shape, 0), most)
        whole = whole if whole < math.inf else 0.0
        readout = (
            0
            if darks is None or len(darks) < 2
            else _typical(darks.var(axis=0, ddof=1, dtype=np.float64))
        )
        bright = float(max(np.quantile(signal[seen], 0.75), LEAST_NOISE * beam.max()))
        readout = min(float(readout), 0.75 * whole * bright)
        return cls(float(max(whole - readout / bright, LEAST_NOISE**2 * bright)), float(readout))

    def deviations(self, signal: Array) -> Array:
        """Return those of the line integrals, for counts above the dark."""
        # A weight from a ray's own count would favour the rays that chance made bright.
        left = np.concatenate([signal[..., :1], signal[..., :-1]], axis=-1)
        right = np.concatenate([signal[..., 1:], signal[..., -1:]], axis=-1)
        least = max(self.per_photon / 2, math.sqrt(self.readout))
        expected = np.maximum((left + signal + right) / 3, least)
        return np.sqrt(self.per_photon + self.readout / expected) / np.sqrt(expected)


def _quietest(y: Host, shape: Host, axis: int) -> float:
    """Return the variance of `y` over `shape`, in those runs along an axis that hold only noise."""
    run = min(RUN, int(np.sum(~np.isnan(y), axis=axis).max()))
    if run < 3:
        return math.inf
    order = np.argsort(np.isnan(y), axis=axis, kind="stable")  # which closes the gaps
    y, shape = (np.take_along_axis(a, order, axis) for a in (y, shape))
    runs, shapes = (
        np.moveaxis(a, axis, -1)[..., : a.shape[axis] // run * run].reshape(-1, run)
        for a in (y, shape)
    )
    # Saturated detectors repeat one value, and the darker runs may hold little but readout noise.
    levels = shapes.mean(axis=1)
    varied = np.flatnonzero(
        (np.ptp(runs, axis=1) > 0) & (levels >= _typical(levels)) & (levels > 0)
    )
    if varied.size == 0:
        return 0.0
    chosen = varied[sample_blocks(varied.size)]
    basis = np.linalg.qr(np.vander(np.linspace(-1, 1, run), run, increasing=True))[0]
    fine = runs[chosen] @ basis[:, 3 * run // 8 :]
    return noise_floor(np.mean(fine**2, axis=1) / levels[chosen], fine.shape[1]) ** 2


def _between_frames(flats: Host, darks: Host | None) -> float:
    """Return the variance over the mean from one flat to the next, without the beam's flicker."""
    beams = flats - (0.0 if darks is None else darks.mean(axis=0, dtype=np.float64))
    beams = np.maximum(beams, 1e-6 * _typical(beams))
    steps = np.diff(np.log(beams), axis=0)
    steps -= np.array([_typical(step) for step in steps])[:, None]
    # The median of a squared normal variable is 0.455 of its mean.
    return _typical(steps**2 * beams[1:]) / (2 * 0.455)


def _typical(values: Host) -> float:
    """Return the median of what is no NaN, or 0."""
    values = values[~np.isnan(values)]
    return float(np.median(values)) if values.size else 0.0
