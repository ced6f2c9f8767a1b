"""Fit the calibration of `mfoe.uncertainty` again, as new default weights or solvers call for."""

import argparse
import os
import warnings
from pathlib import Path

import numpy as np
from tqdm import trange

from mfoe.estimate.uncertainty import CALIBRATION, shipped
from training.uncertainty.calibration import as_text, coverage, fit, samples
from training.uncertainty.problems import KINDS, Sources, draw

ROUNDS = {"denoising": 18, "inverse": 8}
# The hidden units, and the contrast. Under operators, on validation images, hidden units do not
# help, and less contrast narrows the intervals by 5%.
MODELS = {"denoising": (8, 1.0), "inverse": (0, 0.8)}


def main() -> None:
    """Solve the problems, write the calibration, and print its coverage of each kind."""
    parser, data = argparse.ArgumentParser(description=__doc__), os.environ.get("MFOE_DATA")
    parser.add_argument("--data", type=Path, default=data, required=not data)
    parser.add_argument("--only", nargs="+", choices=KINDS, help="keep the other calibration")
    parser.add_argument("--rounds", type=int, help="through the kinds of problem")
    parser.add_argument("--out", type=Path, default=CALIBRATION)
    options = parser.parse_args()
    sources, calibrations = Sources.read(options.data), dict(shipped())
    for task in options.only or KINDS:
        kinds = KINDS[task] * (options.rounds or ROUNDS[task])
        with warnings.catch_warnings(action="ignore"):
            drawn = [samples(draw(sources, task, n)) for n in trange(len(kinds), disable=None)]
        calibrations[task] = calibration = fit(drawn, *MODELS[task])
        options.out.write_text(as_text(calibrations))
        for kind in dict.fromkeys(kinds):
            own = [coverage(calibration, d) for d, k in zip(drawn, kinds, strict=True) if k is kind]
            print(f"{kind.__name__[1:]}: {np.mean(own):.1%}")


if __name__ == "__main__":
    main()
