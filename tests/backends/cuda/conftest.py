import sys

import pytest

from .emulator import COMPILER, Emulator
from .hardware import real_cupy


@pytest.fixture(scope="session")
def _emulator(tmp_path_factory):
    if COMPILER is None:
        pytest.skip("emulating the CUDA kernels needs Linux and a C++ compiler")
    return Emulator(tmp_path_factory.mktemp("kernels"))


@pytest.fixture
def emulated(_emulator, monkeypatch):
    """The emulator, in CuPy's place."""
    monkeypatch.setitem(sys.modules, "cupy", _emulator)
    _emulator.backwards, _emulator.ignored_barrier = False, 0
    return _emulator


@pytest.fixture
def gpu():
    """CuPy, on a real device."""
    return real_cupy()


@pytest.fixture(params=["emulated", "gpu"])
def cupy(request):
    """Each of the two."""
    return request.getfixturevalue(request.param)
