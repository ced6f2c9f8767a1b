"""The angles of a scan's views. What has to be guessed of them is tested against the views."""

import numpy as np

from mfoe._util.arrays import Host
from mfoe.ct.scans import Angles
from mfoe.ct.setup import Setup
from mfoe.files.checks import describe
from mfoe.tasks import notes
from mfoe.tasks.notes import option
from mfoe.tasks.task import check_finite

TURN = 2 * np.pi
LEAST_RATIO = 4.0  # times less squared misfit, by which the data prefer one reading to another
LEAST_VIEWS = 12  # to tell anything from


def radians(given: Angles | None, sinogram: Host, setup: Setup) -> tuple[Host, tuple[str, ...]]:
    """Return the angle of each view, and how a guess about them may be wrong."""
    views = len(sinogram)
    if setup.angle_step:
        return np.deg2rad(setup.angle_step * np.arange(views)) % TURN, ()
    if given is None:
        step = _span(sinogram, fan=bool(setup.source_to_axis)) / views
        notes.note(f"no angles are given, so {option('angle_step')} {step:.6g} is assumed")
        guess = (
            f"the views are not {step:.6g} degrees apart, as was assumed without {option('angles')}"
        )
        return np.deg2rad(step * np.arange(views)) % TURN, (guess,)
    angles, guesses = _one_for_each(given, views), []
    unit = setup.angle_unit or (given.unit or "").lower()
    if not unit.startswith(("deg", "rad")):
        unit = _unit(angles, sinogram, given.name)
        guesses.append(
            f"the angles are not in {unit}, which was guessed without {option('angle_unit')}"
        )
        if unit == "radians":
            span = np.ptp(angles)
            notes.note(f"the angles span {span:.3g}, and are read as radians")
    return (np.deg2rad(angles) if unit.startswith("deg") else angles) % TURN, tuple(guesses)


def _one_for_each(given: Angles, views: int) -> Host:
    angles = given.table.ravel().astype(np.float64)
    check_finite(angles, given.name, "give an angle for each view")
    if angles.size > views and (moving := _drop_stationary(angles)).size == views:
        notes.note(f"the repeats at the ends of {given.name} were left out")
        angles = moving
    if angles.size != views or max(given.table.shape) != given.table.size:
        raise ValueError(
            f"{given.name} holds {describe(given.table.shape)} numbers, but there are {views} "
            "views; give one row or column of angles, and a sinogram with a row for each view"
        )
    if np.ptp(angles) == 0:
        raise ValueError(
            f"the angles in {given.name} are all the same; give {option('angle_step')}"
        )
    return angles


def _drop_stationary(angles: Host) -> Host:
    """Drop the angles that were logged while the stage stood still, for flats and darks."""
    steps = np.abs(np.diff(angles))
    moves = np.flatnonzero(steps > 0.1 * steps.mean())
    return angles[moves[0] : moves[-1] + 2] if moves.size else angles


def _unit(angles: Host, sinogram: Host, name: str) -> str:
    span = np.ptp(angles)
    if len(angles) < LEAST_VIEWS:
        return "degrees" if span > 2 * TURN else "radians"
    if span > 2 * TURN:
        # Golden-angle steps add up to many turns. Under the right unit, neighbours look alike.
        one, other = (_roughness(a, sinogram) for a in (angles, np.deg2rad(angles)))
        return "radians" if LEAST_RATIO * one < other else "degrees"
    # Tomosynthesis spans a few degrees, in which the views change little, and steadily. Over half
    # a turn and more, no parabola in the angle follows what a detector sees.
    fitted = np.vander(angles - angles.mean(), 3)
    misfit = np.mean((sinogram - fitted @ np.linalg.lstsq(fitted, sinogram)[0]) ** 2)
    centres = sinogram @ np.arange(sinogram.shape[1]) / np.maximum(sinogram.sum(axis=1), 1e-30)
    one, other = (_off_sinusoid(a, centres) for a in (angles, np.deg2rad(angles)))
    if (
        span > np.pi
        and LEAST_RATIO * misfit < sinogram.var(axis=0).mean()
        and LEAST_RATIO * other < one
    ):
        raise ValueError(
            f"the angles in {name} span {span:.3g}, and the views change too little for that many "
            f"radians; give {option('angle_unit')}"
        )
    return "radians"


def _roughness(angles: Host, sinogram: Host) -> float:
    return float(np.mean(np.diff(sinogram[np.argsort(angles % TURN)], axis=0) ** 2))


def _off_sinusoid(angles: Host, centres: Host) -> float:
    """Return how far the views' centres of mass are from the path of any one point."""
    fitted = np.column_stack([np.ones_like(angles), np.cos(angles), np.sin(angles)])
    return float(np.mean((centres - fitted @ np.linalg.lstsq(fitted, centres)[0]) ** 2))


def _span(sinogram: Host, fan: bool) -> int:
    """Return the degrees that evenly spaced views cover."""
    views, usual = len(sinogram), 360 if fan else 180
    if views < LEAST_VIEWS:
        return usual
    seam, step = _apart(sinogram[:1], sinogram[-1:]), _apart(sinogram[1:], sinogram[:-1])
    is_open = seam > LEAST_RATIO**2 * step
    if fan:
        if is_open and LEAST_RATIO * seam > _apart(sinogram, np.roll(sinogram, views // 4, axis=0)):
            notes.warn(
                "the last view is unlike the first, so the scan may be no full turn; give "
                f"{option('angles')} "
                f"or {option('angle_step')}",
            )
        return usual
    # Half a turn on, a view is its own mirror image, which leaves its spectrum's size as it is.
    spectra, half = np.abs(np.fft.rfft(sinogram)), views // 2
    opposite, across = (_apart(spectra[:half], spectra[n : n + half]) for n in (half, half // 2))
    mirrored = LEAST_RATIO * opposite / sinogram.shape[1] < _apart(
        sinogram[:half], sinogram[-half:]
    )
    return 360 if not is_open and mirrored and LEAST_RATIO * opposite < across else usual


def _apart(these: Host, those: Host) -> float:
    return float(np.mean((these - those) ** 2))
