"""The files that a command reads, which it never replaces, not even with ``--force``."""

from argparse import ArgumentParser, Namespace
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from mfoe.files import containers, formats
from mfoe.files.parts import parts
from mfoe.files.reading import split_variable


def naming_inputs(parser: ArgumentParser) -> list[str]:
    """Return the arguments that name an input. Those are plain text, and an output is a `Path`."""
    return [
        action.dest
        for action in parser._actions
        if action.nargs is None
        and not (action.type or action.choices)
        and action.metavar in (None, "FILE")
    ]


@dataclass(frozen=True)
class Inputs:
    """The files, stores and folders that the command line names."""

    paths: tuple[Path, ...]

    @classmethod
    def of(cls, args: Namespace) -> "Inputs":
        """Collect them. A name that is no file, such as that of shipped weights, is left out."""
        named = (getattr(args, name) for name in args.inputs)
        names = filter(None, (*named, *getattr(args, "psfs", ())))
        return cls(tuple(path for name in names if (path := split_variable(name)[0]).exists()))

    def check(self, output: Path) -> None:
        """Refuse an output that would change any of them."""
        written = [output]
        if formats.by_name(output) is formats.BART:
            written.append(containers.bart_header(output))
        for path in filter(Path.exists, written):
            if _identity(path) in self._parts:
                raise ValueError(
                    f"{path} is also an input, which is never replaced; write elsewhere"
                )
            if _identity(path) in self._holders:
                raise ValueError(f"{path} holds an input, which is never replaced; write elsewhere")
        above = [folder for folder in output.resolve().parents if folder.exists()]
        if any(formats.of_existing(one) and _identity(one) in self._parts for one in above):
            raise ValueError(f"{output} is in a store that is an input; write elsewhere")
        # The next run would take it for one of the folder's images.
        if (
            formats.by_name(output)
            and output.parent.exists()
            and any(map(output.parent.samefile, self.paths))
        ):
            raise ValueError(f"{output} is in a folder that is read as one stack; write elsewhere")

    @cached_property
    def _files(self) -> set[Path]:
        return set().union(*map(parts, self.paths))

    @cached_property
    def _parts(self) -> set[tuple[int, int]]:
        return _identities(self._files)

    @cached_property
    def _holders(self) -> set[tuple[int, int]]:
        return _identities({folder for path in self._files for folder in path.resolve().parents})


def _identities(paths: Iterable[Path]) -> set[tuple[int, int]]:
    return set(map(_identity, paths))


def _identity(path: Path) -> tuple[int, int]:
    """Tell a file from every other, under any link or spelling."""
    status = path.stat()
    return status.st_dev, status.st_ino
