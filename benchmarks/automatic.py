"""Compare the automatic parameters with those that `mfoe.tune` finds against the true images.

benchmarks.paper does so for the paper's settings.
"""

import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

import mfoe
from benchmarks import settings
from benchmarks.common import add_noise, parser, psnr, read_images, write_results
from mfoe._util.arrays import Host
from mfoe.operators import Blur, Downsample, Mask, Operator

CROP = 132
# Each solve of the search goes on from the best so far, the first from the automatic result.
SEARCH_ITERATIONS = 50


@dataclass(frozen=True)
class Case:
    build: Any  #: from an image's shape to an operator
    noise: float
    images: list[Host]


def validation_cases(data: Path) -> dict[str, Case]:
    """Return the problems that, beside the paper's, choose the rule for lam and sigma."""
    photos = [settings.middle(x, CROP) for x in read_images(data / "natural" / "set12")[::4]]
    return {
        "blur 1, noise 0.002": Case(settings.blur(data, 1), 0.002, photos),
        "blur 3, noise 0.002": Case(settings.blur(data, 3), 0.002, photos),
        "blur 2, noise 0.08": Case(settings.blur(data, 2), 0.08, photos),
        "30% of the pixels": Case(settings.random_mask(0.3), 0.01, photos),
        "60% of the pixels": Case(settings.random_mask(0.6), 0.05, photos),
        "downsampled by 2": Case(lambda shape: Downsample(2, shape), 0.01, photos),
    }


def test_cases(data: Path) -> dict[str, Case]:
    """Return three operators that the rule never saw, on test images."""
    photos = [settings.middle(x, CROP) for x in read_images(data / "natural" / "bsd68")[::34]]
    disc = np.hypot(*np.mgrid[-4:5, -4:5]) <= 3.5
    rows, columns = np.indices((CROP, CROP))
    scratched = ((rows + 2 * columns) % 23 > 4) & (rows % 17 > 1)
    # Each of half as many measurements as pixels mixes 10 pixels, drawn at random.
    rng, count = np.random.default_rng(0), CROP**2 // 2
    places = np.arange(count).repeat(10), rng.integers(CROP**2, size=10 * count)
    matrix = sparse.csr_array((rng.standard_normal(10 * count), places), (count, CROP**2))
    return {
        "disc blur": Case(lambda shape: Blur(disc / disc.sum(), shape), 0.02, photos),
        "scratches": Case(lambda shape: Mask(scratched), 0.02, photos),
        "sparse matrix": Case(lambda shape: matrix, 0.1, photos),
    }


def measure(case: Case) -> tuple[Host, Any, Host]:
    """Return a case's stacked images, its operator and their measurements."""
    clean = np.stack(case.images)
    op = case.build(clean.shape[1:])
    exact = op.forward(clean) if isinstance(op, Operator) else clean.reshape(len(clean), -1) @ op.T
    exact = exact if isinstance(op, Operator) else exact.astype(np.float32)
    return clean, op, add_noise(exact, case.noise, 0)


def cost(case: Case, weights: mfoe.Weights) -> float:
    """Return the CPU time of a solve with no parameter, over one that is given the same ones."""
    clean, _, y = measure(case)

    def solve(**given: Any) -> tuple[float, mfoe.Result]:
        started, shape = time.process_time(), clean.shape[1:]
        result = mfoe.minimize(y[0], case.build(shape), weights, shape=shape, **given)
        return time.process_time() - started, result

    solve(tol=1)  # imports what the operator needs
    seconds, automatic = solve()
    return (
        seconds
        / solve(
            **{name: getattr(automatic, name) for name in ("noise", "lam", "sigma", "data_range")}
        )[0]
    )


def compare(case: Case, weights: mfoe.Weights) -> dict[str, float]:
    """Return both mean PSNRs, and what the search found."""
    clean, op, y = measure(case)
    shape = clean.shape[1:]
    x = mfoe.solve(y, op, weights, shape=shape)
    found = mfoe.tune(
        y, clean, op, weights, noise=case.noise, shape=shape, x0=x, max_iter=SEARCH_ITERATIONS
    )
    tuned = mfoe.solve(y, op, weights, shape=shape, **found)
    return {
        "automatic": float(np.mean(list(map(psnr, x, clean)))),
        "tuned": float(np.mean(list(map(psnr, tuned, clean)))),
        "tuned sigma": found["sigma"],
        "tuned strength": found["lam"] * found["sigma"] * (found["data_range"] / case.noise) ** 2,
    }


def main() -> None:
    """Run the benchmark."""
    arguments = parser(__doc__)
    arguments.add_argument("--validation", action="store_true", help="use validation images")
    arguments.set_defaults(weights="bsd.npz")  # with which the rule was chosen
    options = arguments.parse_args()
    weights, data = mfoe.Weights.load(options.weights), options.data
    cases = validation_cases(data) if options.validation else test_cases(data)
    results: dict[str, Any] = {}
    for name, case in cases.items():
        results[name] = compare(case, weights)
        print(name, results[name], flush=True)
    if not options.validation:
        cases["MRI 4x"] = Case(settings.mri(4), 0.01, read_images(data / "mri/test", most=1))
        cases["CT 60 views"] = Case(settings.ct(60), 0.1, read_images(data / "ct/test", most=1))
        results["cost"] = {name: cost(case, weights) for name, case in cases.items()}
    write_results("automatic-validation" if options.validation else "automatic", results, options)


if __name__ == "__main__":
    main()
