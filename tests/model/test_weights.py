import io
import zipfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import mfoe
from mfoe.model import starter
from mfoe.model.guide import IMAGE_TASKS, TASKS
from mfoe.model.weights import shipped_names

TRAINING_FOLDERS = {"bsd400", "cbsd400", "urban", "train", "train_clean"}


@pytest.fixture
def entries(random_weights, tmp_path):
    random_weights().save(tmp_path / "good.npz")
    with np.load(tmp_path / "good.npz", allow_pickle=False) as archive:
        return dict(archive)


@pytest.mark.parametrize(("kind", "members"), [("linf", 4), ("l2", 3), ("spline", 1)])
def test_saved_weights_come_back_whole(kind, members, random_weights, tmp_path, rng):
    weights, x = random_weights(kind, members=members), rng.random((9, 9))
    weights.save(tmp_path / "w.npz")
    before, after = (mfoe.Regularizer(w).value_and_grad(x) for w in (weights, tmp_path / "w.npz"))
    np.testing.assert_equal(before, after)


def test_a_file_of_format_1_still_gives_its_numbers():
    folder = Path(__file__).parents[1] / "formats"
    with np.load(folder / "weights-1-expected.npz") as expected:
        regularizer = mfoe.Regularizer(folder / "weights-1.npz", 0.1)
        np.testing.assert_allclose(
            regularizer.value_and_grad(expected["x"])[1], expected["gradient"]
        )


def test_a_file_of_format_2_still_gives_its_numbers():
    folder = Path(__file__).parents[1] / "formats"
    with np.load(folder / "weights-2-expected.npz") as expected:
        for task in "denoising", "inverse":
            options = {"pilot": expected["pilot"], "denoising": task == "denoising"}
            regularizer = mfoe.Regularizer(folder / "weights-2.npz", 0.1, **options)
            np.testing.assert_allclose(regularizer.value_and_grad(expected["x"])[1], expected[task])


def test_a_file_of_format_3_still_gives_its_numbers():
    folder = Path(__file__).parents[1] / "formats"
    with np.load(folder / "weights-3-expected.npz") as expected:
        options = {"pilot": expected["pilot"], "denoising": True, "ndim": 3}
        regularizer = mfoe.Regularizer(folder / "weights-3.npz", 0.1, **options)
        gradient = regularizer.value_and_grad(expected["x"])[1]
        np.testing.assert_allclose(gradient, expected["gradient"])


def test_a_file_of_format_4_still_gives_its_numbers_and_is_saved_as_one(tmp_path):
    folder = Path(__file__).parents[1] / "formats"
    mfoe.Weights.load(folder / "weights-4.npz").save(tmp_path / "w.npz")
    with np.load(folder / "weights-4-expected.npz") as expected, np.load(tmp_path / "w.npz") as new:
        assert new["format_version"] == 4
        assert mfoe.Weights.load(tmp_path / "w.npz").guide.any_noise
        options = {"pilot": expected["pilot"], "denoising": True}
        regularizer = mfoe.Regularizer(tmp_path / "w.npz", 0.1, **options)
        gradient = regularizer.value_and_grad(expected["x"])[1]
        np.testing.assert_allclose(gradient, expected["gradient"])


def test_a_file_of_format_5_still_gives_its_numbers_by_its_own_pilot(tmp_path):
    folder = Path(__file__).parents[1] / "formats"
    mfoe.Weights.load(folder / "weights-5.npz").save(tmp_path / "w.npz")
    with np.load(folder / "weights-5-expected.npz") as expected, np.load(tmp_path / "w.npz") as new:
        assert new["format_version"] == 5
        y, weights = expected["y"], mfoe.Weights.load(tmp_path / "w.npz")
        pilot = weights._pilot(y[None, None], np.array([0.1]))[0, 0]
        np.testing.assert_allclose(pilot, expected["pilot"], atol=1e-6)
    own, shipped, copied = (
        mfoe.solve(y, weights=replace(weights, guide=replace(weights.guide, pilot=p)), noise=0.1)
        for p in (weights.guide.pilot, None, dict(starter.shipped(1, pilot=True).layers))
    )
    np.testing.assert_array_equal(copied, shipped)
    assert np.abs(own - shipped).max() > 1e-3


@pytest.mark.parametrize(
    ("version", "tasks"), [(1, ()), (2, IMAGE_TASKS), (3, ["volume"]), (3, ["inverse"]), (3, TASKS)]
)
def test_weights_are_saved_in_the_oldest_format_that_holds_them(
    version, tasks, random_weights, with_guide, tmp_path
):
    weights = with_guide(random_weights(), tasks=tasks) if tasks else random_weights()
    weights.save(tmp_path / "w.npz")
    with np.load(tmp_path / "w.npz") as archive:
        assert archive["format_version"] == version
    np.testing.assert_equal(mfoe.Weights.load(tmp_path / "w.npz")._numbers(), weights._numbers())


@pytest.mark.parametrize(("version", "task"), [(2, "inverse"), (3, "volume"), (5, "pilot")])
def test_a_file_that_has_lost_a_network_is_refused(version, task, tmp_path):
    with np.load(Path(__file__).parents[1] / "formats" / f"weights-{version}.npz") as archive:
        np.savez(tmp_path / "bad.npz", **{k: v for k, v in archive.items() if task not in k})
    with pytest.raises(ValueError, match="must be there"):
        mfoe.Weights.load(tmp_path / "bad.npz")


@pytest.mark.parametrize(
    ("spoiled", "message"),
    [(np.ones(3), "must be there, of shape"), (np.array(["a"]), "cannot be"), (None, "NaN")],
)
def test_a_bad_layer_of_a_guide_is_named(spoiled, message, tmp_path):
    with np.load(Path(__file__).parents[1] / "formats" / "weights-2.npz") as archive:
        entries, name = dict(archive), "guide.inverse.c2"
    entries[name] = np.nan * entries[name] if spoiled is None else spoiled
    np.savez(tmp_path / "bad.npz", **entries)
    with pytest.raises(ValueError, match=f"'{name}' .*{message}"):
        mfoe.Weights.load(tmp_path / "bad.npz")


@pytest.mark.parametrize("name", shipped_names())
def test_shipped_weights_say_how_they_were_trained_and_have_a_tame_mu(name):
    weights = mfoe.Weights.load(name)
    stage = weights.training
    while stage != "scratch":
        assert set(stage["data"].split(", ")) <= TRAINING_FOLDERS
        assert "seed" in stage["recipe"]
        stage = stage["start"]
    sigma = np.geomspace(1e-5, 5, 200)
    ratio = weights.mu(sigma) / sigma[:, None]
    assert np.all(ratio.max(axis=0) < 20 * ratio.min(axis=0))


def test_an_existing_path_wins_over_a_shipped_name(random_weights, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert len(mfoe.Weights.load("bsd.npz").filters) == 15
    random_weights().save("bsd.npz")
    assert len(mfoe.Weights.load("bsd.npz").filters) == 3


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("format_version", lambda v: v + 5, "format version 6.*upgrade"),
        ("Q", lambda Q: 1.01 * Q, "Theorem 1 needs the linf norm"),
        ("tau", lambda tau: tau / 10, "Theorem 1 needs tau"),
        ("tau", lambda tau: tau[1:], "groups of 4"),
        ("filters", lambda f: f + 0.01, "zero mean"),
        ("filters", lambda f: 2 * f, "norm 1"),
        ("filters", lambda f: f[0], "shape"),
        ("filters", lambda f: f * np.nan, "NaN"),
        ("mu", lambda mu: -mu, "positive"),
        ("sigma", lambda s: s[::-1], "increasing"),
        ("lam", lambda lam: np.array("big"), "'lam' cannot be"),
        ("potential", lambda _: np.array("l7"), "unknown"),
        ("training", lambda _: np.array({"a": 1}, object), "pickled"),
        ("training", lambda _: np.array("{"), "cannot be used"),
    ],
)
def test_a_bad_entry_is_named(entries, tmp_path, name, change, message):
    np.savez(tmp_path / "bad.npz", **{**entries, name: change(entries[name])})
    with pytest.raises(ValueError, match=message):
        mfoe.Weights.load(tmp_path / "bad.npz")


def test_each_missing_entry_is_named(entries, tmp_path):
    for name in entries:
        np.savez(tmp_path / "bad.npz", **{k: v for k, v in entries.items() if k != name})
        with pytest.raises(ValueError, match=f"no '{name}'"):
            mfoe.Weights.load(tmp_path / "bad.npz")


def test_a_file_cut_anywhere_is_refused(entries, tmp_path):
    whole = (tmp_path / "good.npz").read_bytes()
    for length in range(0, len(whole), 97):
        (tmp_path / "cut.npz").write_bytes(whole[:length])
        with pytest.raises(ValueError, match="cut short"):
            mfoe.Weights.load(tmp_path / "cut.npz")


def test_a_missing_file_lists_the_shipped_names():
    with pytest.raises(FileNotFoundError, match=r"bsd\.npz"):
        mfoe.Weights.load("bsd400.npz")


def test_an_archive_that_declares_too_much_is_not_unpacked(tmp_path):
    header = io.BytesIO()
    declared = {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)}
    np.lib.format.write_array_header_1_0(header, declared)
    with zipfile.ZipFile(tmp_path / "huge.npz", "w") as archive:
        archive.writestr("filters.npy", header.getvalue())
    with pytest.raises(ValueError, match="limit of 64 MiB"):
        mfoe.Weights.load(tmp_path / "huge.npz")
