import re
from pathlib import Path

import h5py
import numpy as np
import pytest
import tifffile

import mfoe
from benchmarks.ellipsoids import ELLIPSOIDS, voxels
from mfoe import files
from mfoe.cli.ct import ct
from mfoe.cli.parser import build_parser
from mfoe.operators import ParallelBeam
from mfoe.operators.ct import ConeBeam
from tests.test_ct import body

SIDE, DEGREES = 32, np.arange(-90, 90, 5.0)
TRUTH = np.pad(body(72).reshape(24, 3, 24, 3).sum(axis=(1, 3)) / 3, 4)
CLEAN = ParallelBeam(TRUTH.shape, np.deg2rad(DEGREES), SIDE, offset=1).forward(TRUTH)
CONE = "--source-to-axis 40 --source-to-detector 80 --pitch 2"


def error(found, truth):
    return np.linalg.norm(found - truth) / np.linalg.norm(truth)


def task_of(line):
    args = build_parser().parse_args(["ct", *line.split()])
    return ct(args)(args.input)


def nxtomo(rng, entry, unit="degree", title=b"NXtomo"):
    """Fill an entry with a scan of two rows, under a beam that loses a fifth from start to end."""
    keys = np.repeat([2, 1, 0, 3, 0, 1, 0], [3, 4, 20, 1, 16, 4, 1])
    angles, y = np.zeros(len(keys)), np.zeros((len(keys), 2, SIDE))
    views = np.flatnonzero(keys == 0)[:-1]
    angles[views], y[views] = DEGREES, CLEAN[:, None]
    y[keys >= 2] = np.inf
    beam = rng.uniform(4e4, 5e4, (2, SIDE)) * (1 - np.cumsum(keys == 0) / 180)[:, None, None]
    entry["definition"] = title
    entry["instrument/detector/data"] = (rng.poisson(beam * np.exp(-y)) + 100).astype("u2")
    entry["instrument/detector/image_key"] = keys
    entry["instrument/detector/image_key_control"] = np.append(keys[:-1], -1)
    entry["instrument/detector/x_pixel_size"] = 500.0
    entry["instrument/detector/x_pixel_size"].attrs["units"] = "um"
    entry["sample/rotation_angle"] = np.deg2rad(angles) if unit == "rad" else angles
    entry["sample/rotation_angle"].attrs["units"] = unit
    entry["data/data"] = h5py.SoftLink(f"{entry.name}/instrument/detector/data")


def test_nxtomo_with_flats_before_and_after_matches_its_phantom(run, rng):
    with h5py.File("scan.nxs", "w") as file:
        nxtomo(rng, file.create_group("entry"))
    printed = run("ct scan.nxs a.tif")
    assert "warning" not in printed
    image = files.read("a.tif")
    assert image.metadata.spacing == pytest.approx((0.5, 0.5))
    assert error(0.5 * image.pixels, np.stack([TRUTH] * 2)) < 0.05


@pytest.mark.parametrize("y", [CLEAN, 1000 * np.exp(-CLEAN)], ids=["line integrals", "counts"])
def test_a_sinogram_with_a_column_for_each_view_is_named(run, rng, y):
    np.save("a.npy", y := y + rng.normal(0, 0.003 * y.max(), y.shape))
    np.save("b.npy", y.T)
    assert "transposed" not in run("ct a.npy c.npy --angle-step 3 --max-iter 1")
    assert "transposed" in run("ct b.npy d.npy --angle-step 3 --max-iter 1")


def test_nxtomo_is_read_through_links_by_entry_and_by_row(run, rng):
    with h5py.File("raw.h5", "w") as raw, h5py.File("scan.nxs", "w") as file:
        nxtomo(rng, raw.create_group("a"), "rad")
        nxtomo(rng, file.create_group("second"))
        file["first"] = h5py.ExternalLink("raw.h5", "a")
    assert "several scans; name one, as in FILE:first" in run("ct scan.nxs a.npy", 1)
    for name in "first", "second/data/data":
        task = task_of(f"scan.nxs:{name} a.npy --rows 1")
        np.testing.assert_allclose(np.sin(task.op.angles), np.sin(np.deg2rad(DEGREES)), atol=1e-9)
        assert np.std((task.y - CLEAN) / task.noise) == pytest.approx(1, abs=0.35)


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        (
            "instrument/detector/data",
            h5py.ExternalLink("gone.h5", "x"),
            "gone.h5, which is missing",
        ),
        ("sample/rotation_angle", h5py.ExternalLink("gone.h5", "x"), "gone.h5, which is missing"),
        ("sample/rotation_angle", np.arange(5), "but 5 numbers"),
        ("sample/rotation_angle", np.zeros(49), "all the same"),
        ("instrument/detector/image_key", np.zeros(7), "does not give each a number"),
        ("instrument/detector/image_key", np.ones(49), "only flats and darks"),
    ],
)
def test_what_an_nxtomo_file_lacks_is_named(run, rng, name, value, message):
    with h5py.File("scan.nxs", "w") as file:
        nxtomo(rng, entry := file.create_group("entry"))
        del entry[name]
        entry[name] = value
    assert message in run("ct scan.nxs a.npy", 1)


@pytest.mark.parametrize(
    ("views", "flats", "darks"),
    [
        ("p_{}", "flat_{}", "Dark{}"),
        ("tiffs/{}", "ff{}", "df_{}"),
        ("raw/{}", "flats/{}", "darks/{}"),
    ],
)
def test_a_folder_brings_its_flats_darks_and_angles(run, views, flats, darks):
    stacks = {
        views: 1000 * np.exp(-CLEAN),
        flats: np.full((2, SIDE), 1000),
        darks: np.zeros((1, SIDE)),
    }
    for pattern, frames in stacks.items():
        for index, frame in enumerate(frames):
            path = Path("scan", pattern.format(index) + ".tif")
            path.parent.mkdir(parents=True, exist_ok=True)
            tifffile.imwrite(path, np.tile(frame + 50, (5, 1)).astype("f4"))
    np.savetxt("scan/angles.txt", np.pad(DEGREES, 3, "edge"))
    task = task_of("scan a.npy")
    np.testing.assert_allclose(task.y, np.stack([CLEAN] * 5), atol=1e-5)
    np.testing.assert_allclose(np.sin(task.op.angles), np.sin(np.deg2rad(DEGREES)), atol=1e-9)


def test_real_beamline_scans_are_read(run, data):
    folder = data / "ct/beamline"
    task = task_of(f"{folder}/tiff_folder a.tif --rows 60:70")
    assert task.y.shape == task.noise.shape == (10, 91, 160) and task.op.shape == (160, 160)
    assert task.chosen["center"] == pytest.approx(85.9, abs=0.3)
    task = task_of(f"{folder}/nexus_linked/k11-18014.nxs a.tif --center 12.5")
    assert task.y.shape == (22, len(task.op.whole.angles), 26)
    assert np.ptp(task.op.whole.angles) == pytest.approx(np.pi, abs=0.06)
    printed = run(f"ct {folder}/nxtomo_without_frames.nxs a.tif", 1)
    assert "pco1-24888.hdf, which is missing" in printed


@pytest.mark.filterwarnings("ignore::mfoe.ConvergenceWarning")
def test_an_object_wider_than_the_detector_is_solved_on_a_wider_grid(run, rng):
    truth, op = body(48), ParallelBeam((48, 48), np.deg2rad(np.arange(45) * 4), SIDE, offset=-1)
    y = (op.forward(truth) + rng.normal(0, 0.005, op.measurement_shape)).astype("f4")
    np.save("y.npy", y)
    printed = run("ct y.npy a.npy --max-iter 80")
    assert "wider than the detector" in printed
    assert float(re.search(r"--center (\S+)", printed)[1]) == pytest.approx(14.5, abs=0.2)
    seen = np.hypot(*(np.indices((SIDE, SIDE)) - 15.5)) < 14
    found, best = np.load("a.npy"), mfoe.solve(y, op, max_iter=80)[8:-8, 8:-8]
    found, best = (error(x[seen], truth[8:-8, 8:-8][seen]) for x in (found, best))
    assert found < max(1.19 * best, 0.05)
    assert task_of("y.npy a.npy --width 48").model.pixels.shape == (48, 48)


@pytest.fixture
def cone(run):
    distances = {"source_to_axis": 40, "source_to_detector": 80}
    op = ConeBeam((20, 24, 24), np.arange(24) * np.pi / 12, (20, 24), **distances)
    truth = voxels(op, 9.5 * ELLIPSOIDS)
    np.save("y.npy", op.forward(truth))
    return truth


def test_rows_of_a_cone_are_solved_as_one_volume(run, cone):
    printed = run(f"ct y.npy a.ome.tif {CONE} --angle-step -15 --plot a.png")
    assert files.read("a.png").pixels.std() > 10
    assert "one volume" in printed and "negated" in printed
    image = files.read("a.ome.tif")
    assert error(image.pixels, cone) < 0.02
    assert image.metadata.slice_spacing == pytest.approx(1)


@pytest.mark.parametrize("options", ["--rows 4:7", "--rows 4:7 --tile 64"])
def test_some_rows_of_a_cone_give_their_slices(run, cone, options):
    run(f"ct y.npy a.npy {CONE} {options}")
    assert error(np.load("a.npy"), cone[4:7]) < 0.05


def test_rows_stay_fans_if_told_so_or_if_they_hardly_spread(cone):
    far = "--source-to-axis 4000 --source-to-detector 8000 --pitch 2"
    for options in f"{CONE} --fans", far:
        task = task_of(f"y.npy a.npy {options}")
        assert task.op.shape == (24, 24) and task.stack == (20,)


def test_nxtomo_takes_the_pixel_size_at_the_sample_and_not_from_its_data_group(run, rng):
    with h5py.File("scan.nx", "w") as file:
        nxtomo(rng, entry := file.create_group("entry"))
        entry["data/image_key"] = entry["instrument/detector/image_key"]
    assert task_of("scan.nx a.tif").model.metadata.spacing == pytest.approx((0.5, 0.5))
    with h5py.File("scan.nx", "r+") as file:
        file["entry/sample/x_pixel_size"] = 50.0
        file["entry/sample/x_pixel_size"].attrs["units"] = "micrometre"
    task = task_of("scan.nx a.tif")
    assert task.model.metadata.spacing == pytest.approx((0.05, 0.05))
    assert len(task.op.angles) == len(DEGREES)
