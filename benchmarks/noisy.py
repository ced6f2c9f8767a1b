"""What ``training.fit --noisy`` gains on real images, having seen only their noisy halves."""

import tempfile
import time
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from statistics import fmean
from typing import Any

import numpy as np

import mfoe
from benchmarks import real
from benchmarks.common import parser, run_parts
from training import fit

#: The kind of `benchmarks.real`, the start of its cases' names, and the steps, if not the default.
SETS: dict[str, tuple[str, str | tuple[str, ...], int | None]] = {
    "fmd48, repeated shots": ("fmd48", "", 3000),
    "fmd48, single shots": ("fmd48", "", 3000),
    "widefield": ("pairs", "widefield", None),
    "OCT": ("pairs", "oct", None),
    "fluorescence": ("pairs", ("actin", "mito"), None),
}


def learn(images: Sequence[Any], steps: int | None, folder: Path) -> Path:
    """Run the command on some images, and return the weights' path."""
    (data := folder / "data").mkdir(parents=True)
    for number, y in enumerate(images):
        np.save(data / f"{number:03}.npy", y)
    settings = ["--set", f"steps={steps}", "--every", str(steps // 10)] if steps else []
    fit.main(["--noisy", "--data", str(data), "--out", str(folder / "mine.npz"), *settings])
    return folder / "mine.npz"


def gain(name: str, options: Any) -> dict[str, Any]:
    """Return the scores of a set before and after. Single shots are the first of each field."""
    kind, prefix, steps = SETS[name]
    cases = [
        case for case in real.KINDS[kind](options.data, "test") if case.name.startswith(prefix)
    ]
    seen = cases[::4] if "single" in name else cases
    started = time.process_time()
    path = learn([case.y for case in seen], steps, Path(tempfile.mkdtemp(dir=options.work)))
    minutes, training = (time.process_time() - started) / 60, mfoe.Weights.load(path).training
    before, after = ([case.score(case.solve(w).x) for case in cases] for w in (None, str(path)))
    start = float(path.with_suffix(".log.csv").read_text().splitlines()[1].split(",")[-1])
    return {
        "images": len(cases),
        "CPU minutes": minutes,
        "default": fmean(before),
        "tuned": fmean(after),
        "worst change": min(np.subtract(after, before)),
        "reported gain": training["validation_psnr"] - start,
        "changes": {case.name: b - a for case, a, b in zip(cases, before, after, strict=True)},
    }


def main() -> None:
    """Run the benchmark."""
    arguments = parser(__doc__)
    arguments.add_argument("--only", nargs="*", choices=SETS, help="keep the other sets' results")
    arguments.add_argument("--work", type=Path, help="where to keep the runs")
    options = arguments.parse_args()
    run_parts("noisy", {name: partial(gain, name) for name in SETS}, options, options)


if __name__ == "__main__":
    main()
