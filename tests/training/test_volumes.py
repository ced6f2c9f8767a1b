from pathlib import Path

import numpy as np
import skimage.data
from PIL import Image
from scipy.ndimage import gaussian_filter

import mfoe
from training.fit import main
from training.simulation.volumes import draw_cube


def test_a_filmed_still_changes_less_in_time_than_across_a_frame(photo, rng):
    cubes = np.concatenate([draw_cube([photo[None]], 10, rng) for _ in range(12)])
    changes = [abs(np.diff(cubes, axis=axis)).mean(axis=(1, 2, 3)) for axis in (1, 2, 3)]
    in_time, _, across = np.sort(changes, axis=0).mean(axis=1)
    assert cubes.shape == (12, 10, 10, 10)
    assert 0.02 * across < in_time < 0.6 * across


def test_weights_for_volumes_train_on_stacks_and_stills(tmp_path, monkeypatch, random_weights, rng):
    monkeypatch.chdir(tmp_path)
    for name in "stacks", "stills":
        Path(name).mkdir()
    np.save("stacks/blobs.npy", gaussian_filter(rng.random((16, 17, 18)), 2))
    Image.fromarray(skimage.data.camera()[100:140, 200:240]).save("stills/one.png")
    random_weights(groups=2, members=2, size=3).save("start.npz")
    options = "--recipe", "volume", "--init", "start.npz", "--every", "4"
    changes = "--set", "patch=8", "--set", "steps=12", "--set", "rate=0.1"
    main(["--data", "stacks", "stills", "--out", "w.npz", *options, *changes])
    scores = np.loadtxt("w.log.csv", delimiter=",", skiprows=1)[:, -1]
    assert scores[-1] > scores[0] + 0.05
    assert mfoe.Weights.load("w.npz").training["data"] == "stacks, stills"
