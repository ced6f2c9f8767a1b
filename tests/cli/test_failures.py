"""Whatever goes wrong, nothing is lost, nothing is left half done, and the message says why."""

import errno
import os
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pytest
import zarr
from distributed import LocalCluster

import mfoe
from mfoe import files


def listing():
    return sorted(os.listdir())


def test_an_output_is_replaced_only_with_force_and_an_input_never(run, noisy):
    Path("a.png").write_text("mine")
    assert "--force" in run("denoise noisy.png a.png", 1)
    assert Path("a.png").read_text() == "mine"
    run("denoise noisy.png a.png --force --tol 0.1")
    assert Path("a.png").read_bytes().startswith(b"\x89PNG")
    assert "also an input" in run("denoise a.png ./a.png --force", 1)
    Path("mine.zarr").mkdir()
    assert "never replaced" in run("denoise a.png mine.zarr --force", 1)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("denoise absent.png a.png", "no file or folder 'absent.png'"),
        ("denoise noisy.png a.gif", "end its name in"),
        ("denoise noisy.png absent/a.png", "cannot write absent"),
        ("denoise stack.npy a.png", "cannot hold a stack"),
        ("denoise noisy.png a.png --reference stack.npy", "reference of that shape"),
        ("denoise noisy.png a.png --weights noisy.png", "not an .npz"),
        ("denoise noisy.png a.png --plot a.png", "both the output and the plot"),
        ("inpaint noisy.png a.png", "--holes"),
        ("mri noisy.png a.png", "k-space is complex"),
    ],
)
def test_mistakes_are_found_before_any_work(run, noisy, monkeypatch, line, message):
    monkeypatch.setattr(mfoe, "solve", lambda *_, **__: pytest.fail("solved"))
    np.save("stack.npy", np.zeros((5, 8, 8)))
    before = listing()
    assert message in run(line, 1)
    assert listing() == before


def test_a_folder_without_permission_is_named(run, noisy, monkeypatch):
    def refuse(**_):  # the superuser, who often runs tests, may write anywhere
        raise PermissionError(errno.EACCES, "Permission denied", "tmp1234")

    monkeypatch.setattr(tempfile, "TemporaryFile", refuse)
    assert "cannot write a.png: Permission denied" in run("denoise noisy.png a.png", 1)


@pytest.mark.parametrize(
    "ending", ["png", "jpg", "tif", "npy", "npz", "mat", "h5", "nii.gz", "cfl", "zarr"]
)
def test_a_full_disk_leaves_nothing(run, noisy, ending):
    resource = pytest.importorskip("resource")
    line = f"denoise noisy.png a.{ending} --tol 0.1"
    run(line)
    before, limits = listing(), resource.getrlimit(resource.RLIMIT_FSIZE)
    content = float(files.read(f"a.{ending}").pixels.real.mean())
    resource.setrlimit(resource.RLIMIT_FSIZE, (600, limits[1]))
    try:
        printed = run(line + " --force --noise 1", 1)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert f"cannot write a.{ending}" in printed
    assert listing() == before
    assert float(files.read(f"a.{ending}").pixels.real.mean()) == content


@pytest.mark.skipif(os.name != "posix", reason="sends signals")
@pytest.mark.parametrize(
    ("output", "name"), [("b.tif", "SIGINT"), ("b.zarr", "SIGTERM"), ("b.zarr", "SIGHUP")]
)
def test_an_interrupt_leaves_nothing(tmp_path, rng, output, name, request):
    number = getattr(signal, name)
    before = signal.signal(number, signal.SIG_DFL)  # the tests may run under nohup
    request.addfinalizer(lambda: signal.signal(number, before))
    np.save(tmp_path / "a.npy", rng.random((600, 600), np.float32))
    command = [sys.executable, "-m", "mfoe", "denoise", tmp_path / "a.npy", tmp_path / output]
    command += ["--tol", "1e-9"] + ["--tile", "100"] * (output == "b.zarr")
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, **pipes) as process:
        next(line for line in process.stdout if "parameters" in line)
        while output == "b.zarr" and not list(tmp_path.glob(".*/zarr.json")):
            assert process.poll() is None
            time.sleep(0.02)
        process.send_signal(number)
        assert process.stderr.read() == "mfoe: interrupted: nothing unfinished was kept\n"
    assert process.returncode == -number
    assert os.listdir(tmp_path) == ["a.npy"]


def test_a_cluster_gives_what_one_process_gives(run, rng):
    zarr.create_array("a.zarr", data=rng.random((2, 16, 130), np.float32))
    options = "--tile 65 --tol 0.01"
    run(f"denoise a.zarr here.npy {options}")
    private = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0"}
    quiet = {"scheduler_kwargs": {"dashboard": False}}
    with LocalCluster(
        n_workers=2, threads_per_worker=1, processes=False, **private, **quiet
    ) as cluster:
        run(f"denoise a.zarr there.zarr {options} --scheduler {cluster.scheduler_address}")
        assert sum(worker.state.executed_count for worker in cluster.workers.values()) >= 4
    np.testing.assert_array_equal(zarr.open_array("there.zarr")[:], np.load("here.npy"))
