"""Error bars go only with the result that they are of."""

from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits

from mfoe import files
from mfoe.cli import uncertainty

QUICK = "--max-iter 2 --tol 0.5"


@pytest.mark.parametrize("names", ["in out", "in/a.npy a.tif"])
@pytest.mark.parametrize("change", ["options", "input"])
def test_nothing_is_added_to_another_result(run, noisy, names, change):
    Path("in").mkdir()
    np.save("in/a.npy", noisy)
    run(f"denoise {names} --noise 15 {QUICK}")
    result, errors = ("out/a.npy", "errors") if names == "in out" else ("a.tif", "errors.tif")
    before = Path(result).read_bytes()
    np.save("in/a.npy", noisy[::-1] if change == "input" else noisy)
    line = (
        f"denoise {names} --noise {15 if change == 'input' else 5} {QUICK} --uncertainty {errors}"
    )
    assert "give the options that made it" in run(line, 1)
    assert Path(result).read_bytes() == before
    assert not [*Path().rglob("*uncertainty*"), *Path().glob("errors.tif"), *Path().rglob(".*")]
    run(f"{line} --force")
    assert Path(result).read_bytes() != before


@pytest.mark.parametrize("ending", ["tif", "jpg", "h5", "zarr", "fits", "nii", "cfl"])
def test_error_bars_are_added_to_a_finished_file(run, noisy, ending):
    values = np.where(np.eye(*noisy.shape), np.nan, noisy).astype("f4")
    images = [fits.ImageHDU(values, name=name) for name in ("SCI", "ERR")]
    fits.HDUList([fits.PrimaryHDU(), *images]).writeto("a.fits")
    line = f"denoise a.fits:SCI b.{ending} --noise 15 {QUICK}"
    run(line)
    first = Path(f"b.{ending}").stat().st_ino
    run(f"{line} --uncertainty added.npy")
    assert np.nanmin(np.load("added.npy")) > 0 and Path(f"b.{ending}").stat().st_ino == first
    assert "exists" in run(line, 1) and "exists" in run(f"{line} --uncertainty added.npy", 1)


def test_old_error_bars_do_not_outlive_their_result(run, noisy, monkeypatch):
    def fail(*_):
        raise OSError("the disk is full")

    files.write("errors.tif", files.Image(noisy))
    line = f"a.tif --noise 15 {QUICK} --uncertainty errors.tif --force"
    run(f"denoise noisy.png {line} --channel-axis 7", 1)
    assert Path("errors.tif").exists()
    monkeypatch.setattr(uncertainty, "save", fail)
    run(f"denoise noisy.png {line}", 1)
    assert Path("a.tif").exists() and not Path("errors.tif").exists()


@pytest.mark.parametrize(
    ("names", "result", "errors"),
    [("in out", "out/a.npy", "e"), ("in/a.npy a.tif", "a.tif", "e.zarr")],
)
def test_no_result_is_replaced_under_its_error_bars(run, noisy, names, result, errors):
    Path("in").mkdir()
    np.save("in/a.npy", noisy[:24, :24])
    line = f"denoise {names} {QUICK} --force"
    run(f"{line} --noise 15 --uncertainty {errors}")
    before = Path(result).read_bytes()
    for other in "", f"--uncertainty other_{errors}":
        assert "error bars of an earlier" in run(f"{line} --noise 5 {other}", 1)
    assert Path(result).read_bytes() == before
    run(f"{line} --noise 5 --uncertainty {errors}")
    assert Path(result).read_bytes() != before
    Path(result).unlink()
    assert "error bars of an earlier" in run(f"denoise {names} {QUICK} --noise 15", 1)
    Path(errors).rename(f"old_{errors}")
    run(f"{line} --noise 15")
    assert Path(result).read_bytes() == before


def test_error_bars_that_were_written_again_for_another_result_bind_no_more(run, noisy):
    np.save("a.npy", noisy[:24, :24])
    for name in "b", "c":
        run(f"denoise a.npy {name}.npy --noise 15 {QUICK} --uncertainty e.npy --force")
    run(f"denoise a.npy b.npy --noise 5 {QUICK} --force")
