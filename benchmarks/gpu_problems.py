"""The problems that are timed on a CPU and on a GPU. They need no data folder."""

from collections.abc import Callable
from typing import Any

import numpy as np
import skimage.data
from scipy import ndimage, signal

from benchmarks.common import add_noise
from benchmarks.inverse.cases import Case, _ring_of_coils
from mfoe import operators
from mfoe._util.arrays import Host


def camera(side: int) -> Host:
    """Return scikit-image's photograph, thinned out or repeated."""
    photo = skimage.data.camera() / np.float32(255)
    step, times = max(512 // side, 1), max(side // 512, 1)
    return np.tile(photo[::step, ::step], (times, times))


def blobs(side: int) -> Host:
    """Return a cube of smooth shapes with three levels."""
    field = ndimage.gaussian_filter(np.random.default_rng(1).standard_normal((32,) * 3), 1.5)
    field = ndimage.zoom(field.astype(np.float32), side / 32, order=1)
    return np.asarray(0.2 + 0.3 * (field > 0) + 0.4 * (field > 0.07), np.float32)


def shake() -> Host:
    """Return the PSF of a curved stroke, 25x25."""
    turn, psf = np.linspace(0, 4.5, 400), np.zeros((25, 25))
    path = np.stack([7 * np.sin(turn), 5 * np.cos(1.3 * turn) + 1.5 * turn])
    np.add.at(psf, tuple(np.rint(12 + path - path.mean(axis=1, keepdims=True)).astype(int)), 1)
    psf = ndimage.gaussian_filter(psf, 0.6)
    return np.asarray(psf / psf.sum())


def denoising(x: Host, **options: Any) -> Case:
    """White noise of a tenth of the range."""
    return Case(x, add_noise(x, 0.1, 0), None, options)


def measured(x: Host, op: operators.Operator, noise: float) -> Case:
    """White noise on an operator's measurements."""
    sampled = op.measured_entries()
    return Case(x, add_noise(op.forward(x), noise, 0) * (True if sampled is None else sampled), op)


def blur(side: int) -> Case:
    """A shaken photograph, whose margin is unknown."""
    x, psf = camera(side), shake()
    y = add_noise(signal.fftconvolve(x, psf, "valid").astype(np.float32), 0.01, 0)
    return Case(x[12:-12, 12:-12], y, operators.Blur(psf, y.shape))


def mri(side: int, coils: int) -> Case:
    """A quarter of the columns of k-space."""
    mask = operators.column_mask((side, side), 4, 0.08)
    maps = _ring_of_coils(mask.shape, coils) if coils > 1 else None
    return measured(camera(side), operators.MRI(mask, maps, real=coils == 1), 0.01)


def ct(side: int, views: int) -> Case:
    """Parallel rays through a photograph."""
    x = np.ascontiguousarray(camera(512)[:side, 100 : 100 + side])
    return measured(x, operators.ParallelBeam(x.shape, np.arange(views) * np.pi / views), 0.1)


def deconvolution(side: int) -> Case:
    """A widefield stack."""
    x = blobs(side)[: side // 4]
    psf = operators.microscope_psf((0.3, 0.13, 0.13), na=1.4, wavelength=0.5, index=1.51, slices=15)
    return measured(x, operators.Blur(psf, x.shape), 0.01)


def cone(side: int, views: int) -> Case:
    """A cylinder in a cone beam."""
    x = blobs(side) * (np.hypot(*np.indices((side, side)) - side / 2) < 0.45 * side)
    angles, detector = np.arange(views) * 2 * np.pi / views, (side + side // 2,) * 2
    op = operators.ConeBeam(
        x.shape, angles, detector, source_to_axis=3 * side, source_to_detector=5 * side
    )
    return measured(x, op, 0.3)


CASES: dict[str, Callable[[], Case]] = {
    "denoise512": lambda: denoising(camera(512)),
    "denoise512_bsd_given": lambda: denoising(
        camera(512), weights="bsd.npz", noise=0.1, data_range=1
    ),
    "colour512": lambda: denoising(skimage.data.astronaut() / np.float32(255), channel_axis=-1),
    "denoise2048": lambda: denoising(camera(2048)),
    "blur488": lambda: blur(512),
    "blur2024": lambda: blur(2048),
    "mri256": lambda: mri(256, 1),
    "mri256x8": lambda: mri(256, 8),
    "ct362": lambda: ct(362, 60),
    "volume128": lambda: denoising(blobs(128), ndim=3),
    "decon64x256x256": lambda: deconvolution(256),
    "cone128x60": lambda: cone(128, 60),
}
