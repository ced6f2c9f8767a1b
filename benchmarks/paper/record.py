"""A table's scores on disk, image by image, so that a run goes on where the last one stopped."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mfoe._util.atomic import atomic_path

#: One method in one setting: "source" says what made it, "parameters" what a search found, "search"
#: how, and "psnr" holds a number for each of the first so many test images.
Cell = dict[str, Any]


@dataclass(frozen=True)
class Record:
    """Cells by setting and method. Without a `path`, nothing is kept."""

    path: Path | None
    cells: dict[str, dict[str, Cell]]

    @classmethod
    def open(cls, path: Path | None) -> "Record":
        """Read what earlier runs left at `path`."""
        try:
            return cls(path, json.loads(path.read_text()) if path and path.exists() else {})
        except ValueError as error:
            raise ValueError(f"{path} is damaged ({error}); delete it to start anew") from None

    def cell(self, setting: str, method: str, source: dict[str, Any]) -> Cell:
        """Return the cell to add to. One from another `source`, such as other weights, restarts."""
        column = self.cells.setdefault(setting, {})
        if column.get(method, {}).get("source") != source:
            column[method] = {"source": source, "psnr": []}
        return column[method]

    def save(self) -> None:
        """Write the file, whole or not at all, with a line for each cell."""
        if self.path is None:
            return
        columns = (
            f"{json.dumps(setting)}: {{\n"
            + ",\n".join(f" {json.dumps(name)}: {json.dumps(cell)}" for name, cell in cells.items())
            + "\n}"
            for setting, cells in self.cells.items()
        )
        with atomic_path(self.path) as temporary:
            temporary.write_text("{\n" + ",\n".join(columns) + "\n}\n")
