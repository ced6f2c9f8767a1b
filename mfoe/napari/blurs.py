"""The panel's sources of a PSF. Each also spells itself as Python."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from mfoe import microscopy
from mfoe._util.arrays import Array, Host
from mfoe.backends.placement import CPU, Device
from mfoe.blind import estimate_psf
from mfoe.files.image import Optics
from mfoe.operators import prepare_psf
from mfoe.operators.psf import flaws

REACH = 15  # pixels around a marked bead, along each axis
SEARCH = 3  # pixels around a mark, in which the bead's peak is looked for


class PsfSource(Protocol):
    """Gives the PSF of images of a shape."""

    def psf(self, shape: tuple[int, ...]) -> tuple[Host, list[str]]:
        """Return the PSF, and statements that give it the name ``psf``."""


@dataclass(frozen=True)
class FromLayer:
    """A measured or a computed PSF, with its pixels' sides and the image's if both are known."""

    values: Array
    code: str
    spacings: tuple[tuple[float, ...], tuple[float, ...]] | None = None

    def psf(self, shape: tuple[int, ...]) -> tuple[Host, list[str]]:
        """Take a clean PSF as it is, and prepare any other."""
        if self.values.ndim != len(shape):
            raise ValueError(
                f"the PSF has {self.values.ndim} axes, and the solve {len(shape)}; choose a grey "
                f"layer of {len(shape)} axes, or another way to solve"
            )
        bead = np.asarray(self.values, float)
        if self.spacings and not np.allclose(*self.spacings, rtol=0.01):
            own, wanted = self.spacings
            line = f"psf = prepare_psf({self.code}, bead_spacing={own}, spacing={wanted})"
            return prepare_psf(bead, bead_spacing=own, spacing=wanted), [line]
        if flaws(bead) or bead.sum() <= 0:
            return prepare_psf(bead), [f"psf = prepare_psf({self.code})"]
        return bead / bead.sum(), [f"psf = np.asarray({self.code}, float)", "psf = psf / psf.sum()"]


@dataclass(frozen=True)
class FromOptics:
    """A microscope's computed PSF, along some of the axes Z, Y and X, whose sides are in nm."""

    optics: Optics
    axes: str
    sides: tuple[float, ...]

    def psf(self, shape: tuple[int, ...]) -> tuple[Host, list[str]]:
        """Compute it. A plane gets the section through the focus."""
        if (problem := microscopy.why_no_psf(self.optics)) is not None:
            raise ValueError(f"the layer {problem}; fill in the optics, or choose another PSF")
        optics = microscopy.with_defaults(self.optics)[0]
        given = microscopy.arguments(optics, self.axes, self.sides, shape)
        lines = [f"psf = microscope_psf({', '.join(f'{k}={v!r}' for k, v in given.items())})"]
        for axis in (number for number in range(3) if "ZYX"[number] not in self.axes):
            lines += [f"psf = psf.take(psf.shape[{axis}] // 2, {axis})", "psf = psf / psf.sum()"]
        if (order := [sorted(self.axes, reverse=True).index(a) for a in self.axes]) != sorted(
            order
        ):
            lines.append(f"psf = psf.transpose({order})")
        return microscopy.psf(optics, self.axes, self.sides, shape), lines


@dataclass(frozen=True)
class FromImage:
    """The shake or missed focus that the layer's middle plane shows."""

    values: Array  #: (*stack, height, width), and then any colours
    code: str
    colour: bool = False
    device: Device = CPU

    def psf(self, shape: tuple[int, ...]) -> tuple[Host, list[str]]:
        """Estimate it from the whole plane, also for a preview of a part."""
        if len(shape) != 2:
            raise ValueError("a PSF is estimated from a plane; solve in 2-D, or use the optics")
        index = [side // 2 for side in self.values.shape[: -2 - self.colour]]
        y = self.device.sent(np.asarray(self.values[*index]))
        psf = self.device.returned(estimate_psf(y, channel_axis=-1 if self.colour else None))
        if psf.size == 1:
            warnings.warn(
                "no blur was found, so the image is only denoised", RuntimeWarning, stacklevel=1
            )
        plane = f"np.asarray({self.code}{index or ''})"
        return psf, [f"psf = mfoe.estimate_psf({plane}{', channel_axis=-1' * self.colour})"]


@dataclass(frozen=True)
class FromBeads:
    """The sum of the beads or stars that the user marked in the image itself."""

    values: Array  #: (*stack, *image), and then any colours
    code: str
    marks: Host  #: (count, axes of the stack and the image), in pixels

    def psf(self, shape: tuple[int, ...]) -> tuple[Host, list[str]]:
        """Cut a window around each bead's peak. Those too near the frame are passed over."""
        rank, sides = self.marks.shape[1], self.values.shape
        reach = [0] * (rank - len(shape)) + [
            min(REACH, (n - 1) // 2) for n in sides[rank - len(shape) : rank]
        ]
        # Few stacks are deep enough to have room on both sides of a bead.
        reach[-3:-2] = [r // 2 for r in reach[-3:-2]]
        windows = []
        for mark in np.rint(self.marks).astype(int):
            if ((mark >= 0) & (mark < sides[:rank])).all():
                peak = self._peak(mark, np.minimum(reach, SEARCH))
                if ((peak >= reach) & (peak + reach < sides[:rank])).all():
                    windows.append([(int(p), r) for p, r in zip(peak, reach, strict=True)])
        if not windows:
            raise ValueError(
                f"no marked point lies {REACH} pixels inside the image; add a Points layer, and "
                "click on a few lone beads or stars"
            )
        beads = [
            self.values[tuple(slice(p - r, p + r + 1) if r else p for p, r in w)] for w in windows
        ]
        spelled = (
            ", ".join(f"{p - r}:{p + r + 1}" if r else f"{p}" for p, r in w) for w in windows
        )
        axes = (0, -1) if self.values.ndim > rank else 0
        line = f"beads = [{', '.join(f'{self.code}[{index}]' for index in spelled)}]"
        mean = np.mean([np.asarray(bead) for bead in beads], axes)
        return prepare_psf(mean), [line, f"psf = prepare_psf(np.mean(beads, {axes}))"]

    def _peak(self, mark: Host, search: Sequence[int] | Host) -> Host:
        first = np.maximum(mark - search, 0)
        near = np.asarray(self.values[tuple(map(slice, first, mark + search + 1))], float)
        near = near.mean(axis=-1) if near.ndim > len(mark) else near
        return first + np.unravel_index(near.argmax(), near.shape)
