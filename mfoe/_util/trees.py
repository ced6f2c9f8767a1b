"""Nested values whose leaves are arrays, as a CUDA graph takes and gives them."""

import copy
from collections.abc import Hashable, Iterator
from typing import Any

import numpy as np
from array_api_compat import is_cupy_array

from mfoe._util.constants import ByIdentity


class Tree:
    """Marks a frozen dataclass whose arrays change from one call of a graph to the next.

    Any other object is part of the graph itself, with all that it holds.
    """


def flatten(value: Any, leaves: list[Any]) -> Hashable:
    """Append the arrays in `value` to `leaves`, and return a key for all else about it."""
    if isinstance(value, Tree):
        return type(value), *(flatten(part, leaves) for part in vars(value).values())
    if isinstance(value, tuple | list):
        return type(value), *(flatten(part, leaves) for part in value)
    if isinstance(value, slice):
        return slice, value.start, value.stop, value.step
    if _is_leaf(value):
        leaves.append(value)
        return value.shape, value.dtype
    return value if isinstance(value, Hashable) else ByIdentity(value)


def unflatten(value: Any, leaves: Iterator[Any]) -> Any:
    """Return `value` with other arrays, in the order of `flatten`."""
    if isinstance(value, Tree):
        other = copy.copy(value)
        vars(other).update({name: unflatten(part, leaves) for name, part in vars(value).items()})
        return other
    if isinstance(value, tuple | list):
        parts = [unflatten(part, leaves) for part in value]
        return getattr(type(value), "_make", type(value))(parts)
    return next(leaves) if _is_leaf(value) else value


def _is_leaf(value: Any) -> bool:
    return isinstance(value, np.ndarray) or is_cupy_array(value)
