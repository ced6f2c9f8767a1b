"""Slices of scans, posed as ``mfoe mri`` and ``mfoe ct`` pose them."""

import math
import tomllib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np

from mfoe import files
from mfoe.ct import problem as ct
from mfoe.ct.scans import read_scan
from mfoe.ct.setup import Setup as CtSetup
from mfoe.estimate.chosen import Settings
from mfoe.estimate.options import Options
from mfoe.estimate.settings import estimate
from mfoe.files.parts import parts
from mfoe.files.reading import split_variable
from mfoe.model.weights import Weights
from mfoe.mri import problem as mri
from mfoe.mri.setup import Setup as MriSetup
from mfoe.operators import MRI
from mfoe.stacks.shared import evenly_spaced
from mfoe.tasks.inputs import Source
from mfoe.tasks.task import Task

SETUP_FILE = "scan.toml"  #: beside the scans, with the keywords of their `reconstruct`
SETUPS = {"mri": MriSetup, "ct": CtSetup}
OF_SOURCE = "variable", "image_axes"
OF_FILES = "mask", "trajectory", "maps", "noise_scan", "angles", "flats", "darks"
NOT_OFFERED = "volume", "apart", "complex", "to_bart", "noise", "outliers"


def read_slices(kind: str, folders: Sequence[Path], weights: Weights, most: int) -> list[Settings]:
    """Return about `most` slices, spread evenly over the scans, and leave out blank ones."""
    scans = [scan for folder in folders for scan in _scans(kind, folder)]
    scans = [scans[number] for (number,) in evenly_spaced((len(scans),), most)]
    slices = []
    for path, keywords in scans:
        try:
            task = _task(kind, path, keywords)
            for index in evenly_spaced(task.stack, math.ceil(most / len(scans))):
                options = task.completed(Options.check())
                problem = task.checked(*task.problem(index), weights, options, index).problem()
                slices.append(_undersampled(estimate(problem, options)))
        except (TypeError, ValueError) as error:
            hint = f"options go into {path.parent / SETUP_FILE}"
            raise ValueError(f"{path}: {error} ({hint})") from None
    if not (shown := [one for one in slices if not _is_blank(one)]):
        raise ValueError("the scans are constant, or noise alone; give scans of an object")
    return shown


def _scans(kind: str, folder: Path) -> Iterator[tuple[Path, dict[str, Any]]]:
    """Yield each file and each folder within, but for those that the keywords name."""
    if folder.is_file():
        raise ValueError(f"{folder} is a file; name the folder that holds the scans")
    found = files.list_images(folder)
    found += (path for path in folder.iterdir() if path.is_dir() and path.name[0] != ".")
    keywords, beside = _keywords(kind, folder / SETUP_FILE), set()
    for name in keywords.keys() & OF_FILES:
        keywords[name] = str(folder / str(keywords[name]))
        beside |= {part.resolve() for part in parts(split_variable(keywords[name])[0])}
    if not (scans := sorted({path for path in found if path.resolve() not in beside})):
        raise ValueError(f"{folder} holds no scans; name the folder that has the files themselves")
    yield from ((path, keywords) for path in scans)


def _keywords(kind: str, path: Path) -> dict[str, Any]:
    try:
        keywords = tomllib.loads(path.read_text(encoding="utf-8-sig")) if path.exists() else {}
    except (tomllib.TOMLDecodeError, UnicodeDecodeError) as error:
        raise ValueError(f"{path} is not valid TOML in UTF-8: {error}") from None
    known = [field.name for field in fields(SETUPS[kind]) if field.name not in NOT_OFFERED]
    for name in keywords.keys() - {*known, *OF_SOURCE}:
        raise ValueError(f"{path} sets '{name}'; use only {', '.join([*known, *OF_SOURCE])}")
    return keywords


def _task(kind: str, path: Path, keywords: Mapping[str, Any]) -> Task:
    given = dict(keywords)
    source = Source(str(path), *(given.pop(name, None) for name in OF_SOURCE))
    if kind == "mri":
        return mri.task(source, MriSetup(**given, apart=True))
    if isinstance(given.get("rows"), list):
        given["rows"] = slice(*given["rows"])
    scan = read_scan(source, setup := CtSetup(**given))
    views = scan.frames(range(scan.shape[1]))[0]
    if views.min() == views.max():  # which would pass for an object wider than the detector
        raise ValueError("it is constant; take it out of the folder")
    return ct.task(source, setup)


def _undersampled(settings: Settings) -> Settings:
    if settings.problem.ndim == 3:
        raise ValueError(
            "it is solved as a volume, and the guide learns from slices; of a cone, take the "
            "middle `rows` as `fans`"
        )
    if isinstance(op := settings.problem.op, MRI) and op.mask.all():
        raise ValueError("it is fully sampled; give the `mask` of the scans that are to gain")
    return settings


def _is_blank(settings: Settings) -> bool:
    """Tell whether a constant image leaves less of the measurements than twice their noise."""
    problem, noise = settings.problem, settings.parameters.noise
    assert problem.op is not None
    flat = problem.op.forward(np.ones_like(problem.start))
    share = np.vdot(flat, problem.y) / (np.vdot(flat, flat) or 1)
    rest = np.abs(problem.y - share * flat)[:, problem.response != 0]
    rounding = np.finfo(np.float32).resolution * np.abs(problem.y).max()
    return bool(np.sqrt(np.mean(rest**2)) <= 2 * noise + rounding)
