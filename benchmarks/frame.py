"""Deblur crops of larger blurred images, whose margin is unknown, with no parameter given.

The yardstick is the paper's easier problem: the same crop and noise, blurred periodically.
"""

from pathlib import Path

import numpy as np
from PIL import Image

import mfoe
from benchmarks.common import add_noise, parser, psnr, read_images, write_results
from mfoe.operators import Blur

NOISE = 0.01


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--set", default="bsd68", help="a folder of natural/")
    arguments.add_argument("--images", type=int, default=4, help="how many, spread evenly")
    arguments.add_argument("--picture", type=Path, help="where to save the first image's results")
    options = arguments.parse_args()
    # The largest crop that no pixel from beyond the scene is blurred into.
    crop = np.s_[12:-12, 12:-12]
    scenes = read_images(options.data / "natural" / options.set)
    scenes = [scenes[i * len(scenes) // options.images] for i in range(options.images)]
    results, sheet = {}, []
    for path in sorted((options.data / "kernels").glob("*.npy")):
        psf, scores = np.load(path), []
        for seed, scene in enumerate(scenes):
            truth = scene[crop]
            periodic, default = Blur(psf, truth.shape, "periodic"), Blur(psf, truth.shape)
            wrapped = add_noise(periodic.forward(truth), NOISE, seed)
            cropped = add_noise(Blur(psf, scene.shape).forward(scene)[crop], NOISE, seed)
            images = [
                mfoe.solve(y, op, options.weights)
                for y, op in [(wrapped, periodic), (cropped, default)]
            ]
            scores.append([psnr(x, truth) for x in images])
            if seed == 0:
                sheet.append(np.hstack([truth, cropped, *images]))
        print(path.stem, scores, flush=True)
        gaps = np.diff(scores, axis=1)
        results[path.stem] = {
            **dict(zip(("periodic_psnr", "default_psnr"), np.mean(scores, axis=0), strict=True)),
            "worst_difference": gaps.min(),
        }
    if options.picture:
        Image.fromarray(np.uint8(255 * np.vstack(sheet).clip(0, 1))).save(options.picture)
    write_results("frame", {"images": options.images, "set": options.set, **results}, options)


if __name__ == "__main__":
    main()
