"""The state of a run on disk: tensors and plain data, written whole or not at all."""

import io
import math
import pickle
from pathlib import Path
from typing import Any

import torch

from mfoe._util.atomic import atomic_path
from mfoe.model.weights import Weights, read

FORMAT_VERSION = 4  # 1 had no guide, 2 no noise estimator, and 3 no best score. All still open.


def save(path: Path, state: dict[str, Any]) -> None:
    """Write a checkpoint."""
    with atomic_path(path) as temporary:
        torch.save({"format_version": FORMAT_VERSION, **state}, temporary)


def load(path: Path) -> dict[str, Any]:
    """Read a checkpoint, without running any code from it."""
    if not path.is_file():
        raise FileNotFoundError(f"there is no checkpoint {path} to resume; leave out --resume")
    try:
        state = torch.load(path, map_location="cpu", weights_only=True)
        version = state["format_version"]
    except (pickle.UnpicklingError, RuntimeError, EOFError, LookupError, TypeError) as error:
        raise ValueError(
            f"{path} is damaged, or not from training.fit; start from the weights with --init"
        ) from error
    if version not in range(1, FORMAT_VERSION + 1):
        raise ValueError(f"{path} has format version {version}, which is unknown; upgrade mfoe")
    # A setting that the checkpoint lacks was off in its run.
    recipe = state["settings"]["recipe"]
    for name in "final_lam", "weight_decay":
        recipe.setdefault(name, 0)
    if version < 4:  # its scores left out blurred patches and any noise, so cannot be compared
        narrower = recipe.get("blurred") or (
            recipe.get("noise") == "any" and recipe["guide"] != "none"
        )
        state["best"] = (
            -math.inf if narrower else max(row["validation_psnr"] for row in state["log"])
        )
    return dict(state)


def weights_as_tensor(weights: Weights) -> torch.Tensor:
    """Return the bytes of their file, which is how a trainer's state holds its start."""
    file = io.BytesIO()
    weights._write(file)
    return torch.frombuffer(bytearray(file.getvalue()), dtype=torch.uint8)


def start_of(state: dict[str, Any]) -> Weights:
    """Return the weights that the run with this trainer's `state` started from."""
    return read(io.BytesIO(state["start"].numpy().tobytes()))
