"""One input, made ready to solve."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from mfoe import files
from mfoe._util import checks
from mfoe._util.arrays import Array, Host
from mfoe.backends.placement import CPU, Device
from mfoe.estimate.options import Options
from mfoe.files.checks import describe
from mfoe.noise.inexact import Mismatch
from mfoe.operators import Operator
from mfoe.stacks.axes import Stack
from mfoe.tasks import volumes
from mfoe.tasks.arrays import in_memory, to_numpy
from mfoe.tasks.inputs import Named


@dataclass(frozen=True)
class Task:
    """Measurements with the axes (*stack, *measurement), and then any colour axis.

    They may be lazy, or on a GPU. A scan's `op` and `finish` work on the device of their arrays.
    """

    y: Array
    #: One operator for all slices, or a function from a slice's y to its own y and operator.
    op: Operator | Callable[[Host], tuple[Host, Operator | None]] | None
    #: Has the result's shape, type and metadata.
    model: files.Image
    #: Turns a slice of x into a slice of the output.
    finish: Callable[[Array, Any], Array] = lambda x, op: x
    #: The options that were settled on the way, to be printed.
    chosen: dict[str, Any] = field(default_factory=dict)
    #: The noise's deviation for each measurement, if the file tells. It is shaped like y.
    noise: Array | None = None
    error: Mismatch | None = None  #: of the operator, if it was measured once for all slices
    #: Shaped like the result's planes, and takes their place where it is not NaN.
    overlay: Host | None = None
    ndim: int = 2  #: with 3, the last axis of the model's stack belongs to each image
    spacing: tuple[float, ...] | None = None  #: of a volume's voxels, if the file tells
    least: float | None = None  #: the result's bound, unless the user gives another
    background: float = 0.0  #: that `finish` takes off, and so adds to the bounds
    psf: Host | None = None  #: of a blur that all slices share, to be saved or drawn
    guesses: tuple[str, ...] = ()  #: how what was guessed of the input may be wrong
    #: Where channels have operators of their own: the task of each, and their axis in the stack.
    channels: tuple["Task", ...] = ()
    along: int = 0
    #: Takes the weights and returns the planes, for a task that is more than one solve of y.
    solver: Callable[[Any], Host] | None = None
    device: Device = CPU  #: gets each slice when its turn comes, and gives its result back
    fills_gaps: bool = True  #: False where nobody will see what lies in them

    @property
    def stack(self) -> tuple[int, ...]:
        """The leading axes of y and of the result."""
        return self.model.stack_shape[: 2 - self.ndim or None]

    @property
    def channel_axis(self) -> int | None:
        """The keyword of `mfoe.solve`."""
        return None if self.model.channel_axis is None else -1

    def problem(self, index: tuple[int, ...]) -> tuple[Host, Operator | None]:
        """Return the measurements, on the device, and the operator of one slice."""
        if self.channels:
            return self.channels[index[self.along]].problem(
                (*index[: self.along], *index[self.along + 1 :])
            )
        y = self.device.sent(in_memory(self.y[index]))
        return self.op(y) if callable(self.op) else (y, self.op)

    def in_channels(self, axis: int, changes: Sequence[Callable[["Task"], "Task"]]) -> "Task":
        """Return this task with a change of its own for each channel along an axis of pixels."""
        along = [a for a in self.model.stack_axes if a != self.model.slice_axis].index(axis)
        parts = []
        for number, change in enumerate(changes):
            y = self.y[(slice(None),) * along + (number,)]
            model = files.Image(y, self.channel_axis, metadata=self.model.metadata)
            parts.append(change(replace(self, y=y, model=model)))
        first = next(part for part in parts if part.op is not None)
        return replace(first, y=self.y, model=self.model, channels=tuple(parts), along=along)

    def on(self, device: Device) -> "Task":
        """Return this task, to be solved on a device."""
        return replace(self, device=device, channels=tuple(c.on(device) for c in self.channels))

    def without_stack(self) -> "Task":
        """Return the task of any one slice, with no data in it."""
        planes = self.model.planes
        model = blank(planes.shape[len(self.stack) :], planes.dtype)
        return replace(
            self, y=None, noise=None, model=replace(model, channel_axis=self.channel_axis)
        )

    def completed(self, options: Options) -> Options:
        """Return the user's options, with what the task knows where they are silent."""
        if options.spacing and self.ndim == 2:
            raise ValueError("--spacing is for the voxels of a volume; give --volume too")
        low, high = options.bounds or (-math.inf, math.inf)
        low = self.least if self.least is not None and low == -math.inf else low
        bounds = low + self.background, high + self.background
        return replace(
            options,
            ndim=self.ndim,
            error=self.error,
            fills_gaps=self.fills_gaps,
            spacing=checks.spacing(options.spacing or self.spacing),
            bounds=None if bounds == (-math.inf, math.inf) else checks.interval(bounds),
        )

    def with_noise(self, options: Options, index: tuple[int, ...] = ()) -> Options:
        """Return the options with a slice's own deviations, or with all, unless noise is given."""
        if self.noise is None or options.noise is not None:
            return options
        return replace(options, deviations=self.noise[index])

    def checked(
        self, y: Host, op: Operator | None, weights: Any, options: Options, index: tuple[int, ...]
    ) -> Stack:
        """Return one slice's measurements and operator in the library's working form."""
        options = self.with_noise(options, index)
        if options.deviations is not None:
            options = replace(options, deviations=self.device.sent(in_memory(options.deviations)))
        return Stack.check(y, op, weights, options, None, self.channel_axis)


def read_grey(source: str, what: str, volume: bool) -> tuple[Host, tuple[float, ...] | None]:
    """Read one grey image as it is shown, such as a PSF or a mask, or with `volume` one stack.

    Return it, and the sides of a stack's voxels if its file tells them.
    """
    return grey(Named.of(source, what), what, volume)


def grey(given: Named, what: str, volume: bool) -> tuple[Host, tuple[float, ...] | None]:
    """Do as `read_grey`, to an image that is at hand."""
    image, source = given.image, given.name
    if volume and volumes.slice_axis(image) is not None:
        image = volumes.as_volume(image, source)
    planes, stack = to_numpy(image.planes), image.stack_shape
    stack = stack if image.slice_axis is None else stack[:-1]
    if math.prod(stack) > 1 or planes.dtype.kind == "c":
        raise ValueError(
            f"{source} holds {describe(planes.shape)} values of {planes.dtype}, but {what} is "
            f"one real image{' or volume' * volume}; save that alone"
        )
    values = planes[(0,) * len(stack)].astype(np.float64)
    check_finite(values, source, "replace them")
    if image.metadata.inverted and image.full_scale:
        values = image.full_scale - values
    return values if image.channel_axis is None else values.mean(axis=-1), volumes.voxel(image)


def check_finite(values: Array, source: str, remedy: str) -> None:
    """Refuse NaN and infinity, in an array that is in memory."""
    if isinstance(values, np.ndarray) and (count := np.count_nonzero(~np.isfinite(values))):
        raise ValueError(f"{source} holds NaN or infinity in {count} entries; {remedy}")


def blank(shape: tuple[int, ...], dtype: Any, **metadata: Any) -> files.Image:
    """Return the model of a result that is unlike its input. It takes no memory."""
    pixels = np.broadcast_to(np.zeros((), dtype), shape)
    return files.Image(pixels, metadata=files.Metadata(**metadata))
