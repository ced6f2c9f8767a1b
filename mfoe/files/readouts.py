"""Raw MRI as scanners record it, one readout at a time, and where the centre of k-space is."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mfoe._util.arrays import Host

#: The counters that tell images apart, in the order of the result's axes.
COUNTERS = "repetition", "set", "phase", "contrast", "slice"
NEIGHBOURS = 5  # the lines or samples whose energy stands for that of a place in k-space
DOUBT = 10  # times the energy at a stated centre: a place that has more is the centre


@dataclass(frozen=True)
class Readout:
    """One acquisition, with its samples in the order in which they were taken."""

    data: Host  #: (coils, samples)
    counters: tuple[int, ...]  #: as in `COUNTERS`
    steps: tuple[int, int]  #: its partition and its line
    centres: tuple[int, int, int]  #: the partition, line and sample at the centre; 0 if not stated
    depth: float = 0.0  #: of its slice, along the normal
    discard: tuple[int, int] = (0, 0)  #: samples at the start and at the end
    reverse: bool = False
    points: Host | None = None  #: (samples, coordinates), with x first

    def kept(self, values: Host) -> Host:
        """Cut the discarded samples off the last axis."""
        return values[..., self.discard[0] : values.shape[-1] - self.discard[1]]


@dataclass(frozen=True)
class Space:
    """A matrix and its field of view in mm, along z, y and x. x is the readout."""

    matrix: Host
    field: Host


@dataclass(frozen=True)
class Protocol:
    """What a header says of a scan."""

    encoded: Space
    wanted: Space
    centres: tuple[int, int]  #: the partition and the line, for readouts that do not state theirs
    trajectory: str = "cartesian"


def centred(
    lines: Sequence[Readout], protocol: Protocol, axes: Sequence[int], block: bool = False
) -> tuple[list[Readout], list[str]]:
    """Settle each readout's centres along these axes of z, y and x. Return notes of any moved.

    A `block` of reference lines may be numbered from 0, with the centre in its middle.
    """
    centres, notes = np.array([one.centres for one in lines]), []
    for axis in axes:
        if axis == 2:
            groups = defaultdict(list)
            for index, one in enumerate(lines):
                groups[one.data.shape[1], one.centres[2], one.reverse].append(index)
            for members in groups.values():
                centres[members, 2], note = _sample([lines[i] for i in members], protocol)
                notes += note
        else:
            centres[:, axis], note = _line(lines, protocol, axis, block)
            notes += note
    settled = [replace(one, centres=tuple(own)) for one, own in zip(lines, centres, strict=True)]
    return settled, list(dict.fromkeys(notes))


def _line(
    lines: Sequence[Readout], protocol: Protocol, axis: int, block: bool
) -> tuple[int, list[str]]:
    steps, index = np.unique([one.steps[axis] for one in lines], return_inverse=True)
    energy = np.zeros(len(steps))
    np.maximum.at(energy, index, [np.sum(_power(one.kept(one.data))) for one in lines])
    # Siemens's converter puts half the lines in the header, even where partial Fourier omits the
    # first, and the true centre in counters that other converters may use for anything.
    own = {one.centres[axis] for one in lines} - {0}
    stated = [*own] * (len(own) == 1) + [protocol.centres[axis]]
    stated += [int(steps[len(steps) // 2])] * block
    peak = _peak(steps, energy)
    centre = min(stated, key=lambda one: abs(one - peak))
    name = ("partition", "line")[axis]
    return _checked(centre, steps, energy, int(protocol.encoded.matrix[axis]), name)


def _sample(lines: Sequence[Readout], protocol: Protocol) -> tuple[int, list[str]]:
    first, count = lines[0], lines[0].data.shape[1]
    centre = first.centres[2] or count // 2
    # A whole echo is said to be centred on half its samples in either direction.
    if first.reverse and centre == count // 2:
        centre = count - 1 - centre
    energy = np.sum([_power(one.data).sum(axis=0) for one in lines[:: len(lines) // 4096 + 1]], 0)
    samples, side = first.kept(np.arange(count)), int(protocol.encoded.matrix[2])
    return _checked(centre, samples, energy[samples], side, "sample")


def _checked(
    centre: int, places: Host, energy: Host, side: int, name: str
) -> tuple[int, list[str]]:
    """Return the stated centre, unless the data put it elsewhere."""
    if len(places) < 2 * NEIGHBOURS:
        return centre, []
    peak = _peak(places, energy)
    if _around(peak, places, energy) <= DOUBT * _around(centre, places, energy):
        return centre, []
    found = f"k-space peaks at {name} {peak}, and the file has its centre at {centre}"
    # A phase ramp across the object moves the peak too, but then the stated centre is the one
    # that keeps all samples within the matrix.
    if max(peak - places[0], places[-1] - peak) <= side // 2 + 1:
        return peak, [f"{found}; the peak is taken for the centre"]
    return centre, [f"{found}; the image may be wrong if that is"]


def _peak(places: Host, energy: Host) -> int:
    """Return the strongest place of the strongest neighbourhood, which a spike is not."""
    middle = max(places, key=lambda place: _around(place, places, energy))
    near = _nearest(middle, places)
    return int(places[near[energy[near].argmax()]])


def _around(centre: int, places: Host, energy: Host) -> float:
    return float(np.sort(energy[_nearest(centre, places)])[:-1].sum())


def _nearest(centre: int, places: Host) -> Host:
    return np.argsort(np.abs(places - centre), kind="stable")[:NEIGHBOURS]


def _power(values: Host) -> Host:
    return np.abs(values).astype(np.float64) ** 2
