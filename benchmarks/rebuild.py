"""Rebuild the grey weights from random numbers, and score them on Set12 beside the shipped ones."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np

import mfoe
from benchmarks.common import add_noise, parser, psnr, read_images, write_results

ARGUMENTS = "-m training.rebuild --only general --scale 0.25 --jobs 2"


def main() -> None:
    """Run the benchmark, which takes about an hour of CPU time, and resumes."""
    arguments = parser(__doc__)
    arguments.add_argument("--work", type=Path, required=True, help="for the rebuilt networks")
    options = arguments.parse_args()
    folders = "--data", options.data, "--out", options.work
    subprocess.run([sys.executable, *ARGUMENTS.split(), *folders], check=True)
    stages = {}
    for path in sorted(options.work.glob("stages/*/progress.json")):
        record = json.loads(path.read_text())
        steps, seconds = record["recipe"]["steps"], record["cpu_seconds"]
        stages[path.parent.name] = {"steps": steps, "cpu_seconds": seconds}
    images, scores = read_images(options.data / "natural/set12"), {}
    for level in 15, 25, 50:
        noisy = [add_noise(x, level / 255, [level, n]) for n, x in enumerate(images)]
        shipped, rebuilt = (
            np.array([psnr(mfoe.solve(y, None, w), x) for y, x in zip(noisy, images, strict=True)])
            for w in (options.weights, options.work / "general.npz")
        )
        scores[str(level)] = {
            "general.npz": shipped.mean(),
            "rebuilt": rebuilt.mean(),
            "difference": (rebuilt - shipped).mean(),
            "worst image": (rebuilt - shipped).min(),
        }
    results = {
        "command": f"python {ARGUMENTS}",
        "stages": stages,
        "cpu_minutes": sum(stage["cpu_seconds"] for stage in stages.values()) / 60,
        "Set12 PSNR of a default solve, by noise": scores,
    }
    write_results("rebuild", results, options)


if __name__ == "__main__":
    main()
