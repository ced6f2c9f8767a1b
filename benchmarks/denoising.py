"""Score weights on a set of test images by the paper's denoising protocol."""

from pathlib import Path

import numpy as np
from skimage.metrics import structural_similarity

import mfoe
from benchmarks.common import add_noise, parser, psnr, read_images, write_results


def score(folder: Path, weights: mfoe.Weights, level: int, blind: bool) -> dict[str, float]:
    """Return the mean PSNR, SSIM and evaluations, with unclipped noise of `level` / 255."""
    axis = -1 if weights.channels == 3 else None
    noise, data_range = (None, None) if blind else (level / 255, 1.0)
    rows = []
    for index, clean in enumerate(read_images(folder, "RGB" if axis else "L")):
        y = add_noise(clean, level / 255, [level, index])
        result = mfoe.minimize(
            y, None, weights, noise=noise, data_range=data_range, channel_axis=axis
        )
        ssim = structural_similarity(result.x.clip(0, 1), clean, data_range=1, channel_axis=axis)
        rows.append((psnr(result.x, clean), ssim, result.evaluations))
    return dict(zip(("psnr", "ssim", "evaluations"), np.mean(rows, axis=0), strict=True))


def main() -> None:
    """Run the benchmark."""
    arguments = parser(__doc__)
    arguments.add_argument("set", help="a folder of natural/, such as bsd68")
    arguments.add_argument("--levels", type=int, nargs="+", default=[25], help="out of 255")
    arguments.add_argument("--blind", action="store_true", help="also with no parameter given")
    options = arguments.parse_args()
    weights, folder = mfoe.Weights.load(options.weights), options.data / "natural" / options.set
    results = {
        f"{options.set}:{level}{':blind' if blind else ''}": score(folder, weights, level, blind)
        for level in options.levels
        for blind in [False, True][: 1 + options.blind]
    }
    write_results(f"denoising-{Path(options.weights).stem}-{options.set}", results, options)


if __name__ == "__main__":
    main()
