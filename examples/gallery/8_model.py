"""
Inside the model
================

Each column is a group of four filters, whose responses share one potential.
"""

import numpy as np
import skimage.data

import mfoe
import mfoe.plot

mfoe.plot.filters("bsd.npz").savefig("filters.png")

# %%
# A group's potential, over two of its four responses.

mfoe.plot.potential("bsd.npz", group=0, members=(0, 1)).savefig("potential.png")

# %%
# Together, the filters respond to every frequency but zero.

mfoe.plot.response("bsd.npz").savefig("response.png")

# %%
# Both solvers lower the energy at every iteration.

y = skimage.data.camera()[100:196, 200:296] + np.random.default_rng(0).normal(0, 25, (96, 96))
results = {name: mfoe.minimize(y, solver=name, tol=1e-5) for name in ("lbfgs", "heavy-ball")}
mfoe.plot.convergence(results).savefig("convergence.png")
