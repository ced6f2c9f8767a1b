"""A user's noisy images, as the denoiser sees them, with what training needs to know of each."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
from scipy import ndimage
from tqdm import tqdm

from mfoe import backends, files
from mfoe._util.arrays import Host
from mfoe.estimate.analysis import NoiseAnalysis
from mfoe.estimate.chosen import Settings
from mfoe.estimate.diagnosis import is_colour
from mfoe.estimate.options import Options
from mfoe.estimate.settings import estimate
from mfoe.estimate.weights import weights_for
from mfoe.model.guide import MULTIPLE, SIGMAS
from mfoe.model.weights import Weights
from mfoe.stacks.axes import Stack
from training.examples import image_files
from training.noisy import repeats
from training.noisy.noise import SIDE, Noise, response

# With fewer pixels, the fifth that is held out cannot tell a gain from a loss. With more, a run
# would not see each once.
LEAST_PIXELS, MOST_PIXELS = 200**2, 2**24
CONSTANT = 11  # pixels a side. Counts of 0.05 photons leave one such square in 400 empty.
LARGEST = 1024  # the side of the pieces that a larger image is cut into
LEAST_ERROR = 0.01  # of the noise's variance, or a blank frame would outweigh all others
HELD_OUT, WIDEST_BAND = 0.2, 48  # of a frame's columns, and their most


@dataclass(frozen=True)
class Frame:
    """Arrays of (channels, height, width), with stabilised variance and on the unit scale."""

    y: Host
    sigma: float
    denoised: Host  #: by the starting weights
    target: Host  #: the mean of other shots of the scene where it is `repeated`, or else `denoised`
    repeated: Host  #: marks of (height, width)
    measured: Host  #: likewise
    noise: Noise
    error: float  #: an estimate of the mean square error of `denoised`
    #: Of the transform back to the user's units. Errors are weighted by it.
    slope: Host

    @property
    def band(self) -> slice:
        """The columns that are held out for validation."""
        width = self.y.shape[2]
        held = min(round(HELD_OUT * width), WIDEST_BAND)
        return slice((width - held) // 2, (width + held) // 2)


def read_images(folders: Sequence[Path]) -> list[Host]:
    """Return each image of each file in its own units, as (channels, height, width)."""
    images = []
    for folder in folders:
        for path in image_files(folder):
            planes = np.asarray((image := files.read(path)).planes)
            if np.iscomplexobj(planes):
                raise ValueError(f"{path} is complex; for k-space, pass --noisy mri")
            planes = planes[..., None] if image.channel_axis is None else planes
            images += list(np.moveaxis(planes.reshape(-1, *planes.shape[-3:]), -1, 1))
    return images


def default_weights(images: Sequence[Host]) -> Weights:
    """Return the colour weights for photographs, and the grey ones for all else, as for stains."""
    first = np.nan_to_num(images[0]).astype(np.float32)
    analysis = NoiseAnalysis.of(first) if all(len(image) == 3 for image in images) else None
    return weights_for(None, 3 if analysis is not None and is_colour(analysis, first) else 1)


def frames_of(images: Sequence[Host], weights: Weights, seed: int) -> list[Frame]:
    """Return the images that there is something to learn from, or some of them if they are many."""
    if weights.channels == 1:
        images = [plane[None] for image in images for plane in image]
    elif any(len(image) != weights.channels for image in images):
        raise ValueError("these weights are for colour, and some images are not; leave out --init")
    pieces = [piece for image in images for piece in _pieces(image)]
    large = [piece for piece in pieces if min(piece.shape[1:]) >= SIDE]
    varied = [piece for piece in large if np.isfinite(piece).any() and _span(piece) > 0]
    share = min(MOST_PIXELS / max(sum(piece[0].size for piece in varied), 1), 1)
    chosen = np.linspace(0, len(varied), int(share * len(varied)), endpoint=False).astype(int)
    frames, cameras, alike = [], 0, repeats.candidates(varied, chosen.tolist())
    for number, others in zip(tqdm(chosen, unit="image", disable=None), alike, strict=True):
        y = np.array(varied[number], np.float32)
        problem = Stack.check(y, None, weights, Options(), None, 0).problem()
        settings = estimate(problem, Options())
        noisy = settings.parameters.sigma > SIGMAS[0] / 2 and _constant_areas(y).mean() < 0.9
        if noisy and settings.problem.op is None:
            rng = np.random.default_rng([seed, number])
            frames.append(_frame(settings, [varied[n] for n in others], weights, rng))
            # A camera has smoothed its noise until one shot cannot tell it from the scene. Such
            # shots validated 0.6 dB better, and were 0.4 worse than by the weights for cameras.
            if settings.treatment.weights is not None and not frames[-1].repeated.any():
                frames, cameras = frames[:-1], cameras + 1
    clean = len(chosen) - len(frames) - cameras
    counts = len(pieces) - len(large), len(large) - len(varied), clean, cameras
    reasons = f"under {SIDE} pixels a side", "constant", "free of noise", "processed by a camera"
    unused = ", ".join(f"{n} {why}" for n, why in zip(counts, reasons, strict=True) if n)
    unused = unused and f" (left out: {unused})"
    if (pixels := sum(int(frame.measured.sum()) for frame in frames)) < LEAST_PIXELS:
        remedy = "for clean images, leave out --noisy" if clean else "add more noisy images"
        remedy = "from a camera, give two or more shots of each scene" if cameras else remedy
        raise ValueError(
            f"there are {pixels:,} noisy pixels{unused}, and learning takes at least "
            f"{LEAST_PIXELS:,}; {remedy}"
        )
    repeated = sum(bool(frame.repeated.any()) for frame in frames)
    print(f"learning from {len(frames)} images, {repeated} of them with repeated shots{unused}")
    return frames


def guess(weights: Weights, sigma: float, y: Host) -> Host:
    """Return the pilot of one image."""
    y = np.ascontiguousarray(y, np.float32)[None]
    return np.asarray(weights._pilot(y, np.array([sigma]), backends.select(y).layers)[0])


def _span(image: Host) -> float:
    values = image[np.isfinite(image)]
    return float(values.max()) - float(values.min())


def _constant_areas(image: Host) -> Host:
    """Mark what has no noise at all, as a mask of zeros and a saturated area have not."""
    size = 1, CONSTANT, CONSTANT
    flat = ndimage.maximum_filter(image, size) == ndimage.minimum_filter(image, size)
    return np.asarray(ndimage.maximum_filter(flat, size))


def _pieces(image: Host) -> list[Host]:
    down, across = (-(-side // LARGEST) for side in image.shape[1:])
    return [p for rows in np.array_split(image, down, 1) for p in np.array_split(rows, across, 2)]


def _frame(
    settings: Settings, shots: Sequence[Host], weights: Weights, rng: np.random.Generator
) -> Frame:
    problem, sigma, unit = (
        settings.problem,
        settings.parameters.sigma,
        settings.parameters.data_range,
    )
    transform, offset = settings.treatment.transform, problem.y.mean()

    def stabilised(shot: Host) -> Host:
        shot = settings.measurements.from_user(np.array(shot, np.float32))
        return np.asarray(((transform.forward(shot) if transform else shot) - offset) / unit)

    y, denoise = ((problem.y - offset) / unit).astype(np.float32), partial(guess, weights, sigma)
    found = settings.measurements
    gaps = [
        _constant_areas(found.problem.y),
        problem.missing,
        found.holes,
        found.kept and found.kept[0],
    ]
    measured = ~np.any([marks for marks in gaps if marks is not None], axis=(0, 1))
    noise = Noise.measure(y, x := denoise(y), denoise, measured, rng)
    drawn = noise.draw(x, rng)
    # Stein's identity: the best denoiser's error is the covariance of the noise with what it keeps.
    error = float(np.mean((drawn * response(denoise, y, x, drawn))[:, measured]))
    others, repeated = repeats.combined(y, x, measured, noise, list(map(stabilised, shots)), rng)
    views = 1 if repeated.mean() > 0.9 else 8  # there the other shots are the target
    denoised = sum((_from_view(weights, sigma, y, n) for n in range(1, views)), x) / views
    target = np.where(repeated, others, denoised).astype(np.float32)
    slope = np.ones_like(x)
    if transform:
        slope = transform.inverse((x + 0.01) * unit + offset) - transform.inverse(x * unit + offset)
        slope = slope / np.sqrt(np.mean(slope**2))
    error = max(error, LEAST_ERROR * sigma**2)
    return Frame(y, sigma, denoised, target, repeated, measured, noise, error, slope)


def _from_view(weights: Weights, sigma: float, y: Host, number: int) -> Host:
    """Denoise y turned, flipped and moved against the network's grid. Eight views gain 0.07 dB."""
    down, across = 3 * number % MULTIPLE, (5 * number + number // 4) % MULTIPLE
    flip = np.s_[..., :: -1 if number & 4 else 1]
    seen = np.rot90(np.pad(y, ((0, 0), (down, 0), (across, 0)), "reflect")[flip], number, (1, 2))
    return np.rot90(guess(weights, sigma, seen), -number, (1, 2))[flip][:, down:, across:]
