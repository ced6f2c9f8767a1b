import shlex

import numpy as np
import PIL.Image
import pytest
import skimage.data

from mfoe.cli import main


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Run a command line in an empty folder, check its status, and return all that it printed."""
    monkeypatch.chdir(tmp_path)

    def run(line, status=0):
        found = main(shlex.split(line))
        printed = "".join(capsys.readouterr())
        assert found == status, printed
        return printed

    return run


@pytest.fixture
def clean():
    return skimage.data.camera()[130:162, 230:270]


@pytest.fixture
def noisy(tmp_path, clean, rng):
    """The pixels of noisy.png, which lies beside clean.png."""
    pixels = np.clip(clean + rng.normal(0, 15, clean.shape), 0, 255).astype(np.uint8)
    PIL.Image.fromarray(pixels).save(tmp_path / "noisy.png")
    PIL.Image.fromarray(clean).save(tmp_path / "clean.png")
    return pixels
