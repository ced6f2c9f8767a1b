"""MRI operators for the contract test, each a function of a 2-D shape, and made-up scans."""

import numpy as np
from scipy.ndimage import gaussian_filter
from skimage.data import camera, shepp_logan_phantom
from skimage.transform import resize

from mfoe.operators.mri import MRI, NonCartesianMRI
from tests.operators.cases.arrays import uniform, waves


def volume(shape):
    return 3, shape[0] // 2, shape[1] // 2


def lines(shape, *along):
    sides = [1 if axis in along else side for axis, side in enumerate(shape)]
    return np.broadcast_to(uniform(*sides) < 0.45, shape)


PORTABLE = {
    "mri": lambda s: MRI(uniform(*s) < 0.4),
    "mri-real": lambda s: MRI(uniform(*s) < 0.4, real=True, centered=False),
    "mri-coils": lambda s: MRI(uniform(*s) < 0.4, waves(3, *s)),
    "mri-coils-real": lambda s: MRI(uniform(*s) < 0.4, waves(3, *s), real=True),
    "mri-columns": lambda s: MRI(lines(s, 0), waves(2, *s)),
    "mri-two-sets": lambda s: MRI(lines((s[0] // 2, s[1]), 1), waves(2, 4, s[0] // 2, s[1])),
    "mri-volume": lambda s: MRI(lines(volume(s), 0), waves(2, *volume(s))),
}
NUMPY_ONLY = {
    "noncartesian": lambda s: NonCartesianMRI(uniform(9, 16, 2) - 0.5, s),
    "noncartesian-coils": lambda s: NonCartesianMRI(uniform(70, 2) - 0.5, s, waves(2, *s)),
    "noncartesian-weighted": lambda s: NonCartesianMRI(spokes(6, 20), s)._balanced()[1],
    "noncartesian-volume": lambda s: NonCartesianMRI(uniform(60, 3) - 0.5, volume(s)),
}


def head(side):
    """Return a phantom with some texture in it."""
    skull = gaussian_filter(resize(shepp_logan_phantom(), (side, side)), 0.6)
    return skull / skull.max() + 0.5 * (skull > 0.02) * resize(camera(), (side, side))


def coil_maps(count, *shape):
    """Return smooth maps of unit norm, of coils in a ring about the last two axes."""
    *depth, u, v = np.meshgrid(*(np.linspace(-1, 1, n) for n in shape), indexing="ij")
    turns = 2 * np.pi / count * np.arange(count).reshape(-1, *(1,) * len(shape))
    distance = (u - np.cos(turns)) ** 2 + (v - np.sin(turns)) ** 2
    phase = turns + u * np.sin(turns) + sum(depth) * np.cos(2 * turns) / 2
    maps = np.exp(1j * phase - distance / 1.2)
    return maps / np.linalg.norm(maps, axis=0)


def centred_fft(x, ndim=2):
    axes = tuple(range(-ndim, 0))
    return np.fft.fftshift(np.fft.fftn(np.fft.ifftshift(x, axes), axes=axes, norm="ortho"), axes)


def explicit_dft(x, points):
    shape = x.shape[-points.shape[-1] :]
    places = np.indices(shape).reshape(len(shape), -1).T - np.array(shape) // 2
    phases = np.exp(-2j * np.pi * points @ places.T) / np.sqrt(len(places))
    return np.tensordot(x.reshape(*x.shape[: -len(shape)], -1), phases, (-1, -1))


def spokes(count, samples):
    turns, radii = np.pi * np.arange(count) / count, np.arange(samples) / samples - 0.5
    return np.stack([np.outer(np.cos(turns), radii), np.outer(np.sin(turns), radii)], axis=-1)


def complex_noise(rng, shape):
    return rng.normal(size=shape) + 1j * rng.normal(size=shape)


def error(found, truth):
    assert found.shape == truth.shape
    return np.linalg.norm(found - truth) / np.linalg.norm(truth)
