import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PROGRAM = """
import importlib.util, numpy as np, mfoe
from mfoe import backends

x = np.kron(np.eye(2), np.ones((16, 16)))
op = mfoe.operators.Blur(np.ones((3, 3)) / 9, x.shape)
y = op.forward(x) + 0.01 * np.random.default_rng(0).standard_normal(x.shape)
assert np.std(mfoe.solve(y, op, weights="bsd.npz") - x) < np.std(y - x) / 2
assert backends.select(x).name != "portable"
op = mfoe.operators.ParallelBeam(x.shape, np.linspace(0, 3, 40))
assert np.std(op.fbp(op.forward(x)) - x) < 0.15
assert "site-packages" in mfoe.__file__
assert importlib.util.find_spec("training") and not importlib.util.find_spec("torch")
"""


@pytest.mark.skipif(not (ROOT / ".git").exists() or not shutil.which("git"), reason="needs git")
def test_a_wheel_built_from_the_git_url_runs_the_native_kernel_without_torch(tmp_path):
    def run(*command):
        outcome = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
        assert outcome.returncode == 0, outcome.stdout + outcome.stderr

    pip, python = [sys.executable, "-m", "pip"], tmp_path / "venv" / "bin" / "python"
    # A debug build compiles in a fraction of the time, and all other tests run the optimised one.
    run(*pip, "wheel", "--no-deps", "-Ccmake.build-type=Debug", f"git+{ROOT.as_uri()}")
    run(sys.executable, "-m", "venv", "--without-pip", "venv")
    run(*pip, "--python", python, "install", "--no-compile", *tmp_path.glob("mfoe-*.whl"))
    run(python, "-W", "error", "-c", PROGRAM)
