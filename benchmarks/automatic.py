"""Compare the automatic parameters with those that `mfoe.tune` finds against the true images."""

import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

import mfoe
from benchmarks import settings
from benchmarks.common import add_noise, parser, psnr, read_images, write_results
from mfoe.arrays import Host
from mfoe.operators import Blur, Downsample, Mask, Operator

CROP = 132
# Each solve of the search goes on from the best so far, the first from the automatic result.
SEARCH_ITERATIONS = 50


@dataclass(frozen=True)
class Case:
    build: Any  #: from an image's shape to an operator
    noise: float
    images: list[Host]


def paper_cases(data: Path, photos: list[Host], split: str) -> dict[str, Case]:
    """Return the paper's deblurring, MRI and CT settings."""
    heads, chests = (read_images(data / kind / split) for kind in ("mri", "ct"))
    cases = {
        f"blur {kernel}, noise {noise}": Case(settings.blur(data, kernel), noise, photos)
        for kernel in (1, 2, 3)
        for noise in (0.01, 0.03)
    }
    cases |= {f"MRI {n}x": Case(settings.mri(n), 0.01, [heads[len(heads) // 2]]) for n in (4, 8)}
    return cases | {
        f"CT {n} views": Case(settings.ct(n), 0.1, [chests[i * len(chests) // 3]])
        for i, n in enumerate((60, 40, 20))
    }


def validation_cases(data: Path) -> dict[str, Case]:
    """Return the kinds of problem on which to choose the constants of mfoe/automatic.py."""
    photos = [settings.middle(x, CROP) for x in read_images(data / "natural" / "set12")[::4]]
    return paper_cases(data, photos, "val") | {
        "blur 1, noise 0.002": Case(settings.blur(data, 1), 0.002, photos),
        "blur 3, noise 0.002": Case(settings.blur(data, 3), 0.002, photos),
        "blur 2, noise 0.08": Case(settings.blur(data, 2), 0.08, photos),
        "30% of the pixels": Case(settings.random_mask(0.3), 0.01, photos),
        "60% of the pixels": Case(settings.random_mask(0.6), 0.05, photos),
        "downsampled by 2": Case(lambda shape: Downsample(2, shape), 0.01, photos),
    }


def test_cases(data: Path) -> dict[str, Case]:
    """Return the paper's settings on test images, and three operators that the rule never saw."""
    photos = [settings.middle(x, CROP) for x in read_images(data / "natural" / "bsd68")[::34]]
    disc = np.hypot(*np.mgrid[-4:5, -4:5]) <= 3.5
    rows, columns = np.indices((CROP, CROP))
    scratched = ((rows + 2 * columns) % 23 > 4) & (rows % 17 > 1)
    # Each of half as many measurements as pixels mixes 10 pixels, drawn at random.
    rng, count = np.random.default_rng(0), CROP**2 // 2
    places = np.arange(count).repeat(10), rng.integers(CROP**2, size=10 * count)
    matrix = sparse.csr_array((rng.standard_normal(10 * count), places), (count, CROP**2))
    return paper_cases(data, photos, "test") | {
        "disc blur": Case(lambda shape: Blur(disc / disc.sum(), shape), 0.02, photos),
        "scratches": Case(lambda shape: Mask(scratched), 0.02, photos),
        "sparse matrix": Case(lambda shape: matrix, 0.1, photos),
    }


def compare(case: Case, weights: mfoe.Weights) -> dict[str, float]:
    """Return both mean PSNRs, and what choosing costs in solves with the same parameters given."""
    clean, shape = np.stack(case.images), case.images[0].shape
    op = case.build(shape)
    exact = op.forward(clean) if isinstance(op, Operator) else clean.reshape(len(clean), -1) @ op.T
    y = add_noise(exact if isinstance(op, Operator) else exact.astype(np.float32), case.noise, 0)

    def solve(y: Host, **given: Any) -> tuple[float, mfoe.Result]:
        started = time.process_time()
        result = mfoe.minimize(y, case.build(shape), weights, shape=shape, **given)
        return time.process_time() - started, result

    seconds, automatic = solve(y[0])
    names = "noise", "lam", "sigma", "data_range"
    cost = seconds / solve(y[0], **{name: getattr(automatic, name) for name in names})[0]
    x = np.stack([automatic.x, *(solve(one)[1].x for one in y[1:])])
    found = mfoe.tune(
        y, clean, op, weights, noise=case.noise, shape=shape, x0=x, max_iter=SEARCH_ITERATIONS
    )
    tuned = solve(y, **found)[1].x
    return {
        "automatic": float(np.mean(list(map(psnr, x, clean)))),
        "tuned": float(np.mean(list(map(psnr, tuned, clean)))),
        "cost": cost,
        "images": len(clean),
        "evaluations": automatic.evaluations,
        "tuned sigma": found["sigma"],
        "tuned strength": found["lam"] * found["sigma"] * (found["data_range"] / case.noise) ** 2,
    }


def main() -> None:
    """Run the benchmark."""
    arguments = parser(__doc__)
    arguments.add_argument("--validation", action="store_true", help="use validation images")
    options = arguments.parse_args()
    weights, results = mfoe.Weights.load(options.weights), {}
    for name, case in (validation_cases if options.validation else test_cases)(
        options.data
    ).items():
        results[name] = compare(case, weights)
        print(name, results[name], flush=True)
    write_results("automatic-validation" if options.validation else "automatic", results, options)


if __name__ == "__main__":
    main()
