import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import filelock
import numpy as np
import pytest
import skimage.data
from PIL import Image

import mfoe
from mfoe.model.estimator.network import Estimator
from mfoe.model.starter import Starter
from training.rebuild import stages
from training.rebuild.command import main
from training.rebuild.progress import Progress

PACKAGE = Path(mfoe.__file__).parent
TINY = "patch=16", "batch=4", "max_iter=3", "backward_steps=2", "guide_widths=[4,4,4,4]"
STARTER = 'data = ["natural/urban"]\nstarter_widths = [2, 2, 2, 2]\npatch = 8\nbatch = 1\n'
CHAIN = '[a]\ndata = ["natural/urban"]\n[b]\ndata = ["natural/urban"]\ninit = "a"\n'
FOLDERS = "--data", "data", "--out", "out"


@pytest.fixture(autouse=True)
def data(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    photograph = skimage.data.astronaut()[60:200:2, 160:300:2]
    for name, side in [("cbsd400", 40), ("urban", 40), ("bsd400", 24), ("set12", 24)]:
        Path("data/natural", name).mkdir(parents=True)
        Image.fromarray(photograph[-side:, :side]).save(f"data/natural/{name}/0.png")
    shutil.copytree("data/natural/urban", "data/microscopy/train_clean")
    Path("data/volumes/train").mkdir(parents=True)
    film = np.stack([photograph[i : i + 20, :20, 1] for i in range(16)])
    np.save("data/volumes/train/0.npy", film)


def refusal(capsys, *words, recipe=CHAIN):
    Path("mine.toml").write_text(recipe)
    with pytest.raises(SystemExit) as stop:
        main([*FOLDERS, "--recipe", "mine.toml", *words])
    assert stop.value.code == 1
    return capsys.readouterr().err


def files():
    return {path: path.read_bytes() for path in Path("out").rglob("*.npz")}


def test_every_shipped_network_is_rebuilt_from_nothing(rng, capsys):
    words = [*FOLDERS, "--scale", "1e-4", "--jobs", "2", *(f"--set={one}" for one in TINY)]
    main(words)
    clean = skimage.data.astronaut()[100:132, 200:232] / 255
    y = clean + 0.1 * rng.standard_normal(clean.shape)
    for path in PACKAGE.rglob("*.npz"):
        load = {"data": mfoe.Weights, "starter": Starter, "estimator": Estimator}[path.parent.name]
        new, old = load.load(Path("out", path.name)), load.load(path)
        record = new.training
        while record != "scratch":  # a shipped ancestor would have hundreds of steps
            assert record["step"] <= 5, path.name
            record = record["start"]
        if load is not mfoe.Weights:
            assert {k: a.shape for k, a in new.layers.items()} == {
                k: a.shape for k, a in old.layers.items()
            }
            continue
        assert new.filters.shape == old.filters.shape
        for task in old.guide.networks if old.guide else ():
            assert new.guide.networks[task]["fields"].any(), (path.name, task)
            assert new.guide.any_noise == old.guide.any_noise
    for name, pilot in ("general", "grey-pilot"), ("general-color", "colour-pilot"):
        weights = mfoe.Weights.load(f"out/{name}.npz")
        for layer, values in Starter.load(Path(f"out/{pilot}.npz")).layers.items():
            np.testing.assert_array_equal(weights.guide.pilot[layer], values)
        x = mfoe.solve(y, weights=weights, noise=0.1, channel_axis=-1)
        assert np.std(x - clean) < 0.1

    before = files()
    capsys.readouterr()
    Path("out/bsd.npz").unlink()
    shutil.rmtree("data")
    main(words)
    assert files() == before
    assert "training" not in capsys.readouterr().out


@pytest.mark.skipif(sys.platform == "win32", reason="it sends signals")
def test_a_killed_run_ends_as_an_unbroken_one_and_a_failure_stops_only_its_heirs(capsys):
    broken = '[small]\ndata = ["natural/urban"]\npatch = 66\n'
    heir = '[heir]\ndata = ["natural/urban"]\ninit = "small"\n'
    twins = "".join(f"[{name}]\n{STARTER}steps = 160\n" for name in ("killed", "unbroken"))
    Path("mine.toml").write_text(recipe := broken + heir + twins)
    command = [sys.executable, "-m", "training.rebuild", *FOLDERS, "--recipe", "mine.toml"]
    with subprocess.Popen([*command, "--only", "killed"], stdout=subprocess.PIPE) as process:
        while not Path("out/stages/killed/weights.checkpoint.pt").exists():
            assert process.poll() is None
            time.sleep(0.005)
        process.send_signal(signal.SIGKILL)
        process.communicate()  # the pipe stays open as long as a worker lives
    assert not list(Path("out").glob("*.npz"))

    with pytest.raises(SystemExit):
        main(command[3:])
    said = capsys.readouterr()
    assert "small: failed:" in said.out and "smaller than a patch" in said.out
    assert "small, heir could not be made" in said.err
    assert Path("out/stages/killed/output.txt").read_text().count("step 100:") == 1
    killed, unbroken = (Starter.load(Path(f"out/{name}.npz")) for name in ("killed", "unbroken"))
    assert killed.training["step"] == 160
    for name, values in unbroken.layers.items():
        np.testing.assert_array_equal(killed.layers[name], values)

    before = files()
    assert "began with steps = 160, not 320" in refusal(capsys, "--scale", "2", recipe=recipe)
    assert files() == before


def test_targets_take_only_the_stages_that_they_need(capsys):
    main([*FOLDERS, "--list", "--only", "bsd-camera.npz", "wcrr", "--scale", "0.1"])
    assert capsys.readouterr().out.splitlines() == [
        "bsd-color: 250 steps, not begun",
        "bsd-camera: 90 steps from bsd-color, not begun",
        "wcrr: 360 steps, not begun",
    ]
    assert not Path("out").exists()


@pytest.mark.parametrize(
    ("words", "recipe", "message"),
    [
        (["--scale", "0"], CHAIN, "--scale is 0"),
        (["--scale", "nan"], CHAIN, "--scale is nan"),
        (["--jobs", "0"], CHAIN, "--jobs is 0"),
        (["--only", "c"], CHAIN, "no stage 'c'; name some of a, b"),
        (["--data", "data/natural"], CHAIN, "stage 'a' reads"),
        (["--set", "step=3"], CHAIN, "'step' is not a setting"),
        (["--recipe", "absent.toml"], CHAIN, "absent.toml"),
        ([], "[a", "not valid TOML"),
        ([], "", "a table for each stage"),
        ([], "steps = 3", "a table for each stage"),
        ([], "[a]\nsteps = 3", "name the folders"),
        ([], '[a]\ndata = "natural/urban"', "name the folders"),
        ([], '["../a"]\ndata = ["natural/urban"]', "use letters"),
        ([], CHAIN + 'preset = "absent"', "in stage 'b' of mine.toml, there is no recipe"),
        ([], CHAIN.replace('"a"', '"b"'), "init is 'b'; name a stage above it"),
        ([], CHAIN + 'guide_from = "general.npz"', "name a stage above it"),
        ([], CHAIN + 'preset = "guide-volume"', "guide_from is 'general.npz'; name a stage"),
    ],
)
def test_bad_input_is_refused_before_any_work(capsys, words, recipe, message):
    assert message in refusal(capsys, *words, recipe=recipe)
    assert not Path("out").exists()


def test_earlier_work_is_neither_replaced_nor_mixed_with_new(capsys):
    Path("out/stages/b").mkdir(parents=True)
    with filelock.FileLock("out/stages/.lock"):
        assert "another rebuild" in refusal(capsys)
    Path("out/b.npz").write_text("mine")
    assert "would replace" in refusal(capsys)
    Path("out/b.npz").rename("out/stages/b/weights.npz")
    heir = stages.read(Path("mine.toml"))["b"]
    Progress.new(heir).save(heir, Path("out"))
    assert "'b' came from an earlier 'a'" in refusal(capsys, "--only", "a")
    Path("out/stages/b/progress.json").write_text("{")
    assert "is damaged" in refusal(capsys)
    assert list(files().values()) == [b"mine"]
