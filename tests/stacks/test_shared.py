import warnings

import dask.array as da
import numpy as np
import pytest

import mfoe
from mfoe.cli import main


def in_memory(y, per_slice):
    return mfoe.solve(y, per_slice=per_slice)


def lazily(chunks):
    def solve(y, per_slice):
        x = mfoe.solve(da.from_array(y, chunks), per_slice=per_slice)
        return x.compute(scheduler="sync")

    return solve


def command(*options):
    def solve(y, per_slice):
        np.save("y.npy", y)
        flag = {None: [], True: ["--per-slice"], False: ["--shared"]}[per_slice]
        assert main(["denoise", "y.npy", "x.npy", *flag, *options]) == 0
        return np.load("x.npy")

    return solve


WAYS = {
    "numpy": in_memory,
    "dask": lazily((1, 16, 128)),
    "tiles": lazily((1, 16, 64)),
    "command": command(),
    "command with tiles": command("--tile", "64"),
}


@pytest.fixture(params=WAYS)
def solve(request, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return WAYS[request.param]


@pytest.fixture
def stack(rng):
    return rng.normal(100, [[[2]], [[2]], [[25]]], (3, 16, 128)).astype("f4")


def test_each_slice_gets_its_own_level(solve, stack):
    assert np.all(solve(stack, None).std(axis=(1, 2)) < 0.3 * stack.std(axis=(1, 2)))


def test_a_slice_that_disagrees_with_a_shared_level_is_named(solve, stack, capsys):
    with warnings.catch_warnings(record=True, action="always") as caught:
        x = solve(stack, False)
    said = capsys.readouterr().err + "".join(str(warning.message) for warning in caught)
    assert "slice 2 has 1" in said and "slice 0" not in said
    assert x[2].std() > 20


def test_slices_that_agree_share_their_parameters_in_silence(stack):
    result = mfoe.minimize(stack[:2], per_slice=False)
    assert result.noise[0] == result.noise[1] and result.sigma[0] == result.sigma[1]
