"""Each command on a small and a large file of each format, beside its library's read and write.

The solve takes the same time whatever the format. So it is timed once, and a command's own time is
taken with a solve that returns its input. All times are CPU seconds, with the modules imported.
"""

import io
import shutil
import tempfile
import warnings
from collections.abc import Callable
from contextlib import chdir, redirect_stderr, redirect_stdout
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import h5py
import liffile
import mrcfile
import nd2
import nibabel
import numpy as np
import pydicom
import rawpy
import scipy.io
import scipy.ndimage
import skimage.data
import tifffile
import zarr
from astropy.io import fits
from PIL import Image
from pylibCZIrw import czi

from benchmarks.common import base_parser, clocked, write_json
from benchmarks.raw import write_dng
from mfoe._util.arrays import Host
from mfoe.cli import main as command
from tests.files.microscopes import save_lif

SIDES = {"small": 256, "large": 2048}
COMMANDS = {"denoise": "", "deblur": "--psf psf.npy", "inpaint": "--holes holes.npy"}


def _hdf5(name: str, values: Host | None = None) -> Any:
    with h5py.File(name, "r" if values is None else "w") as file:
        return file["x"][()] if values is None else file.create_dataset("x", data=values)


def _dicom(name: str, values: Host) -> None:
    file = pydicom.Dataset()
    file.SOPClassUID = pydicom.uid.SecondaryCaptureImageStorage
    file.set_pixel_data(values, "MONOCHROME2", 16)
    file.save_as(name, enforce_file_format=True)


def _bart(name: str, values: Host) -> None:
    values.astype("c8", copy=False).tofile(name)
    Path(name).with_suffix(".hdr").write_text(f"# Dimensions\n{' '.join(map(str, values.shape))}\n")


def _czi(name: str, values: Host | None = None) -> Any:
    with czi.open_czi(name) if values is None else czi.create_czi(name) as file:
        return file.read() if values is None else file.write(values)


def _dng(name: str) -> Host:
    with rawpy.imread(name) as file:
        return np.array(file.raw_image_visible)


def _bytes(values: Host) -> Host:
    return values if values.dtype == np.uint8 else (values >> 4).astype(np.uint8)


#: By ending: the library's reader, and its writer.
FORMATS: dict[str, tuple[Callable[..., Any], Callable[..., Any]]] = {
    "png": (lambda n: np.asarray(Image.open(n)), lambda n, v: Image.fromarray(v).save(n)),
    "jpg": (
        lambda n: np.asarray(Image.open(n)),
        lambda n, v: Image.fromarray(_bytes(v)).save(n, quality=95),
    ),
    "tif": (tifffile.imread, tifffile.imwrite),
    "ome.tif": (tifffile.imread, tifffile.imwrite),
    "npy": (np.load, np.save),
    "npz": (lambda n: np.load(n)["arr_0"], np.savez),
    "mat": (lambda n: scipy.io.loadmat(n)["x"], lambda n, v: scipy.io.savemat(n, {"x": v})),
    "h5": (_hdf5, _hdf5),
    **dict.fromkeys(
        ["nii", "nii.gz"],
        (
            lambda n: np.array(nibabel.load(n).dataobj),  # type: ignore[attr-defined]
            lambda n, v: nibabel.Nifti1Image(v, np.eye(4)).to_filename(n),
        ),
    ),
    "cfl": (lambda n: np.fromfile(n, "c8"), _bart),
    "zarr": (lambda n: zarr.open_array(n)[:], lambda n, v: zarr.create_array(n, data=v)),
    "dcm": (lambda n: pydicom.dcmread(n).pixel_array, _dicom),
    **dict.fromkeys(["fits", "fits.gz"], (fits.getdata, fits.writeto)),
    "mrc": (mrcfile.read, mrcfile.write),
    "czi": (_czi, _czi),
    "lif": (liffile.imread, lambda n, v: save_lif(n, a=("YX", _bytes(v)))),
    "dng": (_dng, write_dng),
}
ONLY_READ = "czi", "lif", "dng", "nd2"  # their results are TIFF


def times(source: str, read: Any, write: Any) -> dict[str, float]:
    """Return the times of the library and of each command, on one file."""
    ending = source.rpartition("/")[2].partition(".")[2]
    output, write = ("b.tif", tifffile.imwrite) if ending in ONLY_READ else (f"b.{ending}", write)

    def bare() -> None:
        shutil.rmtree(output) if Path(output).is_dir() else Path(output).unlink(missing_ok=True)
        write(output, read(source))

    def unsolved(task: Any, *_: Any) -> Any:
        return task.y.astype(np.result_type(task.y.dtype, np.float32)) + 0.25

    found = {"library": clocked(bare, 3)[0]}
    with mock.patch("mfoe.cli.restoring._solve", unsolved):
        for name in ["denoise"] if ending in ("dng", "nd2") else COMMANDS:
            found[name] = clocked(partial(_run, name, source, output), 3)[0]
    return found


def _run(name: str, source: str, output: str) -> None:
    with redirect_stdout(io.StringIO()), redirect_stderr(said := io.StringIO()):
        status = command([name, source, output, "--force", *COMMANDS[name].split()])
    if status:
        raise SystemExit(said.getvalue())


def main() -> None:
    """Run the benchmark."""
    parser = base_parser(__doc__)
    parser.add_argument("--out", type=Path, help="default: a file in benchmarks/results")
    parser.add_argument("--no-solves", action="store_true")
    options, rng = parser.parse_args(), np.random.default_rng(0)
    results: dict[str, dict[str, Any]] = {size: {} for size in SIDES}
    warnings.simplefilter("ignore")
    nikon = str(options.data.resolve() / "instruments/cluster.nd2")
    for size, side in SIDES.items():
        with tempfile.TemporaryDirectory() as folder, chdir(folder):
            psf = scipy.ndimage.gaussian_filter(np.pad([[1.0]], 5), 1.2)
            scene = np.tile(skimage.data.camera(), (4, 4))[:side, :side] * 4.0 + 2100
            values = rng.normal(scipy.ndimage.convolve(scene, psf), 30).astype(np.uint16)
            np.save("psf.npy", psf)
            np.save("holes.npy", rng.random(values.shape) < 0.05)
            for ending, (read, write) in FORMATS.items():
                write(f"a.{ending}", values)
                results[size][ending] = times(f"a.{ending}", read, write)
            if size == "small":
                results[size]["nd2"] = times(nikon, nd2.imread, None)
            results[size]["with the solve"] = {
                name: clocked(partial(_run, name, "a.tif", "b.tif"))[0]
                for name in (() if options.no_solves else COMMANDS)
            }
    write_json("files", results, options.out)


if __name__ == "__main__":
    main()
