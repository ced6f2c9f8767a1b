"""The grey picture that a PSF is estimated from: its mask, pyramid and most textured windows."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mfoe._util.arrays import Array, Host, clip, count, fetch, like, mirror, namespace, to_host
from mfoe.estimate.analysis import NoiseAnalysis
from mfoe.estimate.diagnosis import correlation_factor
from mfoe.estimate.measurements import screen_measurements
from mfoe.estimate.options import Options
from mfoe.estimate.spikes import quantiles
from mfoe.estimate.weights import weights_for
from mfoe.noise.blocks import estimate_noise
from mfoe.operators.blur import periodic
from mfoe.operators.fourier import fast_length, half_spectra
from mfoe.operators.mask import interpolated
from mfoe.solvers.problem import Problem

WINDOW, WINDOWS = 256, 4  # the least side of a part of a large picture, and how many are read
PSFS_A_WINDOW = 4  # along its side
BLOCKING = 0.5  # of the steps' deviation; so it was 0.007 to 0.012, with noise of 0.008 before JPEG
SPOT = np.outer([1, 2, 1], [1, 2, 1]) / 16  # the least blur
HELD_OUT = 0.2  # of a picture and of its edges, which the search does not see
MOST_CLIPPED = 0.25  # of a picture; more than that is white paper, and not lights


@dataclass(frozen=True)
class Picture:
    """Values with a range of about 1, and the deviation of their noise."""

    values: Array
    trust: Array  #: 1 where the value was measured, and 0 where it is missing, wild or clipped
    noise: float

    @classmethod
    def of(cls, channels: Array, missing: Array | None = None) -> "Picture":
        """Return the mean of (channels, height, width), of which some may be `missing`."""
        xp = namespace(channels)
        channels, measured, piled = _screened(channels, missing)
        grey = xp.mean(channels, axis=0)
        low, high = quantiles(grey, 0.001, 0.999)
        span = high - low or float(xp.max(grey) - xp.min(grey)) or 1
        values = xp.astype((grey - low) / span, xp.float32)
        if piled:
            brightest = xp.max(channels, axis=0)
            # JPEG leaves ripples of a few levels on a blown light, and its rim looks sharp.
            blown = xp.astype(brightest >= xp.max(brightest) - 0.01 * span, xp.float32)
            if count(clipped := box_sum(blown, 1, 2) > 0) <= MOST_CLIPPED * math.prod(grey.shape):
                measured = measured & ~clipped
        noise = math.hypot(estimate_noise(values), jpeg_block_noise(values))
        return cls(values, xp.astype(measured, xp.float32), noise)

    @property
    def blank(self) -> bool:
        """Whether all its values are the same."""
        return not bool(namespace(self.values).any(self.values != self.values[0, 0]))

    def with_correlated_noise(self) -> "Picture":
        """Include a camera's correlated noise, which would pass for sharp detail."""
        analysis = NoiseAnalysis.of(self.values[None, ...])
        if analysis is None or not analysis.has("correlated"):
            return self
        return replace(
            self, noise=max(self.noise, correlation_factor(analysis) * analysis.deviation)
        )

    def shrunk(self, scale: float) -> "Picture":
        """Return the picture at a scale of 1 or less."""
        if scale == 1:
            return self
        xp = namespace(self.values)
        trust = xp.astype(_shrunk(self.trust, scale) > 0.7, xp.float32)
        return Picture(_shrunk(self.values, scale), trust, 0.85 * scale * self.noise)

    def around(self, place: Host, half: Host) -> "Picture":
        """Return the part that reaches `half` to either side of a place."""
        ends = np.rint([place - half, place + half]).astype(int).clip(0, self.values.shape)
        return self._part(tuple(map(slice, *ends.tolist())))

    def split(self) -> tuple["Picture", "Picture"]:
        """Return most of the picture, and a band along one side that has its share of the edges."""
        xp, shape, bands = namespace(self.values), self.values.shape, []
        step = 1 + math.isqrt(math.prod(shape) // 10**6)
        smooth = box_sum(self.values[::step, ::step], 1)
        edges = (smooth[2:, 1:-1] - smooth[:-2, 1:-1]) ** 2 + (
            smooth[1:-1, 2:] - smooth[1:-1, :-2]
        ) ** 2
        edges *= self.trust[::step, ::step][1:-1, 1:-1]
        for axis, side in enumerate(shape):
            lines = to_host(xp.sum(edges, axis=1 - axis)) + 1e-20
            for way in 1, -1:
                shares = np.cumsum(lines[::way]) / lines.sum()
                width = np.clip(np.mean(shares < HELD_OUT), HELD_OUT, 2 * HELD_OUT)
                # The narrowest band whose share is right, and then the one that leaves a square.
                miss = (
                    abs(shares[int(width * len(lines))] - HELD_OUT)
                    + width
                    - 0.02 * side / max(shape)
                )
                cut = round(side * (width if way > 0 else 1 - width))
                bands.append((miss, axis, (slice(cut, None), slice(cut))[::way]))
        _, axis, halves = min(bands, key=lambda band: band[0])
        first, second = ((half, slice(None))[:: 1 - 2 * axis] for half in halves)
        return self._part(first), self._part(second)

    def _part(self, part: tuple[slice, ...]) -> "Picture":
        return Picture(self.values[part], self.trust[part], self.noise)

    def windows(self, psf_side: int) -> tuple[Array, Array]:
        """Return the values and the trust of the parts with the most edges in all directions."""
        xp, shape = namespace(self.values), self.values.shape
        side = max(WINDOW, PSFS_A_WINDOW * psf_side)
        if math.prod(shape) <= 1.5 * WINDOWS * side**2:
            return self.values[None, ...], self.trust[None, ...]
        counts = [max(round(n / side), 1) for n in shape]
        sides = [n // count for n, count in zip(shape, counts, strict=True)]

        def tiles(image: Array) -> Array:
            cut = image[: counts[0] * sides[0], : counts[1] * sides[1]]
            cut = xp.reshape(cut, (counts[0], sides[0], counts[1], -1))
            return xp.reshape(xp.permute_dims(cut, (0, 2, 1, 3)), (-1, *sides))

        values, trust = tiles(self.values), tiles(self.trust)
        smooth = values[:, :-1:2, :] + values[:, 1::2, :]
        smooth = smooth[..., :-1:2] + smooth[..., 1::2]
        smooth = smooth[:, 1:, :] + smooth[:, :-1, :]
        smooth, known = smooth[..., 1:] + smooth[..., :-1], trust[:, 4:-3:2, 4:-3:2]
        down = (smooth[:, 2:, 1:-1] - smooth[:, :-2, 1:-1]) * known
        across = (smooth[:, 1:-1, 2:] - smooth[:, 1:-1, :-2]) * known
        products = down * down, across * across, down * across
        a, b, c = to_host(xp.stack([xp.sum(one, axis=(1, 2)) for one in products]))
        best = np.argsort(np.hypot(a - b, 2 * c) - a - b, kind="stable")[:WINDOWS]
        chosen = like(best, values, xp.int64)
        return xp.take(values, chosen, axis=0), xp.take(trust, chosen, axis=0)

    def power(self, reach: int) -> tuple[Host, tuple[int, ...]]:
        """Return the half periodogram of its `windows`, which is 1 for unit noise, and its grid."""
        xp, windows = namespace(self.values), self.windows(reach)[0]
        grid = tuple(fast_length(max(side, reach)) for side in windows.shape[1:])
        taper = np.outer(*map(np.hanning, windows.shape[1:]))
        windows = windows - xp.mean(windows, axis=(1, 2), keepdims=True)
        spectra = half_spectra(windows * like(taper / np.linalg.norm(taper), windows), grid)
        return to_host(xp.mean(xp.abs(spectra) ** 2, axis=0)), grid


def _screened(channels: Array, missing: Array | None) -> tuple[Array, Array, bool]:
    """Return them with their gaps filled, the pixels that count, and whether some are clipped.

    They are screened as under a slight blur, where no lone pixel can be light.
    """
    xp, sides = namespace(channels), channels.shape[1:]
    trust = None if missing is None else xp.astype(~missing, channels.dtype)
    op, weights = periodic(SPOT, sides), weights_for(None, channels.shape[0])
    problem = Problem(channels, op, weights, trust=trust)
    found = screen_measurements(problem, Options(outliers=True)).problem
    assert found.op is not None
    if (sampled := found.op.measured_entries()) is not None:  # gaps all over the picture
        return interpolated(found.y, sampled), like(sampled, channels, xp.bool), False
    unknown = xp.zeros_like(found.y, dtype=xp.bool) if found.missing is None else found.missing
    return found.y, ~xp.any(unknown, axis=0), found.sides is not None


def box_sum(images: Array, *steps: int) -> Array:
    """Add up three pixels that lie each of `steps` apart, down and across. 1 and 3 give 9x9."""
    for axis, rest in (-2, (slice(None),)), (-1, ()):
        images = mirror(images, axis, sum(steps), sum(steps))
        for n in steps:
            ends = images[..., : -2 * n, *rest] + images[..., 2 * n :, *rest]
            images = ends + images[..., n:-n, *rest]
    return images


def cell_centres(cells: Sequence[int], frame: Sequence[int]) -> Host:
    """Return those of the cells of a grid, row by row."""
    return np.asarray((np.array([*np.ndindex(*cells)]) + 0.5) * frame / cells)


def jpeg_block_noise(values: Array) -> float:
    """Return the deviation of JPEG's rounding, from the steps between its blocks of 8 pixels.

    It lies at low frequencies, where an estimate of white noise does not look.
    """
    xp, excess = namespace(values), []
    for image in values, values.T:
        image = image[:: 1 + math.prod(image.shape) // 10**6, :]
        steps = (xp.diff(image, n=3) / 2) ** 2
        steps = clip(steps, high=quantiles(steps, 0.99)[0])
        by_phase = fetch(*(xp.mean(steps[:, phase::8]) for phase in range(8)))
        excess.append(max(by_phase) - float(np.median(by_phase)))
    return BLOCKING * math.sqrt(min(excess))


def contrast(windows: Array, trust: Array, noise: float) -> float:
    """Return the root mean square of the trusted gradients' length, less what the noise adds."""
    xp, known = namespace(windows), trust[..., 1:, :-1] * trust[..., :-1, 1:] * trust[..., :-1, :-1]
    down, across = xp.diff(windows, axis=-2)[..., :-1], xp.diff(windows, axis=-1)[..., :-1, :]
    squares, pixels = fetch(xp.sum((down**2 + across**2) * known), xp.sum(known))
    return math.sqrt(max(squares / max(pixels, 1) - 4 * noise**2, 1e-6))


def _shrunk(image: Array, scale: float) -> Array:
    """Resample with a cubic kernel that is as much wider as the pixels are."""
    from scipy.sparse import csr_array

    for _ in range(2):
        side = image.shape[0]
        count, reach = max(int(side * scale), 1), int(2 / scale) + 1
        centres = (np.arange(count)[:, None] + 0.5) / scale - 0.5
        places = np.rint(centres).astype(int) + np.arange(-reach, reach + 1)
        t = np.abs(places - centres) * scale
        taps = np.where(t < 1, (1.5 * t - 2.5) * t**2 + 1, -0.5 * (t - 1) * (t - 2) ** 2 * (t < 2))
        taps = (taps / taps.sum(axis=1, keepdims=True)).astype(np.float32)
        indices = np.repeat(np.arange(count), taps.shape[1]), places.clip(0, side - 1).ravel()
        matrix = csr_array((taps.ravel(), indices), (count, side))
        image = (
            (matrix if isinstance(image, np.ndarray) else like(matrix.toarray(), image)) @ image
        ).T
    return np.ascontiguousarray(image) if isinstance(image, np.ndarray) else image
