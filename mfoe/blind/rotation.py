"""A shake that also turns the camera about its axis, and so blurs each place in its own way.

The unknown is the time spent in each pose: (turns, down, across). The PSF of a place is the sum of
its planes, each moved as far as that turn moves the place. So all places tell of one unknown.

References
----------
Whyte, Sivic, Zisserman and Ponce, Non-uniform deblurring for shaken images, IJCV 98, 2012.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mfoe._util.arrays import Host
from mfoe.blind import kernels, search
from mfoe.blind.picture import SPOT, Picture, cell_centres, contrast
from mfoe.blind.posterior import LONGEST_STEP, Posterior, sparsity_slope
from mfoe.operators.fourier import fast_length, half_spectra, real_images

TURN = 1.5  # pixels, by which a corner moves from one turn to the next
WINDOWS, WINDOW = 24, 160  # how many places are read, and their longest side
COARSEST = 100  # pixels on the shorter side
#: The fits of the coarse levels and of the last. The first pair leaves a haze where the scene is
#: smooth, and the second can shrink to a point where it is textured.
LAST = search.Refinement(3, (0.2, 0.1), search.LAST_SCORING.scene, 16)
TEXTURED = replace(search.SMOOTH, scene=search.SCORING.scene), LAST
SMOOTH = replace(search.SMOOTH, sparsity=4), replace(LAST, sparsity=7)
PROJECTIONS = 80
SPECK = 0.11  # of the brightest part's light; fainter parts of the poses are dropped


def poses(picture: Picture, size: int, fits: Sequence[search.Refinement] = TEXTURED) -> Host:
    """Return the share of the time in each pose."""
    top = max(int(math.log(min(picture.values.shape) / COARSEST, search.STEP)), 1)
    found = np.stack([SPOT / 5] * 5)  # from one turn alone, it stays a spike
    for level in range(top, 0, -1):
        scale = search.STEP**-level
        found = _refined(picture.shrunk(scale), found, fits[0], max(math.ceil(size * scale), 3))
        if max(found.shape) > search.WIDEST / 2:
            return kernels.enlarged(found, 1 / scale)
        found = kernels.enlarged(found, search.STEP)
    return kernels.centred(
        kernels.main_components(_refined(picture, found, fits[1], size), SPECK), 0
    )


def psfs_at(found: Host, places: Host, frame: Sequence[int]) -> Host:
    """Return the PSFs of some places, (count, 2), for the picture in the mean pose."""
    turns = np.arange(len(found)) - len(found) // 2 - kernels.centre_of_mass(found)[0]
    return _Projection(found.shape, turns, places, frame).psfs(found)


def lever_arms(places: Host, frame: Sequence[int]) -> Host:
    """Return how far places move down and across, under the turn that moves a corner by a pixel."""
    return np.asarray((places - np.divide(frame, 2))[:, ::-1] * [2, -2] / math.hypot(*frame))


def windows(picture: Picture) -> tuple[Host, list[Picture]]:
    """Return the places that are read, and the part of the picture around each."""
    frame, side = (
        picture.values.shape,
        max(math.sqrt(math.prod(picture.values.shape) / WINDOWS), 48),
    )
    cells = [max(round(n / side), 2) for n in frame]
    places, half = cell_centres(cells, frame), np.minimum(np.divide(frame, cells), WINDOW) / 2
    return places, [picture.around(place, half) for place in places]


class _Projection:
    """The linear map from poses to the PSFs of some places, on their half spectra."""

    def __init__(
        self, shape: Sequence[int], turns: Host, places: Host, frame: Sequence[int]
    ) -> None:
        moves = TURN * turns[:, None, None] * lever_arms(places, frame)
        room = np.ceil(np.abs(moves).max(axis=(0, 1))).astype(int)
        self.shape = tuple((shape[1:] + 2 * room).tolist())
        self.grid = tuple(fast_length(2 * side - 1) for side in self.shape)
        whole, part = np.divmod(moves[..., None] + room[:, None], 1)
        frequencies = np.fft.fftfreq(self.grid[0]), np.fft.rfftfreq(self.grid[1])
        down, across = (
            np.exp(-2j * np.pi * f * whole[:, :, axis])
            * (1 + part[:, :, axis] * (np.exp(-2j * np.pi * f) - 1))
            for axis, f in enumerate(frequencies)
        )
        #: The spectra of the moves, by linear interpolation: (turns, places, *half spectrum).
        self.moves = (down[..., None] * across[:, :, None]).astype(np.complex64)

    def psfs(self, found: Host) -> Host:
        spectra = (self._spectra(found)[:, None] * self.moves).sum(axis=0)
        return np.asarray(real_images(spectra, self.grid, self.shape).clip(0))

    def newton_step(self, found: Host, gradients: Host, hessians: Host, extra: Host) -> Host:
        """Minimise the sum of the places' quadratics, and a linear term, over poses."""
        sides, back = found.shape[1:], self.moves.conj()
        gradient = real_images((back * self._spectra(gradients)).sum(axis=1), self.grid, sides)
        weights = np.stack([kernels.spectrum(one, self.grid).real for one in hessians])
        left, right = (np.moveaxis(a, (0, 1), (2, 3)) for a in (back * weights, self.moves))
        coupling = np.ascontiguousarray(left) @ np.ascontiguousarray(right.mT)

        def curvature(change: Host) -> Host:
            spectra = coupling @ np.moveaxis(self._spectra(change), 0, -1)[..., None]
            return real_images(np.moveaxis(spectra[..., 0], -1, 0).copy(), self.grid, sides)

        largest = float(np.abs(coupling).sum(axis=-1).max())
        return kernels.projected_gradient(found, gradient + extra, curvature, largest, PROJECTIONS)

    def _spectra(self, planes: Host) -> Host:
        return half_spectra(planes.astype(np.float32), self.grid)


def _refined(picture: Picture, found: Host, fit: search.Refinement, size: int) -> Host:
    found, (places, parts) = kernels.centred(found, search.MARGIN - 1, size), windows(picture)
    turns = np.arange(len(found)) - len(found) // 2
    projection = _Projection(found.shape, turns, places, picture.values.shape)
    posteriors = [
        Posterior(part.values[None, ...], part.trust[None, ...], projection.shape, fit.scene)
        for part in parts
    ]
    ahead = found
    for done, noise in fit.noises(
        contrast(picture.values, picture.trust, picture.noise), picture.noise
    ):
        for posterior, psf in zip(posteriors, projection.psfs(ahead), strict=True):
            posterior.update(psf, noise, fit.steps)
        if done >= 0:
            gradients, hessians = map(
                np.stack, zip(*(p.quadratic() for p in posteriors), strict=True)
            )
            count = sum(posterior.count for posterior in posteriors)
            extra = fit.sparsity * sparsity_slope(ahead, hessians.sum(axis=0), noise, count)
            step = projection.newton_step(ahead, gradients, hessians, extra) - ahead
            step *= LONGEST_STEP / max(np.abs(step).sum(), LONGEST_STEP)
            previous, found = found, ahead + step
            for posterior in posteriors:
                posterior.x *= float(found.sum())
            found /= found.sum()
            ahead = fit.extrapolated(done, previous, ahead, found)
        if done % 3 == 1:
            for posterior in posteriors:
                posterior.orient()
    return kernels.without_faint_taps(found)
