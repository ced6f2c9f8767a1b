"""Replays a function's launches as a CUDA graph.

A graph holds addresses. So a call copies its arguments to the graph's own arrays, launches it, and
copies the results out: three launches, whatever the function does.
"""

import threading
import warnings
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any

from mfoe._util import constants
from mfoe._util.arrays import Array
from mfoe._util.trees import flatten, unflatten
from mfoe.backends.cuda import arrays
from mfoe.backends.cuda.launch import cupy

# When either is passed, all graphs of a stream are dropped. A solve uses about ten.
MOST_GRAPHS, MOST_MEMORY = 128, 1 / 16


@dataclass(frozen=True)
class _Graph:
    executable: Any
    inputs: list[Array]
    result: Any  #: of the captured call
    outputs: list[Array]  #: its leaves
    kept: list[Any]  #: what else the launches read: constants, and cuFFT's plans

    def run(self, leaves: list[Array]) -> list[Array]:
        arrays.copy_all(leaves, self.inputs)
        self.executable.launch()
        # What the function only handed on needs no copy.
        found = {id(own): given for own, given in zip(self.inputs, leaves, strict=True)}
        made = {id(own): own for own in self.outputs if id(own) not in found}
        found |= {key: cupy().empty(own.shape, own.dtype) for key, own in made.items()}
        arrays.copy_all(list(made.values()), [found[key] for key in made])
        return [found[id(own)] for own in self.outputs]


class _Recorder:
    """The graphs of one stream. They run in turn, and so share the memory of their temporaries."""

    def __init__(self) -> None:
        cuda, blocks = cupy().cuda, list[Any]()

        def allocate(size: int) -> Any:
            # Held here, since the pool would free a block that only a graph still uses.
            blocks.append(cuda.MemoryPointer(cuda.Memory(size), 0))
            return blocks[-1]

        self.graphs: dict[Hashable, _Graph | None] = {}
        self.stream, self.pool = cuda.Stream(non_blocking=True), cuda.MemoryPool(allocate)
        self.input_bytes, self.room = 0, MOST_MEMORY * cuda.Device().mem_info[1]

    @property
    def full(self) -> bool:
        taken = self.input_bytes + self.pool.total_bytes()
        return len(self.graphs) >= MOST_GRAPHS or taken > self.room

    def capture(self, function: Callable[..., Any], arguments: Any, leaves: list[Array]) -> _Graph:
        cp = cupy()
        inputs, outputs = [cp.empty(leaf.shape, leaf.dtype) for leaf in leaves], list[Array]()
        self.input_bytes += sum(leaf.nbytes for leaf in leaves)
        with self.stream, cp.cuda.using_allocator(self.pool.malloc), constants.collected() as kept:
            self.stream.begin_capture()
            try:
                result = function(*unflatten(arguments, iter(inputs)))
                flatten(result, outputs)
                outputs = list(map(_contiguous, outputs))
            finally:
                executable = self.stream.end_capture()
        kept += [node.plan for _, node in cp.fft.config.get_plan_cache()]
        return _Graph(executable, inputs, unflatten(result, iter(outputs)), outputs, kept)


class _Thread(threading.local):
    def __init__(self) -> None:
        self.recorders: dict[Hashable, _Recorder] = {}
        self.recording = False


_thread = _Thread()


def replayed(function: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
    """See `mfoe.backends.device.replay`. The first call with arguments of a kind is recorded."""
    if _thread.recording:
        return function(*arguments)
    cp, leaves = cupy(), list[Array]()
    key = function, flatten(arguments, leaves)
    leaves = [_contiguous(cp.asarray(leaf)) for leaf in leaves]
    place = cp, cp.cuda.Device().id, cp.cuda.get_current_stream().ptr
    recorder = _thread.recorders.get(place)
    if recorder is not None and key in recorder.graphs:
        if (graph := recorder.graphs[key]) is None:
            return function(*unflatten(arguments, iter(leaves)))
        return unflatten(graph.result, iter(graph.run(leaves)))
    if recorder is None or recorder.full:
        recorder = _thread.recorders[place] = _Recorder()
    _thread.recording = True
    try:
        # This also compiles the kernels, plans the transforms and sends the constants.
        result = function(*unflatten(arguments, iter(leaves)))
        recorder.graphs[key] = _checked(recorder, function, arguments, leaves, result)
    finally:
        _thread.recording = False
    return result


def _checked(
    recorder: _Recorder,
    function: Callable[..., Any],
    arguments: Any,
    leaves: list[Array],
    result: Any,
) -> _Graph | None:
    """Return the function's graph, if that gives the `result` again."""
    cp, expected = cupy(), list[Array]()
    flatten(result, expected)
    try:
        graph = recorder.capture(function, arguments, leaves)
    except (RuntimeError, MemoryError) as error:  # CUDA's own errors are RuntimeErrors
        problem = f"cannot be recorded ({error})"
    else:
        pairs = zip(graph.run(leaves), expected, strict=True)
        agree = (cp.isclose(a, b, equal_nan=True).all() for a, b in pairs if a is not b)
        if bool(sum(~same for same in agree) == 0):
            return graph
        problem = "gives another result"
    warnings.warn(
        f"the CUDA graph of {function.__qualname__} {problem}, so mfoe launches its work piece by "
        "piece, which is right but slower; please report this, with the card and CuPy's version",
        RuntimeWarning,
        stacklevel=2,
    )
    return None


def _contiguous(array: Array) -> Array:
    return array if array.flags.c_contiguous else array.copy()
