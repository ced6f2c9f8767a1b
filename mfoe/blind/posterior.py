"""The evidence for a PSF, with the sharp image integrated out by variational Bayes.

Each pixel's gradient g is Gaussian, with a precision w A / s^2 that is fitted too: w is the
pixel's own, and the metric A follows the edges around it. With K the PSF's spectrum, s the noise
and D the gradient's spectrum, -2 log p(y | PSF) is bounded by

    (|K x - y|^2 + sum w g^T A g) / s^2 + sum mean over frequencies of log(1 + |K|^2 / (w D^H A D))

at the posterior's mean x. The last term is the log-determinant, as if w and A were even around
each pixel. Without it the best PSF would always be a point.
"""

import numpy as np

from mfoe._util.arrays import Host
from mfoe._util.linalg import conjugate_gradients
from mfoe.blind import kernels, prior
from mfoe.blind.prior import divergence, gradients, laplacian
from mfoe.operators.fourier import fast_length, half_spectra, real_images

#: The values of w for which the means over frequencies are taken.
WEIGHTS = np.geomspace(1e-5, 1e3, 32, dtype=np.float32)
LEAST_GRADIENT = 0.002  # of the range
# Gauss-Newton's curvature takes w to be even, and so is too low. At 2, some searches diverge.
DAMPING = 4
LONGEST_STEP = 0.3  # the share of the light that one step may move
# Beyond this many pixels, a tap's error comes from the scene's own structure and no longer falls.
INDEPENDENT = 256**2
ROUGHNESS = np.array([[0, -1, 0], [-1, 4, -1], [0, -1, 0]])


class Posterior:
    """That of the sharp images behind some windows, which are (count, height, width).

    `trust` is 0 where they were not measured. `reach` is the shape of the widest PSF.
    """

    def __init__(
        self, windows: Host, trust: Host, reach: tuple[int, ...], scene: prior.Scene
    ) -> None:
        sides = windows.shape[1:]
        self.grid = tuple(fast_length(n + r + 1) for n, r in zip(sides, reach, strict=True))
        self.coarse = tuple(fast_length(max(3 * r // 2 + 2, 20)) for r in reach)
        self.soft, self.soft_coarse = scene.softness(self.grid), scene.softness(self.coarse)
        spare = [g - n for g, n in zip(self.grid, sides, strict=True)]
        margins = [(0, 0), *((n // 2, n - n // 2) for n in spare)]
        self.inside = (..., *(slice(n // 2, n // 2 + m) for n, m in zip(spare, sides, strict=True)))
        self.y = np.pad(windows - windows.mean((1, 2), keepdims=True), margins, "edge")
        self.trust, self.count = np.pad(trust, margins), max(float(trust.sum()), 1)
        self.x = self.y.copy()
        typical = np.mean((gradients(self.y) ** 2).sum(axis=0)[self.inside])
        self.variance = np.full_like(self.y, 2 * typical + 1e-4)
        self.kinds = np.zeros(self.y.shape, np.intp)  #: of each pixel's metric
        self.metric = prior.METRICS[:, self.kinds]

    def update(self, psf: Host, noise: float, steps: int) -> None:
        """Move the mean towards that for this PSF, and fit the variances to it."""
        self.psf, self.noise = psf, noise
        self.transfer = transfer = kernels.spectrum(psf, self.grid) * self.soft
        self.weight = noise**2 / self.variance
        self.logs = np.log(self.weight)
        self.bins = (self._places() + 0.5).astype(np.intp) + self.kinds * len(WEIGHTS)
        back, precision = transfer.conj(), self.weight * self.metric
        typical = np.exp(self.logs.mean())
        self.inverse = 1 / (np.abs(transfer) ** 2 + typical * laplacian(self.grid))

        def smoothing(x: Host) -> Host:
            return divergence(prior.times(precision, gradients(x)))

        def normal(x: Host) -> Host:
            return self._filter(self._filter(x, transfer) * self.trust, back) + smoothing(x)

        right = self._filter(self._residual(), back) - smoothing(self.x)
        self.x = self.x + conjugate_gradients(
            normal, right, steps, dot=np.vdot, inverse=lambda r: self._filter(r, self.inverse)
        )
        gain = np.abs(kernels.spectrum(psf, self.coarse) * self.soft_coarse).ravel() ** 2
        gain = gain / prior.stiffness(self.coarse)
        gain[:, 0] = gain[:, 1]
        #: The posterior variance of g^T A g over s^2, by metric, by w and by frequency.
        self.table = 1 / (gain[:, None] + WEIGHTS[:, None])
        field = gradients(self.x)
        self.squares = (field * prior.times(self.metric, field)).sum(axis=0) + LEAST_GRADIENT**2
        self.unknown = (self.table.mean(axis=2) * WEIGHTS).take(self.bins) * self.variance
        self.variance = self.squares + self.unknown

    def orient(self) -> None:
        """Fit the metrics to the mean."""
        self.kinds = prior.kinds(gradients(self.x), self.unknown)
        self.metric = prior.METRICS.take(self.kinds, axis=1)

    def cost(self) -> Host:
        """Return each pixel's part of the bound."""
        determinants = -np.log(self.table * WEIGHTS[:, None]).mean(axis=2).ravel()
        cost = (self._residual() ** 2 + self.weight * self.squares) / self.noise**2
        places = self._places() + self.kinds * len(WEIGHTS)
        cost += self.trust * np.interp(places, np.arange(determinants.size), determinants)
        return np.asarray(cost[self.inside])

    def quadratic(self) -> tuple[Host, Host]:
        """Return the gradient of s^2 / 2 times the bound in the PSF, and its Hessian's taps."""
        psf, variance, grid, coarse = self.psf, self.noise**2, self.grid, self.coarse
        shares = np.bincount(self.bins.ravel(), self.trust.ravel(), self.table[..., 0].size)
        shares = shares.reshape(-1, 1, len(WEIGHTS)).astype(np.float32)
        covariance = ((shares @ self.table)[:, 0] / prior.stiffness(coarse)).sum(axis=0)
        covariance = variance * covariance.reshape(coarse[0], -1) * self.soft_coarse**2
        covariance[0, 0] = covariance[0, 1]
        residual = self._residual()
        residual -= residual.sum() / self.count * self.trust
        image = half_spectra(self.x, grid) * self.soft
        fit = (half_spectra(residual, grid) * image.conj()).sum(axis=0)
        gradient = kernels.taps(covariance * kernels.spectrum(psf, coarse), coarse, psf.shape)
        gradient = gradient - kernels.taps(fit, grid, psf.shape)
        gradient -= np.sum(gradient * psf)

        # The image follows the PSF where the data are good, which leaves only this curvature.
        stiff = float(np.exp(np.vdot(self.logs, self.trust) / self.count)) * laplacian(grid)
        power = (np.abs(image) ** 2).sum(axis=0)
        power += variance * self.count * self.inverse * self.soft**2
        left = stiff / (np.abs(self.transfer) ** 2 + stiff + 0.01)
        hessian = DAMPING * kernels.taps(power * left, grid, [2 * n - 1 for n in psf.shape])
        return gradient, hessian

    def better_psf(self, sparsity: float | Host) -> Host:
        """Take a Gauss-Newton step on the bound, and on a prior of sparse, smooth PSFs."""
        from scipy import ndimage

        psf, (gradient, hessian) = self.psf, self.quadratic()
        gradient += sparsity * sparseness(psf, hessian, self.noise, self.count)
        rough = ROUGHNESS * self.noise**2 / np.sum(psf**2) ** 2
        gradient += ndimage.convolve(psf, rough, mode="constant")
        hessian = hessian + kernels.padded(rough, hessian.shape)
        step = kernels.newton_step(psf, gradient, hessian) - psf
        psf = psf + step * LONGEST_STEP / max(np.abs(step).sum(), LONGEST_STEP)
        self.x *= float(psf.sum())
        return np.asarray(psf / psf.sum())

    def _places(self) -> Host:
        """Return where each pixel's w lies among WEIGHTS."""
        places = (self.logs - np.log(WEIGHTS[0])) / np.log(WEIGHTS[1] / WEIGHTS[0])
        return np.asarray(places.clip(0, len(WEIGHTS) - 1))

    def _residual(self) -> Host:
        return np.asarray(self.trust * (self.y - self._filter(self.x, self.transfer)))

    def _filter(self, images: Host, transfer: Host) -> Host:
        spectra = half_spectra(images, self.grid)
        spectra *= transfer
        return real_images(spectra, self.grid, self.grid)


def sparseness(psf: Host, hessian: Host, noise: float, count: float) -> Host:
    """Return the slope of a penalty on taps: a standard error at zero, and less near the light."""
    from scipy import ndimage

    near = ndimage.gaussian_filter(psf, 0.7, mode="constant")
    error = noise * np.sqrt(hessian.max() * max(count / INDEPENDENT, 1))
    return np.asarray(error / (1 + 20 * near / near.max()))
