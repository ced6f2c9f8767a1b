"""Compiles the CUDA sources through CuPy, and launches their kernels."""

import re
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from mfoe._util.arrays import Array, Host
from mfoe._util.extras import require

THREADS = 256
OPTIONS = ("--std=c++17",)
C_TYPES = {np.dtype(np.float32): "float", np.dtype(np.float64): "double"}


def cupy() -> Any:
    """Return the CuPy module."""
    return require("cupy", "cuda")


def blocks_for(count: int, size: int = THREADS) -> int:
    """Return how many blocks of `size` cover `count` things."""
    return -(-count // size)


@dataclass(frozen=True)
class Program:
    """A ``.cu`` file of this folder, with the precision and the constants to compile it for."""

    file: str
    dtype: np.dtype[Any]
    constants: tuple[tuple[str, int], ...] = ()
    threads: int = field(default=THREADS, kw_only=True)  #: of a block

    def source(self) -> str:
        """Return the whole text to compile."""
        lines = [f"using Real = {C_TYPES[self.dtype]};"]
        constants = ("threads", self.threads), *self.constants
        lines += [f"constexpr int {name} = {value};" for name, value in constants]
        body = _with_includes(Path(__file__).parent / self.file)
        return "\n".join(["namespace mfoe {", *lines, "}", body])

    def launch(self, kernel: str, blocks: int, *arguments: Any) -> None:
        """Queue a kernel on the current device and stream. It must take each int as an Index."""
        # CuPy would launch one block for none.
        if blocks:
            typed = tuple(np.int64(a) if isinstance(a, int) else a for a in arguments)
            _kernel(cupy(), self, kernel)((blocks,), (self.threads,), typed)


def upload(numbers: Host, dtype: Any, blocking: bool = False) -> Array:
    """Copy numbers to the current device, in the order of its current stream."""
    return cupy().asarray(np.ascontiguousarray(numbers, dtype), blocking=blocking)


def numbers(values: Array, dtype: Any) -> Array:
    """Return a few numbers, from the host or the device, as a kernel reads them."""
    return cupy().ascontiguousarray(cupy().asarray(values, dtype))


def has_tensor_cores(x: Array) -> bool:
    """Tell whether ``mma.cuh`` suits an array's precision and its device."""
    return x.dtype == np.float32 and int(x.device.compute_capability) >= 80


def by_value(values: Any, dtype: Any) -> Host:
    """Return numbers as a kernel's struct argument, which CuPy takes as an array of one record."""
    return np.array([(values,)], dtype=[("fields", dtype, (len(values),))])


@cache
def _kernel(library: Any, program: Program, name: str) -> Any:
    # CuPy compiles a source once for each device, and keeps the result on disk.
    return library.RawModule(code=program.source(), options=OPTIONS).get_function(name)


def _with_includes(path: Path) -> str:
    """Paste the headers in: CuPy's disk cache would not notice a change in an included file."""
    text = path.read_text(encoding="utf-8").replace("#pragma once\n", "")
    return re.sub(r'#include "(.+)"', lambda found: _with_includes(path.parent / found[1]), text)
