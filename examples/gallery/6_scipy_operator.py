"""
A SciPy operator
================

Any linear map will do, if it has an adjoint. Here an image is seen with a ghost of itself, and half
of the pixels are lost. The noise is found by holding some of the measurements out.
"""

import numpy as np
import skimage.data
from scipy.sparse.linalg import LinearOperator

import mfoe
import mfoe.plot

clean = skimage.data.camera()[80:208, 190:318].astype(np.float32)
rng = np.random.default_rng(0)
kept = np.flatnonzero(rng.random(clean.size) < 0.5)


def forward(x):
    return (x + 0.6 * np.roll(x, 7))[kept]


def scatter(y):
    x = np.zeros(clean.size, y.dtype)
    x[kept] = y
    return x


def adjoint(y):
    return scatter(y) + 0.6 * np.roll(scatter(y), -7)


op = LinearOperator((kept.size, clean.size), forward, adjoint, dtype=np.float32)
y = op @ clean.ravel()
y += rng.normal(0, 4, y.shape)

images = {"measured": scatter(y).reshape(clean.shape) / 1.6}
images["mfoe"] = mfoe.solve(y, op, shape=clean.shape)
mfoe.plot.compare(images, clean).savefig("scipy_operator.png")
