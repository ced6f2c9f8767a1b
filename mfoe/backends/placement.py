"""The device that solves data held on the host: the CPU, or a GPU that is sent them in pieces."""

import re
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass
from typing import Any

import numpy as np
from array_api_compat import is_cupy_array

from mfoe._util.arrays import Array
from mfoe.backends.cuda.launch import cupy
from mfoe.backends.device import free_memory

# Copies of an image, in floats, that a GPU holds while it solves that image in tiles.
HELD = 6
_turn = threading.RLock()


@dataclass(frozen=True)
class Device:
    """A device by its name. "cuda" is the first GPU that each process sees."""

    name: str = "cpu"

    def __post_init__(self) -> None:
        if not re.fullmatch("cpu|cuda(:[0-9]+)?", self.name):
            raise ValueError(f"'{self.name}' is no device; choose cpu, cuda, or one such as cuda:1")

    @property
    def is_gpu(self) -> bool:
        """Whether arrays have to be sent to it."""
        return self.name != "cpu"

    @property
    def number(self) -> int:
        """Of a GPU, among those that the process sees."""
        return int(self.name.partition(":")[2] or 0)

    def check(self) -> None:
        """Fail, and name the remedy, unless this process can use it."""
        if not self.is_gpu:
            return
        try:
            count = cupy().cuda.runtime.getDeviceCount()
        except RuntimeError as error:  # which is also how CUDA says that there is no card
            raise OSError(
                f"CuPy finds no GPU ({error}); check the card and its driver with `nvidia-smi`, "
                "and any CUDA_VISIBLE_DEVICES, or choose the device cpu"
            ) from None
        if self.number >= count:
            names = ", ".join(["cpu", *(f"cuda:{number}" for number in range(count))])
            raise ValueError(f"there is no device {self.name}; choose one of {names}")

    def current(self) -> AbstractContextManager[Any]:
        """Make it the one on which this thread works."""
        self.check()
        return cupy().cuda.Device(self.number) if self.is_gpu else nullcontext()

    @contextmanager
    def in_turn(self) -> Iterator[None]:
        """Do as `current`, under a lock, so that one of Dask's threads uses the GPU at a time."""
        with _turn if self.is_gpu else nullcontext(), self.current():
            yield

    def holds(self, values: Array, times: int = 1) -> bool:
        """Tell whether the device has memory for several copies of an array, which may be lazy."""
        return not self.is_gpu or is_cupy_array(values) or times * _needed(values) <= _free()

    def sent(self, values: Array) -> Array:
        """Return a NumPy array as one of this device, which must be current."""
        if not self.is_gpu or is_cupy_array(values):
            return values
        if not self.holds(values):
            raise MemoryError(
                f"this image needs over {_needed(values) / 2**30:.2g} GiB to solve, and "
                f"{_free() / 2**30:.2g} GiB are free on the GPU; solve a smaller part, or choose "
                "the device cpu"
            )
        return cupy().asarray(np.ascontiguousarray(values, values.dtype.newbyteorder("=")))

    def returned(self, values: Array) -> Array:
        """Undo `sent`."""
        return values.get() if self.is_gpu and is_cupy_array(values) else values


CPU = Device()


def _needed(values: Array) -> int:
    return int(HELD * values.size * np.result_type(values.dtype, np.float32).itemsize)


def _free() -> float:
    return free_memory(cupy().empty(0))
