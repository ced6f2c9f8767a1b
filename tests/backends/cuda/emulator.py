"""Runs CUDA kernels on the host. Every launch checks the guards around its arrays."""

import ctypes
import re
import shutil
import subprocess
import sys
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import numpy as np

from .arrays import DeviceArray, queue

COMPILER = shutil.which("c++") if sys.platform == "linux" else None
FAILURES = {1: "the arguments do not fit the kernel", 2: "threads wait at different barriers"}


class Emulator:
    """Compiles a source for the host, and launches its kernels."""

    def __init__(self, folder):
        self.folder, self._libraries = folder, {}
        self.backwards = False  # the order of blocks, and of threads between barriers
        self.ignored_barrier = 0  # a line of the source
        self.skipping = False  # whether launches are only counted

    def module(self, *, code, options):
        """Take the place of ``cupy.RawModule``."""
        return SimpleNamespace(get_function=partial(self._kernel, code, options))

    def _library(self, code, options):
        if code not in self._libraries:
            self._libraries[code] = self._compile(code, options)
        return self._libraries[code]

    def _compile(self, code, options):
        entries = [
            f'extern "C" int launch_{name}(const emulator::Launch* launch) '
            f"{{ return emulator::run<mfoe::{name}>(mfoe::{name}, launch); }}"
            for name in re.findall(r"^MFOE_KERNEL\S* (\w+)", code, re.MULTILINE)
        ]
        path = self.folder / f"{len(self._libraries)}.so"
        header = Path(__file__).with_suffix(".hpp")
        # An index beyond a shared or local array, or a misaligned Pack, stops the process.
        checks = "-fsanitize=bounds,alignment", "-fsanitize-undefined-trap-on-error"
        command = COMPILER, *options, "-Og", *checks, "-shared", "-fPIC", "-include", header
        source = "\n".join([code, *entries]).encode()
        subprocess.run([*command, "-o", path, "-xc++", "-"], input=source, check=True)
        return ctypes.CDLL(str(path))

    def _kernel(self, code, options, name):
        def launch(grid, block, arguments):
            assert all(type(part) is tuple for part in (grid, block, arguments))
            (blocks,), (threads,) = grid, block
            assert 0 < blocks < 2**31 and 0 < threads <= 1024 and threads % 32 == 0
            values = [_as_parameter(argument) for argument in arguments]

            def work():
                addresses = np.array([value.ctypes.data for value in values])
                sizes = np.array([value.nbytes for value in values])
                schedule = blocks, threads, self.backwards, self.ignored_barrier
                given = addresses.ctypes.data, sizes.ctypes.data, len(values)
                fields = np.array([*schedule, *given])
                entry = self._library(code, options)[f"launch_{name}"]
                status = entry(ctypes.c_void_p(fields.ctypes.data))
                assert not status, FAILURES[status]

            queue.launch((lambda: None) if self.skipping else work)
            for argument in arguments:
                if isinstance(argument, DeviceArray):
                    argument.check()

        return launch


def _as_parameter(argument):
    """Follow CuPy: an array goes by its address, whatever its strides, and all else by value."""
    if isinstance(argument, DeviceArray):
        return np.array(argument.data.ptr, np.uint64)
    assert isinstance(argument, np.generic | np.ndarray) and argument.size == 1
    return np.asarray(argument)
