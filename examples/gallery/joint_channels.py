"""
Pan-sharpening
==============

A coarse colour image and a fine grey one give a fine colour image. ``Mix`` alone unmixes stains.
"""

import numpy as np
import skimage.data

import mfoe
import mfoe.plot
from mfoe.operators import Downsample, Mix, VStack

rng = np.random.default_rng(0)
clean = skimage.data.astronaut()[70:166, 180:276] / np.float32(255)
op = VStack([Downsample(4, (96, 96)), Mix([[1 / 3, 1 / 3, 1 / 3]], (96, 96))])
y = op @ np.moveaxis(clean, -1, 0)
y += rng.normal(0, 0.01, y.shape)
colour, grey = (np.moveaxis(part, 0, -1) for part in op.split(y))

images = {"colour": colour.repeat(4, 0).repeat(4, 1), "grey": grey.repeat(3, 2)}
images["mfoe"] = mfoe.solve([colour, grey], op, channel_axis=-1)
mfoe.plot.compare(images, clean).savefig("pan_sharpening.png")
