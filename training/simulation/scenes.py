"""Clean scenes on the unit scale: pieces of the training images, and drawn ones."""

import string
from collections.abc import Sequence

import numpy as np
from numpy.random import Generator
from PIL import Image, ImageDraw, ImageFont
from scipy import fft, ndimage

from mfoe._util.arrays import Host

Shape = tuple[int, int]


def scene(images: Sequence[Host], shape: Shape, rng: Generator) -> Host:
    """Return any kind of scene. `images` have the axes (1, height, width)."""
    chance = rng.random()
    if chance < 0.36:
        x = piece(images, shape, log_uniform(rng, 0.5, 1) if chance < 0.07 else 1, rng)
        return _blurred(x, rng) if chance > 0.29 else x
    if chance < 0.60:
        x = piece(images, shape, log_uniform(rng, 1, 5), rng)
    elif chance < 0.76:
        x = _texture(images, shape, rng)
    elif chance < 0.88:
        x = _cells(images, shape, rng)
    else:
        x = drawing(shape, rng)
    if rng.random() < 0.2:
        x = _blurred(x, rng)
    x = _stretched(x)
    if rng.random() < 0.3:  # bright things on a dark ground
        x = _stretched(np.maximum(x - np.quantile(x, rng.uniform(0, 0.6)), 0) ** rng.uniform(1, 3))
    return x


def crop(image: Host, side: int, rng: Generator) -> Host:
    """Return a random square of the last two axes, or as much of one as there is."""
    top, left = (rng.integers(max(length - side, 0) + 1) for length in image.shape[-2:])
    return image[..., top : top + side, left : left + side]


def patches(images: Sequence[Host], count: int, side: int, rng: Generator) -> Host:
    """Return a batch of crops of random images, turned and flipped at random."""
    crops = (crop(images[index], side, rng) for index in rng.integers(len(images), size=count))
    flipped = (patch[..., :: rng.choice([1, -1])] for patch in crops)
    return np.stack([np.rot90(patch, int(rng.integers(4)), (1, 2)) for patch in flipped])


def drawing(shape: Shape, rng: Generator) -> Host:
    """Return text, labels, a phantom or a pattern, which has no noise of its own."""
    zoom, kind = int(rng.choice([1, 1, 2, 3])), rng.random()
    height, width = (zoom * side for side in shape)
    ground = int(rng.choice([0, 255, int(rng.integers(256))]))
    page = Image.new("L", (width, height), ground)
    pen = ImageDraw.Draw(page)
    if kind < 0.35:
        size, letters = zoom * log_uniform(rng, 7, 24), list(string.printable[:72] + " " * 12)
        font, ink = ImageFont.load_default(size), (ground + int(rng.integers(100, 256))) % 256
        pen.fontmode = "L" if rng.random() < 0.8 else "1"
        for top in np.arange(-rng.uniform(0, size), height, size * rng.uniform(1, 1.8)):
            pen.text((0, top), "".join(rng.choice(letters, int(2.2 * width / size))), ink, font)
    elif kind < 0.9:
        size = zoom * log_uniform(rng, 3, 50)
        for _ in range(int(min(log_uniform(rng, 0.3, 8) * height * width / size**2, 400)) + 2):
            centre = rng.uniform(0, (width, height))
            reach, shade = size * rng.lognormal(-0.5, 0.5, 2), int(rng.integers(256))
            box = [*(centre - reach), *(centre + reach)]
            if kind < 0.65:
                pen.ellipse(box, shade)
            elif kind < 0.8:
                pen.rectangle(box, shade)
            else:
                pen.line([*centre, *(centre + rng.normal(0, 3 * size, 2))], shade, zoom)
    else:
        periods = zoom * rng.integers(1, 12, 2) * rng.choice([1, 1, 1000], 2)
        pattern = np.add.outer(np.arange(height) // periods[0], np.arange(width) // periods[1])
        page = Image.fromarray((255 * (pattern % 2)).astype(np.uint8))
    x = np.asarray(page.reduce(zoom), np.float32) / 255
    return x + rng.uniform(0, 0.3) * smooth_field(shape, rng) if rng.random() < 0.15 else x


def stars(images: Sequence[Host], shape: Shape, rng: Generator) -> Host:
    """Return points of very unequal light, from a few to a crowd, on an even or a hazy sky."""
    fluxes = 1 + rng.pareto(rng.uniform(0.7, 3), shape)
    fluxes *= rng.random(shape) < log_uniform(rng, 5e-4, 0.04)
    x = ndimage.gaussian_filter(fluxes.clip(0, 300), log_uniform(rng, 0.5, 1.8))
    haze = piece(images, shape, log_uniform(rng, 2, 6), rng) * (rng.random() < 0.4)
    return _stretched(_stretched(x) + log_uniform(rng, 0.003, 0.2) * haze)


def grainy(images: Sequence[Host], shape: Shape, rng: Generator) -> Host:
    """Return a scene with fine grain of its own, as paper, a lawn or a print on film has."""
    if (chance := rng.random()) < 0.5:
        return _texture(images, shape, rng) if chance < 0.35 else piece(images, shape, 1, rng)
    radius = frequencies(shape, rng, log_uniform(rng, 1, 2.5))
    gains = (1 + (2 * np.pi * log_uniform(rng, 0.4, 1.3) * radius) ** 2) ** -rng.uniform(0.6, 2)
    grain = filtered(rng.standard_normal(shape, np.float32), gains)
    grain *= log_uniform(rng, 1, 3) ** smooth_field(shape, rng)
    x = _stretched(piece(images, shape, log_uniform(rng, 0.7, 3), rng))
    return x + log_uniform(rng, 0.006, 0.025) * grain / grain.std()


def smooth_field(shape: Shape, rng: Generator) -> Host:
    """Return hills and valleys from 0 to 1, which are nearly as wide as the frame."""
    knots = rng.standard_normal(rng.integers(2, 5, 2)).astype(np.float32)
    return _stretched(_resized(knots, shape))


def log_uniform(rng: Generator, low: float, high: float) -> float:
    """Return a number whose logarithm is uniform."""
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def frequencies(shape: Shape, rng: Generator, stretch: float = 1) -> Host:
    """Return |frequency| on a half spectrum, counted `stretch` times along a random direction."""
    down, across = np.fft.fftfreq(shape[0])[:, None], np.fft.rfftfreq(shape[1])
    angle = rng.uniform(0, np.pi) if rng.random() < 0.5 else rng.integers(2) * np.pi / 2
    along, normal = (down * np.cos(a) + across * np.sin(a) for a in (angle, angle + np.pi / 2))
    return np.hypot(stretch * along, normal).astype(np.float32)


def filtered(x: Host, gains: Host) -> Host:
    """Multiply the half spectrum of the last two axes."""
    return np.asarray(fft.irfft2(fft.rfft2(x) * gains, x.shape[-2:]))


def piece(images: Sequence[Host], shape: Shape, zoom: float, rng: Generator) -> Host:
    """Return a part of one of the images, enlarged by `zoom`."""
    image = np.rot90(images[int(rng.integers(len(images)))][0], int(rng.integers(4)))
    zoom = max(zoom, *np.divide(shape, image.shape))
    sides = np.minimum(np.ceil(np.divide(shape, zoom)).astype(int), image.shape)
    top, left = rng.integers(image.shape - sides + 1)
    return _resized(image[top : top + sides[0], left : left + sides[1]], shape)


def _texture(images: Sequence[Host], shape: Shape, rng: Generator) -> Host:
    """Return detail with no flat place in it, which is the easiest to take for noise."""
    if rng.random() < 0.55:

        def least_detail(x: Host) -> float:
            steps = np.abs(np.diff(x[: shape[0] // 8 * 8, : shape[1] // 8 * 8], axis=0, prepend=0))
            return float(np.quantile(steps.reshape(-1, 8, shape[1] // 8, 8).mean((1, 3)), 0.1))

        zoom = log_uniform(rng, 0.5, 1.5)
        return max((piece(images, shape, zoom, rng) for _ in range(10)), key=least_detail)
    radius = frequencies(shape, rng, log_uniform(rng, 1, 3))
    gains = (radius + log_uniform(rng, 0.01, 0.1)) ** -rng.uniform(1, 2.5)
    if rng.random() < 0.35:  # as a lens leaves it
        gains = np.exp(-2 * (np.pi * log_uniform(rng, 2, 5) * radius) ** 2)
        return filtered(rng.standard_normal(shape, np.float32), gains)
    a, b = filtered(rng.standard_normal((2, *shape), np.float32), gains)
    a, b = a / a.std(), b / b.std()
    kinds = np.abs(a), np.tanh(a * rng.uniform(0.5, 4)), np.maximum(a, b), a * (1 + 0.4 * b)
    return np.asarray(kinds[rng.integers(len(kinds))] * rng.choice([-1, 1]), np.float32)


def _cells(images: Sequence[Host], shape: Shape, rng: Generator) -> Host:
    """Return spots and textured blobs on black, as a fluorescence microscope or a scanner sees."""
    spots = rng.lognormal(0, rng.uniform(0.2, 1.5), shape)
    spots *= rng.random(shape) < log_uniform(rng, 3e-4, 0.03)
    spots = _stretched(ndimage.gaussian_filter(spots, log_uniform(rng, 0.7, 3)))
    outline = ndimage.gaussian_filter(rng.standard_normal(shape), log_uniform(rng, 3, 16))
    blobs = (outline > rng.uniform(-0.5, 1.3) * outline.std()).astype(np.float32)
    blobs *= rng.uniform(0, 1) + piece(images, shape, log_uniform(rng, 0.7, 3), rng)
    blobs = ndimage.gaussian_filter(blobs, log_uniform(rng, 0.5, 2.5))
    shares = [(1, 0), (0, 1), (1, log_uniform(rng, 0.03, 1))][rng.integers(3)]
    return shares[0] * spots + shares[1] * blobs


def _blurred(x: Host, rng: Generator) -> Host:
    if (chance := rng.random()) < 0.4:
        return np.asarray(ndimage.gaussian_filter(x, log_uniform(rng, 0.6, 3)))
    if chance < 0.7:  # a shaken camera
        path = np.cumsum(rng.normal(rng.normal(0, 0.5, 2), 0.7, (rng.integers(4, 20), 2)), axis=0)
        wide, (height, width) = np.pad(x, 12, "symmetric"), x.shape
        places = np.rint(path - path.mean(axis=0)).clip(-12, 12).astype(int) + 12
        return np.mean([wide[i : i + height, j : j + width] for i, j in places], axis=0)
    # A box, or a streak along an axis: their spectra have zeros and side lobes.
    return np.asarray(ndimage.uniform_filter(x, np.maximum(rng.integers(-2, 10, 2), 1)))


def _resized(x: Host, shape: Shape) -> Host:
    picture = Image.fromarray(np.ascontiguousarray(x, np.float32))
    return np.asarray(picture.resize(shape[::-1], Image.Resampling.BICUBIC))


def _stretched(x: Host) -> Host:
    return np.asarray((x - x.min()) / (np.ptp(x) or 1), np.float32)
