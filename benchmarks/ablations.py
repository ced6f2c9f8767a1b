"""Train the paper's variants of the model on one short budget, and score each on Set12."""

import time
from pathlib import Path
from typing import Any

from benchmarks.common import base_parser, write_json
from training import ImplicitDenoiser, Recipe
from training.examples import read_folder
from training.trainer import Trainer
from training.validation import denoising_psnr

# A short run does best with small batches and large steps.
BUDGET = {"batch": 8, "patch": 44, "filter_rate": 0.02, "weight_decay": 0.5}
VARIANTS: dict[str, tuple[str, dict[str, Any]]] = {
    "WCRR": ("wcrr", {}),
    "WCRR-free": ("wcrr", {"potential": "wcrr-free"}),
    "MFoE-l2": ("default", {"potential": "l2"}),
    **{f"d = {d}": ("default", {"members": d, "groups": 60 // d}) for d in (1, 2, 4, 10, 60)},
}


def main() -> None:
    """Run the benchmark."""
    arguments = base_parser(__doc__)
    arguments.add_argument("--steps", type=int, default=400)
    arguments.add_argument("--out", type=Path, help="default: a file in benchmarks/results")
    options = arguments.parse_args()
    images, validation = (
        read_folder(options.data / "natural" / name, 1, 44) for name in ("bsd400", "set12")
    )
    results: dict[str, Any] = {"budget": {"steps": options.steps, **BUDGET}}
    for name, (preset, changes) in VARIANTS.items():
        recipe = Recipe.load(preset, **results["budget"], **changes)
        trainer, started = (
            Trainer(ImplicitDenoiser(recipe=recipe), images, "cpu"),
            time.process_time(),
        )
        for _ in range(recipe.steps):
            trainer.step()
        seconds = time.process_time() - started
        score = denoising_psnr(trainer.denoiser.export(), validation, Recipe(max_sigma=50 / 255))
        results[name] = {"psnr": score, "seconds": seconds}
        print(name, results[name], flush=True)
    write_json("ablations", results, options.out)


if __name__ == "__main__":
    main()
