from pathlib import Path

import numpy as np
import pytest

import mfoe
from mfoe import files
from mfoe.operators import MRI, column_mask
from tests.test_flux import light, stars


def test_the_file_holds_the_librarys_uncertainty_and_the_plot_shows_it(run, noisy):
    printed = run("denoise noisy.png a.png --noise 15 --uncertainty u.tif --plot p.svg")
    assert printed.count("parameters:") == 1
    expected = mfoe.uncertainty(noisy, noise=15)
    np.testing.assert_allclose(files.read("u.tif").pixels, expected, rtol=0.05)
    assert "uncertainty" in Path("p.svg").read_text()
    run("denoise noisy.png b.zarr --noise 15 --uncertainty u.zarr --tile 64 --plot p.png")
    np.testing.assert_allclose(files.read("u.zarr").pixels, expected, rtol=0.05)


def test_a_magnitudes_intervals_hold_the_truth(run, clean, rng):
    op = MRI(column_mask(clean.shape, 2, 0.25))
    np.save("k.npy", op.mask * (op.forward(clean) + rng.normal(0, 4, (*clean.shape, 2)) @ [1, 1j]))
    run("mri k.npy x.npy --uncertainty u.npy")
    assert 0.8 < np.mean(np.abs(np.load("x.npy") - clean) < 1.645 * np.load("u.npy")) < 0.98


def test_each_file_of_a_folder_gets_its_own(run, noisy):
    Path("in").mkdir()
    np.save("in/a.npy", np.stack([noisy] * 3))
    run("denoise in out --volume --uncertainty errors --plot plots")
    assert files.read("errors/a.npy.uncertainty.tif").pixels.shape == (3, *noisy.shape)


@pytest.mark.parametrize(("name", "cause"), [("u.png", "would round"), ("a.tif", "named for both")])
def test_a_bad_name_is_refused_before_the_solve(run, noisy, name, cause):
    assert cause in run(f"denoise noisy.png a.tif --uncertainty {name}", 1)
    assert not Path("a.tif").exists()


def test_faint_stars_keep_their_light_unless_the_flag_says_not_to(run, rng):
    np.save("y.npy", stars(200, rng))
    run("denoise y.npy a.npy")
    run("denoise y.npy b.npy --no-keep-flux")
    assert light(np.load("b.npy")) < 0.9 * 200 < light(np.load("a.npy")) < 1.1 * 200
