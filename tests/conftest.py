import os
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import skimage.data

import mfoe
from mfoe import backends
from mfoe.model.filters import squared_norm
from mfoe.model.guide import IMAGE_TASKS, Guide, ceilings, layer_shapes
from mfoe.model.potentials import MoreauDifference, Spline
from tests.backends.cuda import stand_in
from tests.backends.cuda.emulator import COMPILER
from tests.backends.cuda.hardware import real_cupy
from tests.backends.cuda.shortcuts import shortcuts

LONG = {"test_docs", "test_sanitizers", "test_install", "test_fit"}


def pytest_sessionstart(session):
    if backends.numpy_backends() == ["portable"]:
        pytest.exit("the compiled kernel is missing; use `./run test`, or `pip install -e .`", 1)


def pytest_collection_modifyitems(items):
    """Start with the files that hold a long test, so that no core idles at the end."""
    items.sort(key=lambda item: item.path.stem not in LONG)


@pytest.fixture(scope="session")
def data():
    """The folder of public data sets, which is not part of the project."""
    if not os.environ.get("MFOE_DATA"):
        pytest.skip("set MFOE_DATA to the folder of public data sets")
    return Path(os.environ["MFOE_DATA"])


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(params=backends.numpy_backends())
def backend(request, monkeypatch):
    """Forces each back end for NumPy arrays in turn."""
    monkeypatch.setenv("MFOE_BACKEND", request.param)
    return request.param


@pytest.fixture(scope="session")
def _stand_in(tmp_path_factory):
    if COMPILER is None:
        pytest.skip("emulating the CUDA kernels needs Linux and a C++ compiler")
    return stand_in.build(tmp_path_factory.mktemp("kernels"))


@pytest.fixture
def emulated(_stand_in):
    """The stand-in, in CuPy's place. It runs every kernel, which suits tiny arrays only."""
    _stand_in.emulator.backwards, _stand_in.emulator.ignored_barrier = False, 0
    with stand_in.in_place_of_cupy(_stand_in):
        yield _stand_in


@pytest.fixture
def counted(emulated):
    """The same for whole solves: the heavy kernels are counted, and the CPU's do their work."""
    with shortcuts(emulated):
        yield emulated


@pytest.fixture
def gpu():
    """CuPy, on a real device."""
    return real_cupy()


@pytest.fixture(params=["emulated", "gpu"])
def cupy(request):
    """Each of the two."""
    return request.getfixturevalue(request.param)


@pytest.fixture(params=["counted", "gpu"])
def quick_cupy(request):
    """Likewise, for whole solves."""
    return request.getfixturevalue(request.param)


@pytest.fixture
def photo():
    """A small piece of a photograph, on the unit scale."""
    return skimage.data.camera()[100:228:2, 180:340:2] / np.float32(255)


@pytest.fixture(scope="session")
def psnr():
    return lambda x, reference: -10 * np.log10(np.mean(np.abs(x - reference) ** 2, dtype=float))


@pytest.fixture(scope="session")
def random_weights():
    """Makes untrained weights of any build."""

    def make(kind="linf", groups=3, members=4, channels=1, size=5):
        rng = np.random.default_rng([groups, members, channels, size])
        filters = rng.standard_normal((groups * members, channels, size, size))
        filters -= filters.mean(axis=(2, 3), keepdims=True)
        filters /= np.sqrt(squared_norm(filters))
        Q = np.eye(members) + 0.3 * rng.standard_normal((groups, members, members))
        Q /= np.abs(Q).sum(axis=2, keepdims=True)
        if kind == "l2":
            Q /= np.linalg.norm(Q, 2, axis=(1, 2), keepdims=True)
        tau = np.linalg.norm(Q, 2, axis=(1, 2)) ** 2 * rng.uniform(1.01, 6, groups)
        spline = Spline(np.array([0, 0.2, 0.25, 0.1, 0.05, 0.02]))
        sigmas = np.array([0.05, 0.2])
        return mfoe.Weights(
            filters.reshape(groups, members, channels, size, size),
            spline if kind == "spline" else MoreauDifference(kind, Q, tau),
            5.0,
            sigmas,
            np.outer(sigmas, rng.uniform(0.2, 0.8, groups)),
        )

    return make


@pytest.fixture
def random_fields(rng):
    """Makes fields for some images of a shape, over the whole of their range."""

    def make(weights, images, shape):
        groups, members = weights.filters.shape[:2]
        blocks = ((side + 1) // 2 for side in shape)
        return ceilings(members) * rng.uniform(0.01, 1, (images, groups, members + 1, *blocks))

    return make


@pytest.fixture(scope="session")
def with_guide():
    """Adds a narrow untrained guide to weights. With a `strength` of 0 its fields are 1."""

    def add(weights, strength=1.0, tasks=IMAGE_TASKS):
        rng, networks = np.random.default_rng(1), {task: {} for task in tasks}
        for task, network in networks.items():
            for name, shape in layer_shapes(task, *weights.filters.shape[:3], (4, 3, 2, 5)).items():
                gain = strength if name == "fields" else 1
                network[name] = gain * rng.standard_normal(shape) / np.sqrt(np.prod(shape[1:]))
                network[f"{name}_bias"] = gain * rng.normal(0, 0.1, shape[0])
        return replace(weights, guide=Guide(networks))

    return add
