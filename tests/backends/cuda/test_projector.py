import numpy as np
import pytest

from mfoe.backends.cone import PortableCone
from mfoe.backends.cuda.cone import CudaCone
from mfoe.backends.cuda.launch import Program
from mfoe.backends.cuda.projector import CudaProjector
from mfoe.backends.projector import select_projector
from mfoe.backends.rays import PortableProjector
from mfoe.operators import FanBeam, ParallelBeam
from mfoe.operators.ct import ConeBeam

from . import nvrtc

ANGLES = np.append(np.arange(8) * np.pi / 4, [0.3, 1.9, 4.4])
GEOMETRIES = {
    "parallel": lambda: ParallelBeam((13, 22), ANGLES),
    "fine detectors off centre": lambda: ParallelBeam((17, 9), ANGLES, 31, spacing=0.3, offset=4.2),
    "coarse detectors": lambda: ParallelBeam((1, 19), ANGLES, 7, spacing=2.5),
    "wide fan": lambda: FanBeam((15, 12), ANGLES, source_to_axis=14, source_to_detector=30),
}


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float32, 1e-5), (np.float64, 1e-12)])
@pytest.mark.parametrize("geometry", GEOMETRIES)
def test_both_directions_match_the_portable_projector(cupy, geometry, dtype, tolerance, rng):
    rays = GEOMETRIES[geometry]()._rays()
    x = rng.standard_normal((3, *rays.shape)).astype(dtype)
    y = rng.standard_normal((3, *rays.weight.shape)).astype(dtype)
    projector, portable = CudaProjector(rays, cupy.asarray(x)), PortableProjector(rays, x)
    for direction, given in ("forward", x), ("adjoint", y):
        result = getattr(projector, direction)(cupy.asarray(given)[::-1]).get()
        expected = getattr(portable, direction)(given[::-1])
        assert result.dtype == dtype
        np.testing.assert_allclose(
            result, expected, atol=tolerance * np.abs(expected).max(), rtol=0
        )


def test_cupy_arrays_select_the_cuda_projector(cupy, monkeypatch):
    monkeypatch.delenv("MFOE_BACKEND", raising=False)
    projector = select_projector(GEOMETRIES["parallel"]()._rays(), cupy.asarray(np.ones(1)))
    assert isinstance(projector, CudaProjector)
    cone = ConeBeam((2, 3, 4), ANGLES, source_to_axis=14, source_to_detector=30)._cone()
    assert isinstance(select_projector(cone, cupy.asarray(np.ones(1))), CudaCone)


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float32, 1e-5), (np.float64, 1e-12)])
@pytest.mark.parametrize("spacing", [(0.9, 2.5), (4, 1.2)], ids=str)
def test_the_cone_matches_the_portable_one(cupy, spacing, dtype, tolerance, rng):
    geometry = {"source_to_axis": 14, "source_to_detector": 30, "offset": (1.2, -0.7)}
    cone = ConeBeam((5, 9, 7), ANGLES, (8, 13), spacing=spacing, slice_offset=1, **geometry)._cone()
    x, y = (rng.normal(size=(2, *s)).astype(dtype) for s in (cone.shape, cone.measurement_shape))
    projector, portable = CudaCone(cone, cupy.asarray(x)), PortableCone(cone, x)
    for direction, given in ("forward", x), ("adjoint", y):
        result = getattr(projector, direction)(cupy.asarray(given)[::-1]).get()
        expected = getattr(portable, direction)(given[::-1])
        assert result.dtype == dtype
        assert np.abs(result - expected).max() < tolerance * np.abs(expected).max()


@pytest.mark.parametrize(
    ("shape", "views", "detector", "spacing"),
    [
        ((9, 5, 6), 35, (70, 9), (0.3, 2.5)),
        ((70, 4, 3), 3, (30, 13), (4, 1.2)),
        ((261, 2, 3), 2, (150, 5), (3.7, 2)),
    ],
    ids=str,
)
def test_the_cone_by_columns_matches_the_portable_one(cupy, shape, views, detector, spacing, rng):
    geometry = {"source_to_axis": 14, "source_to_detector": 30, "offset": (1.2, -0.7)}
    angles = np.arange(views) % 8 * np.pi / 4 + np.arange(views) // 8 * 0.1
    cone = ConeBeam(shape, angles, detector, spacing=spacing, slice_offset=1, **geometry)._cone()
    x, y = (rng.normal(size=(2, *s)) for s in (cone.shape, cone.measurement_shape))
    projector, portable = CudaCone(cone, cupy.asarray(x, np.float32)), PortableCone(cone, x)
    assert projector.by_columns
    for direction, given in ("forward", x), ("adjoint", y):
        result = getattr(projector, direction)(cupy.asarray(given, np.float32)[::-1])
        expected = getattr(portable, direction)(given[::-1])
        assert result.dtype == np.float32 and result.flags.c_contiguous
        assert np.abs(result.get() - expected).max() < 3e-5 * np.abs(expected).max()


@pytest.mark.skipif(not nvrtc.installed(), reason="nvidia-cuda-nvrtc-cu12 is not installed")
@pytest.mark.parametrize(("dtype", "architecture"), [("f", "sm_80"), ("d", "sm_90")])
def test_the_cone_compiles_without_spills(dtype, architecture):
    kernels = nvrtc.compile_for(Program("cone.cu", np.dtype(dtype)).source(), architecture)
    assert {"project_cone", "back_project_cone"} <= set(kernels)
    assert all(usage.spilled == usage.stack == 0 for usage in kernels.values())
