"""
Denoising
=========

Without an operator, ``solve`` denoises. It estimates the noise, and the result has y's units.
"""

import numpy as np
import skimage.data

import mfoe
import mfoe.plot

clean = skimage.data.camera()[60:252, 160:352]
y = clean + np.random.default_rng(0).normal(0, 25, clean.shape)

result = mfoe.minimize(y)  # mfoe.solve(y) returns just the image
print(f"noise {result.noise:.1f}, {result.iterations} iterations")

figure = mfoe.plot.compare({"noisy": y, "mfoe": result.x}, clean, zoom=np.s_[56:120, 80:144])
figure.savefig("denoising.png")
