"""Joint solves with no parameter given, on crops.

Each stands beside mfoe on the parts apart, and beside a classical method tuned on the truth.
"""

import tempfile
from collections.abc import Callable
from pathlib import Path
from statistics import fmean
from typing import Any

import numpy as np
import skimage.color
import skimage.data
from scipy import ndimage
from scipy.sparse.linalg import LinearOperator, lsqr
from skimage.restoration import denoise_tv_chambolle

import mfoe
from benchmarks import raw
from benchmarks.common import parser, read_images, run_parts
from mfoe import files
from mfoe._util.arrays import Host
from mfoe._util.metrics import psnr
from mfoe.camera import joint
from mfoe.camera.exposure import Exposure
from mfoe.operators import MRI, BlockDiag, Blur, Downsample, Mix, Shift, VStack, column_mask
from mfoe.tasks import bursts

Row = dict[str, float]
ELECTRONS = 400  # at white in green: a compact camera at about ISO 2000


def noisy(y: Any, level: float) -> Any:
    """Add white noise."""
    real, imaginary = np.random.default_rng(0).normal(0, level, (2, *y.shape))
    return (y + real + 1j * imaginary).astype("c8") if np.iscomplexobj(y) else np.float32(y + real)


def scores(truth: Host, together: Any, apart: list[Any], classical: list[Any]) -> Row:
    """Return the joint result's score, and the best of each list's."""
    found = {"together": [together], "apart": apart, "classical": classical}
    return {name: max(psnr(x, truth) for x in images) for name, images in found.items()}


def means(rows: list[Row]) -> Row:
    """Return the mean of each score."""
    return {key: fmean(row[key] for row in rows) for key in rows[0]}


def photographs(data: Path, side: int) -> list[Host]:
    """Return crops of two images of BSD68."""
    return [x[90 : 90 + side, 90 : 90 + side] for x in read_images(data / "natural/bsd68")[::34]]


def pansharpening(data: Path) -> Row:
    """Colours at a quarter of the resolution, beside intensity substitution."""
    truth = skimage.data.astronaut()[60:188, 170:298].transpose(2, 0, 1) / 255
    coarse = Downsample(4, (128, 128))
    op = VStack([coarse, Mix([[1 / 3] * 3], (128, 128))])
    y = op.split(noisy(op @ truth, 0.01))
    large = ndimage.zoom(y[0], (1, 4, 4), grid_mode=True, mode="reflect")
    alone = mfoe.solve(y[0], coarse, channel_axis=0)
    return scores(truth, mfoe.solve(y, op), [alone], [large + y[1] - large.mean(0)])


def stains(data: Path) -> Row:
    """Three stains, beside a denoising that is followed by the inverse of the mixing."""
    truth = skimage.color.rgb2hed(skimage.data.immunohistochemistry()[300:428, 300:428])
    truth = truth.transpose(2, 0, 1) / truth.max()
    op = Mix(skimage.color.rgb_from_hed.T, (128, 128))
    y = noisy(op @ truth, 0.02)
    ours = [op.start(mfoe.solve(y, channel_axis=axis)) for axis in (0, None)]
    tv = [op.start(denoise_tv_chambolle(y, w, channel_axis=0)) for w in (0.01, 0.02, 0.04, 0.08)]
    return scores(truth, mfoe.solve(y, op), ours, tv)


def film(data: Path, count: int = 12) -> Row:
    """Dynamic MRI with a mask for each frame, beside SigPy's total variation in time."""
    import sigpy
    import sigpy.mri

    truth = np.load(data / "volumes/test/carphone.npy")[:count, 30:94, 50:114] / np.float32(255)
    maps = sigpy.mri.birdcage_maps((8, 64, 64)).astype("c8")
    masks = np.stack([column_mask((64, 64), 8, 0.04, seed=t) for t in range(count)])
    op = BlockDiag([MRI(mask, maps) for mask in masks])
    y = noisy(op @ truth, 0.01) * masks[:, None]
    apart = np.stack([mfoe.solve(own, part) for own, part in zip(y, op.parts, strict=True)])
    linop, shape = sigpy.linop, truth.shape
    coils = linop.Multiply((count, 1, 64, 64), maps) * linop.Reshape((count, 1, 64, 64), shape)
    sense = linop.Multiply(y.shape, masks[:, None]) * linop.FFT(y.shape, axes=(-2, -1)) * coils
    steps = linop.FiniteDifference(shape, axes=(0,))

    def tv(weight: float) -> Any:
        options = {"proxg": sigpy.prox.L1Reg(steps.oshape, weight), "G": steps, "show_pbar": False}
        return sigpy.app.LinearLeastSquares(sense, y, max_iter=300, **options).run()

    return scores(truth, mfoe.solve(y, op), [apart], [tv(w) for w in (0.001, 0.003, 0.01)])


def burst(data: Path) -> Row:
    """Eight frames with unknown shifts, enlarged twice, beside LSQR with the shifts known."""
    rows = []
    for scene in photographs(data, 160):
        offsets = np.random.default_rng(0).uniform(-2, 2, (8, 2)) * (np.arange(8) > 0)[:, None]
        moved = np.stack(
            [ndimage.shift(scene, 2 * one, order=5)[16:-16, 16:-16] for one in offsets]
        )
        y, truth = noisy(moved.reshape(8, 64, 2, 64, 2).mean(axis=(2, 4)), 0.02), moved[0]
        op = VStack([Downsample(2, truth.shape) @ Shift(2 * one, truth.shape) for one in offsets])
        flat = LinearOperator((y.size, truth.size), op.__matmul__, op.H.__matmul__, dtype=float)
        fits = [lsqr(flat, y.ravel(), iter_lim=n)[0].reshape(truth.shape) for n in (2, 3, 5, 8)]
        merged = mfoe.solve(*bursts.burst_problem(y, 2))
        rows.append(scores(truth, merged, [mfoe.solve(y[0], op.parts[0])], fits))
    return means(rows)


def views(data: Path) -> Row:
    """Two blurs at right angles, beside Richardson-Lucy on both."""
    psf, rows = np.outer(*(np.exp(-(np.arange(-9, 10) ** 2) / (2 * s**2)) for s in (3, 0.8))), []
    for truth in photographs(data, 128):
        op = VStack([Blur(one / one.sum(), truth.shape) for one in (psf, psf.T)])
        y = noisy(op @ truth, 0.01)
        iterates, seen = [np.full_like(truth, y.mean())], op.adjoint(np.ones_like(y))
        for _ in range(100):
            x = iterates[-1]
            iterates.append(x * op.adjoint(np.maximum(y, 0) / (op @ x)) / seen)
        alone = [mfoe.solve(own, part) for own, part in zip(y, op.parts, strict=True)]
        rows.append(scores(truth, mfoe.solve(y, op), alone, iterates))
    return means(rows)


def mosaic(data: Path) -> Row:
    """A camera's raw file, beside LibRaw's demosaicing with and without a denoising after it."""
    import rawpy

    rows, inner = [], np.s_[4:-4, 4:-4]
    for seed, picture in enumerate(read_images(data / "natural/cbsd68", "RGB")[::6]):
        top, left = ((side - 128) // 2 for side in picture.shape[:2])
        truth = picture[top : top + 128, left : left + 128]
        with tempfile.TemporaryDirectory() as folder:
            raw.write_dng(path := Path(folder, "crop.dng"), raw.expose(truth, ELECTRONS, seed))
            image = files.read(path)
            with rawpy.imread(str(path)) as file:
                linear = file.postprocess(
                    demosaic_algorithm=rawpy.DemosaicAlgorithm.AHD,
                    use_camera_wb=True,
                    output_color=rawpy.ColorSpace.raw,
                    output_bps=16,
                    gamma=(1, 1),
                    no_auto_bright=True,
                    adjust_maximum_thr=0,
                )
        sensor = image.metadata.native["sensor"]
        exposure = Exposure.of(image.pixels, sensor, white=raw.WHITE - raw.BLACK)
        plain = exposure.developed(linear / np.float32(65535))
        together, apart = joint.restore(exposure), mfoe.solve(plain, channel_axis=-1).clip(0, 1)
        rows.append(scores(truth[inner], together[inner], [apart[inner]], [plain[inner]]))
    return means(rows)


PARTS: dict[str, Callable[[Path], Row]] = {
    str(part.__name__): part for part in (pansharpening, stains, film, burst, views, mosaic)
}


def main() -> None:
    """Run the benchmark."""
    arguments = parser(__doc__)
    arguments.add_argument("--only", nargs="*", choices=PARTS, help="keep the other parts' results")
    options = arguments.parse_args()
    run_parts("joint", PARTS, options, options.data)


if __name__ == "__main__":
    main()
