"""Telling the user what was found in an input."""

import logging
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

#: Takes "note" or "warning", and the message.
Listener = Callable[[str, str], None]


def _in_python(kind: str, message: str) -> None:
    if kind == "warning":
        warnings.warn(message, RuntimeWarning, stacklevel=3)
    else:
        logging.getLogger("mfoe").info(message)


_listener: ContextVar[Listener] = ContextVar("listener", default=_in_python)


def option(keyword: str) -> str:
    """Spell an option for a message: as a command's flag if one listens, or else as a keyword."""
    return f"`{keyword}`" if _listener.get() is _in_python else "--" + keyword.replace("_", "-")


def note(message: str) -> None:
    """Say what was assumed or corrected."""
    _listener.get()("note", message)


def warn(message: str) -> None:
    """Say why the result may be wrong."""
    _listener.get()("warning", message)


@contextmanager
def redirected(listener: Listener) -> Iterator[None]:
    """Send notes and warnings elsewhere than to Python's log and warnings."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)
