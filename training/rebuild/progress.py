"""What the output's folder records of a stage, so that a later run can go on from it."""

import json
from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from mfoe._util.atomic import atomic_path
from training.rebuild.stages import Stage, weights_of
from training.recipe import Recipe


@dataclass
class Progress:
    """A stage's record."""

    inputs: dict[str, Any]
    recipe: dict[str, Any]
    cpu_seconds: float = 0  #: of all its runs
    finished: bool = False

    @classmethod
    def new(cls, stage: Stage) -> "Progress":
        """Return that of a stage that has not begun."""
        return cls(_inputs(stage), stage.recipe.settings())

    @classmethod
    def of(cls, stage: Stage, out: Path) -> "Progress":
        """Read the record, or begin one."""
        path = _path(stage.name, out)
        if not path.exists():
            return cls.new(stage)
        try:
            return cls(**json.loads(path.read_text()))
        except (ValueError, TypeError):
            raise ValueError(f"{path} is damaged; delete its folder to train it again") from None

    def save(self, stage: Stage, out: Path) -> None:
        """Write the record, whole or not at all."""
        with atomic_path(_path(stage.name, out)) as path:
            path.write_text(json.dumps(asdict(self), indent=1))


def check(chosen: Sequence[Stage], known: Iterable[Stage], out: Path) -> None:
    """Raise a ValueError if training the `chosen` stages would mix their work with older work."""
    begun = [stage for stage in known if (out / weights_of(stage.name)).exists()]
    unfinished = {stage.name for stage in chosen if not Progress.of(stage, out).finished}
    for stage in begun:
        folder = _path(stage.name, out).parent
        for name in sorted(unfinished.intersection(stage.needs)):
            raise ValueError(f"stage '{stage.name}' came from an earlier '{name}'; delete {folder}")
        if stage not in chosen:
            continue
        progress, now = Progress.of(stage, out), stage.recipe.settings() | _inputs(stage)
        then = Recipe.from_settings(progress.recipe).settings() | progress.inputs
        for key in (key for key in now if then[key] != now[key]):
            raise ValueError(
                f"stage '{stage.name}' began with {key} = {then[key]!r}, not {now[key]!r}; give "
                f"the same --recipe, --scale and --set, or another --out, or delete {folder}"
            )


def _inputs(stage: Stage) -> dict[str, Any]:
    return {"data": stage.data, "validation": stage.validation, "init": stage.init}


def _path(name: str, out: Path) -> Path:
    return (out / weights_of(name)).with_name("progress.json")
