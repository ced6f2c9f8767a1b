import subprocess
import sys

import numpy as np
import pytest
import skimage.data

import mfoe
from mfoe._util import memory
from mfoe.operators import Blur, Mask, ParallelBeam
from mfoe.stacks import large

TRUTH = skimage.data.camera()[120:144, 60:460] / np.float32(255)


@pytest.fixture
def scarce(monkeypatch):
    monkeypatch.setattr(large, "SMALL", 0)

    def limit(room):
        monkeypatch.setattr(memory, "available", lambda: room)

    return limit


@pytest.mark.parametrize("name", ["denoise", "blur", "mask"])
def test_tiles_match_the_whole_image(name, rng, monkeypatch):
    op = {
        "denoise": None,
        "blur": Blur(np.ones((2, 3)) / 6, TRUTH.shape),
        "mask": Mask(rng.random(TRUTH.shape) < 0.8),
    }[name]
    y = (TRUTH if op is None else op.forward(TRUTH)) + rng.normal(0, 0.04, TRUTH.shape).astype("f4")
    whole, seen = mfoe.solve(y, op), []
    monkeypatch.setattr(large, "tile_side", lambda problem: 200)
    tiled = mfoe.minimize(y, op, callback=seen.append)
    assert len(seen) == 2 and np.all(np.diff(tiled.history) <= 0)
    assert np.std(tiled.x - whole) < 4e-3 and np.std((tiled.x - whole)[:, 198:202]) < 4e-3
    assert mfoe.minimize(y, op, x0=whole).evaluations < tiled.evaluations


def test_the_tiles_fit_the_memory(scarce, monkeypatch):
    sizes = []
    monkeypatch.setattr(mfoe.stacks.loop, "settle", lambda _, options: options)
    monkeypatch.setattr(large, "in_tiles", lambda problem, side, *_: sizes.append(side) or 1 / 0)
    scarce(4 * 30 * 400**2)
    with pytest.raises(ZeroDivisionError):
        mfoe.solve(np.zeros((1000, 1000), "f4"))
    assert 128 < sizes[0] + 64 < 400


@pytest.mark.parametrize(
    ("op", "remedy"),
    [(None, "Dask"), (ParallelBeam((200, 200), np.arange(200) / 64, 200), "coarser")],
)
def test_what_cannot_be_tiled_is_refused_at_once(op, remedy, scarce):
    scarce(5e5)
    with pytest.raises(MemoryError, match=remedy):
        mfoe.solve(np.zeros((200, 200), "f4"), op)


@pytest.mark.skipif(sys.platform != "linux", reason="the process's size is read from /proc")
def test_the_processs_limit_counts():
    code = (
        "import resource; from mfoe._util import memory\n"
        "resource.setrlimit(resource.RLIMIT_AS, (2**31, 2**31)); print(memory.available())"
    )
    assert 2**29 < float(subprocess.check_output([sys.executable, "-c", code])) < 2**31


@pytest.mark.parametrize(
    ("line", "folder", "names"),
    [
        ("0::/a/b", "a", ["memory.max", "memory.current", "inactive_file"]),
        (
            "4:cpu,memory:/a",
            "memory",
            ["memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"],
        ),
    ],
)
def test_the_containers_limit_counts(line, folder, names, tmp_path, monkeypatch):
    for name, text in {
        "self/cgroup": line,
        f"{folder}/{names[0]}": "9000\n",
        f"{folder}/{names[1]}": "5000\n",
        f"{folder}/memory.stat": f"anon 7\n{names[2]} 500\n",
    }.items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(memory, "PROC", tmp_path)
    monkeypatch.setattr(memory, "CGROUP", tmp_path)
    assert memory.available() == 4500


def test_a_volume_is_cut_along_all_three_axes_and_put_together(monkeypatch, rng):
    y, seen = rng.random((40, 36, 34), "f4"), []
    monkeypatch.setattr(large, "tile_side", lambda problem: 20)
    given = {"noise": 1e-3, "data_range": 1, "max_iter": 1, "tol": 1}
    with pytest.warns(mfoe.ConvergenceWarning):
        x = mfoe.solve(y, ndim=3, spacing=(20, 1, 1), callback=seen.append, **given)
    assert len(seen) == 8
    np.testing.assert_allclose(x, y, atol=0.01)
