"""
CT
==

Thirty views, with the knowledge that attenuation is not negative.
"""

import numpy as np
import skimage.data
from skimage.transform import resize

import mfoe
import mfoe.plot
from mfoe.operators import ParallelBeam

clean = resize(skimage.data.shepp_logan_phantom(), (128, 128)).astype(np.float32)
op = ParallelBeam(clean.shape, np.linspace(0, np.pi, 30, endpoint=False))
y = op.forward(clean)
y += np.random.default_rng(0).normal(0, 0.2, y.shape)

images = {"FBP": op.fbp(y, "hann"), "mfoe": mfoe.solve(y, op, bounds=(0, None))}
mfoe.plot.compare(images, clean).savefig("ct.png")
