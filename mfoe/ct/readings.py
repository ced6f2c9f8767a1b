"""From a detector's readings to line integrals, with one deviation for each."""

import math
from dataclasses import dataclass, replace

import numpy as np
from array_api_compat import is_dask_array

from mfoe._util.arrays import Array, Host
from mfoe.ct import kind, screening
from mfoe.ct.counts import FlatField
from mfoe.ct.gain import Gain
from mfoe.ct.gaps import Views, by_rows, filled, nearest_rows, sample_rows, trimmed
from mfoe.ct.stripes import flat_field_from_air
from mfoe.tasks import notes
from mfoe.tasks.arrays import to_device_of, to_numpy
from mfoe.tasks.notes import option

SOME_VIEWS, SOME_ROWS = 30, 9  # that tell of all detectors, and of all views
LEAST_TRANSMISSION = 1e-5  # below one count of a 16-bit detector


@dataclass(frozen=True)
class Readings:
    """Numbers of (views, rows, detectors), which are NaN where nothing is measured."""

    values: Array
    some: Host  #: a few of the views
    as_is: bool = False  #: whether no detector and no view is to be doubted
    outliers: bool = True  #: whether single rays are

    @classmethod
    def of(cls, values: Array, as_is: bool = False, outliers: bool = True) -> "Readings":
        """Leave out the detectors that are stuck."""
        seen = np.flatnonzero(_seen(values))
        if not seen.size:
            raise ValueError("all of the scan is masked or NaN, so nothing is measured")
        some = to_numpy(values[seen[:: math.ceil(len(seen) / SOME_VIEWS)]])
        if np.sum(~np.isnan(some).all(axis=(0, 1))) < 3:
            raise ValueError("fewer than 3 detectors of a row are measured; mask less of the scan")
        found = cls(values, some, as_is, outliers)
        return found if as_is else found.without(screening.stuck_detectors(some), "stuck")

    def without(self, detectors: Host, fault: str) -> "Readings":
        """Leave out some (rows, detectors)."""
        if not (count := np.sum(detectors & ~np.isnan(self.some).all(axis=0))):
            return self
        notes.note(f"{count} of the detector's pixels are {fault}, and left out")
        values, some = (
            np.where(to_device_of(detectors, a), np.float32("nan"), a)
            for a in (self.values, self.some)
        )
        if np.isnan(some).all():
            raise ValueError(f"all that is read of the detector is {fault}; take other rows")
        return replace(self, values=values, some=some)

    @property
    def live(self) -> Host:
        """Which rows measure anything."""
        return np.asarray(~np.isnan(self.some).all(axis=(0, 2)))

    @property
    def rows(self) -> Host:
        """A few of those."""
        live = np.flatnonzero(self.live)
        return live[sample_rows(live[None], SOME_ROWS)]

    def typical(self) -> Host:
        """Return a few rows without gaps, wild rays, stray views, or edges that measure nothing."""
        sample = to_numpy(self.values[:, self.rows])
        sample = trimmed(sample, ~np.isnan(sample))
        sample = screening.without_zingers(sample, screening.motion_per_view(sample))
        lost, offsets = screening.blocked_views(sample)
        return filled(sample[~lost & (offsets == 0)])

    def as_line_integrals(self, y: Array) -> Views:
        """Screen line integrals that were made of these readings."""
        sample = to_numpy(y[:, self.rows])
        if self.outliers:
            before, reach = y, screening.motion_per_view(sample)
            y = by_rows(screening.without_zingers, y, reach)
            sample = screening.without_zingers(sample, reach)
            if not is_dask_array(y) and (count := int(np.sum(np.isnan(y) & ~np.isnan(before)))):
                notes.note(f"{count} rays are far from what their neighbours predict, and left out")
        if not self.as_is:
            lost, offsets = screening.blocked_views(sample)
            undo = f"{option('as_is')} prevents it"
            if lost.any():
                notes.note(f"{lost.sum()} views are blocked or blank, and left out; {undo}")
            if offsets.any():
                notes.note(f"a jump of the beam is taken off {np.sum(offsets != 0)} views; {undo}")
            if lost.any() or offsets.any():
                y = y - to_device_of(
                    np.where(lost, np.nan, offsets).astype(np.float32)[:, None, None], y
                )
        views = Views.of(y)
        return views if self.live.all() else replace(views, y=views.y[:, nearest_rows(self.live)])

    def as_counts(self, flats: Host, darks: Host | None, positions: Host | None = None) -> Views:
        """Return the line integrals of counts. `positions` are as `FlatField.of` takes them."""
        positions = np.zeros(len(flats)) if positions is None else positions
        detector = FlatField.of(flats, darks, positions)
        lit = self.without(detector.dead, "outside the beam or dead")
        if not self.as_is:
            lit = lit.without(screening.shaded_detectors(lit.some - detector.dark), "blocked")
        signal, beam = (
            lit.values - to_device_of(detector.dark, lit.values),
            detector.beam(lit.values),
        )
        rows = lit.rows
        frames = flats[:, rows], None if darks is None else darks[:, rows]
        gain = Gain.estimate(to_numpy(signal[:, rows]), to_numpy(beam[..., rows, :]), *frames)
        least = LEAST_TRANSMISSION * beam
        starved = np.minimum(np.maximum(least, gain.per_photon / 2), beam)
        views = lit.as_line_integrals(
            np.log(beam) - np.log(np.where(signal <= least, starved, signal))
        )
        # A ray's deviation comes from the counts beside it, so a wild one must be gone by then.
        signal = by_rows(filled, np.where(views.measured, signal, np.float32("nan")))
        return Views(views.y, views.deviations * gain.deviations(signal), counted=True)

    def in_air(self, air: float, darks: Host | None) -> Views:
        """Return the line integrals of counts without flats, which are `air` beside the object."""
        if darks is not None:
            return self.as_counts(np.full((1, *self.some.shape[1:]), air, np.float32), darks)
        flat, dark = flat_field_from_air(filled(self.some)[:, nearest_rows(self.live)], air)
        return self.as_counts(flat[None], dark[None] if np.any(dark) else None)

    def as_detected_kind(self, darks: Host | None) -> tuple[Views, float | None]:
        """Return the line integrals of any kind of numbers, and the air's level in counts."""
        found, sample = self, self.typical()
        shadow = kind.looks_like_counts(sample)
        if (
            shadow is not None
            and (edges := screening.shaded_detectors(self.some)).any()
            and edges.mean() < 0.5
        ):
            inner = replace(
                self, values=np.where(to_device_of(edges, self.values), np.nan, self.values)
            )
            # A collimator makes the edges of counts dark.
            if kind.count_air_ends(between := inner.typical()) == 2 or shadow:
                found, sample, shadow = self.without(edges, "blocked"), between, True
        if shadow is None or (shadow and self.as_is):
            notes.warn(
                "the input is brightest at its edges, like raw counts; if it is, give "
                f"{option('flats')} or {option('air')}"
            )
        if not shadow or self.as_is:
            if darks is not None:
                raise ValueError(f"darks are of no use without flats; give {option('flats')} too")
            return self.as_line_integrals(self.values), None
        air, overrule = kind.air_level(sample), f"{option('air')} overrules that"
        dark = 0.0 if darks is not None else kind.dark_level(sample, air)
        if dark == -math.inf:
            notes.note(f"the input looks like line integrals, taken from {air:.4g}; {overrule}")
            return found.as_line_integrals(air - found.values), None
        if dark:
            levels = f"of {air:.6g} in air and {dark:.6g} without the beam"
            notes.note(f"the input looks like counts, {levels}; {overrule}")
            above = replace(found, values=found.values - dark, some=found.some - dark)
            return above.in_air(air - dark, None), None
        air = float(f"{air:.4g}")
        notes.note(f"the input looks like counts, of {air:g} in air; {overrule}")
        return found.in_air(air, darks), air


def seen_views(views: Views) -> Host:
    """Return which views measure anything."""
    return _seen(views.with_gaps)


def _seen(values: Array) -> Host:
    """Only views whose middle row is empty are read in full."""
    seen = np.asarray(~np.isnan(to_numpy(values[:, values.shape[1] // 2])).all(axis=1))
    if not seen.all():
        seen[~seen] = ~to_numpy(np.isnan(values[np.flatnonzero(~seen)]).all(axis=(1, 2)))
    return seen
