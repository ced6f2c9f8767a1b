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
from mfoe.files.checks import describe
from mfoe.napari.blurs import Source
from mfoe.operators import Blur

ITERATIONS = 30  # of a typical solve; the bar has then covered two thirds of an image's share
IMPORTS = {"np.": "import numpy as np", "cupy.": "import cupy", "mfoe.": "import mfoe"}
OPERATORS = "Blur", "microscope_psf", "prepare_psf"


@dataclass(frozen=True)
class Job:
    """What the panel asks for."""

    y: Array  #: (*stack, *image), and then any colours; it may be lazy
    code: str  #: gives y in napari's console
    colour: bool = False
    ndim: int = 2
    spacing: tuple[float, ...] | None = None  #: of a volume
    blur: Source | None = None
    strength: float = 1.0  #: multiplies the lam that mfoe would choose
    keep_flux: bool = False
    uncertainty: bool = False
    device: Device = CPU


@dataclass(frozen=True)
class Outcome:
    """A restored layer, and what is to be said of it."""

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
    """A job under way. Once the thread has ended, a run that was not cancelled has one result."""

    job: Job
    share: float = 0.0  #: that is done
    outcome: Outcome | None = None
    error: Exception | None = None
    cancelled: threading.Event = field(default_factory=threading.Event)

    def __post_init__(self) -> None:
        # As a daemon, it does not keep a closed napari from ending.
        self.thread = threading.Thread(target=self._work, name="mfoe", daemon=True)
        self.thread.start()

    def _work(self) -> None:
        try:
            with self.job.device.in_turn():
                self.outcome = self._with_alpha()
        except Cancelled:
            pass
        except Exception as error:  # the panel shows it, whatever it is
            self.error = error

    def _with_alpha(self) -> Outcome:
        """napari shows a fourth colour as alpha, which comes back as it is."""
        job = self.job
        if not job.colour or job.y.shape[-1] != 4:
            return self._restore(job)
        found = self._restore(replace(job, y=job.y[..., :3], code=f"{job.code}[..., :3]"))
        alpha = np.asarray(job.y[..., 3:], found.x.dtype)
        errors = found.uncertainty
        errors = None if errors is None else np.concatenate([errors, 0 * alpha], axis=-1)
        return replace(found, x=np.concatenate([found.x, alpha], axis=-1), uncertainty=errors)

    def _restore(self, job: Job) -> Outcome:
        device = job.device
        first = job.y.ndim - job.ndim - job.colour
        stack, shape = job.y.shape[:first], job.y.shape[first : first + job.ndim]
        if 4 * job.y.size > memory.available():
            raise MemoryError(
                f"{describe(job.y.shape)} values are too many to restore in memory; preview them "
                "here, and restore the file with the mfoe command, into a .zarr"
            )
        options: dict[str, Any] = {"channel_axis": -1} if job.colour else {}
        options |= {"ndim": 3, "spacing": job.spacing} if job.ndim == 3 else {}
        options |= {"keep_flux": True} if job.keep_flux else {}
        errors = np.full(job.y.shape, np.nan, np.float32) if job.uncertainty else None
        with _collected() as said:
            psf, lines = job.blur.psf(shape) if job.blur else (None, [])
            op = None if psf is None else Blur(psf, shape)
            middle = np.asarray(job.y[tuple(side // 2 for side in stack)])
            if op is not None and middle.dtype.kind == "u":  # counts of light
                options["bounds"] = (0, None)
            if job.strength != 1:
                with _collected():
                    chosen = mfoe.minimize(device.sent(middle), op, max_iter=1, **options).lam
                options["lam"] = float(f"{job.strength * chosen:.4g}")
            x, reports = None, []
            for number, index in enumerate(np.ndindex(stack)):
                watch = self._watcher(number, math.prod(stack))
                y = np.asarray(job.y[index])
                if (empty := np.isnan(y)).all():  # a frame that was never taken
                    continue
                y = device.sent(y)
                result = mfoe.minimize(y, op, callback=watch, **options)
                x = np.full(job.y.shape, np.nan, result.x.dtype) if x is None else x
                x[index] = np.where(empty, np.nan, device.returned(result.x))
                reports.append(_report(result))
                if errors is not None:
                    bars = mfoe.uncertainty(result)
                    errors[index] = np.where(empty, np.nan, device.returned(bars))
        if x is None:
            raise ValueError("all of this is NaN, so nothing is measured; choose another part")
        found = reports[len(reports) // 2]
        found = (
            f"In the middle one of {len(reports)} images: {found}" if len(reports) > 1 else found
        )
        code = _code(job, lines, shape, options | {"per_slice": bool(stack) or None})
        return Outcome(x, found, list(dict.fromkeys(said)), code, psf, errors)

    def _watcher(self, number: int, count: int) -> Any:
        left = 1.0

        def watch(x: Host | None = None) -> None:
            nonlocal left
            if self.cancelled.is_set():
                raise Cancelled
            self.share, left = (number + 1 - left) / count, left * (1 - 1 / ITERATIONS)

        watch()
        return watch


def _report(result: mfoe.Result) -> str:
    sides = " : ".join(f"{side:.3g}" for side in result.spacing or ())
    spacing = f" Voxels: {sides}." * bool(sides)
    return (
        f"Noise: {result.noise_model}. lam {result.lam:.3g}, sigma {result.sigma:.3g}, "
        f"{result.iterations} iterations.{spacing}"
    )


def _code(job: Job, lines: list[str], shape: tuple[int, ...], options: dict[str, Any]) -> str:
    gpu = job.device.is_gpu
    given = [f"cupy.asarray(np.asarray({job.code}))" if gpu else job.code]
    given += [f"Blur(psf, {shape})"] * bool(job.blur)
    given += [f"{name}={value!r}" for name, value in options.items() if value is not None]
    calls = ["x = mfoe.solve", *["uncertainty = mfoe.uncertainty"] * job.uncertainty]
    calls = [f"{call}({', '.join(given)})" for call in calls]
    if gpu:
        calls = [f"with cupy.cuda.Device({job.device.number}):", *(f"    {c}.get()" for c in calls)]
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
