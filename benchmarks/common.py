"""What the benchmarks share: options, images, scores, clocks and result files."""

import argparse
import hashlib
import json
import math
import os
import platform
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

import mfoe
from mfoe import backends
from mfoe._util import metrics
from mfoe._util.arrays import Host
from mfoe.estimate.options import Options
from mfoe.estimate.settings import estimate
from mfoe.estimate.weights import GREY_WEIGHTS
from mfoe.stacks.axes import Stack

RESULTS = Path(__file__).parent / "results"


def base_parser(description: str | None, data: bool = True) -> argparse.ArgumentParser:
    """Return a parser that has, with `data`, ``--data``."""
    if backends.select(np.zeros(1)).name == "portable":
        raise SystemExit("the compiled kernel is not in use; install mfoe with `pip install -e .`")
    options = argparse.ArgumentParser(description=description)
    if data:
        folder = os.environ.get("MFOE_DATA")
        options.add_argument("--data", type=Path, default=folder, required=not folder)
    return options


def parser(description: str | None, data: bool = True) -> argparse.ArgumentParser:
    """Return a `base_parser` with ``--weights`` and ``--out``."""
    options = base_parser(description, data)
    options.add_argument("--weights", default=GREY_WEIGHTS)
    options.add_argument("--out", type=Path, help="default: a file in benchmarks/results")
    return options


def given_weights(options: argparse.Namespace) -> str | None:
    """Return what a solve is given as its weights, which is nothing unless others are named."""
    return None if options.weights == GREY_WEIGHTS else str(options.weights)


def digest(weights: mfoe.Weights) -> str:
    """Return a short fingerprint, which ties a result to the weights that gave it."""
    guide = weights.guide.entries() if weights.guide else {}
    arrays = weights.filters, weights.knot_mus, *(guide[name] for name in sorted(guide))
    return hashlib.sha256(b"".join(array.tobytes() for array in arrays)).hexdigest()[:12]


def read_images(folder: Path, mode: str = "L", most: int | None = None) -> list[Host]:
    """Return a folder's ``.npy`` arrays and 8-bit pictures, as float32 on the unit scale."""

    def read(path: Path) -> Host:
        if path.suffix == ".npy":
            return np.asarray(np.load(path), np.float32)
        with Image.open(path) as picture:
            return np.asarray(picture.convert(mode), np.float32) / 255

    return [read(path) for path in sorted(folder.iterdir())[:most]]


def add_noise(y: Host, noise: float, seed: Any) -> Host:
    """Return y plus white noise, on each part of a complex y."""
    parts = noise * np.random.default_rng(seed).standard_normal((2, *y.shape), dtype=np.float32)
    return y + (parts[0] + 1j * parts[1] if np.iscomplexobj(y) else parts[0])


def choose_parameters(y: Host, op: Any, weights: Any = None, **given: Any) -> dict[str, Any]:
    """Return the noise, lam, sigma and data_range that `mfoe.solve` would use for one image."""
    channel_axis = given.pop("channel_axis", None)
    options = Options.check(**given)
    problem = Stack.check(y, op, weights, options, None, channel_axis).problem()
    return options.settled_by(estimate(problem, options)).keywords()


def psnr(x: Host, reference: Host) -> float:
    """Return the PSNR on the unit scale, after clipping x to it as the paper does."""
    return metrics.psnr(x.clip(0, 1), reference)


def timed(
    function: Callable[[], Any], repeats: int = 1, clock: Callable[[], float] = time.perf_counter
) -> tuple[float, Any]:
    """Return the shortest time of some calls, and what the last one returned."""
    best = math.inf
    for _ in range(repeats):
        started = clock()
        result = function()
        best = min(best, clock() - started)
    return best, result


clocked = partial(timed, clock=time.process_time)


def write_results(name: str, results: dict[str, Any], options: argparse.Namespace) -> None:
    """Print the results, and write them with the machine and the weights that gave them."""
    setting = {
        "machine": f"{platform.machine()}, {mfoe.get_num_threads()} threads",
        "backend": backends.select(np.zeros(1)).name,
        "weights": digest(mfoe.Weights.load(options.weights)),
    }
    write_json(name, {**setting, **results}, options.out)


def saved_results(name: str, options: argparse.Namespace) -> dict[str, Any]:
    """Return what an earlier run wrote, if this one is to do ``--only`` some parts."""
    path = options.out or RESULTS / f"{name}.json"
    saved = json.loads(path.read_text()) if options.only and path.exists() else {}
    return {key: saved[key] for key in saved if key not in ("machine", "backend", "weights")}


def run_parts(name: str, parts: dict[str, Any], options: argparse.Namespace, given: Any) -> None:
    """Call the parts that ``--only`` names, or all, with `given`. Write the results after each."""
    results = saved_results(name, options)
    for part in options.only or parts:
        results[part] = parts[part](given)
        write_results(name, results, options)


def write_json(name: str, results: dict[str, Any], path: Path | None) -> None:
    """Print the results, and write them to `path`, or by `name` among the committed ones."""
    text = json.dumps(rounded(results), indent=1)
    print(text)
    (path or RESULTS / f"{name}.json").write_text(text + "\n")


def rounded(value: Any) -> Any:
    """Return nested results with five digits to each number."""
    if isinstance(value, dict):
        return {key: rounded(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [rounded(entry) for entry in value]
    return float(f"{value:.5g}") if isinstance(value, float | np.floating) else value
