"""``tune``: the paper's search, on files."""

import math
from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

import mfoe
from mfoe.cli import console, options, quality, restoring
from mfoe.cli.solving import rounded
from mfoe.lazy_parameters import settle, spread
from mfoe.tuning import coarse_to_fine


def tune(args: Namespace) -> int:
    """Find the --lam and --sigma that come closest to reference images."""
    weights, reader = args.weights and mfoe.Weights.load(args.weights), args.reader(args)
    pairs = [(args.input, args.reference)]
    if restoring.is_folder(Path(args.input)):
        sources = restoring.list_inputs(Path(args.input))
        pairs = [(str(path), restoring.find_reference(path, args.reference)) for path in sources]
    # Unlike those of mfoe.tune, these may differ in shape and operator, and be magnitudes.
    examples = []
    for source, reference in pairs:
        task = reader(source)
        truth, peak = quality.read_reference(reference, task)
        examples += [(task, *task.problem(i), truth[i], peak) for i in spread(task.stack)]
    if len({task.channel_axis for task, *_ in examples}) > 1:
        raise ValueError(f"{args.input} holds both grey and colour images; tune them apart")
    given = options.solve_options(args) | {"channel_axis": task.channel_axis}
    settled = settle([(y, op) for _, y, op, *_ in examples], weights, given)
    start = {name: rounded(value) for name, value in settled.items()}
    best: list[Any] = [None] * len(examples)
    scores: dict[tuple[float, float], float] = {}

    def score(lam: float, sigma: float, ratio: float) -> float:
        trial = given | start | {"lam": lam, "sigma": sigma}
        images, psnrs = [], []
        for (task, y, op, truth, peak), x0 in zip(examples, best, strict=True):
            images.append(mfoe.solve(y, op, weights, x0=x0, **trial))
            psnrs.append(
                quality.psnr(quality.as_scored(task.finish(images[-1], op), task), truth, peak)
            )
        mean = float(np.mean(psnrs))
        if mean > max(scores.values(), default=-math.inf):
            best[:] = images
        scores[lam, sigma] = mean
        bar.set_postfix_str(f"{max(scores.values()):.2f} dB, grid ratio {ratio:.2f}")
        bar.update()
        return mean

    with tqdm(unit=" trials", leave=False, disable=not console.shows_progress()) as bar:
        lam, sigma = coarse_to_fine(score, start["lam"], start["sigma"])
    first = scores[start["lam"], start["sigma"]]
    console.say(f"PSNR {first:.2f} dB at the start, {scores[lam, sigma]:.2f} dB with")
    console.say(console.as_options(start | {"lam": rounded(lam), "sigma": rounded(sigma)}))
    return 0


def add_options(parser: ArgumentParser) -> None:
    """Add what tuning takes for every problem."""
    options.add_input(parser)
    parser.add_argument(
        "reference", help="the true image, or a folder of them named like the inputs"
    )
    options.add_model(parser)
