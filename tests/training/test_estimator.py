import shutil
from pathlib import Path

import numpy as np
import pytest
import skimage.data
import torch
from PIL import Image

from mfoe.estimate.analysis import NoiseAnalysis
from mfoe.model.estimator import network
from mfoe.model.estimator.features import Cells
from mfoe.model.estimator.network import Estimator
from training import checkpoint
from training.estimator import strength
from training.fit import main
from training.simulation.noises import shot

FORMATS = Path(__file__).parents[1] / "formats"
TINY = {"estimator_width": 4, "patch": 32, "batch": 2, "steps": 4, "solved_shots": 4, "reuse": 2}
IMAGES = [
    skimage.data.camera()[None, 100:164, left:][..., :64] / np.float32(255) for left in (150, 250)
]


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("training.estimator.trainer.VALIDATION_BATCHES", 1)
    Path("images").mkdir()
    for i, image in enumerate(IMAGES):
        Image.fromarray((255 * image[0]).round().astype("u1")).save(f"images/{i}.png")


def fit(out, *words):
    settings = [word for item in TINY.items() for word in ("--set", "{}={}".format(*item))]
    main(["--data", "images", "--out", out, "--recipe", "estimator", *settings, *words])


def test_a_checkpoint_of_format_3_resumes_to_an_estimator_that_the_core_reads(folder, rng):
    shutil.copy(FORMATS / "checkpoint-3.pt", "old.checkpoint.pt")
    before = checkpoint.load(Path("old.checkpoint.pt"))["trainer"]
    main(["--data", "images", "--out", "old.npz", "--resume"])
    trained = Estimator.load(Path("old.npz"))
    assert (before["steps"], trained.training["step"]) == (2, 4)
    assert 0 < abs(trained.layers["first"] - before["model"]["first"].numpy()).max() < 0.01
    assert 0.1 < NoiseAnalysis.of(rng.normal(size=(1, 40, 40)), estimator=trained).deviation < 10


def test_the_estimator_is_trained_from_scratch_on_grey_images(folder, capsys):
    for words, remedy in (("--init", "bsd.npz"), "--init"), (("--set", "channels=3"), "channels"):
        with pytest.raises(SystemExit, match="1"):
            fit("w.npz", *words)
        assert remedy in capsys.readouterr().err


def test_torch_and_numpy_run_the_same_network(rng):
    cells, layers = Cells.of(rng.random((2, 40, 56), np.float32)), network.shipped().layers
    ours = network.forward(layers, cells.features, cells.brightness)
    tensors = {name: torch.tensor(values) for name, values in layers.items()}
    theirs = network.forward(tensors, torch.tensor(cells.features), torch.tensor(cells.brightness))
    for a, b in zip(ours, theirs, strict=True):
        np.testing.assert_allclose(a, b, atol=1e-3)


def test_the_simulator_makes_every_kind_with_noise_of_no_mean():
    shots = [shot(IMAGES, (40, 48), np.random.default_rng(seed)) for seed in range(150)]
    assert {one.law for one in shots} == set(network.LAWS)
    assert set().union(*(one.traits for one in shots)) == set(network.TRAITS)
    biases = [one.noise.mean() / one.noise.std() for one in shots if "noiseless" not in one.traits]
    assert np.isfinite(biases).all() and np.quantile(np.abs(biases), 0.9) < 0.1


def test_the_strength_is_fitted_to_the_best_level(rng):
    estimator, ys = network.shipped(), rng.standard_normal((12, 32, 32), np.float32)
    deviations = [NoiseAnalysis.of(y[None]).deviation for y in ys]
    levels = np.log(1.8) + np.linspace(-0.6, 0.6, 5)
    scores = -9 * (levels - np.log(1.8)) ** 2
    curves = [
        strength.Curve(y, np.log(d) + levels, scores) for y, d in zip(ys, deviations, strict=True)
    ]
    fitted = Estimator({**estimator.layers, **strength.fitted(estimator, curves)})
    assert NoiseAnalysis.of(ys[:1], estimator=fitted).strength == pytest.approx(1.8, rel=0.05)


def test_the_curves_hold_levels_on_both_sides_of_the_best():
    found = list(strength.curves(network.shipped(), IMAGES, 40, 6))
    assert len(found) >= 3
    for curve in found:
        assert np.all(np.diff(curve.levels) > 0) and np.isfinite(curve.scores).all()
        assert curve.scores[1:-1].max() > curve.scores.max() - strength.LEAST_GAIN
