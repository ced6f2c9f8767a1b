"""Compiles CUDA source without a device. CuPy itself asks for one before it compiles anything."""

import ctypes
import re
from dataclasses import dataclass
from functools import cache
from importlib import metadata

from mfoe.backends.cuda.launch import OPTIONS

PACKAGE = "nvidia-cuda-nvrtc-cu12"  # 13 no longer knows sm_70
# What CuPy 14 adds to a RawModule's options, besides the architecture and its own include folders.
CUPY_OPTIONS = ("-ftz=true", "--device-as-default-execution-space")


@dataclass(frozen=True)
class Usage:
    """What the assembler reports of a kernel. All but the registers are in bytes."""

    registers: int
    stack: int
    spilled: int
    shared: int


def installed():
    return any(metadata.distributions(name=PACKAGE))


@cache
def library():
    files = metadata.files(PACKAGE)
    # NVRTC opens the first of these by name alone, so it has to be loaded already.
    names = r"(lib)?nvrtc-builtins(\.so|64_\d+\.dll)", r"libnvrtc\.so|nvrtc64_\d+_0\.dll"
    paths = [next(f for f in files if re.match(name, f.name)).locate() for name in names]
    return [ctypes.CDLL(str(path)) for path in paths][-1]


def compile_for(source, architecture):
    """Return each kernel's Usage, or raise with the compiler's errors and warnings."""
    nvrtc, program, size = library(), ctypes.c_void_p(), ctypes.c_size_t()
    options = [*OPTIONS, *CUPY_OPTIONS, f"-arch={architecture}", "--ptxas-options=-v"]
    # With a driver at hand, NVRTC 12.9 would answer from its cache, and without a report.
    major, minor = ctypes.c_int(), ctypes.c_int()
    nvrtc.nvrtcVersion(ctypes.byref(major), ctypes.byref(minor))
    options += ["--no-cache"] if minor.value >= 9 else []
    assert not nvrtc.nvrtcCreateProgram(
        ctypes.byref(program), source.encode(), b"k.cu", 0, None, None
    )
    try:
        encoded = (ctypes.c_char_p * len(options))(*(option.encode() for option in options))
        status = nvrtc.nvrtcCompileProgram(program, len(options), encoded)
        nvrtc.nvrtcGetProgramLogSize(program, ctypes.byref(size))
        buffer = ctypes.create_string_buffer(size.value)
        nvrtc.nvrtcGetProgramLog(program, buffer)
    finally:
        nvrtc.nvrtcDestroyProgram(ctypes.byref(program))
    log = buffer.value.decode()
    if status or re.search(r"\(\d+\): warning", log):
        raise RuntimeError(log)
    return dict(map(_usage, log.split("Compiling entry function '")[1:]))


def _usage(report):
    def total(what):
        return sum(map(int, re.findall(rf"(\d+) {what}", report)))

    assert "spill stores" in report, report
    counts = map(total, ["registers", "bytes stack frame", "bytes spill", "bytes smem"])
    return report.split("'")[0], Usage(*counts)
