"""
Two views
=========

Each view is blurred along another axis, as in a light-sheet microscope, and has its own noise.
"""

import numpy as np
import skimage.data

import mfoe
import mfoe.plot
from mfoe.operators import Blur, VStack

rng = np.random.default_rng(0)
clean = skimage.data.camera()[100:196, 200:296].astype(np.float32)
psf = np.outer(np.hanning(15), np.hanning(5)) / 14
op = VStack([Blur(psf, clean.shape), Blur(psf.T, clean.shape)])
y = op @ clean
y += rng.normal(0, [[[2]], [[5]]], y.shape)

images = {"first view": y[0], "second view": y[1], "mfoe": mfoe.solve(y, op)}
mfoe.plot.compare(images, clean).savefig("views.png")
