"""The projector for NumPy arrays: hands them to the compiled module."""

import importlib

import numpy as np

from mfoe._util.arrays import Host
from mfoe.backends.cpu.native import _packed
from mfoe.backends.rays import Rays
from mfoe.backends.threads import get_num_threads

_projection = importlib.import_module("mfoe.backends.cpu._projection")


class NativeProjector:
    """The C++ projector. See `mfoe.backends.projector.Projector` for the methods."""

    def __init__(self, rays: Rays, reference: Host) -> None:
        self.image_shape, self.sinogram_shape = rays.shape, rays.weight.shape
        self.rays = rays.table(), rays.weight.astype(reference.dtype).ravel()

    def forward(self, x: Host) -> Host:
        y = np.empty((len(x), *self.sinogram_shape), x.dtype)
        _projection.project(get_num_threads(), *self.rays, False, _packed(x), y)
        return y

    def adjoint(self, y: Host) -> Host:
        x = np.empty((len(y), *self.image_shape), y.dtype)
        _projection.project(get_num_threads(), *self.rays, True, _packed(y), x)
        return x
