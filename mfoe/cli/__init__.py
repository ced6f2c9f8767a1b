"""The ``mfoe`` command (see ``docs/command-line.md``)."""

import signal
import warnings
from collections.abc import Sequence
from contextlib import suppress

from mfoe.cli import console
from mfoe.cli.options import own_device
from mfoe.cli.parser import build_parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command, and return its exit status."""
    parser = build_parser()
    args = parser.parse_args(argv)
    if args.command is None:
        parser.print_help()
        return 2
    with console.signals_as_interrupts() as received, warnings.catch_warnings(action="default"):
        warnings.showwarning = lambda message, *_, **__: console.complain("warning", message)
        try:
            with own_device(args).current():
                return args.run(args)
        except KeyboardInterrupt:
            with suppress(OSError):  # after a hang-up, there is no terminal
                console.complain("interrupted", "nothing unfinished was kept")
        except console.EXPECTED as error:
            console.complain("error", console.explain(error))
            return 1
    # Dying of the signal stops a shell's loop too, and waits for no thread that still computes.
    for number in received[:1]:
        signal.signal(number, signal.SIG_DFL)
        signal.raise_signal(number)
    return 130
