"""What the commands say, and how they stop."""

import re
import signal
import sys
import threading
import warnings
from argparse import Namespace
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TypeVar

from tqdm import tqdm

from mfoe import FitWarning
from mfoe.tasks import notes

T = TypeVar("T")

#: Errors that come from the user's files, options or machine. Any other is a bug.
EXPECTED = (ValueError, TypeError, OSError, ImportError, MemoryError)
# The library's messages name keywords, which are options here.
KEYWORD = re.compile(r"(?<![\w/.-])(max_iter|data_range|channel_axis|per_slice)(?![\w/.])")
PHRASES = {
    "outliers=True": "--outliers remove",
    "outliers=False": "--outliers keep",
    "pass grid=5": "give --psf-grid 5",
    "pass noise=": "pass --noise ",
}


def say(line: str) -> None:
    """Print a result, above any progress bar."""
    _write(line, sys.stdout)


def complain(kind: str, message: object) -> None:
    """Print a note, a warning or an error."""
    text = KEYWORD.sub(lambda name: option(name[0]), str(message))
    for phrase, flag in PHRASES.items():
        text = text.replace(phrase, flag)
    _write(f"mfoe: {kind}: {text}", sys.stderr)


@contextmanager
def further_causes(causes: Sequence[str]) -> Iterator[None]:
    """Add to each `FitWarning` the causes that the library cannot know of."""
    show = warnings.showwarning

    def extended(message: Any, category: type[Warning], *place: Any, **details: Any) -> None:
        more = causes if issubclass(category, FitWarning) else ()
        show("; or ".join([str(message), *more]), category, *place, **details)

    warnings.showwarning = extended
    try:
        yield
    finally:
        warnings.showwarning = show


def printing_notes(build: Callable[[str, Namespace], T], args: Namespace) -> Callable[[str], T]:
    """Return a reader of sources that calls `build`, and prints the notes that it gives."""

    def read(source: str) -> T:
        with notes.redirected(complain):
            return build(source, args)

    return read


def explain(error: BaseException) -> str:
    """Return an error as one sentence."""
    if isinstance(error, MemoryError) and "are free" not in str(error):
        return "the memory ran out; restore large images in pieces, as with --tile 1024"
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}"
    return str(error)


def option(name: str) -> str:
    """Return the option that sets a keyword."""
    return "--" + name.replace("_", "-")


def as_options(values: dict[str, Any]) -> str:
    """Spell values as the options that set them."""
    spelled = {
        name: ",".join(map(str, value)) if isinstance(value, tuple) else value
        for name, value in values.items()
    }
    return " ".join(f"{option(name)} {value}" for name, value in spelled.items())


def shows_progress() -> bool:
    """Tell whether to show progress bars."""
    return sys.stderr.isatty()


def with_progress(items: Iterable[T], unit: str, total: int) -> Iterable[T]:
    """Go through `items` under a progress bar."""
    hidden = total < 2 or not shows_progress()
    return tqdm(items, total=total, unit=unit, leave=False, disable=hidden)


@contextmanager
def signals_as_interrupts() -> Iterator[list[int]]:
    """Make Ctrl-C, SIGTERM and a hang-up unwind the stack, once. Yield the signals seen."""
    received: list[int] = []

    def interrupt(number: int, frame: object) -> None:
        received.append(number)
        # A second one must not cut short the removal of unfinished files.
        if not isinstance(sys.exception(), KeyboardInterrupt):
            raise KeyboardInterrupt

    numbers = [signal.SIGINT, signal.SIGTERM]
    if sys.platform != "win32" and signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:  # by nohup
        numbers.append(signal.SIGHUP)
    if threading.current_thread() is not threading.main_thread():
        numbers = []
    before = {number: signal.signal(number, interrupt) for number in numbers}
    try:
        yield received
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


def _write(line: str, stream: Any) -> None:
    # A file's name need not fit the terminal's encoding.
    encoding = stream.encoding or "utf-8"
    tqdm.write(line.encode(encoding, "backslashreplace").decode(encoding), stream)
    stream.flush()  # for logs that are read while the run goes on
