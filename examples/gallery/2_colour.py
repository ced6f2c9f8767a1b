"""
Colour
======

Three channels get the colour weights, whose filters span red, green and blue. For channels that
are not those, such as three dyes, name the grey weights: they regularise each channel apart.
"""

import numpy as np
import skimage.data

import mfoe
import mfoe.plot

clean = skimage.data.astronaut()[40:200, 144:304]
y = (clean + np.random.default_rng(0).normal(0, 25, clean.shape)).astype(np.float32)

images = {
    "noisy": y,
    "grey weights": mfoe.solve(y, weights="general.npz", channel_axis=-1),
    "default": mfoe.solve(y, channel_axis=-1),
}
mfoe.plot.compare(images, clean, zoom=np.s_[40:104, 44:108]).savefig("colour.png")
