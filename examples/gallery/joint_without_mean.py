"""
No zero spacing
===============

An interferometer samples the Fourier plane but for its centre, so it does not see the mean. With a
lower bound, the sky gets no pedestal.
"""

import numpy as np
import skimage.data

import mfoe
import mfoe.plot
from mfoe.operators import MRI

rng = np.random.default_rng(0)
clean = np.maximum(skimage.data.hubble_deep_field()[200:296, 300:396].mean(-1) / 255 - 0.08, 0)
radii = np.hypot(*(np.indices(clean.shape) - 48)) / 96
op = MRI((radii > 0.015) & (rng.random(clean.shape) < 1.5 - 4 * radii), real=True)
y = op @ clean + rng.normal(0, 0.01, (*clean.shape, 2)) @ [1, 1j]

result = mfoe.minimize(y, op, bounds=(0, None))
print(f"flux {result.x.sum():.0f} of {clean.sum():.0f}. Not measured: {result.unmeasured}")
mfoe.plot.compare({"dirty image": op.start(y), "mfoe": result.x}, clean).savefig("no_mean.png")
