"""
Super-resolution from a burst
=============================

Eight coarse frames, each shifted a little, give one image of twice the size. Here the shifts are
known; ``mfoe merge`` finds them.
"""

import numpy as np
import skimage.data

import mfoe
import mfoe.plot
from mfoe.operators import Downsample, Shift, VStack

rng = np.random.default_rng(0)
clean = skimage.data.camera()[100:196, 200:296].astype(np.float32)
offsets = rng.uniform(-2, 2, (8, 2))
op = VStack([Downsample(2, clean.shape) @ Shift(offset, clean.shape) for offset in offsets])
y = op @ clean
y += rng.normal(0, 4, y.shape)

images = {"one frame": y[0].repeat(2, 0).repeat(2, 1), "mfoe": mfoe.solve(y, op)}
mfoe.plot.compare(images, clean).savefig("burst.png")
