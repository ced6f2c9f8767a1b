"""The point spread function of ``deblur``: from a file, or from a microscope's optics."""

from argparse import Action, ArgumentParser, Namespace
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from mfoe import files, microscopy
from mfoe._util.arrays import Host
from mfoe.cli import console, options, volumes
from mfoe.files.checks import describe
from mfoe.files.image import Optics
from mfoe.operators import prepare_psf
from mfoe.operators.psf import flaws, resampled, spacing_ratios
from mfoe.tasks.task import read_grey

Spacing = tuple[float, ...] | None
OPTICS = "na", "wavelength", "index", "pinhole", "excitation"
FINEST_PRINT = 1e4  # nm, or 2,540 dots an inch


class _EachView(Action):
    """Keeps all that were given in `psfs`, beside the last in `psf`."""

    def __call__(self, parser: Any, args: Namespace, value: Any, flag: Any = None) -> None:
        args.psf, args.psfs = value, (*args.psfs, value)


def add_options(parser: ArgumentParser) -> None:
    """Add the options that describe a blur."""
    add = parser.add_argument_group("blur").add_argument
    add(
        "--psf",
        metavar="FILE",
        action=_EachView,
        help="the image or the stack of a point, in any format or text; once for each view, if the "
        "input is a stack of registered ones (default: computed from the optics, or else estimated "
        "from the picture)",
    )
    parser.set_defaults(psfs=())
    add("--refine-psf", action="store_true", help="fit --psf to the picture")
    add("--psf-size", type=options.count, metavar="PIXELS", help="an estimate's longest side")
    add("--psf-grid", type=options.count, metavar="N", help="N x N PSFs, for a blur that varies")
    add(
        "--gamma",
        type=options.positive,
        help="undo the blur in the light that the values encode (default: 2.2 for a photograph "
        "that this fits better, or else 1)",
    )
    add("--save-psf", type=Path, metavar="FILE", help="write the PSF into this file or folder")
    add("--psf-as-is", action="store_true", help="do not remove its background or centre it")
    add(
        "--psf-spacing",
        type=options.sides,
        metavar="[Z,]Y,X",
        help="of the PSF's pixels, in nm (default: its file's, or else the input's)",
    )
    add(
        "--boundary",
        choices=["unknown", "periodic", "mirror"],
        default="unknown",
        help="what lies beyond the frame (default: %(default)s)",
    )
    add(
        "--background",
        type=options.finite,
        metavar="LEVEL",
        help="the input's level in the dark; it is taken off, and the result is not negative",
    )
    add = parser.add_argument_group(
        "a microscope's optics, in place of --psf (default: those in the input)"
    ).add_argument
    add("--na", type=options.positive, help="the objective's numerical aperture")
    add("--wavelength", type=options.positive, metavar="NM", help="of the emitted light")
    add("--index", type=options.positive, help="refractive index of the immersion medium")
    add("--pinhole", type=options.positive, metavar="AIRY", help="confocal (default: widefield)")
    add(
        "--aberration",
        type=options.finite,
        metavar="WAVES",
        help="spherical, root mean square (default: fitted to a stack, with --na and --index)",
    )
    add("--excitation", type=options.positive, metavar="NM", help="a confocal laser's wavelength")


def from_file(args: Namespace) -> tuple[int, Callable[[Spacing], Host]]:
    """Return the number of axes of ``--psf``, and the function that gives it for voxels."""
    if any(getattr(args, name) for name in (*OPTICS, "aberration")):
        raise ValueError("--psf and the optics both describe the blur; give one or the other")
    if args.psf_grid and not args.refine_psf:
        grid = _grid(args)
        return 2, lambda spacing: grid
    psf, own = read_grey(args.psf, "a PSF", volume=True)
    if args.psf_spacing and len(args.psf_spacing) != psf.ndim:
        raise ValueError(
            f"{args.psf} has {psf.ndim} axes; give --psf-spacing as {'Z,' * (psf.ndim == 3)}Y,X"
        )
    own = args.psf_spacing or (own if psf.ndim == 3 else pixel_size(files.read(args.psf)))
    psf = _cleaned(psf, args)

    @cache
    def for_voxels(spacing: Spacing) -> Host:
        if args.psf_spacing and spacing is None and psf.ndim == 2:
            raise ValueError(
                "the input does not tell the size of its pixels; give --spacing Y,X in nm, or "
                "leave out --psf-spacing"
            )
        spacing = (
            required_spacing(spacing, "--psf-spacing")
            if args.psf_spacing and psf.ndim == 3
            else spacing
        )
        if own is None or spacing is None:
            return psf
        fitted = resampled(psf, spacing_ratios(own, spacing[-psf.ndim :], psf.ndim))
        if fitted is not psf:
            old, new = map(volumes.in_words, (own, spacing[-psf.ndim :]))
            cells = "voxels" if psf.ndim == 3 else "pixels"
            console.complain("note", f"the PSF was resampled from {cells} of {old} to {new}")
        return fitted

    return psf.ndim, for_voxels


def from_optics(image: files.Image, source: str, args: Namespace) -> list[Optics | None]:
    """Return each channel's optics, the options before the file; None where there is no model."""
    given = {name: getattr(args, name) for name in OPTICS if getattr(args, name)}
    stated, names = image.metadata.optics or (None,), image.metadata.channels or ()
    if {"na", "wavelength", "index"} <= set(given):
        return [Optics(**given, mode="confocal" if args.pinhole else "widefield")]
    found: list[Optics | None] = []
    problems = []
    for number, own in enumerate(stated):
        optics = replace(own or Optics(), **given)
        label = f"channel {names[number] or number}" if len(names) == len(stated) else "the input"
        if (problem := microscopy.why_no_psf(optics)) is not None:
            problems.append(f"{label} {problem}")
            found.append(None)
            continue
        optics, assumed = microscopy.with_defaults(optics)
        if assumed:
            console.complain("note", f"for {label}, {assumed} is assumed; --pinhole overrules that")
        found.append(optics)
    if not any(found):
        cause = problems[0] if image.metadata.optics else f"{source} does not state its optics"
        raise ValueError(f"{cause}; give --psf, or a microscope's --na, --wavelength and --index")
    for problem in problems:
        console.complain("note", f"{problem}, so it is only denoised")
    return found


def pixel_size(image: files.Image) -> Spacing:
    """Return the sides of a pixel in nm, if the file tells them, and not just for a printer."""
    metadata, named = image.metadata, volumes.letters(image)
    planes = "".join(named[axis] for axis in image.plane_axes)
    if not metadata.spacing or planes not in ("YX", "XY", "QQ"):
        return None
    sides = tuple(float(f"{volumes.NANOMETRES * side:.6g}") for side in metadata.spacing)
    picture = metadata.format in ("PNG", "JPEG", "BMP", "TIFF") and "imagej" not in metadata.native
    return None if picture and min(sides) > FINEST_PRINT else sides[:: -1 if planes == "XY" else 1]


def required_spacing(spacing: Spacing, purpose: str) -> tuple[float, ...]:
    """Return the sides of a voxel, or say how to give them."""
    if spacing is None or len(spacing) < 3:
        raise ValueError(
            f"the input does not tell the size of its voxels; for {purpose}, give --spacing "
            "Z,Y,X in nm"
        )
    return spacing


def _grid(args: Namespace) -> Host:
    """Read PSFs that lie side by side in one picture, as ``--save-psf`` writes them."""
    sheet, count = read_grey(args.psf, "a grid of PSFs", volume=False)[0], args.psf_grid
    if not any(side % count for side in sheet.shape):
        psfs = sheet.reshape(count, -1, count, sheet.shape[1] // count).swapaxes(1, 2)
        if (sums := psfs.sum(axis=(2, 3), keepdims=True)).min() > 0:
            return np.asarray(psfs / sums)
    raise ValueError(
        f"{args.psf} is not {count} x {count} PSFs of one size, side by side; to start a grid "
        "from one PSF, give --refine-psf"
    )


def _cleaned(psf: Host, args: Namespace) -> Host:
    if (found := flaws(psf)) and not args.psf_as_is:
        psf = prepare_psf(psf)
        console.complain(
            "note",
            f"the PSF {' and '.join(found)}, so it was cleared of background, centred, cut to "
            f"{describe(psf.shape)} and divided by its sum; --psf-as-is prevents that",
        )
    if psf.sum() <= 1e-6 * np.abs(psf).sum():
        raise ValueError(f"{args.psf} sums to {psf.sum():.3g}; give the image of a bright point")
    if abs(psf.sum() - 1) > 1e-3:
        console.complain("note", f"the PSF was divided by its sum, {psf.sum():.6g}")
    return np.asarray(psf / psf.sum())
