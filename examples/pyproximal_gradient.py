"""Use the regularizer as the smooth term of PyProximal's proximal gradient method."""

import numpy as np
import pyproximal
import skimage.data

import mfoe

clean = skimage.data.camera()[100:196, 180:276] / 255
y = clean + 0.1 * np.random.default_rng(0).standard_normal(clean.shape)
regularizer = mfoe.Regularizer("bsd.npz", sigma=0.1)


class Prior(pyproximal.ProxOperator):
    def __call__(self, x):
        return regularizer.value_and_grad(x.reshape(y.shape))[0]

    def grad(self, x):
        return regularizer.value_and_grad(x.reshape(y.shape))[1].ravel()


x = pyproximal.optimization.primal.ProximalGradient(
    Prior(hasgrad=True),
    pyproximal.L2(b=y.ravel()),
    x0=y.ravel(),
    # The gradient's Lipschitz constant is lambda, and a little more at the mirrored boundary.
    tau=0.7 / regularizer.weights.lam,
    niter=120,
    acceleration="fista",
).reshape(y.shape)
print(f"error: {np.std(y - clean):.3f} before, {np.std(x - clean):.3f} after")
