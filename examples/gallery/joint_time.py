"""
Dynamic MRI
===========

Each frame samples other columns of k-space, so the frames fill one another's gaps.
"""

import numpy as np
import skimage.data

import mfoe
import mfoe.plot
from mfoe.operators import MRI, BlockDiag, column_mask

rng = np.random.default_rng(0)
still = skimage.data.camera()[64:256:4, 160:352:4] / np.float32(255)
spot = np.hypot(*(np.indices(still.shape) - 24)) < 6
clean = np.stack([still + np.float32(0.02 * t) * spot for t in range(6)])
masks = [column_mask(still.shape, 4, 0.1, seed=t) for t in range(6)]
op = BlockDiag([MRI(mask, real=True) for mask in masks])
y = op @ clean
y += rng.normal(0, 0.01, (*y.shape, 2)) @ [1, 1j]

images = {"one frame alone": mfoe.solve(y[3], op.parts[3]), "together": mfoe.solve(y, op)[3]}
mfoe.plot.compare(images, clean[3]).savefig("dynamic_mri.png")
