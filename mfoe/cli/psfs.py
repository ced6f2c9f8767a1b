"""The point spread function of ``deblur``: from a file, or from a microscope's optics."""

from argparse import ArgumentParser, Namespace
from collections.abc import Callable
from functools import cache

import numpy as np

from mfoe._util.arrays import Host
from mfoe.cli import console, options, volumes
from mfoe.cli.task import read_grey
from mfoe.files.checks import describe
from mfoe.operators import microscope_psf, prepare_psf
from mfoe.operators.psf import flaws, resampled, spacing_ratios

Spacing = tuple[float, ...] | None
OPTICS = "na", "wavelength", "index", "pinhole", "excitation"


def add_options(parser: ArgumentParser) -> None:
    """Add the options that describe a blur."""
    add = parser.add_argument_group("blur").add_argument
    add("--psf", metavar="FILE", help="the image or the stack of a point, in any format or text")
    add("--psf-as-is", action="store_true", help="do not remove its background or centre it")
    add(
        "--psf-spacing",
        type=volumes.sides,
        metavar="Z,Y,X",
        help="of a stack's voxels, in nm (default: its file's, or else the input's)",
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
    add = parser.add_argument_group("a microscope's optics, in place of --psf").add_argument
    add("--na", type=options.positive, help="the objective's numerical aperture")
    add("--wavelength", type=options.positive, metavar="NM", help="of the emitted light")
    add("--index", type=options.positive, help="refractive index of the immersion medium")
    add("--pinhole", type=options.positive, metavar="AIRY", help="confocal (default: widefield)")
    add("--excitation", type=options.positive, metavar="NM", help="a confocal laser's wavelength")


def source(args: Namespace) -> tuple[int, Callable[[Spacing, int], Host]]:
    """Return the PSF's number of axes, and the function that gives it for voxels and slices."""
    optics = {name: getattr(args, name) for name in OPTICS}
    if args.psf is None:
        if None in (args.na, args.wavelength, args.index):
            raise ValueError("give --psf, or a microscope's --na, --wavelength and --index")
        return 3, cache(
            lambda spacing, n: microscope_psf(_needed(spacing, "the optics"), **optics, slices=n)
        )
    if any(optics.values()):
        raise ValueError("--psf and the optics both describe the blur; give one or the other")
    psf, own = read_grey(args.psf, "a PSF", volume=True)
    if args.psf_spacing and psf.ndim == 2:
        raise ValueError(f"--psf-spacing is for a stack, and {args.psf} is one image; omit it")
    psf, own = _cleaned(psf, args), args.psf_spacing or own

    @cache
    def for_voxels(spacing: Spacing, slices: int) -> Host:
        spacing = _needed(spacing, "--psf-spacing") if args.psf_spacing else spacing
        if own is None or spacing is None:
            return psf
        fitted = resampled(psf, spacing_ratios(own, spacing, 3))
        if fitted is not psf:
            old, new = map(volumes.in_words, (own, spacing))
            console.complain("note", f"the PSF was resampled from voxels of {old} to {new}")
        return fitted

    return psf.ndim, for_voxels


def _needed(spacing: Spacing, purpose: str) -> tuple[float, ...]:
    if spacing is None:
        raise ValueError(
            f"the input does not tell the size of its voxels; for {purpose}, give --spacing "
            "Z,Y,X in nm"
        )
    return spacing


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
