"""Telling the user what was found in an input. Messages name options as the commands spell them."""

import logging
import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

FLAG = re.compile(r"(?<![\w-])--([a-z][a-z-]*)")

#: Takes "note" or "warning", and the message.
Listener = Callable[[str, str], None]


def as_keywords(message: str) -> str:
    """Spell the options in a message as Python's keywords."""
    return FLAG.sub(lambda flag: f"`{flag[1].replace('-', '_')}`", message)


def _in_python(kind: str, message: str) -> None:
    if kind == "warning":
        warnings.warn(as_keywords(message), RuntimeWarning, stacklevel=3)
    else:
        logging.getLogger("mfoe").info(as_keywords(message))


_listener: ContextVar[Listener] = ContextVar("listener", default=_in_python)


def note(message: str) -> None:
    """Say what was assumed or corrected."""
    _listener.get()("note", message)


def warn(message: str) -> None:
    """Say why the result may be wrong."""
    _listener.get()("warning", message)


@contextmanager
def told_to(listener: Listener) -> Iterator[None]:
    """Send notes and warnings elsewhere than to Python's log and warnings."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)
