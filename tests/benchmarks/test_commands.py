import subprocess

from benchmarks.commands import python_with
from mfoe import backends


def printed(build, code):
    return python_with(build, "-c", code, stdout=subprocess.PIPE).communicate()[0].decode().strip()


def test_the_installed_build_is_timed_with_its_kernel():
    code = "from mfoe import backends; print(backends.numpy_backends())"
    assert printed(None, code) == str(backends.numpy_backends())


def test_another_build_takes_the_place_of_the_installed_one(tmp_path):
    (tmp_path / "mfoe.py").write_text("__version__ = 'other'")
    assert printed(tmp_path, "import mfoe; print(mfoe.__version__)") == "other"
