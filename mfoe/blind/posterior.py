"""The evidence for a PSF, with the sharp image integrated out by variational Bayes.

Each pixel's gradient g is Gaussian, with a precision w A / s^2 that is fitted too: w is the
pixel's own, and the metric A follows the edges around it. With K the PSF's spectrum, s the noise
and D the gradient's spectrum, -2 log p(y | PSF) is bounded by

    (|K x - y|^2 + sum w g^T A g) / s^2 + sum mean over frequencies of log(1 + |K|^2 / (w D^H A D))

at the posterior's mean x. The last term is the log-determinant, as if w and A were even around
each pixel. Without it the best PSF would always be a point.

Images stay on their device. A PSF is small, and takes its steps on the host.
"""

import math

import numpy as np

from mfoe._util.arrays import Array, Host, clip, like, namespace, to_host
from mfoe.backends.device import replay
from mfoe.blind import kernels, prior
from mfoe.blind.prior import gradients, laplacian, plus_smoothing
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
        self, windows: Array, trust: Array, reach: tuple[int, ...], scene: prior.SceneSpectrum
    ) -> None:
        self.xp = xp = namespace(windows)
        sides = windows.shape[1:]
        self.grid = tuple(fast_length(n + r + 1) for n, r in zip(sides, reach, strict=True))
        self.coarse = tuple(fast_length(max(3 * r // 2 + 2, 20)) for r in reach)
        self.soft, self.soft_coarse, self.laplacian, self.stiffness, self.weights, self.metrics = (
            like(table, windows)
            for table in (
                *map(scene.softness, (self.grid, self.coarse)),
                *(laplacian(self.grid), prior.stiffness(self.coarse), WEIGHTS, prior.METRICS),
            )
        )
        self.y, inside = windows - xp.mean(windows, axis=(1, 2), keepdims=True), []
        for axis, (n, side) in enumerate(zip(sides, self.grid, strict=True), start=1):
            inside.append(slice((side - n) // 2, (side - n) // 2 + n))
            sources = (np.arange(side) - inside[-1].start).clip(0, n - 1)
            self.y = xp.take(self.y, like(sources, windows, xp.int64), axis=axis)
        self.inside, self.x, self.trust = (..., *inside), self.y + 0, xp.zeros_like(self.y)
        self.trust[self.inside], self.count = trust, max(float(xp.sum(trust)), 1)
        typical = xp.mean(xp.sum(gradients(self.y) ** 2, axis=0)[self.inside])
        self.variance = xp.zeros_like(self.y) + (2 * typical + 1e-4)
        self.kinds = xp.zeros_like(self.y, dtype=xp.int64)  #: of each pixel's metric
        self.metric = _lookup(self.metrics, self.kinds)

    def update(self, psf: Host, noise: float, steps: int) -> None:
        """Move the mean towards that for this PSF, and fit the variances to it."""
        xp, self.psf, self.noise, taps = self.xp, psf, noise, like(psf, self.y)
        self.transfer = kernels.spectrum(taps, self.grid) * self.soft
        self.transfer_coarse = kernels.spectrum(taps, self.coarse)
        self.weight = noise**2 / self.variance
        self.logs = xp.log(self.weight)
        self.bins = xp.astype(self._places() + 0.5, xp.int64) + self.kinds * len(WEIGHTS)
        typical = xp.exp(xp.mean(self.logs))
        self.inverse = 1 / (xp.abs(self.transfer) ** 2 + typical * self.laplacian)
        system = self.y, self.trust, self.transfer, self.weight * self.metric, self.inverse
        self.x = replay(self.x, _nearer_mean, self.x, *system, steps)
        gain = xp.reshape(xp.abs(self.transfer_coarse * self.soft_coarse), (-1,)) ** 2
        gain = gain / self.stiffness
        gain[:, 0] = gain[:, 1]
        #: The posterior variance of g^T A g over s^2, by metric, by w and by frequency.
        self.table = 1 / (gain[:, None, :] + self.weights[:, None])
        self.squares = prior.quadratic_form(self.metric, gradients(self.x)) + LEAST_GRADIENT**2
        shares = xp.reshape(xp.mean(self.table, axis=2) * self.weights, (-1,))
        self.unknown = _lookup(shares, self.bins) * self.variance
        self.variance = self.squares + self.unknown

    def orient(self) -> None:
        """Fit the metrics to the mean."""
        self.kinds = prior.metric_indices(gradients(self.x), self.unknown)
        self.metric = _lookup(self.metrics, self.kinds)

    def cost(self) -> Array:
        """Return each pixel's part of the bound."""
        xp, places = self.xp, self._places()
        determinants = -xp.mean(xp.log(self.table * self.weights[:, None]), axis=2)
        below = clip(xp.floor(places), high=len(WEIGHTS) - 2.0)
        index = xp.astype(below, xp.int64) + self.kinds * len(WEIGHTS)
        low, high = (_lookup(xp.reshape(determinants, (-1,)), index + i) for i in (0, 1))
        cost = (self._residual() ** 2 + self.weight * self.squares) / self.noise**2
        cost += self.trust * (low + (places - below) * (high - low))
        return cost[self.inside]

    def quadratic(self) -> tuple[Host, Host]:
        """Return the gradient of s^2 / 2 times the bound in the PSF, and its Hessian's taps."""
        xp, psf, variance, grid, coarse = self.xp, self.psf, self.noise**2, self.grid, self.coarse
        shares = _histogram(self.bins, self.trust, math.prod(self.table.shape[:2]))
        shares = xp.reshape(xp.astype(shares, xp.float32), (-1, 1, len(WEIGHTS)))
        covariance = xp.sum((shares @ self.table)[:, 0, :] / self.stiffness, axis=0)
        covariance = variance * xp.reshape(covariance, (coarse[0], -1)) * self.soft_coarse**2
        covariance[0, 0] = covariance[0, 1]
        residual = self._residual()
        residual -= xp.sum(residual) / self.count * self.trust
        image = half_spectra(self.x, grid) * self.soft
        fit = xp.sum(half_spectra(residual, grid) * xp.conj(image), axis=0)
        gradient = kernels.taps(covariance * self.transfer_coarse, coarse, psf.shape)
        gradient = gradient - kernels.taps(fit, grid, psf.shape)

        # The image follows the PSF where the data are good, which leaves only this curvature.
        stiff = xp.exp(_dot(self.logs, self.trust) / self.count) * self.laplacian
        power = xp.sum(xp.abs(image) ** 2, axis=0)
        power += variance * self.count * self.inverse * self.soft**2
        left = stiff / (xp.abs(self.transfer) ** 2 + stiff + 0.01)
        hessian = kernels.taps(power * left, grid, [2 * n - 1 for n in psf.shape])
        both = to_host(xp.concat([gradient, hessian], axis=None))
        slopes, curvatures = both[: psf.size].reshape(psf.shape), both[psf.size :]
        return slopes - np.sum(slopes * psf), DAMPING * curvatures.reshape(hessian.shape)

    def better_psf(self, sparsity: float | Host) -> Host:
        """Take a Gauss-Newton step on the bound, and on a prior of sparse, smooth PSFs."""
        from scipy import ndimage

        psf, (gradient, hessian) = self.psf, self.quadratic()
        gradient += sparsity * sparsity_slope(psf, hessian, self.noise, self.count)
        rough = ROUGHNESS * self.noise**2 / np.sum(psf**2) ** 2
        gradient += ndimage.convolve(psf, rough, mode="constant")
        hessian = hessian + kernels.padded(rough, hessian.shape)
        step = kernels.newton_step(psf, gradient, hessian) - psf
        psf = psf + step * LONGEST_STEP / max(np.abs(step).sum(), LONGEST_STEP)
        self.x *= float(psf.sum())
        return np.asarray(psf / psf.sum())

    def _places(self) -> Array:
        """Return where each pixel's w lies among WEIGHTS."""
        places = (self.logs - math.log(WEIGHTS[0])) / math.log(WEIGHTS[1] / WEIGHTS[0])
        return clip(places, 0.0, len(WEIGHTS) - 1.0)

    def _residual(self) -> Array:
        return self.trust * (self.y - _filtered(self.x, self.transfer))


def _nearer_mean(
    x: Array, y: Array, trust: Array, transfer: Array, precision: Array, inverse: Array, steps: int
) -> Array:
    """Take steps of preconditioned conjugate gradients, and never wait for a number."""
    xp = namespace(x)
    back, tiny = xp.conj(transfer), 1e-30
    slope = plus_smoothing(_filtered(trust * (_filtered(x, transfer) - y), back), precision, x)
    direction = _filtered(slope, inverse)
    size = _dot(slope, direction)
    for left in reversed(range(steps)):
        product = _filtered(_filtered(direction, transfer) * trust, back)
        product = plus_smoothing(product, precision, direction)
        step = size / (_dot(direction, product) + tiny)
        x = x - step * direction
        if left:
            slope -= step * product
            scaled = _filtered(slope, inverse)
            previous, size = size, _dot(slope, scaled)
            direction = scaled + size / (previous + tiny) * direction
    return x


def _filtered(images: Array, transfer: Array) -> Array:
    grid = tuple(images.shape[1:])
    spectra = half_spectra(images, grid)
    spectra *= transfer
    return real_images(spectra, grid, grid)


def _dot(a: Array, b: Array) -> Array:
    return np.vdot(a, b) if isinstance(a, np.ndarray) else namespace(a).sum(a * b)


def _lookup(table: Array, index: Array) -> Array:
    """Return the entries of the table's last axis at an image of indices."""
    xp = namespace(table)
    found = xp.take(table, xp.reshape(index, (-1,)), axis=table.ndim - 1)
    return xp.reshape(found, (*table.shape[:-1], *index.shape))


def _histogram(bins: Array, weights: Array, length: int) -> Array:
    """Return the weight in each bin. The standard has no ``bincount``."""
    xp = namespace(bins)
    bins, weights = xp.reshape(bins, (-1,)), xp.reshape(weights, (-1,))
    if hasattr(xp, "bincount"):
        return xp.bincount(bins, weights, length)
    order = xp.argsort(bins)
    totals = xp.cumulative_sum(xp.take(weights, order), include_initial=True)
    ends = xp.searchsorted(xp.take(bins, order), xp.arange(length + 1, device=bins.device))
    return xp.diff(xp.take(totals, ends))


def sparsity_slope(psf: Host, hessian: Host, noise: float, count: float) -> Host:
    """Return the slope of a penalty on taps: a standard error at zero, and less near the light."""
    from scipy import ndimage

    near = ndimage.gaussian_filter(psf, 0.7, mode="constant")
    error = noise * np.sqrt(hessian.max() * max(count / INDEPENDENT, 1))
    return np.asarray(error / (1 + 20 * near / near.max()))
