"""
Deblurring with no PSF
======================

``estimate_psf`` finds the camera's shake from the blurred picture alone. The result may be shifted
by a fraction of a pixel, since a picture does not tell where the shake began.
"""

import numpy as np
import skimage.data
from scipy import ndimage

import mfoe
import mfoe.plot
from mfoe.operators import Blur

shake = np.zeros((11, 11))  # a hook
shake[1:9, 3] = shake[9, 4:8] = shake[7:9, 8] = 1
y = ndimage.convolve(skimage.data.camera() / 255, shake / shake.sum())[70:230, 180:340]
y += np.random.default_rng(0).normal(0, 0.005, y.shape)

psf = mfoe.estimate_psf(y)
x = mfoe.solve(y, Blur(psf, y.shape))
mfoe.plot.compare({"shaken": y, "deblurred": x}, psf=psf).savefig("blind.png")
