import shutil
from pathlib import Path

import numpy as np
import pytest
import skimage.data
import torch
from PIL import Image

from mfoe.model import starter
from mfoe.model.starter import Starter
from training import checkpoint
from training.fit import main
from training.guide.network import Convolutions


@pytest.mark.parametrize(
    ("recipe", "channels"), [("starter", 1), ("starter-color", 3), ("pilot", 1), ("pilot-color", 3)]
)
def test_a_short_run_gives_a_starter_that_denoises(tmp_path, monkeypatch, rng, recipe, channels):
    monkeypatch.chdir(tmp_path)
    Path("images").mkdir()
    Image.fromarray(skimage.data.astronaut()[60:156, 180:276]).save("images/0.png")
    settings = "starter_widths=[16,4,4,16]", "patch=16", "batch=4", "steps=50", "rate=0.02"
    words = [word for setting in settings for word in ("--set", setting)]
    main(["--data", "images", "--out", "s.npz", "--recipe", recipe, *words])
    y = 0.1 * rng.standard_normal((1, channels, 24, 24))
    assert Starter.load(Path("s.npz"))(y, np.array([0.1])).std() < 0.8 * y.std()


def test_a_checkpoint_of_format_4_resumes(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("images").mkdir()
    Image.fromarray(skimage.data.camera()[100:164, 200:264]).save("images/0.png")
    shutil.copy(Path(__file__).parents[1] / "formats" / "checkpoint-4.pt", "old.checkpoint.pt")
    before = checkpoint.load(Path("old.checkpoint.pt"))
    main(["--data", "images", "--out", "old.npz", "--resume"])
    trained = Starter.load(Path("old.npz"))
    assert (before["trainer"]["steps"], trained.training["step"]) == (2, 6)
    assert trained.training["validation_psnr"] > before["best"]
    assert (
        0 < abs(trained.layers["a1"] - before["trainer"]["model"]["layers.a1"].numpy()).max() < 0.1
    )


def test_torch_and_numpy_run_the_same_network(rng):
    shipped, sigma = starter.shipped(1), np.array([0.1])
    network = Convolutions(starter.layer_shapes(1, (1, 1, 1, 1)), 0)
    for name, values in shipped.layers.items():
        network.layers[name].data = torch.tensor(values)
    y = rng.random((1, 1, 21, 30), np.float32)
    noise = starter.noise(network.through, torch.tensor(starter.picture(y, sigma)), (21, 30))
    np.testing.assert_allclose(shipped(y, sigma), y - 0.1 * noise.detach().numpy(), atol=1e-5)
