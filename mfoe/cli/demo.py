"""``demo`` and ``info``: the commands that need no input."""

import time
from argparse import ArgumentParser, Namespace
from pathlib import Path

import numpy as np

import mfoe
from mfoe import backends, files
from mfoe._util.arrays import Host
from mfoe._util.extras import require
from mfoe._util.metrics import psnr
from mfoe.cli import console, options
from mfoe.cli.inputs import Inputs
from mfoe.files.writing import check_destination
from mfoe.model.weights import shipped_names
from mfoe.noise.camera import Camera
from mfoe.operators import Blur

DEFAULT = Path("mfoe-demo.png")
FRAME = np.s_[56:312, 120:376]  # the photographer's head and camera
FACE = np.s_[8:264, 100:356]  # the astronaut's
CAPTION = 30  # the height of the strip above each picture, in pixels


def demo(args: Namespace) -> int:
    """Denoise one photograph and deblur another, and draw them before and after."""
    from scipy.ndimage import convolve

    # A second demo must not fail on the first one's picture, nor replace it.
    output = args.output or (DEFAULT if args.force else _unused(DEFAULT))
    Inputs.of(args).check(output)
    check_destination(output, args.force)
    weights = args.weights and mfoe.Weights.load(args.weights)
    pictures, rng, rows = require("skimage.data", "io"), np.random.default_rng(0), []
    shot, scene = Camera(photons=150, softness=0.8).shoot(pictures.astronaut()[FACE] / 255, rng)
    # Blurring before cropping lets light in from beyond the frame, as in a real camera.
    psf, photograph = _camera_shake(), pictures.camera() / np.float32(255)
    sharp, blurred = photograph[FRAME], convolve(photograph, psf)[FRAME]
    blurred += 0.01 * rng.standard_normal(sharp.shape, np.float32)
    for name, label, y, op, truth in (
        ("denoise", "simulated camera", shot, None, scene),
        ("deblur", "blurred", blurred, Blur(psf, sharp.shape), sharp),
    ):
        started, axis = time.perf_counter(), -1 if y.ndim == 3 else None
        suitable = weights if weights and (axis or weights.channels == 1) else None
        sent, progress = args.device.sent(y), console.shows_progress()
        x = args.device.returned(
            mfoe.solve(sent, op, suitable, channel_axis=axis, progress=progress)
        )
        seconds = time.perf_counter() - started
        before, after = psnr(y, truth, 1), psnr(x, truth, 1)
        console.say(f"{name}: PSNR {before:.2f} dB -> {after:.2f} dB in {seconds:.1f} s")
        rows.append(np.hstack([
            _captioned(y, f"{label}, {before:.2f} dB"),
            _captioned(x, f"mfoe {name}, {after:.2f} dB"),
            _captioned(truth, "original"),
        ]))  # fmt: skip
    files.write(output, files.Image(np.vstack(rows), -1, full_scale=255), force=args.force)
    console.say(f"before and after: {output}")
    return 0


def add_demo_options(parser: ArgumentParser) -> None:
    """Add the options of ``demo``."""
    parser.add_argument("output", nargs="?", type=Path, help=f"the picture (default: {DEFAULT})")
    parser.add_argument("--weights", help="a shipped name or a file (default: those that suit)")
    parser.add_argument("--force", action="store_true", help="replace an existing picture")
    options.add_device(parser)


def info(args: Namespace) -> int:
    """Show the version, the back end and the weights."""
    name = backends.select(np.zeros(1, np.float32)).name
    native = name != "portable"
    console.say(f"version: {mfoe.__version__}")
    console.say(f"back end: {'compiled CPU kernel' if native else 'portable (slow)'}")
    if native:
        others = ", ".join(backends.numpy_backends()[:-1])
        console.say(f"instruction set: {name} (this processor runs {others})")
        console.say(f"threads: {mfoe.get_num_threads()}")
    for source in args.weights or shipped_names():
        weights = mfoe.Weights.load(source)
        console.say(f"weights {source}: {repr(weights).strip('<>').removeprefix('Weights: ')}")
        if args.weights:
            for key, value in weights.training.items():
                console.say(f"  {key}: {value}")
    return 0


def add_info_options(parser: ArgumentParser) -> None:
    """Add the options of ``info``."""
    parser.add_argument("weights", nargs="*", help="show how these weights were trained")


def _camera_shake(side: int = 15) -> Host:
    """Return the trace of a point that wanders along a curve."""
    t = np.linspace(-1, 1, 2000)
    edges = np.arange(side + 1) - side / 2
    psf = np.histogram2d(4 * np.sin(2.5 * t) * t - 2 + 2 * t, 6 * t, (edges, edges))[0]
    return psf / psf.sum()


def _captioned(image: Host, caption: str) -> Host:
    pixels = np.rint(255 * np.clip(image, 0, 1)).astype(np.uint8)
    padded = np.pad(np.atleast_3d(pixels), ((CAPTION, 4), (4, 4), (0, 0)), constant_values=255)
    picture = require("PIL.Image", "io").fromarray(padded.repeat(3 // padded.shape[2], 2)).copy()
    require("PIL.ImageDraw", "io").Draw(picture).text((6, 5), caption, fill="black", font_size=18)
    return np.asarray(picture)


def _unused(path: Path) -> Path:
    number, candidate = 1, path
    while candidate.exists():
        number += 1
        candidate = path.with_stem(f"{path.stem}-{number}")
    return candidate
