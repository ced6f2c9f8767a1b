"""
Deblurring
==========

A photograph is a crop of a larger blurred scene. By default, ``Blur`` solves for what lies just
beyond the frame. Taking the blur to be periodic makes ringing spread from the frame.
"""

import numpy as np
import skimage.data
from scipy import ndimage

import mfoe
import mfoe.plot
from mfoe.operators import Blur

scene, crop = skimage.data.camera().astype(np.float32), np.s_[70:230, 180:340]
psf = np.eye(9) / 9  # the camera moved along a diagonal
y = ndimage.convolve(scene, psf)[crop]
y += np.random.default_rng(0).normal(0, 2, y.shape)

images = {
    "blurred": y,
    "periodic": mfoe.solve(y, Blur(psf, y.shape, boundary="periodic")),
    "default": mfoe.solve(y, Blur(psf, y.shape)),
}
mfoe.plot.compare(images, scene[crop], zoom=np.s_[50:114, 70:134]).savefig("deblurring.png")
