"""Finds out whether the tests have a real GPU."""

import os

import pytest


def unavailable(reason):
    """Skip the test, or fail it on a machine that is meant to have a GPU."""
    if os.environ.get("MFOE_REQUIRE_GPU") == "1":
        pytest.fail(f"MFOE_REQUIRE_GPU is set, but {reason}", pytrace=False)
    pytest.skip(reason)


def real_cupy():
    """Return CuPy, if it has a device."""
    try:
        import cupy

        cupy.cuda.runtime.getDeviceCount()
    except (ImportError, RuntimeError) as error:
        reason = f"there is no CUDA device to use through CuPy ({error})"
    else:
        return cupy
    unavailable(reason)
