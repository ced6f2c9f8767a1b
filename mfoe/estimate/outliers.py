"""Finds measurements that no image explains: hot pixels, cosmic rays, zingers and spikes.

Each kind of operator is screened before the solve, by what is known of its measurements. What
that misses, and all under other operators, shows afterwards in the residual.
"""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from mfoe._util.arrays import Array, is_complex, like, namespace, to_host
from mfoe.estimate import spikes
from mfoe.estimate.noise import gives_images
from mfoe.estimate.spikes import Windows, quantiles
from mfoe.operators import Operator

ROUNDS = 8  # of screening, since a large spike hides the small ones beside it
# Under a PSF of less than the first width a point of light is a spike, and under the second, which
# is a Gaussian's of deviation 1, a glint on an edge may look like one.
SHARP, WIDE = 0.2, 0.5
# In k-space, over the rival. Straight edges leave streaks that stand out less.
K_SPACE_HEIGHT, K_SPACE_SIDE = 16.0, 11
# In the residual: over its deviation, over the rival, and as a share of the largest spike, which
# has pulled the image its way and so raised false ones.
RESIDUAL_HEIGHT, ISOLATION, SHARE_OF_LARGEST = 7.0, 2.5, 0.25


def screen(
    y: Array, op: Operator | None, eager: bool = False, deviations: Array | None = None
) -> tuple[Array, Array | None]:
    """Return y with likely values in place of its outliers, and where those are, if anywhere.

    `eager` takes any lone pixel of a sharp image for one, and not only those beyond its range.
    What the noise's known `deviations` explain is none.
    """
    found = None
    for _ in range(ROUNDS):
        if (excess := _excess(y, op, eager)) is None:
            break
        if deviations is not None:
            xp = namespace(y)
            excess = xp.where(xp.abs(excess) > spikes.HEIGHT * deviations, excess, xp.zeros_like(y))
            if not bool(xp.any(excess != 0)):
                break
        y, found = y - excess, (excess != 0) if found is None else found | (excess != 0)
    return y, found


def in_residual(sizes: Array, y: Array, op: Operator) -> Array | None:
    """Return where residuals, in units of the noise, stand out from the others; or None."""
    xp = namespace(sizes)
    if _is_sharp(op) or float(xp.max(sizes)) < RESIDUAL_HEIGHT or not bool(xp.any(sizes > 0)):
        return None
    median, high = quantiles(sizes[sizes > 0], 0.5, 0.99)
    least = max(RESIDUAL_HEIGHT * max(1.4826 * median, 1), ISOLATION * high)
    found = sizes > max(least, SHARE_OF_LARGEST * float(xp.max(sizes)))
    if sizes.ndim > 2 and math.prod(min(n, spikes.SIDE) for n in sizes.shape[-2:]) > 20:
        # The strong middle of k-space leaves large residuals too, as no coil map is exact.
        for values in (sizes, xp.abs(y)) if is_complex(y) else (sizes,):
            windows = Windows.around(values, found)
            found = windows.scatter(windows.exceeds(ISOLATION), values)
    return found if bool(xp.any(found)) else None


def gross(y: Array) -> Array | None:
    """Return where y lies far beyond nearly all its values, rightly or not; or None."""
    xp = namespace(y)
    sizes = xp.abs(y if is_complex(y) else y - quantiles(y, 0.5)[0])
    found = sizes > ISOLATION * quantiles(sizes, 0.99)[0]
    return found if bool(xp.any(found)) else None


def _excess(y: Array, op: Operator | None, eager: bool) -> Array | None:
    kind = "image" if op is None else op.measurement_kind()
    outer, xp = None if op is None else op._parts()[0], namespace(y)
    if kind is not None and outer is not None and (slices := outer._slices()):
        each = [_excess(y[:, i, ...], one, eager) for i, one in enumerate(slices)]
        if all(one is None for one in each):
            return None
        return xp.stack([xp.zeros_like(y[:, 0, ...]) if e is None else e for e in each], axis=1)
    if outer is not None and kind == "k-space":
        return _in_k_space(y, outer)
    if kind is None or is_complex(y):
        return None
    if kind == "projections":
        return _in_views(y)
    if outer is not None and (sampled := outer.measured_entries()) is not None:
        mask = like(sampled, y, xp.bool)
        (usual,) = quantiles(y[xp.broadcast_to(mask, y.shape)], 0.5)
        y = xp.where(mask, y, xp.full_like(y, usual))
    return spikes.in_image(y, _widths(op), eager or _widths(op)[0] >= WIDE)


def _widths(op: Operator | None) -> tuple[float, ...]:
    if op is None or (psf := op.impulse_response()) is None:
        return 0.0, 0.0
    return op._cached("width", lambda: spikes.widths_of(psf * np.sign(psf.sum())))


def _is_sharp(op: Operator | None) -> bool:
    """Tell whether y is an image in which a point of light may be a single pixel."""
    return gives_images(op) and _widths(op)[0] < SHARP


def _in_views(y: Array) -> Array | None:
    """Find zingers. Unlike a wire or an edge, one changes the sum of its view."""
    if y.shape[-1] < 16 or (excess := spikes.along_rows(y)) is None:
        return None
    xp, axes = namespace(y), tuple(range(2, y.ndim))
    totals = to_host(xp.sum(y, axis=axes, dtype=xp.float64))
    near = sliding_window_view(np.pad(totals, ((0, 0), (4, 4)), "reflect"), 9, axis=1)
    surplus = totals - np.median(near, axis=-1)
    usual = np.median(np.abs(surplus), axis=1, keepdims=True)
    # Edges are among the suspects, so a view's largest go first.
    largest = xp.max(xp.abs(excess), axis=axes, keepdims=True)
    tall = xp.where(xp.abs(excess) > SHARE_OF_LARGEST * largest, excess, xp.zeros_like(excess))
    added = to_host(xp.sum(tall, axis=axes, dtype=xp.float64))
    spoiled = (np.abs(added) > 5 * usual) & (np.abs(surplus - added) < np.abs(surplus) / 2)
    return tall * like(np.expand_dims(spoiled, axes), y) if spoiled.any() else None


def _in_k_space(y: Array, op: Operator) -> Array | None:
    """Find spikes. A pattern in the image makes peaks too, but on both sides of the centre."""
    xp, axes, centred = namespace(y), op._axes, op._centred_k_space
    grid, sampled = y.shape[-len(axes) :], op.measured_entries()
    sizes = xp.abs(y) * like(1 if sampled is None else sampled, y, xp.finfo(y.dtype).dtype)
    if min(grid[-2:]) < K_SPACE_SIDE or not bool(xp.any(sizes > 0)):
        return None
    opposite = xp.flip(sizes, axis=axes)
    shifts = tuple(1 - n % 2 if centred else 1 for n in grid)
    (usual,) = quantiles(sizes[sizes > 0], 0.9)
    marks = (sizes > 3 * xp.roll(opposite, shifts, axis=axes)) & (sizes > 2 * usual)
    # The image's frame makes streaks along the axes, though none that outdoes the centre.
    middle = tuple(n // 2 * centred for n in grid)
    on_axes = np.any(
        [index == m for index, m in zip(np.indices(grid)[-2:], middle[-2:], strict=True)],
        axis=0,
    )
    marks &= ~like(on_axes, marks) | (sizes > xp.max(sizes[(..., *middle)]))
    if not centred:
        sizes, marks = (
            xp.fft.fftshift(a, axes=axes) for a in (sizes, xp.astype(marks, sizes.dtype))
        )
    windows = Windows.around(sizes, marks != 0 if not centred else marks, (K_SPACE_SIDE,) * 2)
    spike = windows.exceeds(K_SPACE_HEIGHT) & (windows.ordered[:, -2 * spikes.RUN] > 0)
    if not bool(xp.any(spike)):
        return None
    found = windows.scatter(xp.astype(spike, sizes.dtype), sizes)
    return y * (found if centred else xp.fft.ifftshift(found, axes=axes))
