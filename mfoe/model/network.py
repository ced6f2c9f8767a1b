"""The file of a network that stands alone, as the starters and the noise estimator do."""

import json
import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, ClassVar, Self

import numpy as np

from mfoe._util.arrays import Host
from mfoe._util.atomic import atomic_path


@dataclass(frozen=True, eq=False)
class TrainedNetwork:
    """Each layer's weight under its name and its bias under name_bias, and their training."""

    MARK: ClassVar[str]  #: a layer that tells this kind of network from the others

    layers: Mapping[str, Host]
    training: Mapping[str, Any] = field(default_factory=dict)

    @classmethod
    def load(cls, path: Path) -> Self:
        """Read what `save` wrote."""
        with np.load(path) as file:
            entries = dict(file)
        layers = {name: a.astype(np.float32) for name, a in entries.items() if a.ndim}
        if "training" not in entries or cls.MARK not in layers:
            raise ValueError(f"{path} holds no {cls.__name__.lower()}; train one with its recipe")
        return cls(layers, json.loads(entries["training"].item()))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a plain ``.npz`` file in half precision, whole or not at all."""
        entries: dict[str, Any] = {name: a.astype(np.float16) for name, a in self.layers.items()}
        with atomic_path(path) as temporary, open(temporary, "wb") as file:
            np.savez(file, **entries, training=json.dumps(dict(self.training)))
