"""One restoration of a layer, in a thread of its own. Nothing here touches Qt."""

import math
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

import mfoe
from mfoe._util import memory
from mfoe._util.arrays import Array, Host
from mfoe.backends.placement import CPU, Device
from mfoe.estimate.options import Options
from mfoe.files.checks import describe
from mfoe.napari.blurs import PsfSource
from mfoe.operators import Blur
from mfoe.outcome import Outcome, warn
from mfoe.result import report
from mfoe.solvers.problem import Problem
from mfoe.stacks.axes import Stack, with_ndim
from mfoe.stacks.loop import Index, restore_each

IMPORTS = {"np.": "import numpy as np", "cupy.": "import cupy", "mfoe.": "import mfoe"}
OPERATORS = "Blur", "microscope_psf", "prepare_psf"


@dataclass(frozen=True)
class Choices:
    """What the user chose in the panel."""

    y: Array  #: (*stack, *image), and then any colours; it may be lazy
    code: str  #: gives y in napari's console
    colour: bool = False
    ndim: int = 2
    spacing: tuple[float, ...] | None = None  #: of a volume
    blur: PsfSource | None = None
    strength: float = 1.0  #: multiplies the lam that mfoe would choose
    keep_flux: bool = False
    uncertainty: bool = False
    device: Device = CPU
    weights: str | None = None  #: a shipped name or a file


@dataclass(frozen=True)
class Restoration:
    """A restored layer, with its report, warnings and Python."""

    x: Host
    found: str
    warnings: list[str]
    code: str  #: repeats the run, and calls its result x
    psf: Host | None
    uncertainty: Host | None = None


class Cancelled(Exception):
    """Unwinds a solve."""


@dataclass
class Run:
    """A restoration under way. Unless it is cancelled, it ends with an outcome or an error."""

    choices: Choices
    share: float = 0.0  #: that is done
    outcome: Restoration | None = None
    error: Exception | None = None
    cancelled: threading.Event = field(default_factory=threading.Event)

    def __post_init__(self) -> None:
        # As a daemon, it does not keep a closed napari from ending.
        self.thread = threading.Thread(target=self._work, name="mfoe", daemon=True)
        self.thread.start()

    def _work(self) -> None:
        try:
            with self.choices.device.in_turn():
                self.outcome = self._with_alpha()
        except Cancelled:
            pass
        except Exception as error:  # the panel shows it, whatever it is
            self.error = error

    def _with_alpha(self) -> Restoration:
        """napari shows a fourth colour as alpha, which comes back as it is."""
        choices = self.choices
        if not choices.colour or choices.y.shape[-1] != 4:
            return self._restore(choices)
        found = self._restore(
            replace(choices, y=choices.y[..., :3], code=f"{choices.code}[..., :3]")
        )
        alpha = np.asarray(choices.y[..., 3:], found.x.dtype)
        errors = found.uncertainty
        errors = None if errors is None else np.concatenate([errors, 0 * alpha], axis=-1)
        return replace(found, x=np.concatenate([found.x, alpha], axis=-1), uncertainty=errors)

    def _restore(self, choices: Choices) -> Restoration:
        device = choices.device
        first = choices.y.ndim - choices.ndim - choices.colour
        stack, shape = choices.y.shape[:first], choices.y.shape[first : first + choices.ndim]
        if 4 * choices.y.size > memory.available():
            raise MemoryError(
                f"{describe(choices.y.shape)} values are too many to restore in memory; preview "
                "them here, and restore the file with the mfoe command, into a .zarr"
            )
        options: dict[str, Any] = {"channel_axis": -1} if choices.colour else {}
        options |= {"ndim": 3, "spacing": choices.spacing} if choices.ndim == 3 else {}
        options |= {"keep_flux": True} if choices.keep_flux else {}
        options |= {"weights": choices.weights} if choices.weights else {}
        with _collected() as said:
            psf, lines = choices.blur.psf(shape) if choices.blur else (None, [])
            op = None if psf is None else Blur(psf, shape)
            middle = np.asarray(choices.y[tuple(side // 2 for side in stack)])
            if op is not None and middle.dtype.kind == "u":  # counts of light
                options["bounds"] = (0, None)
            if choices.strength != 1:
                with _collected():
                    chosen = mfoe.minimize(device.sent(middle), op, max_iter=1, **options).lam
                options["lam"] = float(f"{choices.strength * chosen:.4g}")
            x, errors, reports = self._solve_stack(choices, op, stack, options)
        found = reports[len(reports) // 2]
        found = (
            f"In the middle one of {len(reports)} images: {found}" if len(reports) > 1 else found
        )
        code = _code(choices, lines, shape, options)
        return Restoration(x, found, list(dict.fromkeys(said)), code, psf, errors)

    def _solve_stack(
        self, choices: Choices, op: Blur | None, stack: Index, options: dict[str, Any]
    ) -> tuple[Host, Host | None, list[str]]:
        """Do what `mfoe.solve` does with the whole stack, but read a few images at a time."""
        keywords = dict(options)
        axis, weights = keywords.pop("channel_axis", None), keywords.pop("weights", None)
        weights = weights and mfoe.Weights.load(weights)
        checked = replace(Options.check(**keywords), remember=choices.uncertainty)
        layouts, gaps = {}, {}

        def problem_at(index: Index) -> Problem:
            self._stop_if_cancelled()
            y = np.asarray(choices.y[index])
            one = Stack.check(choices.device.sent(y), op, weights, checked, None, axis)
            layouts[index], gaps[index] = one.layout, np.isnan(y)
            return one.problem()

        def watch(number: int, current: Any, share: float) -> None:
            self._stop_if_cancelled()
            self.share = (number + share) / math.prod(stack)

        def on_host(planes: Array, index: Index) -> Host:
            values = choices.device.returned(layouts[index].to_user(planes))
            return np.where(gaps[index], np.nan, values)

        x, outcomes, reports = None, [], []
        errors = np.empty(choices.y.shape, np.float32) if choices.uncertainty else None
        solved = restore_each(problem_at, stack, with_ndim(checked, op), watch=watch)
        for index, (planes, outcome) in zip(np.ndindex(stack), solved, strict=True):
            image = on_host(planes, index)
            x = np.empty(choices.y.shape, image.dtype) if x is None else x
            x[index] = image
            if errors is not None and outcome.deviations is not None:
                errors[index] = on_host(outcome.deviations(), index)
            elif errors is not None:  # an image that needed tiles is solved again
                y = choices.device.sent(np.asarray(choices.y[index]))
                bars = choices.device.returned(mfoe.uncertainty(y, op, **options))
                errors[index] = np.where(gaps[index], np.nan, bars)
            outcomes.append(replace(outcome, deviations=None))
            if not gaps.pop(index).all():
                reports.append(_summary(outcome))
        if x is None or not reports:
            raise ValueError("all of this is NaN, so nothing is measured; choose another part")
        warn(outcomes)
        return x, errors, reports

    def _stop_if_cancelled(self) -> None:
        if self.cancelled.is_set():
            raise Cancelled


def _summary(outcome: Outcome) -> str:
    found = report(outcome)
    sides = " : ".join(f"{side:.3g}" for side in found["spacing"] or ())
    spacing = f" Voxels: {sides}." * bool(sides)
    return (
        f"Noise: {found['noise_model']}. lam {found['lam']:.3g}, sigma {found['sigma']:.3g}, "
        f"{found['iterations']} iterations.{spacing}"
    )


def _code(
    choices: Choices, lines: list[str], shape: tuple[int, ...], options: dict[str, Any]
) -> str:
    gpu = choices.device.is_gpu
    given = [f"cupy.asarray(np.asarray({choices.code}))" if gpu else choices.code]
    given += [f"Blur(psf, {shape})"] * bool(choices.blur)
    given += [f"{name}={value!r}" for name, value in options.items() if value is not None]
    calls = ["x = mfoe.solve", *["uncertainty = mfoe.uncertainty"] * choices.uncertainty]
    calls = [f"{call}({', '.join(given)})" for call in calls]
    if gpu:
        calls = [
            f"with cupy.cuda.Device({choices.device.number}):",
            *(f"    {c}.get()" for c in calls),
        ]
    text = "\n".join([*lines, *calls])
    imports = [line for mark, line in IMPORTS.items() if mark in text]
    if used := [name for name in OPERATORS if f"{name}(" in text]:
        imports.append(f"from mfoe.operators import {', '.join(used)}")
    return "\n".join([*imports, text])


@contextmanager
def _collected() -> Iterator[list[str]]:
    """Gather this thread's warnings. Python has one handler for all, so others' are passed on."""
    said: list[str] = []
    thread, show = threading.current_thread(), warnings.showwarning

    def collect(message: Any, *details: Any, **more: Any) -> None:
        if threading.current_thread() is thread:
            said.append(str(message))
        else:
            show(message, *details, **more)

    with warnings.catch_warnings():
        warnings.simplefilter("always", RuntimeWarning)
        warnings.showwarning = collect
        yield said
