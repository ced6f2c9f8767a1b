"""Fine-tuning on undersampled scans alone, scored against the truth of other scans.

``training.fit --noisy`` learns from the measurements of the validation slices, in ``--work``. The
gains are in dB over the default weights, and every solve has default settings.
"""

import argparse
import time
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

import mfoe
from benchmarks.common import add_noise, parser, psnr, read_images, run_parts
from benchmarks.paper.tables import Example, columns
from mfoe._util.arrays import Host
from mfoe.operators import ParallelBeam
from training import fit

SIDE, VIEWS, CT_NOISE, CT_SLICES = 90, 16, 0.1, 8  # of the small CT case
Solve = Callable[[Example, Path | None], Host]


def heads(data: Path, split: str) -> list[Example]:
    """Return the paper's problem at 8 times."""
    (setting,) = (one for one in columns("mri", data) if one.name == "head 8x")
    return list(setting.examples(split, None))


def chests(data: Path, split: str) -> list[Example]:
    """Return slices that are binned by four, seen from few views that span their diagonal."""
    op = ParallelBeam((SIDE, SIDE), np.arange(VIEWS) * np.pi / VIEWS, 128)
    images, examples = read_images(data / "ct" / split), []
    for index, image in enumerate(images[:: max(len(images) // CT_SLICES, 1)]):
        clean = image[1:-1, 1:-1].reshape(SIDE, 4, SIDE, 4).mean(axis=(1, 3))
        y = add_noise(op.forward(clean), CT_NOISE, [index, split == "val"])
        examples.append(Example(clean, y, op, CT_NOISE))
    return examples


def stored(example: Example) -> Host:
    """Return the measurements as a file holds them, with zeros where none was taken."""
    assert example.op is not None
    taken = example.op.measured_entries()
    return example.y if taken is None else example.y * taken


def as_in_the_paper(example: Example, weights: Path | None) -> Host:
    """Solve for a real image, given the operator."""
    return mfoe.solve(example.y, example.op, weights)


def as_mfoe_mri(example: Example, weights: Path | None) -> Host:
    """Solve for a complex image, given k-space alone."""
    return mfoe.mri.reconstruct(stored(example), weights=weights)


def as_mfoe_ct(example: Example, weights: Path | None) -> Host:
    """Solve on the detector's whole field, given the sinogram alone."""
    x = mfoe.ct.reconstruct(example.y, weights=weights)
    margin = (len(x) - SIDE) // 2
    return x[margin : margin + SIDE, margin : margin + SIDE]


SCANS = {"mri": heads, "ct": chests}


def train(kind: str, options: argparse.Namespace) -> dict[str, Any]:
    """Run the command with its defaults."""
    folder, out = options.work / kind, options.work / f"{kind}.npz"
    folder.mkdir(parents=True, exist_ok=True)
    for number, example in enumerate(examples := SCANS[kind](options.data, "val")):
        np.save(folder / f"{number}.npy", stored(example))
    started = time.process_time()
    fit.main(["--noisy", kind, "--data", str(folder), "--out", str(out), "--force"])
    seconds = time.process_time() - started
    scores = np.genfromtxt(out.with_suffix(".log.csv"), delimiter=",", names=True)
    gain = scores["validation_psnr"].max() - scores["validation_psnr"][0]
    return {"slices": len(examples), "cpu_seconds": seconds, "held_out_gain": float(gain)}


def score(kind: str, solve: Solve, options: argparse.Namespace) -> dict[str, Any]:
    """Compare the two weights on the test slices, and draw the first few."""
    examples = SCANS[kind](options.data, "test")[: options.slices]
    pairs = [[solve(one, w) for w in (None, options.work / f"{kind}.npz")] for one in examples]
    scores = np.array(
        [[psnr(x, one.clean) for x in pair] for one, pair in zip(examples, pairs, strict=True)]
    )
    _draw(examples[:4], pairs[:4], options.work / f"{solve.__name__}.png")
    gains = scores[:, 1] - scores[:, 0]
    found = {"default": scores[:, 0].mean(), "tuned": scores[:, 1].mean(), "gain": gains.mean()}
    return {"slices": len(gains), **found, "least_gain": gains.min(), "most_gain": gains.max()}


def _draw(examples: Sequence[Example], pairs: Sequence[Sequence[Host]], path: Path) -> None:
    rows = [[one.clean, *pair] for one, pair in zip(examples, pairs, strict=True)]
    Image.fromarray(np.uint8(255 * np.block(rows).clip(0, 1))).save(path)


PARTS = {
    "mri_training": partial(train, "mri"),
    "mri_real": partial(score, "mri", as_in_the_paper),
    "mri": partial(score, "mri", as_mfoe_mri),
    "ct_training": partial(train, "ct"),
    "ct": partial(score, "ct", as_mfoe_ct),
}


def main() -> None:
    """Run the benchmark."""
    arguments = parser(__doc__)
    arguments.add_argument("--work", type=Path, required=True, help="gets scans and weights")
    arguments.add_argument("--only", nargs="+", choices=PARTS)
    arguments.add_argument("--slices", type=int, help="score only so many (default: all)")
    options = arguments.parse_args()
    run_parts("noisy_scans", PARTS, options, options)


if __name__ == "__main__":
    main()
