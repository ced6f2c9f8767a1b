"""Indices for one axis of an array."""

from typing import Any


def along(axis: int, start: int, stop: int, step: int = 1) -> tuple[Any, ...]:
    """Return the index of a slice of `axis`, which is counted from the end."""
    return ..., slice(start, stop, step), *(slice(None),) * (-1 - axis)
