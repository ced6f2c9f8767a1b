"""Fit the calibration of `mfoe.uncertainty` again, as new default weights or solvers call for."""

import argparse
import os
import warnings
from pathlib import Path

import numpy as np
from tqdm import trange

from mfoe.estimate.uncertainty import CALIBRATION
from training.uncertainty.calibration import as_text, coverage, fit, samples
from training.uncertainty.problems import KINDS, Sources, draw


def main() -> None:
    """Solve the problems, write the calibration, and print its coverage of each kind."""
    parser, data = argparse.ArgumentParser(description=__doc__), os.environ.get("MFOE_DATA")
    parser.add_argument("--data", type=Path, default=data, required=not data)
    parser.add_argument("--problems", type=int, default=418)
    parser.add_argument("--out", type=Path, default=CALIBRATION)
    options = parser.parse_args()
    sources = Sources.read(options.data)
    with warnings.catch_warnings(action="ignore"):
        drawn = [samples(draw(sources, n)) for n in trange(options.problems, disable=None)]
    calibration = fit(drawn)
    options.out.write_text(as_text(calibration))
    for kind in dict.fromkeys(KINDS[: options.problems]):
        own = [one for n, one in enumerate(drawn) if KINDS[n % len(KINDS)] is kind]
        print(f"{kind.__name__[1:]}: {np.mean([coverage(calibration, one) for one in own]):.1%}")


if __name__ == "__main__":
    main()
