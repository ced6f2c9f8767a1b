import re
import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

ROOT = Path(__file__).parents[1]


@pytest.mark.parametrize("path", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.stem)
def test_example_halves_the_error(path):
    names = runpy.run_path(str(path))
    assert np.std(names["x"] - names["clean"]) < np.std(names["y"] - names["clean"]) / 2


def test_readme_example_restores_its_image():
    names = {}
    for block in re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL):
        exec(block, names)
    assert np.std(names["x"] - names["photo"]) < 0.6 * np.std(names["y"] - names["photo"])


def test_manual_builds_without_warnings(tmp_path):
    command = [sys.executable, "-m", "sphinx", "-W", "-q", ROOT / "docs", tmp_path]
    outcome = subprocess.run(command, capture_output=True, text=True)
    assert outcome.returncode == 0, outcome.stderr
    assert "mfoe.solve" in (tmp_path / "api.html").read_text()
