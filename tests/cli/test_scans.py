import re

import h5py
import numpy as np
import pytest
import skimage.data
import skimage.transform

from mfoe import files
from mfoe.ct import find_axis
from mfoe.ct.stripes import without_stripes
from mfoe.mri import estimate_maps

SIDE = 40


@pytest.fixture(scope="module")
def phantom():
    return skimage.transform.resize(skimage.data.shepp_logan_phantom(), (SIDE, SIDE))


def error(found, truth):
    return np.linalg.norm(found - truth) / np.linalg.norm(truth)


def coil_maps():
    v, u = np.mgrid[-1 : 1 : SIDE * 1j, -1 : 1 : SIDE * 1j]
    places = [(1, 0), (-1, 0), (0, 1), (0, -1), (1, 1)]
    maps = np.array([np.exp(1j * (a * v + b) - (u - a) ** 2 - (v - b) ** 2) for a, b in places])
    return maps / np.linalg.norm(maps, axis=0)


def kspace(images):
    spectra = np.fft.fft2(np.fft.ifftshift(images, (-2, -1)), norm="ortho")
    return np.fft.fftshift(spectra, (-2, -1)).astype(np.complex64)


def discs(angles, detectors, center):
    """Return the exact sinogram of three discs, of densities that sum to a peak of about 1."""
    t = np.arange(detectors) - center
    sinogram = np.zeros((len(angles), detectors))
    for x, y, radius in detectors * np.array([[0, 0, 0.3], [0.1, 0.15, 0.08], [-0.15, 0.05, 0.1]]):
        distance = t - (x * np.cos(angles) + y * np.sin(angles))[:, None]
        sinogram += 2 * np.sqrt(np.maximum(radius**2 - distance**2, 0)) / detectors
    return sinogram


def test_coil_maps_match_the_true_ones_up_to_a_phase(phantom):
    maps = estimate_maps(kspace(coil_maps() * phantom))
    assert np.abs(np.sum(maps.conj() * coil_maps(), axis=0))[phantom > 0.1].min() > 0.99


def test_mri_unfolds_undersampled_coils_in_numpy_and_bart_order(run, phantom):
    columns = (np.arange(SIDE) % 2 == 0) | (np.abs(np.arange(SIDE) - SIDE // 2) < 8)
    y = kspace(coil_maps() * phantom) * columns
    np.save("k.npy", y)
    np.moveaxis(y, 0, -1).T.tofile("k.cfl")
    with open("k.hdr", "w") as header:
        header.write(f"# Dimensions\n{SIDE} {SIDE} 1 5\n")
    run("mri k.npy a.npy --noise 0.002 --tol 3e-4 --plot plot.png")
    run("mri k.cfl b.npy --noise 0.002 --tol 3e-4")
    assert error(np.load("a.npy"), phantom) < 0.06
    np.testing.assert_allclose(np.load("b.npy"), np.load("a.npy"), atol=1e-3)


@pytest.mark.parametrize("options", ["", "--tile 64"])
def test_mri_takes_slices_of_plain_fft2(run, phantom, options):
    slices = np.stack([phantom, phantom.T * 1j])
    np.save("k.npy", np.fft.fft2(slices, norm="ortho"))
    printed = run(f"mri k.npy a.npy --single-coil --complex --noise 0.001 --tol 0.01 {options}")
    assert "origin in the corner" in printed
    assert error(np.load("a.npy"), slices) < 0.03


def test_mri_without_a_calibration_region_asks_for_maps(run, phantom):
    np.save("k.npy", kspace(coil_maps() * phantom) * (np.arange(SIDE) % 2 == 0))
    assert "--maps" in run("mri k.npy a.npy", 1)
    np.save("maps.npy", coil_maps())
    run("mri k.npy a.npy --maps maps.npy --noise 0.002 --tol 3e-4")
    assert error(np.load("a.npy"), phantom) < 0.15


@pytest.mark.parametrize(
    ("views", "span"), [(180, 180), (20, 180), (181, 181), (90, 360), (60, 120)]
)
def test_the_axis_is_found(rng, views, span):
    angles = np.deg2rad(np.arange(views) * span / views)
    sinogram = discs(angles, 200, 108.3) + rng.normal(0, 0.005, (views, 200))
    assert find_axis(sinogram, angles) == pytest.approx(108.3, abs=0.3)


def test_the_axis_is_found_when_the_object_overhangs():
    angles = np.deg2rad(np.arange(180))
    assert find_axis(discs(angles, 400, 205.5)[:, 110:290], angles) == pytest.approx(95.5, abs=0.3)


def test_stripes_go_and_the_wall_of_a_centred_object_stays(rng):
    sinogram = discs(np.deg2rad(np.arange(180)), 400, 200)
    stripes = rng.normal(0, 0.005, 400)
    left = without_stripes(sinogram + stripes) - sinogram
    assert np.median(np.abs(left)) < 0.5 * np.median(np.abs(stripes))
    wall = np.abs(np.diff(sinogram)).max()
    assert np.abs(without_stripes(sinogram) - sinogram).max() < wall / 10


def test_ct_reads_raw_counts_in_either_layout(run, rng):
    degrees = np.arange(0, 180, 6.0)
    beam = rng.uniform(2e4, 3e4, (2, SIDE))
    beam[0, 3] = 0  # a dead detector
    counts = rng.poisson(beam * np.exp(-discs(np.deg2rad(degrees), SIDE, 21.5))[:, None]) + 100
    arrays = {
        "data": counts,
        "data_white": beam[None] + 100,
        "data_dark": np.full((3, 2, SIDE), 100),
    }
    with h5py.File("scan.h5", "w") as file:
        file.create_group("exchange").update(arrays | {"theta": degrees})
    printed = run("ct scan.h5 a.tif --pitch 0.025 --tol 1e-3 --plot plot.png")
    assert float(re.search(r"--center (\S+)", printed)[1]) == pytest.approx(21.5, abs=0.2)
    image = files.read("a.tif")
    assert image.metadata.spacing == pytest.approx((0.025, 0.025))
    # Outside, in the large disc, and in the small one at the upper right.
    np.testing.assert_allclose(
        image.pixels[:, [2, 25, 13], [20, 22, 23]], [[0, 1, 2]] * 2, atol=0.2
    )

    for name, array in arrays.items():
        np.save(name, array)
    np.savetxt("angles.txt", np.deg2rad(degrees))
    options = "--flats data_white.npy --darks data_dark.npy --angles angles.txt --rows 1"
    run(f"ct data.npy b.npy {options} --pitch 0.025 --tol 1e-3")
    assert error(np.load("b.npy"), image.pixels[1]) < 0.05


def test_ct_says_when_the_angles_do_not_fit(run):
    np.save("a.npy", np.ones((10, 20)))
    np.savetxt("angles.txt", np.arange(20))
    assert "20x1 numbers, but there are 10 views" in run("ct a.npy b.npy --angles angles.txt", 1)
