"""The arrays of the stand-in for CuPy. NumPy does their work, and each piece of it is counted.

As on a GPU, they neither turn into NumPy's arrays nor mix with them. Fresh and freed memory holds
NaN. While a graph is captured, work is recorded and not done.
"""

import operator
import weakref
from collections import Counter
from types import SimpleNamespace

import numpy as np

GUARD = 4096


class Device:
    current = 0

    def __init__(self, id=None):
        self.id, self._previous = Device.current if id is None else int(id), []

    def __enter__(self):
        self._previous.append(Device.current)
        Device.current = self.id
        return self

    def __exit__(self, *error):
        Device.current = self._previous.pop()

    def __int__(self):
        return self.id

    def __eq__(self, other):
        return isinstance(other, Device) and other.id == self.id

    def __repr__(self):
        return f"<CUDA Device {self.id}>"

    def synchronize(self):
        queue.count("waits")

    compute_capability = "90"
    mem_info = 80 << 30, 80 << 30  # free, and in all


class Queue:
    """What the host asks of the device."""

    def __init__(self):
        self.counts = Counter()
        self.graph = None  # the work that is being captured

    def count(self, kind, number=1):
        if self.graph is not None and kind != "launches" and number:
            raise RuntimeError(f"{kind} cannot be captured")
        self.counts[kind] += number

    def launch(self, work, launches=1):
        self.count("launches", launches)
        if self.graph is None:
            with np.errstate(all="ignore"):
                work()
        else:
            self.graph.append((work, launches))


queue = Queue()


class Block:
    """An allocation. One that is made for a graph lives as long as that."""

    def __init__(self, memory, guarded=False):
        self.memory, self.guarded, self.device = memory, guarded, Device()
        if queue.graph is not None:
            queue.graph.append((lambda: self, 0))
        weakref.finalize(self, _spoil, memory).atexit = False


def _spoil(values):
    values[...] = np.nan if values.dtype.kind in "fc" else 255 if values.dtype == "B" else 0


class DeviceArray:
    __array_priority__ = 100
    __hash__ = None

    def __init__(self, view, block):
        self._view, self._block, self.device = view, block, block.device
        for name in "shape", "dtype", "size", "ndim", "itemsize", "nbytes", "strides", "flags":
            setattr(self, name, getattr(view, name))

    @property
    def data(self):
        return SimpleNamespace(ptr=self._view.ctypes.data)

    def get(self):
        queue.count("waits")
        return self._view.copy()

    def check(self):
        assert self.device.id == Device.current, "an array is on another device"
        if self._block.guarded:
            assert (self._block.memory[:GUARD] == 255).all(), "a kernel wrote before an array"
            assert (self._block.memory[-GUARD:] == 255).all(), "a kernel wrote after an array"

    def __array__(self, *arguments, **options):
        raise TypeError("Implicit conversion to a NumPy array is not allowed. Please use `.get()`")

    def __array_ufunc__(self, ufunc, method, *arguments, **options):
        return computed(getattr(ufunc, method), arguments, options)

    def __array_function__(self, function, types, arguments, options):
        import cupy

        module = getattr(cupy, function.__module__.partition(".")[2], cupy)
        own = getattr(module, function.__name__, None)
        return NotImplemented if own is None else own(*arguments, **options)

    def __len__(self):
        return len(self._view)

    def __iter__(self):
        return (self[i] for i in range(len(self)))

    def __repr__(self):
        return f"device_{self._view!r}"

    def __format__(self, spec):
        return format(self.get(), spec)

    def __getitem__(self, index):
        index, launches = _index(index)
        return computed(operator.getitem, (self, index), {}, launches)

    def __setitem__(self, index, values):
        # One value goes through a mask without a wait.
        index, launches = (index, 1) if _is_mask(index) and np.isscalar(values) else _index(index)
        operands = on_host((self, index, values))
        queue.launch(lambda: operator.setitem(*operands), launches)


def _is_mask(part):
    return isinstance(part, DeviceArray) and part.dtype == bool


def _index(index):
    """Return an index that gives views and not numbers, and the launches that it takes."""
    parts = index if isinstance(index, tuple) else (index,)
    parts = tuple(uploaded(p) if isinstance(p, np.ndarray | list) else p for p in parts)
    masks = sum(map(_is_mask, parts))
    queue.count("waits", masks)
    return parts if any(p is ... for p in parts) else (*parts, ...), 1 + 3 * masks


def empty(shape, dtype=float, order="C"):
    memory = np.full(2 * GUARD + np.prod(shape, dtype=int) * np.dtype(dtype).itemsize, 255, "B")
    return DeviceArray(memory[GUARD:-GUARD].view(dtype).reshape(shape), Block(memory, True))


def uploaded(values, dtype=None):
    queue.count("uploads")
    values = np.array(values, dtype)
    return DeviceArray(values, Block(values))


def on_host(value, found=None):
    """Return arguments with NumPy's views in place of the arrays, which are added to `found`."""
    if isinstance(value, DeviceArray):
        assert value.device.id == Device.current or found is not None, "on another device"
        if found is not None:
            found.append(value)
        return value._view
    if isinstance(value, np.ndarray) and value.ndim:
        raise TypeError("Unsupported type <class 'numpy.ndarray'>")
    if isinstance(value, dict):
        return {key: on_host(part, found) for key, part in value.items()}
    return type(value)(on_host(v, found) for v in value) if type(value) in (tuple, list) else value


def computed(function, arguments, options, launches=1):
    """Call a function of NumPy's. A view of an argument costs nothing."""
    sources = []
    arguments, options = on_host((arguments, options), sources)
    if (out := options.get("out")) is not None:
        queue.launch(lambda: function(*arguments, **options), launches)
        return next(s for s in sources if s._view is (out[0] if type(out) is tuple else out))
    with np.errstate(all="ignore"):
        results = function(*arguments, **options)
    several, fresh = isinstance(results, tuple | list), {}

    def wrapped(number, result):
        if not isinstance(result, np.ndarray | np.generic):
            return result
        for source in sources:
            if result is source._view:
                return source
            if np.may_share_memory(result, source._view):
                return DeviceArray(result, source._block)
        fresh[number] = result = np.require(result, requirements="W")
        return DeviceArray(result, Block(result))

    def again():
        results = function(*arguments, **options)
        for number, target in fresh.items():
            target[...] = results[number] if several else results

    arrays = [wrapped(*pair) for pair in enumerate(results if several else [results])]
    if fresh:
        assert all(s.device.id == Device.current for s in sources), "an array is on another device"
        queue.launch(again if queue.graph is not None else lambda: None, launches)
        for target in fresh.values() if queue.graph is not None else ():
            _spoil(target)
    return tuple(arrays) if several else arrays[0]


def matmul(a, b):
    if queue.graph is not None:
        raise NotImplementedError("calling cuBLAS API during stream capture is unsupported")
    return computed(np.matmul, (a, b), {})


def _in_place(name):
    def method(self, other):
        operands = on_host((self, other))
        queue.launch(lambda: getattr(operator, f"__i{name}__")(*operands))
        return self

    return method


def _binary(function, swapped=False):
    def method(self, other):
        if not isinstance(other, DeviceArray | np.ndarray) and not np.isscalar(other):
            return NotImplemented
        return computed(function, (other, self) if swapped else (self, other), {})

    return method


def _method(name):
    def method(self, *arguments, **options):
        return computed(getattr(np.ndarray, name), (self, *arguments), options)

    return method


def _fetching(convert):
    return lambda self: convert(self.get())


ARITHMETIC = "add sub mul truediv floordiv mod pow and or xor lshift rshift"
METHODS = """__neg__ __pos__ __abs__ __invert__ all any argmax argmin astype clip conj copy cumsum
diagonal flatten max mean min prod ravel repeat reshape round squeeze std sum swapaxes take
transpose var view"""

for name in ARITHMETIC.split():
    setattr(DeviceArray, f"__{name}__", _binary(getattr(operator, f"__{name}__")))
    setattr(DeviceArray, f"__r{name}__", _binary(getattr(operator, f"__{name}__"), True))
    setattr(DeviceArray, f"__i{name}__", _in_place(name))
for name in "lt", "le", "gt", "ge", "eq", "ne":
    setattr(DeviceArray, f"__{name}__", _binary(getattr(operator, name)))
for name in METHODS.split():
    setattr(DeviceArray, name, _method(name))
for name in "T", "mT", "real", "imag":
    getter = operator.attrgetter(name)
    setattr(DeviceArray, name, property(lambda self, get=getter: computed(get, (self,), {})))
for kind in bool, int, float, complex:
    setattr(DeviceArray, f"__{kind.__name__}__", _fetching(kind))
DeviceArray.item, DeviceArray.tolist = _fetching(np.ndarray.item), _fetching(np.ndarray.tolist)
DeviceArray.__matmul__ = matmul
