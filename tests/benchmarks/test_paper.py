import json

import h5py
import numpy as np
import pytest
import skimage.data
from PIL import Image

import mfoe
from benchmarks.paper import datasets, methods
from benchmarks.paper.__main__ import main
from benchmarks.paper.tables import TABLES, columns


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """A tiny data folder, laid out like the real one."""
    monkeypatch.chdir(tmp_path)
    pieces = [skimage.data.astronaut()[60 + 20 * i :: 2, 170::2][:24, :24] for i in range(3)]
    for name in "set12", "bsd68", "mcmaster", "set14":
        (tmp_path / "natural" / name).mkdir(parents=True)
        for i, piece in enumerate(pieces):
            Image.fromarray(piece).save(f"natural/{name}/{i}.png")
    for name in "mri/val", "mri/test", "ct/val", "ct/test", "kernels":
        (tmp_path / name).mkdir(parents=True)
    for i, piece in enumerate(pieces):
        np.save(f"kernels/kernel{i + 1}.npy", np.eye(3 + 2 * i) / (3 + 2 * i))
        for name in "mri/val", "mri/test", "ct/val", "ct/test":
            np.save(f"{name}/{i}.npy", piece[..., 1] / 255)
    return tmp_path


def run(table, only, *more):
    search = "--validation", "1", "--search-iterations", "3"
    main(["--data", ".", "--out", "out", "--table", table, "--only", only, *search, *more])
    with open(f"out/paper-{table}.json") as file:
        return next(iter(json.load(file).values()))


@pytest.mark.parametrize(
    ("table", "only"),
    list(zip(TABLES, ["BSD68 25", "kernel 2, 0.03", "4x", "20"], strict=True)),
)
def test_in_every_table_each_method_beats_the_direct_image(folder, table, only):
    rows = "--rows", "direct", "tv", "automatic", "tuned"
    cells = run(table, only, "--images", "1", *rows, "--search-iterations", "20")
    direct = cells.pop("direct")["psnr"][0]
    assert len(cells) == 3
    assert all(cell["psnr"][0] > direct for cell in cells.values())


def test_a_run_goes_on_from_the_last_and_starts_anew_for_other_weights(
    folder, monkeypatch, random_weights
):
    mfoe.Weights.load("bsd.npz").save("mine.npz")
    options = "deblurring", "kernel 1, 0.01", "--rows", "tuned", "--weights", "mine.npz"
    first = run(*options, "--images", "1")
    with monkeypatch.context() as patch:
        patch.setattr(methods.Tuned, "tune", None)
        second = run(*options)
    assert second["mine.npz"]["psnr"][:1] == first["mine.npz"]["psnr"]
    assert second["mine.npz"]["psnr"] == second["MFoE, tuned"]["psnr"]
    assert len(second["mine.npz"]["psnr"]) == 3

    random_weights().save("mine.npz")
    third = run(*options, "--images", "1")
    assert len(third["mine.npz"]["psnr"]) == 1
    assert third["MFoE, tuned"] == second["MFoE, tuned"]


def test_quick_saves_nothing(folder, monkeypatch, capsys):
    monkeypatch.setattr("benchmarks.paper.__main__.RESULTS", folder / "results")
    main(["--data", ".", "--quick", "--table", "denoising", "--only", "Set14 15"])
    assert "Set14 15: MFoE, tuned: " in capsys.readouterr().out
    assert not (folder / "results").exists()


def test_fastmri_volumes_are_split_by_contrast_and_give_their_middle_slice(tmp_path, rng):
    volumes = rng.random((24, 3, 8, 8))
    for i, volume in enumerate(volumes):
        with h5py.File(tmp_path / f"file{i:02}.h5", "w") as file:
            file["reconstruction_esc"] = 1e-4 * volume
            file.attrs["acquisition"] = ["CORPD_FBK", "CORPDFS_FBK"][i % 2]
    settings = {setting.name: setting for setting in columns("mri", tmp_path, fastmri=tmp_path)}
    images = settings["PDFS 8x"].read("test")
    expected = volumes[21, 1] - volumes[21, 1].min()
    assert len(images) == 2
    np.testing.assert_allclose(images[0], expected / expected.max(), atol=1e-6)
    with pytest.raises(ValueError, match="0 fully sampled PD volumes"):
        datasets.fastmri(tmp_path / "absent", "PD", "val")


def test_lodopab_gives_fifty_test_slices_and_names_a_missing_file(tmp_path, rng):
    with h5py.File(tmp_path / "ground_truth_test_000.hdf5", "w") as file:
        file["data"] = rng.random((128, 6, 6), np.float32)
    setting = columns("ct", tmp_path, lodopab=tmp_path)[0]
    assert np.ptp(setting.read("test"), axis=(1, 2)) == pytest.approx(np.ones(50))
    with pytest.raises(FileNotFoundError, match="ground_truth_validation"):
        setting.read("val")
