"""Imports of optional packages."""

import importlib
from typing import Any


def require(module: str, extra: str) -> Any:
    """Import `module`, or say which extra of mfoe brings it."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            f"this needs {error.name}, which comes with mfoe's '{extra}' extra; "
            f"run `pip install '.[{extra}]'` in mfoe's source folder",
            name=error.name,
        ) from error
