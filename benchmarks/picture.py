"""Draw the README's picture: simulated measurements of five kinds, restored with no parameter."""

from collections.abc import Iterator
from pathlib import Path
from typing import IO, cast

import numpy as np
import pydicom.examples
import skimage.data
from matplotlib import cbook
from matplotlib.figure import Figure
from scipy import ndimage

import mfoe
from benchmarks import settings
from benchmarks.common import add_noise, base_parser
from mfoe._util.arrays import Host
from mfoe.cli import demo
from mfoe.noise.camera import Camera
from mfoe.operators import Blur, ParallelBeam


def pairs() -> Iterator[tuple[str, Host, Host]]:
    """Yield a title, the input or the direct reconstruction, and the result."""
    rng, camera = np.random.default_rng(0), Camera(photons=60, softness=0.8)
    y = camera.shoot(skimage.data.astronaut()[40:200, 145:305] / 255, rng)[0]
    yield "a camera's noise", y, mfoe.solve(y, channel_axis=-1)

    shaken = ndimage.convolve(skimage.data.camera() / np.float32(255), demo._camera_shake())
    y = add_noise(shaken[demo.FRAME], 0.005, 0)
    yield "shake, PSF unknown", y, mfoe.solve(y, Blur(mfoe.estimate_psf(y), y.shape))

    y = rng.poisson(skimage.data.cell()[250:506, 290:546] / 255 * 12).astype(np.float32) / 12
    yield "microscopy, 12 photons", y, mfoe.solve(y)

    with cast(IO[bytes], cbook.get_sample_data("s1045.ima.gz")) as file:
        head = np.frombuffer(file.read(), ">u2").reshape(256, 256).astype(np.float32)
    scanner = settings.mri(4)(head.shape)
    y = add_noise(scanner.forward(head / head.max()), 0.005, 0)
    yield "MRI, a quarter of k-space", scanner.start(y), mfoe.solve(y, scanner)

    spine = pydicom.examples.ct.pixel_array.astype(np.float32)
    spine = (spine / spine.max()) * (np.hypot(*(np.indices(spine.shape) - 63.5)) < 63)
    beams = ParallelBeam(spine.shape, np.arange(24) * np.pi / 24)
    y = add_noise(beams.forward(spine), 0.05, 0)
    yield "CT, 24 views", beams.fbp(y), mfoe.solve(y, beams)


def main() -> None:
    """Write the picture."""
    arguments = base_parser(__doc__, data=False)
    arguments.add_argument("--out", type=Path, default=Path("docs/overview.jpg"))
    out, columns = arguments.parse_args().out, list(pairs())
    figure = Figure(figsize=(12.8, 5.3), layout="constrained")
    panels = figure.subplots(2, len(columns))
    for (title, *images), column in zip(columns, panels.T, strict=True):
        column[0].set_title(title, fontsize=13)
        for image, panel in zip(images, column, strict=True):
            panel.imshow(image.clip(0, 1), cmap="gray", vmin=0, vmax=1)
            panel.set(xticks=[], yticks=[])
    for label, panel in zip(("before", "mfoe"), panels[:, 0], strict=True):
        panel.set_ylabel(label, fontsize=13)
    figure.savefig(out, dpi=110, pil_kwargs={"quality": 92})


if __name__ == "__main__":
    main()
