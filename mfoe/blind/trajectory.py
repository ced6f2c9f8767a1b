"""The path of a turning shake: a smooth curve of poses, sampled at even times.

Free poses break up into beads and shrink towards a point. A curve has too few numbers for that. Its
columns are in pixels: how far the turn moves a corner, and the shifts down and across.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from operator import itemgetter

import numpy as np

from mfoe._util.arrays import Host
from mfoe.blind import rotation, search
from mfoe.blind.picture import Picture, contrast
from mfoe.blind.posterior import Posterior
from mfoe.blind.prior import SceneSpectrum

TIMES = 64
PARABOLA, KNOTS = 3, 7  # of the spline, in the search and at the end
ROUNDS = (PARABOLA, 4), (PARABOLA, 2), (4, 1)  # of the search: the knots, and how many paths go on
# The evidence has many local maxima. Where a path reaches about this many pixels from its mean, one
# of a dozen starts finds the best.
SEARCHED_REACH = 3
STRETCH = 1.5  # of a start, since the poses that it comes from fall short
ROUGH = search.Refinement(0, (0.3, 0.08), SceneSpectrum(-0.03, 0), 14, momentum=0.75)
FINE = replace(ROUGH, shares=(0.15, 0.05), scene=SceneSpectrum(0, 0.1), rounds=18)
# The posterior's curvature is damped for free taps. A path takes steps this many times as long, and
# diverges at 12.
GAIN, RIDGE, LONGEST_MOVE, ROOM = 3, 0.01, 0.6, 4  # the last two are in pixels


def best_path(picture: Picture, poses: Sequence[Host]) -> Host:
    """Return the path with the best evidence, from starts near some results of `rotation.poses`."""
    guesses = list(map(_path_through, poses))
    reach = max(min(float(np.abs(guess).max()) for guess in guesses), 2 * SEARCHED_REACH)
    scale = min(max(SEARCHED_REACH / reach, rotation.COARSEST / min(picture.values.shape)), 1)
    # A path and its mirror image have the same power spectrum, and so are easily confused.
    starts = [factor * guess for guess in guesses for factor in (1, STRETCH, -STRETCH)]
    times = np.linspace(-reach, reach, TIMES)[:, None]
    starts += [times * [1, math.cos(a) / 2, math.sin(a) / 2] for a in np.arange(6) * np.pi / 3]
    small = picture.shrunk(scale)
    paths = [scale * start for start in starts]
    for knots, kept in ROUNDS:
        fits = sorted((_fit_spline(small, path, knots, ROUGH) for path in paths), key=itemgetter(1))
        paths = [path for path, _ in fits[:kept]]
    path = paths[0] / scale
    while scale < 1 and scale * reach < search.WIDEST / 4:
        scale = min(2 * scale, 1)
        path = _fit_spline(picture.shrunk(scale), scale * path, KNOTS, FINE)[0] / scale
    return path


def psfs_at(path: Host, places: Host, frame: Sequence[int]) -> Host:
    """Return the PSFs of some places, (count, 2), for the picture in the mean pose."""
    moves = _levers(places, frame) @ path.T
    down, across = _tents(moves, math.ceil(np.abs(moves).max()))[0]
    return np.asarray(down @ across.mT / TIMES)


def _path_through(poses: Host) -> Host:
    """Return a path that passes the poses in their order along their longest axis."""
    points = np.argwhere(poses > 0) * [rotation.TURN, 1, 1]
    times = poses[poses > 0] / poses.sum()
    points = points - times @ points
    order = np.argsort(points @ np.linalg.eigh(points.T * times @ points).eigenvectors[:, -1])
    passed = np.searchsorted(np.cumsum(times[order]), (np.arange(TIMES) + 0.5) / TIMES)
    basis = _splines(PARABOLA)
    return np.asarray(basis @ (basis.T @ points[order[passed]]))


def _fit_spline(
    picture: Picture, path: Host, knots: int, fit: search.Refinement
) -> tuple[Host, float]:
    """Take Gauss-Newton steps on a spline's numbers. Return the path, and -2 log evidence."""
    places, parts = rotation.windows(picture)
    levers, basis = _levers(places, picture.values.shape), _splines(knots)
    reach = math.ceil(np.abs(levers @ path.T).max()) + ROOM
    shape = (2 * reach + 1,) * 2
    posteriors = [
        Posterior(p.values[None, ...], p.trust[None, ...], shape, fit.scene) for p in parts
    ]
    ahead = path
    for done, noise in fit.noises(
        contrast(picture.values, picture.trust, picture.noise), picture.noise
    ):
        terms = []
        for posterior, lever in zip(posteriors, levers, strict=True):
            shares, slopes = _tents((lever @ ahead.T).clip(-reach, reach), reach)
            posterior.update(shares[0] @ shares[1].T / TIMES, noise, fit.steps)
            if done >= 0:
                terms.append(_quadratic(posterior, lever, basis, shares, slopes))
            if done % 3 == 1:
                posterior.orient()
        if terms:
            gradient, hessian = (np.sum(each, axis=0) for each in zip(*terms, strict=True))
            hessian += (RIDGE * np.trace(hessian) / len(hessian) + 1e-12) * np.eye(len(hessian))
            step = -GAIN * basis @ np.linalg.solve(hessian, gradient).reshape(3, -1).T
            step *= LONGEST_MOVE / max(np.abs(step).max(), LONGEST_MOVE)
            previous, path = path, ahead + step
            ahead = path + (np.vdot(step, path - previous) > 0) * fit.momentum * (path - previous)
    return path, float(search.totals([posterior.cost() for posterior in posteriors]).sum())


def _quadratic(
    posterior: Posterior, lever: Host, basis: Host, shares: Host, slopes: Host
) -> tuple[Host, Host]:
    """Return one place's gradient and Hessian in the spline's numbers."""
    from scipy import signal

    down, across = np.stack([slopes[0], shares[0]]), np.stack([shares[1], slopes[1]])
    by_axis = (down[:, None] * basis.T[:, None]) @ across.mT[:, None] / TIMES
    jacobian = np.tensordot(lever.T, by_axis, 1).reshape(-1, *by_axis.shape[2:])
    gradient, taps = posterior.quadratic()
    curved = signal.fftconvolve(jacobian, taps[None], "same", axes=(1, 2))
    return np.tensordot(jacobian, gradient, 2), np.tensordot(jacobian, curved, ((1, 2), (1, 2)))


def _splines(knots: int) -> Host:
    """Return an orthonormal basis over the times. None of it moves the mean pose."""
    from scipy.interpolate import CubicSpline

    splines = CubicSpline(np.linspace(0, 1, knots), np.eye(knots))(np.linspace(0, 1, TIMES))
    return np.linalg.qr((splines - splines.mean(axis=0))[:, 1:]).Q


def _levers(places: Host, frame: Sequence[int]) -> Host:
    """Return for each place the matrix from a pose to its move down and across."""
    shifts = np.broadcast_to(np.eye(2), (len(places), 2, 2))
    return np.concatenate([rotation.lever_arms(places, frame)[..., None], shifts], axis=-1)


def _tents(moves: Host, reach: int) -> tuple[Host, Host]:
    """Return each time's share of each row and of each column of a PSF, and their derivatives."""
    gaps = np.arange(-reach, reach + 1)[:, None] - np.moveaxis(moves, -2, 0)[..., None, :]
    return (1 - np.abs(gaps)).clip(0), np.sign(gaps) * (np.abs(gaps) < 1)
