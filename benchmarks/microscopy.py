"""Denoise measured fluorescence frames, or with --bm3d, find BM3D's best for each of them."""

from functools import cache

import mfoe
from benchmarks.common import parser, psnr, read_images, write_json, write_results
from mfoe._util.arrays import Host


def best_bm3d(raw: Host, averaged: Host) -> float:
    """Return the PSNR at the best noise level, found against the averaged frame."""
    import bm3d  # not a dependency: its licence is non-commercial

    @cache
    def score(step: int) -> float:
        return psnr(bm3d.bm3d(raw, float((raw - averaged).std()) * 1.35**step), averaged)

    step = 2
    while (best := max(step + 1, step, step - 1, key=score)) != step:
        step = best
    # The top of the parabola through the best three, so that the coarse steps cost BM3D nothing.
    low, middle, high = (score(step + i) for i in (-1, 0, 1))
    return middle + (high - low) ** 2 / (8 * (2 * middle - low - high))


def main() -> None:
    """Run the benchmark."""
    arguments = parser(__doc__)
    arguments.add_argument("--bm3d", action="store_true", help="run BM3D, which is very slow")
    options = arguments.parse_args()
    folder = options.data / "microscopy"
    names = sorted(path.stem for path in (folder / "raw").iterdir())
    frames = {}
    for name, raw, averaged in zip(
        names, read_images(folder / "raw"), read_images(folder / "averaged"), strict=True
    ):
        frames[name] = {"raw": psnr(raw, averaged)}
        if options.bm3d:
            frames[name]["BM3D at its best"] = best_bm3d(raw, averaged)
        else:
            x = mfoe.solve(raw, weights=options.weights)
            frames[name]["mfoe"] = psnr(x, averaged)
        print(name, frames[name], flush=True)
    mean = {key: sum(row[key] for row in frames.values()) / len(frames) for key in frames[names[0]]}
    if options.bm3d:
        write_json("microscopy-bm3d", {"frames": frames, "mean": mean}, options.out)
    else:
        write_results("microscopy", {"frames": frames, "mean": mean}, options)


if __name__ == "__main__":
    main()
