"""A stand-in for the few calls that mfoe.backends.cuda makes to CuPy. It runs kernels on the host.

Its arrays have no arithmetic, start as NaN, and lie between guards that every launch checks.
"""

import ctypes
import re
import shutil
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np

COMPILER = shutil.which("c++") if sys.platform == "linux" else None
GUARD = 4096
FAILURES = {1: "the arguments do not fit the kernel", 2: "threads wait at different barriers"}


class Device:
    current = 0

    def __init__(self, id):
        self.id, self._previous = id, []

    def __enter__(self):
        self._previous.append(Device.current)
        Device.current = self.id

    def __exit__(self, *error):
        Device.current = self._previous.pop()


class DeviceArray:
    def __init__(self, view, memory, device):
        self._view, self._memory, self.device = view, memory, device
        self.shape, self.dtype, self.size = view.shape, view.dtype, view.size
        self.data = SimpleNamespace(ptr=view.ctypes.data)

    def __getitem__(self, index):
        return DeviceArray(self._view[index], self._memory, self.device)

    def get(self):
        return self._view.copy()

    def check(self):
        assert self.device.id == Device.current, "an array is on another device"
        assert (self._memory[:GUARD] == 255).all(), "a kernel wrote before an array"
        assert (self._memory[-GUARD:] == 255).all(), "a kernel wrote after an array"


class Emulator:
    """Takes the place of the module ``cupy``."""

    ndarray = DeviceArray

    def __init__(self, folder):
        self.folder, self._libraries = folder, {}
        self.cuda = SimpleNamespace(
            Device=Device, get_current_stream=lambda: SimpleNamespace(ptr=0)
        )
        self.backwards = False  # the order of blocks, and of threads between barriers
        self.ignored_barrier = 0  # a line of the source
        self.uploads = 0

    def empty(self, shape, dtype):
        memory = np.full(2 * GUARD + np.prod(shape, dtype=int) * np.dtype(dtype).itemsize, 255, "B")
        view = memory[GUARD:-GUARD].view(dtype).reshape(shape)
        return DeviceArray(view, memory, Device(Device.current))

    def asarray(self, values, *, blocking=False):
        self.uploads += 1
        return self._filled(values, values.dtype)

    def ascontiguousarray(self, array, dtype):
        ready = array._view.flags.c_contiguous and array.dtype == dtype
        return array if ready else self._filled(array._view, dtype)

    def RawModule(self, *, code, options):
        if code not in self._libraries:
            self._libraries[code] = self._compile(code, options)
        return SimpleNamespace(get_function=lambda name: self._kernel(self._libraries[code], name))

    def _filled(self, values, dtype):
        array = self.empty(values.shape, dtype)
        array._view[...] = values
        return array

    def _compile(self, code, options):
        entries = [
            f'extern "C" int launch_{name}(const emulator::Launch* launch) '
            f"{{ return emulator::run<mfoe::{name}>(mfoe::{name}, launch); }}"
            for name in re.findall(r"^MFOE_KERNEL (\w+)", code, re.MULTILINE)
        ]
        path = self.folder / f"{len(self._libraries)}.so"
        header = Path(__file__).with_suffix(".hpp")
        # An index beyond a shared or local array, or a misaligned Pack, stops the process.
        checks = "-fsanitize=bounds,alignment", "-fsanitize-undefined-trap-on-error"
        command = COMPILER, *options, "-Og", *checks, "-shared", "-fPIC", "-include", header
        source = "\n".join([code, *entries]).encode()
        subprocess.run([*command, "-o", path, "-xc++", "-"], input=source, check=True)
        return ctypes.CDLL(str(path))

    def _kernel(self, library, name):
        def launch(grid, block, arguments):
            assert all(type(part) is tuple for part in (grid, block, arguments))
            (blocks,), (threads,) = grid, block
            assert 0 < blocks < 2**31 and 0 < threads <= 1024
            values = [_as_parameter(argument) for argument in arguments]
            addresses = np.array([value.ctypes.data for value in values])
            sizes = np.array([value.nbytes for value in values])
            schedule = blocks, threads, self.backwards, self.ignored_barrier
            fields = np.array([*schedule, addresses.ctypes.data, sizes.ctypes.data, len(values)])
            status = library[f"launch_{name}"](ctypes.c_void_p(fields.ctypes.data))
            assert not status, FAILURES[status]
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
