"""
MRI
===

Four coils measure a quarter of the columns of k-space. The image is complex, as a scanner's is.
"""

import numpy as np
import skimage.data
from skimage.transform import resize

import mfoe
import mfoe.plot
from mfoe.operators import MRI, column_mask

rows, columns = np.mgrid[-1:1:96j, -1:1:96j]
clean = resize(skimage.data.shepp_logan_phantom(), rows.shape) * np.exp(1j * rows * columns)
corners = [(-1, -1), (-1, 1), (1, -1), (1, 1)]
maps = np.stack([np.exp(-((rows - i) ** 2 + (columns - j) ** 2) / 2) for i, j in corners])

op = MRI(column_mask(clean.shape, acceleration=4, center_fraction=0.08), maps)
noise = np.random.default_rng(0).normal(0, 0.002, (2, *maps.shape))
y = (op.forward(clean) + noise[0] + 1j * noise[1]).astype(np.complex64)

images = {"zero-filled": op.start(y), "mfoe": mfoe.solve(y, op)}
mfoe.plot.compare(images, clean).savefig("mri.png")
