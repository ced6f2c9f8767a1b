"""Writing a file whole or not at all."""

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path


@contextmanager
def atomic_path(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a temporary path beside `path`, with its ending, that replaces it on success."""
    path = Path(path)
    temporary = path.with_name(f".{secrets.token_hex(4)}.{path.name}")
    try:
        if path.exists():  # what is private stays so while it is written
            temporary.touch(0o600)
        yield temporary
        with open(temporary, "rb+") as file:
            os.fsync(file.fileno())
        inherit(path, temporary)
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


def inherit(old: Path, new: Path) -> None:
    """Give a file or a folder the permissions of the one that it replaces, if there is any."""
    if not old.exists() or old.is_dir() != new.is_dir():
        return
    status = old.stat()
    # Only the superuser may give a file away, and some file systems have no permissions.
    for owner, group in [(-1, status.st_gid), (status.st_uid, -1)] * (os.name == "posix"):
        with suppress(OSError):
            os.chown(new, owner, group)
    with suppress(OSError):
        shutil.copymode(old, new)
