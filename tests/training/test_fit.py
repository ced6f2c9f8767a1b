import csv
import shutil
import subprocess
import sys
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import skimage.data
import torch
from PIL import Image

import mfoe
from training import ImplicitDenoiser, Recipe, checkpoint
from training.fit import main
from training.guide.trainer import GuideTrainer
from training.recipe import preset_names
from training.trainer import Trainer

TINY = """
groups = 2
members = 2
factor_sizes = [3, 3]
factor_widths = [4]
batch = 4
patch = 16
max_iter = 10
steps = 30
"""


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("images").mkdir()
    for i in range(3):
        Image.fromarray(skimage.data.camera()[100 + 40 * i :, 200:][:32, :32]).save(
            f"images/{i}.png"
        )
    Path("tiny.toml").write_text(TINY)
    return tmp_path


def command(out, *more):
    return ["--data", "images", "--out", out, "--recipe", "tiny.toml", "--every", "2", *more]


def saved(name):
    return checkpoint.load(Path(f"{name}.checkpoint.pt"))["trainer"]


def test_training_improves_validation_and_keeps_the_best_weights(folder):
    main(command("w.npz"))
    with open("w.log.csv") as file:
        scores = [float(row["validation_psnr"]) for row in csv.DictReader(file)]
    assert len(scores) == 15
    assert max(scores) > scores[0] + 0.5
    training = mfoe.Weights.load("w.npz").training
    assert training["validation_psnr"] == round(max(scores), 3)
    assert (training["data"], training["recipe"]["seed"]) == ("images", 0)


def test_a_killed_and_resumed_run_ends_where_an_unbroken_one_does(folder):
    with subprocess.Popen(
        [sys.executable, "-m", "training.fit", *command("killed.npz")]
    ) as process:
        while not Path("killed.checkpoint.pt").exists() and process.poll() is None:
            time.sleep(0.005)
        process.kill()
    assert saved("killed")["steps"] < 30
    main(command("killed.npz", "--resume"))
    main(command("whole.npz"))
    torch.testing.assert_close(saved("killed")["model"], saved("whole")["model"], rtol=0, atol=0)


def test_a_checkpoint_of_format_1_still_resumes(folder):
    shutil.copy(Path(__file__).parents[1] / "formats" / "checkpoint-1.pt", "old.checkpoint.pt")
    assert saved("old")["steps"] == 28
    main(command("old.npz", "--resume"))
    assert saved("old")["steps"] == 30
    # Settings that it lacks stay off, whatever their defaults are.
    recipe = checkpoint.load(Path("old.checkpoint.pt"))["settings"]["recipe"]
    assert (recipe["final_lam"], recipe["weight_decay"]) == (0, 0)


def test_two_torchrun_processes_give_the_gradient_of_one(folder, monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo0" if sys.platform == "darwin" else "lo")
    launch = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2"]
    launch += ["--rdzv-backend=c10d", "--rdzv-endpoint=127.0.0.1:0", "--local-addr=127.0.0.1"]
    one_step = "--set", "steps=1", "--set", "optimizer=adam", "--set", "blurred=1"
    subprocess.run(
        [*launch, "-m", "training.fit", *command("two.npz", *one_step)], check=True, timeout=120
    )
    main(command("one.npz", *one_step))
    # After one step, Adam's mean is a tenth of the gradient.
    one, two = (
        [s["exp_avg"] for s in saved(n)["optimizer"]["state"].values()] for n in ("one", "two")
    )
    assert all(gradient.any() for gradient in one)
    torch.testing.assert_close(two, one, rtol=1e-4, atol=1e-8)


def test_fine_tuning_starts_from_the_given_weights_and_resumes(folder):
    main(command("w.npz", "--init", "bsd.npz", "--set", "steps=1"))
    main(command("w.npz", "--resume"))
    start, tuned = mfoe.Weights.load("bsd.npz"), mfoe.Weights.load("w.npz")
    assert 0 < np.linalg.norm(tuned.filters - start.filters) < 0.1 * np.linalg.norm(start.filters)


def test_a_run_that_only_loses_keeps_its_start_and_says_so(folder, capsys):
    main(command("w.npz", "--init", "bsd.npz", "--set", "steps=4", "--set", "filter_rate=5"))
    log = checkpoint.load(Path("w.checkpoint.pt"))["log"]
    assert [row["step"] for row in log] == [0, 2, 4]
    assert all(row["validation_psnr"] < log[0]["validation_psnr"] for row in log[1:])
    assert "holds the start" in capsys.readouterr().out
    y = np.random.default_rng(0).normal(np.eye(24), 0.1)
    ours, start = (mfoe.solve(y, noise=0.1, weights=name) for name in ("w.npz", "bsd.npz"))
    np.testing.assert_allclose(ours, start, atol=1e-4)


def test_a_run_from_weights_says_what_it_gained(folder, random_weights, capsys):
    random_weights(groups=2, members=2, size=3).save("poor.npz")
    main(command("w.npz", "--init", "poor.npz", "--set", "steps=6", "--set", "blurred=1"))
    first = checkpoint.load(Path("w.checkpoint.pt"))["log"][0]["validation_psnr"]
    gain = mfoe.Weights.load("w.npz").training["validation_psnr"] - first
    assert gain > 0.01
    said = capsys.readouterr().out.partition("gained ")[2].split()[0]
    assert float(said) == pytest.approx(gain, abs=2e-3)


def test_lambda_rises_as_the_recipe_says(rng):
    recipe = Recipe(groups=2, batch=1, patch=12, steps=5, initial_lam=2, final_lam=32)
    trainer = Trainer(ImplicitDenoiser(recipe=recipe), [rng.random((1, 12, 12), np.float32)], "cpu")
    path = []
    for _ in range(5):
        trainer.step()
        weights = trainer.denoiser.export()
        path.append(weights.lam * np.sum(weights.filters**2))
    assert path == pytest.approx([2, 4, 8, 16, 32])


@pytest.mark.parametrize("name", preset_names())
def test_every_preset_takes_a_step(name, random_weights, rng):
    recipe = Recipe.load(name, batch=1, patch=12, max_iter=3, backward_steps=3)
    images = [rng.random((recipe.channels, 12, 12), np.float32)]
    if recipe.guide == "none":
        trainer = Trainer(ImplicitDenoiser(recipe=recipe), images, "cpu")
    else:
        narrow = replace(recipe, guide_widths=(2, 2, 2, 2), guide_from="")
        trainer = GuideTrainer(random_weights(channels=recipe.channels), narrow, images, "cpu")
    assert np.isfinite(trainer.step())


def test_a_step_that_is_not_finite_is_skipped_and_reported(folder, monkeypatch, capsys):
    accumulate = Trainer.accumulate_gradient

    def spoiled(trainer):
        loss = accumulate(trainer)
        if trainer.steps == 1:
            trainer.denoiser.model.potential.Q.grad.fill_(np.inf)
        return loss

    monkeypatch.setattr(Trainer, "accumulate_gradient", spoiled)
    main(command("w.npz", "--set", "steps=4"))
    assert "step 2: skipped" in capsys.readouterr().out
    assert all(tensor.isfinite().all() for tensor in saved("w")["model"].values())


@pytest.mark.parametrize(
    ("more", "message"),
    [
        (["--data", "empty"], "holds no images"),
        (["--data", "absent"], "absent"),
        (["--set", "patch=40"], "smaller than"),
        (["--set", "setps=4"], "use one of steps"),
        (["--set", "steps=many"], "steps is 'many'"),
        (["--set", "potential=wcrr"], "members = 1"),
        (["--recipe", "papre"], "paper"),
        (["--workers", "-1"], "0 for none"),
        (["--resume"], "no checkpoint"),
        (["--out", "taken.npz"], "--force"),
        (["--out", "absent/w.npz"], "can write"),
    ],
)
def test_bad_input_is_named(folder, capsys, more, message):
    Path("empty").mkdir()
    Path("taken.npz").write_text("precious")
    with pytest.raises(SystemExit, match="1"):
        main(command("w.npz", *more))
    assert message in capsys.readouterr().err
    assert Path("taken.npz").read_text() == "precious"
