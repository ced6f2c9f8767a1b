"""Arrays that never change, and so are sent to each device only once."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np
from array_api_compat import array_namespace, device, is_cupy_array

MOST_ARRAYS, MOST_BYTES = 512, 1 << 29

_sent: OrderedDict[Hashable, tuple[Any, int]] = OrderedDict()
_lock = threading.Lock()
_users: ContextVar[list[Any] | None] = ContextVar("users", default=None)


def constant(
    reference: Any, make: Callable[..., Any], *arguments: Hashable, dtype: Any = None
) -> Any:
    """Return ``make(*arguments)`` on the device of `reference`, by default in its dtype.

    Nobody may write to it. For NumPy nothing is kept, so a costly `make` has a cache of its own.
    """
    dtype = reference.dtype if dtype is None else dtype
    if isinstance(reference, np.ndarray | np.generic):
        return np.asarray(make(*arguments), dtype)
    key: Any = type(reference), str(device(reference)), str(dtype), make, arguments
    with _lock:
        entry = _sent.pop(key, None)
    if entry is None:
        values = np.array(make(*arguments), order="C")
        # Another stream may read it next, so the copy must have ended.
        options = {"blocking": True} if is_cupy_array(reference) else {}
        xp = array_namespace(reference)
        entry = xp.asarray(values, dtype=dtype, device=device(reference), **options), values.nbytes
        with _lock:
            room = MOST_BYTES - values.nbytes - sum(size for _, size in _sent.values())
            while _sent and (room < 0 or len(_sent) >= MOST_ARRAYS):
                room += _sent.popitem(last=False)[1][1]
    with _lock:
        _sent[key] = entry
    if (users := _users.get()) is not None:
        users.append(entry[0])
    return entry[0]


def scalar(value: complex, reference: Any) -> Any:
    """Return a fixed number as an array of no axes, like `reference`."""
    return constant(reference, np.asarray, value)


@contextmanager
def collected() -> Iterator[list[Any]]:
    """Collect the constants that are used meanwhile, for a CUDA graph to keep alive."""
    token = _users.set(users := list[Any]())
    try:
        yield users
    finally:
        _users.reset(token)


class ByIdentity:
    """A cache key that compares by identity, for an unhashable value such as a dict of weights."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ByIdentity) and other.value is self.value
