"""A DataArray comes back as one, with the coordinates that still hold."""

import numpy as np
import pytest
import xarray

import mfoe
from mfoe.operators import Blur, Downsample, ParallelBeam
from mfoe.stacks.labelled import strip

OPTIONS = {"noise": 0.1, "tol": 0.1}


@pytest.fixture
def y(rng):
    coords = {"time": [3, 5], "row": np.arange(12) / 2, "column": np.arange(12) + 7, "well": "A"}
    values = rng.random((2, 12, 12), np.float32)
    return xarray.DataArray(values, coords, ["time", "row", "column"], "cells", {"units": "e-"})


@pytest.mark.parametrize("op", [None, Blur(np.ones((3, 3)) / 9, (12, 12))])
def test_an_image_keeps_all_its_labels(y, op):
    expected = y.copy(data=mfoe.solve(y.values, op, **OPTIONS))
    xarray.testing.assert_identical(mfoe.solve(y, op, **OPTIONS), expected)
    xarray.testing.assert_identical(mfoe.minimize(y, op, **OPTIONS).x, expected)


def test_the_regularizer_labels_its_values_and_its_gradient(y):
    value, gradient = mfoe.Regularizer().value_and_grad(y)
    plain = mfoe.Regularizer().value_and_grad(y.values)
    xarray.testing.assert_identical(gradient, y.copy(data=plain[1]))
    assert value.sel(time=5) == plain[0][1]


def test_a_lazy_array_stays_lazy(y):
    values, label = strip(y.chunk(time=1), None, None)
    x = label(mfoe.solve(values, **OPTIONS))
    assert x.chunks is not None
    xarray.testing.assert_identical(x.coords.to_dataset(), y.coords.to_dataset())


def test_a_square_sinogram_does_not_lend_its_angles_to_the_image(y):
    op = ParallelBeam((12, 12), np.linspace(0, 3, 12), 12)
    x = strip(y, op, None)[1](np.zeros((2, 12, 12)))
    assert (x.dims, set(x.coords), x.attrs) == (("time", "y", "x"), {"time", "well"}, {})


@pytest.mark.parametrize("place", range(3))
def test_channels_keep_their_place(y, place):
    dims = ["row", "column"]
    dims.insert(place, "time")
    op = Downsample(2, (24, 24))
    values, label = strip(y.isel(time=[0, 1, 1]).transpose(*dims), op, place)
    x = label(mfoe.solve(values, op, channel_axis=place, **OPTIONS))
    assert (x.dims[place], x.sizes["y"], x.time.values.tolist()) == ("time", 24, [3, 5, 5])
