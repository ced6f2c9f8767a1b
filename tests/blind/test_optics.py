import numpy as np
import pytest
from scipy import ndimage, signal

from mfoe.blind.optics import fit_optics
from mfoe.cli.parser import build_parser
from mfoe.operators import microscope_psf

GIVEN = {"spacing": (400, 220, 220), "na": 1.1, "wavelength": 520, "index": 1.33, "slices": 20}


def stack(**true):
    rng = np.random.default_rng(0)
    spots = ndimage.gaussian_filter(1e4 * (rng.random((20, 40, 40)) < 0.004), 0.6)
    return rng.poisson(signal.fftconvolve(spots, microscope_psf(**GIVEN | true), "same") + 10)


def test_an_aberration_dims_the_peak_by_marechal_s_rule_and_its_sign_flips_the_psf():
    fine = GIVEN | {"spacing": (500, 110, 110), "na": 0.7, "slices": 8}
    plain, above, below = (microscope_psf(**fine, aberration=a) for a in (0, 0.07, -0.07))
    assert above.max() / plain.max() == pytest.approx(np.exp(-((2 * np.pi * 0.07) ** 2)), abs=0.01)
    np.testing.assert_allclose(above, below[::-1], atol=1e-12)
    assert np.abs(above - below).max() > 0.02 * above.max()
    with pytest.raises(ValueError, match="in wavelengths"):
        microscope_psf(**GIVEN, aberration=80)


def test_exact_optics_and_tiny_stacks_are_left_alone():
    assert fit_optics(stack(), GIVEN) == {} and fit_optics(stack(aberration=0.2)[:6], GIVEN) == {}


def test_the_command_fits_a_signed_aberration_and_its_option_repeats_the_psf(tmp_path, capsys):
    def task(more=""):
        optics = f"--na 1.1 --wavelength 520 --index 1.33 --spacing 400,220,220 {more}"
        args = build_parser().parse_args(["deblur", str(path), "out.npy", *optics.split()])
        return args.reader(args)(args.input)

    np.save(path := tmp_path / "in.npy", stack(aberration=-0.2))
    first = task()
    assert first.chosen["aberration"] == pytest.approx(-0.2, abs=0.04)
    printed = capsys.readouterr().err.partition("fitted to the stack: ")[2].partition(";")[0]
    np.testing.assert_array_equal(task(printed).op.psf, first.op.psf)
    np.testing.assert_array_equal(task("--aberration 0").op.psf, microscope_psf(**GIVEN))
