import re
import runpy
import shlex
import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np
import pytest

import mfoe
from mfoe.cli.parser import build_parser

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]


@pytest.mark.parametrize("path", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.stem)
def test_example_halves_the_error(path):
    names = runpy.run_path(str(path))
    assert np.std(names["x"] - names["clean"]) < np.std(names["y"] - names["clean"]) / 2


def test_readme_examples_restore_their_image():
    names = {}
    for block in re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL):
        exec(block, names)
    assert np.std(names["x"] - names["photo"]) < 0.6 * np.std(names["y"] - names["photo"])
    assert np.std(names["restored"] - names["photo"]) < 1.5 * np.std(names["noise"])


def test_commands_of_the_manual_parse():
    text = "".join(page.read_text() for page in PAGES).replace("\\\n", "")
    commands = re.findall(r"^\$ mfoe (.*)", text, re.MULTILINE)
    assert len(commands) > 30
    for command in commands:
        build_parser().parse_args(shlex.split(command, comments=True))


def test_version_is_the_same_everywhere():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    assert project["version"] == mfoe.__version__
    assert f"\nversion: {mfoe.__version__}\n" in (ROOT / "CITATION.cff").read_text()
    assert f"\n## {mfoe.__version__}\n" in (ROOT / "CHANGELOG.md").read_text()


def test_manual_builds_without_warnings(tmp_path):
    command = [sys.executable, "-m", "sphinx", "-W", "-q", ROOT / "docs", tmp_path]
    outcome = subprocess.run(command, capture_output=True, text=True)
    assert outcome.returncode == 0, outcome.stderr
    assert "mfoe.solve" in (tmp_path / "api.html").read_text()
