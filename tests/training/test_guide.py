import shutil
from pathlib import Path

import numpy as np
import pytest
import skimage.data
import torch
from PIL import Image

import mfoe
from mfoe.model import starter
from mfoe.model.guide import TASKS, ceilings
from mfoe.operators import dot_test
from mfoe.solvers.guidance import guided_prior, predict
from mfoe.solvers.pairs import LEVELS
from mfoe.solvers.prior import Prior
from training import Recipe, checkpoint
from training.fit import main
from training.guide.examples import Example
from training.guide.trainer import GuideTrainer
from training.simulation.operators import MaskedFilter, filtered
from training.simulation.problems import blind_denoising

TINY = {"patch": 16, "batch": 2, "guide_widths": [4, 4, 4, 4], "guide": "both"}


@pytest.fixture
def images(photo):
    return [photo[None, :32, :32], photo[None, 30:, 40:]]


@pytest.fixture
def folder(tmp_path, monkeypatch, random_weights):
    monkeypatch.chdir(tmp_path)
    Path("images").mkdir()
    Image.fromarray(skimage.data.camera()[100:164:2, 200:264:2]).save("images/one.png")
    random_weights(groups=2, members=2, size=3).save("plain.npz")


def fit(out, *more, **settings):
    changes = [part for item in settings.items() for part in ("--set", "{}={}".format(*item))]
    main(["--data", "images", "--out", out, *more, *changes])
    return mfoe.Weights.load(out)


@pytest.mark.parametrize("task", TASKS)
def test_training_gradient_matches_finite_differences(
    task, random_weights, with_guide, images, rng
):
    weights = with_guide(random_weights(groups=2, members=2, size=3), 0.5, TASKS)
    exact = {"max_iter": 50, "backward_steps": 30, "damping": 0, "patch": 8, "batch": 1}
    exact |= {"ndim": 3, "patch": 6} if task == "volume" else {}
    trainer = GuideTrainer(weights, Recipe.load("guide", guide=task, **exact), images, "cpu")
    batch = Example(*(part.astype(float) for part in trainer.batch()))
    if task == "inverse":  # one that is well enough conditioned to be solved exactly
        batch = batch._replace(gains=0.5 + batch.gains / 2, mask=np.ones_like(batch.mask))
    parameters = list(trainer.networks[task].double().parameters())
    trainer.backward(task, batch)
    steps = [1e-5 * torch.tensor(rng.standard_normal(p.shape)) for p in parameters]
    slope, losses = sum((p.grad * s).sum() for p, s in zip(parameters, steps, strict=True)), []
    for factor in 1, -2:
        for parameter, step in zip(parameters, steps, strict=True):
            parameter.data += factor * step
        losses.append(trainer.backward(task, batch))
    assert abs(slope) > 1e-8
    assert float(losses[0] - losses[1]) / 2 == pytest.approx(float(slope), rel=0.01)


def test_the_core_computes_what_torch_does(random_weights, with_guide, images, rng):
    weights = with_guide(random_weights(channels=3))
    network = GuideTrainer(weights, Recipe.load("guide"), images, "cpu").networks["inverse"]
    arrays = *rng.random((2, 2, 3, 21, 10), np.float32), np.array([0.03, 0.2])
    expected = network(*arrays)[0].detach().numpy()
    assert expected.std() > 0.1
    np.testing.assert_allclose(predict(weights, "inverse", *arrays), expected, rtol=1e-4)


def test_the_core_computes_what_torch_does_on_volumes(random_weights, with_guide, images, rng):
    weights = with_guide(random_weights(), tasks=["volume"])
    network = GuideTrainer(weights, Recipe.load("guide-volume"), images, "cpu").networks["volume"]
    volumes, sigma = rng.random((2, 2, 1, 5, 9, 6), np.float32), np.array([0.03, 0.2])
    plain = Prior.at(weights, (1, 5, 9, 6), sigma)
    prior = guided_prior(plain, "volume", *volumes.reshape(2, 2, -1), sigma)
    for paired, expected in zip(prior.fields, network(*volumes, sigma), strict=True):
        expected = expected.detach().unflatten(0, (2, -1))[:, ::2].numpy()
        assert expected.std() > 0.1
        np.testing.assert_allclose(paired.codes, expected * LEVELS / ceilings(4), atol=1)


def test_a_guide_for_volumes_starts_from_one_for_images_and_learns(folder, with_guide):
    lender = with_guide(mfoe.Weights.load("plain.npz"), 0.01)
    lender.save("lender.npz")
    options = "--init", "plain.npz", "--recipe", "guide-volume", "--every", "8"
    given = {"guide_from": "lender.npz", "guide_widths": [4, 3, 2, 5], "patch": 12, "reuse": 50}
    start = fit("a.npz", *options, **given, steps=1, rate=1e-9)
    layers = start.guide.networks["volume"]
    np.testing.assert_allclose(layers["c2"], lender.guide.networks["denoising"]["c2"], atol=1e-3)
    assert not layers["across"].any()
    trained = fit("b.npz", *options, **given, steps=16, rate=0.03)
    assert list(trained.guide.networks) == ["volume"]
    assert trained.training["validation_psnr"] > start.training["validation_psnr"] + 0.1


def test_random_operators_have_their_adjoints_and_a_norm_of_1_at_most(rng):
    for turn in range(60):
        op, x = MaskedFilter.at_random(12, False, rng, turn % 2), rng.standard_normal((12, 12))
        dot_test(op)
        assert np.linalg.norm(op.forward(x)) <= np.linalg.norm(x)
        assert np.isfinite(op.start(op.forward(x))).all()


def test_a_turned_example_is_still_measured_by_its_operator(random_weights, images):
    recipe = Recipe.load("guide", guide="inverse", patch=16, batch=5)
    one = GuideTrainer(random_weights(), recipe, images, "cpu").batch()
    residual = one.y - filtered(one.pilot, one.gains) * one.mask
    data_gradient = filtered(residual * one.mask, one.gains) / one.lam[:, None, None, None]
    np.testing.assert_allclose(
        data_gradient, one.data_gradient, atol=0.01 * abs(data_gradient).max()
    )


def test_a_guide_learns_and_can_be_fine_tuned(folder):
    start = mfoe.Weights.load("plain.npz")
    options = "--init", "plain.npz", "--recipe", "guide", "--every", "10"
    trained = fit("a.npz", *options, **{**TINY, "guide": "denoising"}, steps=20, rate=0.03)
    scores = [row["validation_psnr"] for row in checkpoint.load(Path("a.checkpoint.pt"))["log"]]
    untrained = fit("b.npz", *options, **{**TINY, "guide": "denoising"}, steps=1, rate=1e-9)
    assert max(scores) > untrained.training["validation_psnr"] + 0.1
    np.testing.assert_array_equal(trained.filters, start.filters)
    assert not trained.guide.networks["inverse"]["fields"].any()

    tuned = fit("c.npz", "--init", "a.npz", steps=2, patch=16, batch=1)
    for network in tuned.guide.networks.values():
        change = network["fields"] - trained.guide.networks["denoising"]["fields"]
        assert 0 < abs(change).max() < 0.01


def test_a_guide_for_any_noise_says_so_and_stays_one_when_fine_tuned(folder):
    options = "--init", "plain.npz", "--recipe", "general"
    assert fit("a.npz", *options, **TINY, steps=4).guide.any_noise
    assert fit("b.npz", "--init", "a.npz", steps=2, patch=16, batch=1).guide.any_noise


def test_a_guide_reads_the_pilot_that_it_is_given_and_keeps_it(folder, images, capsys):
    layers = starter.shipped(1).layers
    silent = {name: values * ("fields" not in name) for name, values in layers.items()}
    starter.Starter(silent).save("pilot.npz")  # its guess is y itself
    options = "--init", "plain.npz", "--recipe", "general"
    fit("a.npz", *options, **TINY, steps=1, pilot_from="pilot.npz")
    tuned = fit("b.npz", "--init", "a.npz", steps=1, patch=16, batch=1)
    np.testing.assert_equal(dict(tuned.guide.pilot), silent)
    trainer = GuideTrainer(tuned, Recipe.load("guide", patch=16, batch=5), images, "cpu")
    batch = trainer.batch()
    assert np.median(abs(batch.pilot - batch.y)) == 0

    starter.shipped(3).save("colour.npz")
    with pytest.raises(SystemExit, match="1"):
        fit("c.npz", *options, pilot_from="colour.npz", patch=16)
    assert "3 channels" in capsys.readouterr().err


@pytest.mark.parametrize("name", ["bsd.npz", "bsd-color.npz"])
def test_diagnosed_shots_have_unbiased_truths_and_noise_near_or_below_sigma(name, rng):
    weights, image = mfoe.Weights.load(name), np.moveaxis(skimage.data.astronaut(), -1, 0) / 255
    drawn = [blind_denoising(weights, [image[: weights.channels]], 96, rng) for _ in range(12)]
    errors = [(problem.y - clean) / found.sigma for clean, problem, found in drawn]
    assert np.median([abs(error.mean()) for error in errors]) < 0.03
    assert 0.3 < np.median([error.std() for error in errors]) < 1.1


def test_a_checkpoint_of_format_2_resumes_to_where_an_unbroken_run_ends(folder):
    shutil.copy(Path(__file__).parents[1] / "formats" / "checkpoint-2.pt", "old.checkpoint.pt")
    assert checkpoint.load(Path("old.checkpoint.pt"))["trainer"]["steps"] == 2
    main(["--data", "images", "--out", "old.npz", "--resume"])
    fit("new.npz", "--init", "plain.npz", "--recipe", "guide", **TINY, steps=4)
    old, new = (checkpoint.load(Path(f"{n}.checkpoint.pt"))["trainer"] for n in ("old", "new"))
    assert old["steps"] == 4
    assert all(old["model"][f"{task}.layers.fields"].any() for task in ("denoising", "inverse"))
    torch.testing.assert_close(old["model"], new["model"], atol=2e-3, rtol=0)


def test_a_guide_without_weights_beneath_it_is_refused(folder, capsys):
    with pytest.raises(SystemExit, match="1"):
        fit("w.npz", "--recipe", "guide")
    assert "--init" in capsys.readouterr().err
