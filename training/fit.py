"""``python -m training.fit --data FOLDER --out weights.npz``: train on your own images."""

import argparse
import os
import sys
import tomllib
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import distributed

import mfoe
from mfoe.estimate.weights import weights_for
from training import checkpoint
from training.estimator.trainer import EstimatorTrainer
from training.examples import read_folder
from training.guide.trainer import GuideTrainer
from training.implicit import ImplicitDenoiser
from training.noisy import scans
from training.noisy import trainer as noisy
from training.outer import Outer
from training.recipe import Recipe, preset_names
from training.run import Run, checkpoint_path
from training.starter import StarterTrainer
from training.trainer import Trainer
from training.validation import IMAGES

MOST_WORKERS = 12
NOISY_PRESETS = {"images": "noisy", "mri": "noisy-scans", "ct": "noisy-scans"}


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="python -m training.fit",
        description="Train mfoe's regularizer on a folder of clean images, or with --noisy, on "
        "noisy ones alone. Beside OUT, which holds the best weights so far, it keeps a log "
        "(.log.csv) and a checkpoint.",
    )
    add = parser.add_argument
    add("--data", type=Path, nargs="+", required=True, metavar="FOLDER", help="what to learn from")
    add("--out", type=Path, required=True, help="the .npz file to write")
    add(
        "--noisy",
        nargs="?",
        const="images",
        choices=NOISY_PRESETS,
        help="fine-tune the default weights with no clean data: on noisy images, or on "
        "undersampled k-space or sinograms",
    )
    add(
        "--validation", type=Path, metavar="FOLDER", help="default: a few images held out of --data"
    )
    add("--recipe", help=f"a TOML file, or one of {', '.join(preset_names())}")
    add("--set", action="append", default=[], metavar="KEY=VALUE", help="change one setting")
    add("--init", metavar="WEIGHTS", help="fine-tune these weights, by default with 'finetune'")
    add("--resume", action="store_true", help="go on from OUT's checkpoint, with its recipe")
    add("--force", action="store_true", help="replace the files of an earlier run")
    add("--every", type=int, default=100, metavar="N", help="validate and save every N steps")
    add("--device", default="cpu", choices=["cpu", "cuda"])
    add(
        "--workers",
        type=int,
        metavar="N",
        help="processes that make the examples, which do not depend on N; default: none on the "
        f"CPU, and with a GPU one for each spare core, up to {MOST_WORKERS}",
    )
    return parser


def parse_setting(text: str) -> tuple[str, Any]:
    """Split the KEY=VALUE of ``--set``."""
    name, _, value = text.partition("=")
    try:
        return name.strip(), tomllib.loads(f"value = {value}")["value"]
    except tomllib.TOMLDecodeError:
        return name.strip(), value.strip()


def _device(kind: str) -> str:
    """Join the other processes under torchrun, and return this one's device."""
    if kind == "cuda":
        if not torch.cuda.is_available():
            raise ValueError("torch finds no CUDA device; leave out --device")
        torch.cuda.set_device(int(os.environ.get("LOCAL_RANK", 0)))
    if "WORLD_SIZE" in os.environ:
        distributed.init_process_group("gloo")
    return kind


def _default_workers(device: str) -> int:
    """On the CPU, the kernels use every core already."""
    cores = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1
    spare = cores // int(os.environ.get("LOCAL_WORLD_SIZE", 1)) - 1
    return 0 if device == "cpu" else min(max(spare, 0), MOST_WORKERS)


def _prepare(options: argparse.Namespace) -> Run:
    out = options.out
    if out.suffix != ".npz" or not os.access(out.parent, os.W_OK):
        raise ValueError(f"--out is {out}; name an .npz file in a folder that you can write to")
    if options.every < 1:
        raise ValueError(f"--every is {options.every}; give a positive number of steps")
    workers = _default_workers(options.device) if options.workers is None else options.workers
    if workers < 0:
        raise ValueError(f"--workers is {workers}; give a number of processes, or 0 for none")
    saved, changes = None, dict(map(parse_setting, options.set))
    changes |= {"noisy": options.noisy} if options.noisy else {}
    if options.resume:
        saved = checkpoint.load(checkpoint_path(out))
        origin = dict(saved["settings"])
        recipe = Recipe.from_settings(origin.pop("recipe"))
        _check_unchanged(recipe, changes)
        start = None if recipe.guide == "none" else checkpoint.start_of(saved["trainer"])
    else:
        if not options.force and (out.exists() or checkpoint_path(out).exists()):
            raise FileExistsError(f"{out} or its checkpoint exists; pass --resume or --force")
        start = mfoe.Weights.load(options.init) if options.init else None
        guided = start and start.guide and start.guide.task(True, 2)
        preset = "default" if start is None else "guide-finetune" if guided else "finetune"
        recipe = Recipe.load(options.recipe or NOISY_PRESETS.get(options.noisy, preset), **changes)
        folders = ", ".join(folder.resolve().name for folder in options.data)
        origin = {"data": folders, "version": mfoe.__version__}
        unnamed = "the default weights" if recipe.noisy else "scratch"
        origin["start"] = unnamed if start is None else dict(start.training)

    on_data = _on_noisy_data if recipe.noisy else _on_clean_data
    trainer, validation = on_data(options, start, recipe)
    trainer.workers = workers
    if distributed.is_initialized() and distributed.get_world_size() > recipe.batch:
        raise ValueError(f"a batch of {recipe.batch} is too few for the processes; raise batch")
    leader = not distributed.is_initialized() or distributed.get_rank() == 0
    run = Run(trainer, validation, out, origin, options.every, leader)
    if saved:
        trainer.restore(saved["trainer"])
        run.log, run.best = saved["log"], saved["best"]
    return run


def _on_noisy_data(
    options: argparse.Namespace, start: mfoe.Weights | None, recipe: Recipe
) -> tuple[Outer, Sequence[Any]]:
    """Return the trainer, and what it validates on."""
    if options.validation:
        raise ValueError("--noisy holds out a part of --data itself; leave out --validation")
    device = _device(options.device)
    if recipe.noisy == "images":
        return noisy.prepare(options.data, start, recipe, device)
    return scans.prepare(recipe.noisy, options.data, weights_for(start, 1), recipe, device)


def _on_clean_data(
    options: argparse.Namespace, start: mfoe.Weights | None, recipe: Recipe
) -> tuple[Outer, Sequence[Any]]:
    """Return the trainer, and the images that it validates on."""
    recipe, make_trainer = _trainer(start, recipe)
    images = [
        image
        for folder in options.data
        for image in read_folder(folder, recipe.channels, recipe.patch, recipe.ndim)
    ]
    if options.validation:
        validation = read_folder(options.validation, recipe.channels, 1, recipe.ndim)
    elif recipe.ndim == 3:  # stacks are too few to spare
        validation = images
    else:
        # Below ten images none can be spared, and the score only shows progress.
        held = min(len(images) // 10, IMAGES)
        validation, images = images[:held] or images, images[held:]
    return make_trainer(images, _device(options.device)), validation


def _trainer(start: mfoe.Weights | None, recipe: Recipe) -> tuple[Recipe, Callable[..., Outer]]:
    """Return the recipe as the weights amend it, and a function of the images and the device."""
    if recipe.estimator_width or recipe.starter_widths:
        if start is not None:
            raise ValueError("the network of this recipe is trained from scratch; leave out --init")
        trainer = EstimatorTrainer if recipe.estimator_width else StarterTrainer
        return recipe, partial(trainer, recipe)
    if recipe.guide == "none":
        if start is not None and start.guide:
            print("the guide fits only its own filters, so the new weights will have none")
        denoiser = ImplicitDenoiser(start, recipe)
        return denoiser.model.recipe, partial(Trainer, denoiser)
    if start is None:
        raise ValueError("a guide is trained on top of other weights; name them with --init")
    recipe = replace(recipe, channels=start.channels)
    return recipe, partial(GuideTrainer, start, recipe)


def _check_unchanged(recipe: Recipe, changes: dict[str, Any]) -> None:
    if Recipe.from_settings({**recipe.settings(), **changes}) != recipe:
        raise ValueError("--resume keeps the run's recipe; to change it, start anew with --init")


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command."""
    parser = _parser()
    options = parser.parse_args(arguments)
    try:
        _prepare(options).finish()
    except (OSError, ValueError, ModuleNotFoundError) as error:
        parser.exit(1, f"error: {error}\n")
    except KeyboardInterrupt:
        parser.exit(130, "stopped; --resume goes on from the last checkpoint\n")
    finally:
        if distributed.is_initialized():
            distributed.destroy_process_group()


if __name__ == "__main__":
    main()
