"""Use the regularizer in SciPy's optimiser, here with a robust data term against outliers."""

import numpy as np
import skimage.data
from scipy import ndimage, optimize

import mfoe

rng = np.random.default_rng(0)
clean = skimage.data.camera()[100:196, 180:276] / 255
y = clean + 0.05 * rng.standard_t(2, clean.shape)
regularizer = mfoe.Regularizer("bsd.npz", sigma=0.04)


def energy(flat):
    x = flat.reshape(y.shape)
    value, gradient = regularizer.value_and_grad(x)
    soft = np.hypot(x - y, 0.05)
    return value + 0.05 * soft.sum(), (gradient + 0.05 * (x - y) / soft).ravel()


# The energy is not convex: started at y, it would keep the largest outliers as detail.
start = ndimage.median_filter(y, 3).ravel()
found = optimize.minimize(energy, start, jac=True, method="L-BFGS-B", options={"maxiter": 150})
x = found.x.reshape(y.shape)
print(f"error: {np.std(y - clean):.3f} before, {np.std(x - clean):.3f} after")
