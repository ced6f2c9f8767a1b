"""``tune``: the paper's search, on files."""

from argparse import ArgumentParser, Namespace
from dataclasses import replace
from pathlib import Path
from typing import Any

from tqdm import tqdm

import mfoe
from mfoe._util.arrays import Array
from mfoe._util.metrics import psnr
from mfoe.cli import console, options, quality, restoring
from mfoe.cli.parameters import few_digits, flag_values, rounded
from mfoe.estimate.settings import estimate
from mfoe.solvers import passes
from mfoe.stacks.shared import evenly_spaced, settle
from mfoe.tuning import Trials, search


def tune(args: Namespace) -> int:
    """Find the --lam and --sigma that come closest to reference images."""
    weights, reader = args.weights and mfoe.Weights.load(args.weights), args.reader(args)
    pairs = [(args.input, args.reference)]
    if restoring.is_folder(Path(args.input)):
        sources = restoring.list_inputs(Path(args.input))
        pairs = [(str(path), restoring.find_reference(path, args.reference)) for path in sources]
    # Unlike those of mfoe.tune, these may differ in shape and operator, and be magnitudes.
    examples: list[tuple[Any, ...]] = []
    for source, reference in pairs:
        task = reader(source).on(args.device)
        truth, peak = quality.read_reference(reference, task)
        examples += [(task, *task.problem(i), truth[i], peak, i) for i in evenly_spaced(task.stack)]
    if len({task.channel_axis for task, *_ in examples}) > 1:
        raise ValueError(f"{args.input} holds both grey and colour images; tune them apart")
    each = [options.solve_options(args, task) for task, *_ in examples]
    stacks = [
        task.checked(y, op, weights, own, i)
        for own, (task, y, op, *_, i) in zip(each, examples, strict=True)
    ]
    given = each[0]
    shared = rounded(settle([stack.problem() for stack in stacks], given), given)
    chosen = [estimate(s.problem(), replace(shared, spacing=s.options.spacing)) for s in stacks]
    start = flag_values(shared, weights is None and task.op is None)

    def solve(index: int, x: Array | None, lam: float, sigma: float) -> tuple[Array, float]:
        task, _, op, truth, peak, _ = examples[index]
        settings, stack = chosen[index].with_prior(lam, sigma), stacks[index]
        x = settings.to_user(passes.solve(settings.job(x)).x)
        image = task.device.returned(task.finish(stack.to_user(x[(..., *stack.crop)]), op))
        return x, psnr(quality.as_scored(image, task), truth, peak)

    def show(ratio: float) -> None:
        bar.set_postfix_str(f"{max(scores.values()):.2f} dB, grid ratio {ratio:.2f}")
        bar.update()

    trials = Trials(solve, [None] * len(examples))
    scores = trials.scores
    with tqdm(unit=" trials", leave=False, disable=not console.shows_progress()) as bar:
        lam, sigma = search(trials, start["lam"], start["sigma"], show)
    first = scores[start["lam"], start["sigma"]]
    console.say(f"PSNR {first:.2f} dB at the start, {scores[lam, sigma]:.2f} dB with")
    console.say(console.as_options(start | {"lam": few_digits(lam), "sigma": few_digits(sigma)}))
    return 0


def add_options(parser: ArgumentParser) -> None:
    """Add what tuning takes for every problem."""
    options.add_input(parser)
    parser.add_argument(
        "reference", help="the true image, or a folder of them named like the inputs"
    )
    options.add_model(parser)
