"""A stand-in for the module ``cupy``, which counts launches, uploads and waits on any machine.

Its functions are NumPy's, and the project's own kernels run in the emulator. Where CuPy takes
several launches for one function, so does this. Copies and fills count as launches too.
It has one queue, so only one thread may use it at a time.
"""

import sys
from contextlib import contextmanager, nullcontext
from functools import partial
from types import ModuleType, SimpleNamespace
from unittest import mock

import array_api_compat
import numpy as np
import scipy.fft
import scipy.ndimage

from . import arrays
from .arrays import Device, DeviceArray, computed, on_host, queue, uploaded
from .emulator import Emulator

# What NumPy has, and CuPy 14 has not.
MISSING = {"block", "errstate", "geomspace", "insert", "matvec", "nanpercentile", "nanquantile"}
MISSING |= {"spacing", "unstack", "vecdot", "vecmat", "__array_namespace_info__"}
OF_TYPES = {"broadcast_shapes", "can_cast", "isdtype", "issubdtype", "result_type", "isscalar"}
# The launches and the waits of what takes more than one launch.
COSTS = {"sort": (8, 1), "argsort": (8, 1), "nonzero": (4, 1), "flatnonzero": (4, 1)}
COSTS |= {"argwhere": (4, 1), "unique": (12, 2), "median": (8, 1), "quantile": (9, 1)}
COSTS |= {"bincount": (4, 2), "roll": (4, 0), "std": (2, 0), "var": (2, 0), "cumsum": (3, 0)}


class Stream:
    ptr = 0

    def __init__(self, non_blocking=False):
        pass

    def __enter__(self):
        return self

    def __exit__(self, *error):
        pass

    def synchronize(self):
        queue.count("waits")

    def begin_capture(self):
        assert queue.graph is None, "a capture is under way"
        queue.graph = []

    def end_capture(self):
        work, queue.graph = queue.graph, None
        return SimpleNamespace(launch=partial(_replay, work))


def _replay(work):
    queue.launch(lambda: [piece() for piece, _ in work])
    queue.counts["replayed"] += sum(launches for _, launches in work) - 1


class MemoryPool:
    def __init__(self, allocator=None):
        self.malloc = allocator

    def total_bytes(self):
        return 0

    def free_bytes(self):
        return 0


def _counted(function, launches=1, waits=0):
    def call(*arguments, **options):
        queue.count("waits", waits)
        return computed(function, arguments, options, launches)

    call.__name__ = function.__name__
    return call


def _array(values, dtype=None, order=None, *, copy=None, blocking=False):
    if isinstance(values, DeviceArray):
        if values.device.id != Device.current:
            return uploaded(values._view, dtype)
        return computed(np.array, (values, dtype), {"copy": copy, "order": order or "K"})
    queue.count("waits", int(blocking))
    return uploaded(values, dtype)


def _joined(function):
    def call(parts, *arguments, **options):
        parts = list(parts)
        many = len(parts) > 8  # then a table of their addresses is sent
        queue.count("uploads", int(many))
        return computed(function, (parts, *arguments), options, 1 if many else len(parts))

    return call


def _transform(name):
    def call(x, s=None, axes=(-2, -1) if "2" in name else None, norm=None, **named):
        if name.endswith("fft"):
            options = {"n": named.get("n", s), "axis": named.get("axis", axes or -1), "norm": norm}
            passes = 1
        else:
            options, passes = {"s": s, "axes": axes, "norm": norm}, len(axes or x.shape)
        # CuPy scales in a launch of its own, and copies what the inverse would overwrite.
        scaled = norm == "ortho" or (norm == "forward") != name.startswith("i")
        padded = name[0] != "i" and s is not None and np.prod(s) != np.prod(x.shape[-np.size(s) :])
        copies = name.startswith("ir") + (2 if padded else not x.flags.c_contiguous)
        return computed(getattr(scipy.fft, name), (x,), options, passes + scaled + copies)

    return call


def _module(name, source, names):
    module = ModuleType(name)
    for key in names:
        value = getattr(source, key)
        if key in OF_TYPES:
            value = partial(lambda f, *a, **k: f(*on_host(a, []), **k), value)
        elif callable(value) and not isinstance(value, type):
            value = _counted(value, *COSTS.get(key, (1, source is np.linalg and key != "norm")))
        if not isinstance(value, ModuleType):
            setattr(module, key, value)
    return module


def build(folder):
    """Return the module. Its `counts` add up what is asked of it, and it has its `emulator`."""
    cupy = _module("cupy", np, set(np.__all__) - MISSING - {"test"})
    cupy.linalg = _module("cupy.linalg", np.linalg, set(np.linalg.__all__) - MISSING - {"test"})
    cupy.fft = _module("cupy.fft", np.fft, ["fftfreq", "rfftfreq", "fftshift", "ifftshift"])
    for name in (f"{i}{r}fft{n}" for i in ("", "i") for r in ("", "r") for n in ("", "2", "n")):
        setattr(cupy.fft, name, _transform(name))
    cupy.fft.config = SimpleNamespace(get_plan_cache=list)
    cupy.ndarray, cupy.empty, cupy.matmul = DeviceArray, arrays.empty, arrays.matmul
    cupy.empty_like = lambda x, dtype=None: arrays.empty(x.shape, dtype or x.dtype)
    cupy.asarray, cupy.array = _array, partial(_array, copy=True)
    cupy.asnumpy = lambda x: x.get() if isinstance(x, DeviceArray) else np.asarray(x)
    cupy.concatenate, cupy.stack = _joined(np.concatenate), _joined(np.stack)
    cupy.get_default_memory_pool = MemoryPool
    cupy.cuda = ModuleType("cupy.cuda")
    vars(cupy.cuda).update(
        Device=Device,
        Stream=Stream,
        MemoryPool=MemoryPool,
        alloc=None,
        get_current_stream=lambda device=None: Stream(),
        using_allocator=lambda allocator: nullcontext(),
        runtime=SimpleNamespace(getDeviceCount=lambda: 2),
    )
    filters = ["gaussian_filter", "maximum_filter", "uniform_filter"]
    cupy._ndimage = _module("cupyx.scipy.ndimage", scipy.ndimage, filters)
    cupy.counts, cupy.emulator = queue.counts, Emulator(folder)
    cupy.RawModule = cupy.emulator.module
    return cupy


@contextmanager
def in_place_of_cupy(cupy):
    """Make ``import cupy`` give the stand-in, also where the real one has been in use."""
    wrapper = [name for name in sys.modules if name.startswith("array_api_compat.cupy")]
    parts = {part.__name__: part for part in (cupy, cupy.fft, cupy.linalg, cupy.cuda)}
    parts |= {"cupy.cuda.device": cupy.cuda, "cupyx.scipy.ndimage": cupy._ndimage}
    hidden = {name: sys.modules.pop(name, None) for name in (*wrapper, *parts)}
    sys.modules.update(parts | vars(cupy).get("_wrapper", {}))
    try:
        _forget_types()
        with mock.patch.dict(vars(array_api_compat)):
            vars(array_api_compat).pop("cupy", None)
            yield cupy
    finally:
        wrapper = [name for name in sys.modules if name.startswith("array_api_compat.cupy")]
        cupy._wrapper = {name: sys.modules.pop(name) for name in wrapper}
        for name in parts:
            del sys.modules[name]
        sys.modules.update({name: module for name, module in hidden.items() if module})
        _forget_types()


def _forget_types():
    """array-api-compat remembers which library each type belongs to."""
    for function in vars(array_api_compat.common._helpers).values():
        getattr(function, "cache_clear", lambda: None)()
