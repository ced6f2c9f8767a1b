"""Calls the extension modules' functions in program.cpp, which may be built for another system."""

import struct
import subprocess
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import as_strided

NONE, INTEGER, REAL, TEXT, ARRAY, LIST = range(6)


class Remote:
    """A running program. `constants` holds its modules' numbers under their dotted names."""

    def __init__(self, command: Sequence[str], environment: dict[str, str]) -> None:
        pipe = subprocess.PIPE
        self.process: Any = subprocess.Popen(command, stdin=pipe, stdout=pipe, env=environment)
        self.constants = {self._bytes().decode(): self._word() for _ in range(self._word())}

    def call(self, name: str, *arguments: Any) -> list[str]:
        """Call a function, and copy what it wrote into the arrays among `arguments`."""
        memories: list[np.ndarray] = []
        self.process.stdin.write(_sized(name.encode()) + _encode(arguments, memories))
        self.process.stdin.flush()
        if error := self._bytes():
            raise ValueError(error.decode())
        names = [self._bytes().decode() for _ in range(self._word())]
        for memory in memories:
            if written := self._bytes():
                memory[:] = np.frombuffer(written, memory.dtype)
        return names

    def close(self) -> None:
        self.process.communicate()

    def _word(self) -> int:
        if len(word := self.process.stdout.read(8)) < 8:
            raise ChildProcessError(f"{self.process.args} ended with {self.process.wait()}")
        return int(struct.unpack("<q", word)[0])

    def _bytes(self) -> bytes:
        return bytes(self.process.stdout.read(self._word()))


def _encode(value: Any, memories: list[np.ndarray]) -> bytes:
    """Return `value` as `read_value` takes it, and note the memory of each array in it."""
    if value is None:
        return _words(NONE)
    if isinstance(value, int | np.integer):
        return _words(INTEGER, value)
    if isinstance(value, float):
        return _words(REAL) + struct.pack("<d", value)
    if isinstance(value, str):
        return _words(TEXT) + _sized(value.encode())
    if not isinstance(value, np.ndarray):
        return _words(LIST, len(value)) + b"".join(_encode(item, memories) for item in value)
    axes = np.column_stack([value.shape, np.array(value.strides) // value.itemsize])
    assert axes.min() >= 0, "an array runs backwards"
    length = 1 + (axes[:, 0] - 1) @ axes[:, 1] if value.size else 0
    memories.append(as_strided(value, (length,), (value.itemsize,)))
    kind = value.itemsize, value.dtype.kind == "f", value.flags.c_contiguous
    return _words(ARRAY, *kind, value.ndim, *axes.flat) + _sized(memories[-1].tobytes())


def _words(*words: Any) -> bytes:
    return struct.pack(f"<{len(words)}q", *words)


def _sized(data: bytes) -> bytes:
    return _words(len(data)) + data
