"""The stages of a recipe file, each of which is one run of `training.fit`."""

import json
import math
import re
import tomllib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from training.recipe import Recipe

SHIPPED = Path(__file__).with_name("shipped.toml")
SCALED = "steps", "solved_shots"
CHECKPOINTS, LEAST_INTERVAL = 20, 100  # in a stage, and the steps between two


@dataclass(frozen=True)
class Stage:
    """A table of the recipe file. Its paths are relative to the data's folder or the output's."""

    name: str
    data: list[str]
    validation: str
    init: str
    preset: str
    settings: dict[str, Any]  #: those that differ from the preset's
    needs: list[str]  #: the stages whose weights it reads

    @property
    def recipe(self) -> Recipe:
        """The preset with the stage's settings."""
        return Recipe.load(self.preset, **self.settings)

    def arguments(self, data: Path, resume: bool) -> list[str]:
        """Return those of `training.fit`."""
        every = max(self.recipe.steps // CHECKPOINTS, LEAST_INTERVAL)
        words = ["--data", *(str(data / folder) for folder in self.data)]
        words += ["--validation", str(data / self.validation)] if self.validation else []
        words += ["--out", weights_of(self.name), "--every", str(every)]
        if resume:
            return [*words, "--resume"]
        words += ["--init", weights_of(self.init)] if self.init else []
        words += [f"--set={key}={json.dumps(value)}" for key, value in self.settings.items()]
        return [*words, "--recipe", self.preset, "--force"]


def weights_of(name: str) -> str:
    """Return where a stage keeps its weights, which is never the name of shipped ones."""
    return f"stages/{name}/weights.npz"


def read(path: Path, scale: float = 1, changes: Mapping[str, Any] = {}) -> dict[str, Stage]:
    """Return a file's stages, with `changes` to the settings of all, and their lengths scaled."""
    if not 0 < scale < math.inf:
        raise ValueError(f"--scale is {scale}; give a positive number")
    try:
        tables = tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except (tomllib.TOMLDecodeError, UnicodeDecodeError) as error:
        raise ValueError(f"{path} is not valid TOML in UTF-8: {error}") from None
    if not tables or not all(isinstance(table, dict) for table in tables.values()):
        raise ValueError(f"{path} must hold a table for each stage and no more, as {SHIPPED} does")
    stages: dict[str, Stage] = {}
    for name, table in tables.items():
        try:
            stages[name] = _stage(name, {**table, **changes}, scale, list(stages))
        except (ValueError, FileNotFoundError) as error:
            raise ValueError(f"in stage '{name}' of {path}, {error}") from None
    return stages


def _stage(name: str, settings: dict[str, Any], scale: float, earlier: list[str]) -> Stage:
    if not re.fullmatch(r"[\w-]+", name):
        raise ValueError("the name is to be a file's; use letters, digits and hyphens")
    data, validation = settings.pop("data", None), settings.pop("validation", "")
    if not (data and isinstance(data, list) and {*map(type, [*data, validation])} == {str}):
        raise ValueError('name the folders as in data = ["a", "b"] and validation = "c"')
    preset = str(settings.pop("preset", "default"))
    links = {"init": settings.pop("init", "")}
    recipe = Recipe.load(preset, **settings)
    # A preset's own links count too, or shipped weights would enter unseen.
    links |= {key: to for key, to in recipe.settings().items() if key.endswith("_from")}
    links = {key: to for key, to in links.items() if to}
    for key, to in links.items():
        if to not in earlier:
            raise ValueError(f"{key} is {to!r}; name a stage above it")
    settings |= {key: weights_of(to) for key, to in links.items() if key != "init"}
    settings |= {key: max(round(scale * getattr(recipe, key)), 1) for key in SCALED}
    return Stage(name, data, validation, links.get("init", ""), preset, settings, [*links.values()])


def needed(stages: Mapping[str, Stage], targets: Sequence[str]) -> list[Stage]:
    """Return the stages that make some targets, in the file's order."""
    names = {target.removesuffix(".npz") for target in targets}
    for name in sorted(names - stages.keys()):
        raise ValueError(f"there is no stage '{name}'; name some of {', '.join(stages)}")
    for stage in reversed(list(stages.values())):
        if stage.name in names:
            names.update(stage.needs)
    return [stage for stage in stages.values() if stage.name in names]
