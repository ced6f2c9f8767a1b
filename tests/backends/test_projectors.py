"""The compiled CT projectors against the portable ones, on every instruction set."""

import subprocess
from functools import cache

import numpy as np
import pytest

import mfoe
from mfoe import backends
from mfoe.operators import FanBeam, ParallelBeam
from mfoe.operators.ct import ConeBeam
from tests.backends.test_sanitizers import COMPILE, FLAGS, HERE

SETS = backends.numpy_backends()[:-1]
ANGLES = np.append(np.arange(8) * np.pi / 4, [0.3, 1.9, 4.4])
NEAR = {"source_to_axis": 40, "source_to_detector": 40}
# The spacings reach every width of window, and the paths that have none.
GEOMETRIES = {
    **{
        f"{kind.__name__}-{spacing}": kind((37, 53), ANGLES, spacing=spacing, offset=0.5, **more)
        for kind, more in [(ParallelBeam, {}), (FanBeam, NEAR)]
        for spacing in (0.2, 0.45, 0.7, 1, 2, 5)
    },
    **{f"fan-{s}": FanBeam(s, ANGLES, 50, **NEAR) for s in [(1, 1), (1, 9), (67, 3)]},
    "one-detector": ParallelBeam((20, 20), ANGLES, 1),
    "one-view": ParallelBeam((20, 20), [0.1]),
    "narrow-detector": ParallelBeam((70, 90), ANGLES, 21, offset=-30.2),
    **{
        f"cone-{spacing}": ConeBeam(
            (19, 9, 12), ANGLES, spacing=(spacing, 0.8), offset=(1.5, -1), slice_offset=2, **NEAR
        )
        for spacing in (0.3, 0.6, 1, 2.2, 5)
    },
    "cone-one-voxel": ConeBeam((1, 1, 1), [0.1], (1, 1), **NEAR),
    "cone-short-detector": ConeBeam((40, 30, 7), ANGLES, (2, 9), offset=(-6, 0), **NEAR),
}

pytestmark = pytest.mark.skipif(not SETS, reason="the compiled kernel is missing")


def results(name, backend, dtype):
    op, rng = GEOMETRIES[name], np.random.default_rng(0)
    x, y = (rng.normal(size=(2, *s)).astype(dtype) for s in (op.shape, op.measurement_shape))
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("MFOE_BACKEND", backend)
        return op.forward(x), op.adjoint(y), op.fbp(y)


expected = cache(lambda name: results(name, "portable", np.float64))


# FBP of white noise is steep beside the source, so it feels how positions are rounded.
@pytest.mark.parametrize(
    ("dtype", "tolerances"), [(np.float32, [3e-5, 3e-5, 1e-3]), (np.float64, [1e-12] * 3)]
)
@pytest.mark.parametrize("backend", SETS)
@pytest.mark.parametrize("name", GEOMETRIES)
def test_compiled_projector_is_the_portable_one(name, backend, dtype, tolerances):
    outcomes = results(name, backend, dtype), expected(name), tolerances
    for found, wanted, tolerance in zip(*outcomes, strict=True):
        assert found.dtype == dtype
        np.testing.assert_allclose(found, wanted, rtol=0, atol=tolerance * np.abs(wanted).max())


@pytest.mark.parametrize("fan", [{}, {"source_to_axis": 3000, "source_to_detector": 4000}])
def test_single_precision_holds_on_a_large_image(rng, fan):
    op = (FanBeam if fan else ParallelBeam)((40, 2000), ANGLES, **fan)
    x, y = rng.random(op.shape), rng.random(op.measurement_shape)
    for function, given in (op.forward, x), (op.adjoint, y):
        exact = function(given)
        assert np.abs(function(given.astype(np.float32)) - exact).max() < 3e-4 * exact.max()


@pytest.mark.parametrize(
    "op",
    [
        ParallelBeam((150, 140), np.linspace(0, 3, 180)),
        ConeBeam((60, 30, 30), np.linspace(0, 6, 60), **NEAR),
    ],
    ids=["slice", "cone"],
)
def test_result_does_not_depend_on_the_threads(rng, op):
    x, found = rng.random(op.shape, np.float32), []
    try:
        for threads in 1, 3:
            mfoe.set_num_threads(threads)
            found.append([op.adjoint(op.forward(x)), op.fbp(op.forward(x))])
    finally:
        mfoe.set_num_threads(None)
    np.testing.assert_array_equal(*found)


def test_kernels_are_clean_under_the_sanitizers(tmp_path):
    def run(*command, **options):
        return subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, **options)

    if run(*COMPILE, "-xc++", "-", input="int main() {}").returncode:
        pytest.skip("the compiler has no sanitizer libraries")
    source, name = HERE / "sanitized_projectors.cpp", SETS[0]
    built = run(*COMPILE, *FLAGS[name], f"-DMFOE_INSTRUCTION_SET={name}", source, "-o", "driver")
    assert built.returncode == 0, built.stderr
    outcome = run(tmp_path / "driver")
    assert (outcome.stdout, outcome.stderr) == ("clean\n", "")
