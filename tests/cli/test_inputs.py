"""No command changes what it reads, whatever is named as an output."""

import os
import stat
from pathlib import Path

import h5py
import numpy as np
import pytest
import tifffile

from mfoe import files
from mfoe.cli.parser import build_parser
from mfoe.operators import microscope_psf

QUICK = "--noise 9 --max-iter 2 --tol 0.5"
COMMANDS = next(one for one in build_parser()._actions if one.dest == "command").choices
# An option with free text is taken for an input, unless it is listed here.
NO_FILES = {"variable", "format", "scheduler", "device"}


def contents():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


def spelled(parser, values):
    actions = [action for action in parser._actions if action.dest in values]
    return " ".join(" ".join([*one.option_strings[:1], values[one.dest]]) for one in actions)


@pytest.mark.parametrize("name", COMMANDS)
def test_no_input_of_any_option_is_replaced_by_any_output(run, noisy, name):
    parser = COMMANDS[name]
    texts = [one for one in parser._actions if one.nargs != 0 and not (one.type or one.choices)]
    read = [one.dest for one in texts if one.dest not in NO_FILES]
    written = [one.dest for one in parser._actions if one.type is Path]
    assert bool(read and written) == (name not in ("tune", "info"))
    files.write("mine.tif", files.Image(noisy))
    os.link("mine.tif", "hard.tif")
    Path("soft.tif").symlink_to("mine.tif")
    before = contents()
    for source in read:
        for output in written:
            for alias in "mine.tif", "hard.tif", "soft.tif":
                values = {"input": "noisy.png", "output": "new.tif", source: "mine.tif"}
                printed = run(f"{name} {spelled(parser, values | {output: alias})} --force", 1)
                assert "also an input" in printed, (source, output)
    assert contents() == before


def test_nor_is_a_file_that_an_input_holds_or_refers_to(run, noisy):
    image = files.Image(noisy)
    for folder in "shots", "truths", "links", "out":
        Path(folder).mkdir()
    for name in "frames.h5", "parts.h5", "a.zarr", "shots/a.tif", "truths/a.tif", "out/a.tif":
        files.write(name, image)
    Path("links/a.tif").symlink_to("../out/a.tif")
    with h5py.File("middle.h5", "w") as file:
        file["data"] = h5py.ExternalLink("frames.h5", "image")
    with h5py.File("master.h5", "w") as file:
        file["data"] = h5py.ExternalLink("middle.h5", "data")
    with h5py.File("virtual.h5", "w") as file:
        layout = h5py.VirtualLayout(noisy.shape, noisy.dtype)
        layout[:] = h5py.VirtualSource("parts.h5", "image", noisy.shape)
        file.create_virtual_dataset("data", layout)
    other = '<OME UUID="1"><UUID FileName="two.tif">2</UUID></OME>'
    tifffile.imwrite("one.tif", noisy, description=other, metadata=None)
    tifffile.imwrite("two.tif", noisy)
    before = contents()
    for line in [
        "master.h5 frames.h5",
        "master.h5 middle.h5",
        "virtual.h5 parts.h5",
        "one.tif two.tif",
        "a.zarr a.zarr/b.zarr",
        "links out",
        "shots truths --reference truths",
        "shots new --uncertainty shots",
    ]:
        assert "an input" in run(f"denoise {line} --force", 1), line
    assert contents() == before


@pytest.mark.skipif(os.name != "posix", reason="has no modes")
@pytest.mark.parametrize("name", ["a.tif", "a.mrc", "a.cfl", "a.zarr"])
@pytest.mark.parametrize("mode", [0o700, 0o775])
def test_a_replaced_file_keeps_its_permissions(tmp_path, name, mode):
    files.write(path := tmp_path / name, files.Image(np.eye(4)))
    path.chmod(mode)
    files.write(path, files.Image(np.eye(5)), force=True)
    assert stat.S_IMODE(path.stat().st_mode) == mode and files.read(path).pixels.shape == (5, 5)


def test_a_second_run_adds_what_is_missing_and_leaves_the_rest(run, noisy):
    Path("shots").mkdir()
    Path("noisy.png").rename("shots/a.png")
    np.save("psf.npy", np.ones((3, 3)) / 9)
    run(f"deblur shots out --psf psf.npy {QUICK}")
    first = Path("out/a.png").stat()
    line = f"deblur shots out --psf psf.npy {QUICK} --uncertainty errors --save-psf psfs"
    assert "1 written" in run(line)
    assert files.read("errors/a.png.uncertainty.tif").pixels.min() > 0
    assert files.read("psfs/a.png.psf.tif").pixels.shape == (3, 3)
    assert Path("out/a.png").stat().st_ino == first.st_ino
    assert "1 already there" in run(line)


def test_a_long_series_is_summed_up(run, rng):
    np.save("a.npy", rng.normal(0, 1, (12, 16, 16)) * np.arange(1, 13)[:, None, None])
    printed = run("denoise a.npy b.npy --noise white --tol 0.5")
    assert printed.count("\n") < 8 and "12 of 12 slices" in printed
    low, _, high = printed.partition("--noise ")[2].split()[:3]
    assert (float(low), float(high)) == pytest.approx((1, 12), rel=0.3)


def test_one_plane_without_a_pixel_size_asks_for_it_and_takes_it(run, noisy):
    line = f"deblur noisy.png a.tif --na 1.2 --index 1.33 --wavelength 500 {QUICK} --force"
    printed = run(line, 1)
    assert "--spacing Y,X" in printed and "--volume" not in printed
    right = microscope_psf((500, 90, 80), na=1.2, index=1.33, wavelength=500, slices=1)
    right = right[len(right) // 2]
    for sides in "90,80", "300,90,80":
        run(f"{line} --spacing {sides} --save-psf psf.npy")
        np.testing.assert_allclose(np.load("psf.npy"), right / right.sum(), atol=1e-7)
