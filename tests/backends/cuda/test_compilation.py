import itertools
import subprocess
import sys

import pytest

from mfoe.backends.cuda import blocks, cone, layers, tensor_regularizer
from mfoe.backends.cuda.fused import vector_program
from mfoe.backends.cuda.launch import THREADS, Program
from mfoe.backends.cuda.tiling import SHARED_BYTES, plan
from mfoe.model.weights import MAX_FILTER_SIZE, MAX_MEMBERS

from . import nvrtc
from .models import DEFAULT, DOUBLE, LARGEST, MODELS, SINGLE

ARCHITECTURES = ["sm_70", "sm_80", "sm_90"]
# Each takes a second or two, so only the default model meets every architecture.
BUILDS = [
    *itertools.product([DEFAULT], ARCHITECTURES),
    *zip([*MODELS[1:], LARGEST], itertools.cycle(ARCHITECTURES)),
]
needs_nvrtc = pytest.mark.skipif(
    not nvrtc.installed(), reason="nvidia-cuda-nvrtc-cu12 is not installed; macOS has no such wheel"
)


@needs_nvrtc
@pytest.mark.parametrize(("model", "architecture"), BUILDS, ids=str)
def test_regularizer_compiles_without_spills(model, architecture):
    tiling, program = model.plan()
    kernels = nvrtc.compile_for(program.source(), architecture)
    assert {"gradient_tiles", "hessian_tiles", "assemble"} <= set(kernels)
    for usage in kernels.values():
        assert usage.spilled == 0
        assert usage.shared <= tiling.shared_bytes(model.dtype.itemsize)
        # Only groups that are indexed at run time may use local memory.
        assert usage.stack == 0 or not tiling.fixed_members
    if model == DEFAULT:
        assert 2 * THREADS * kernels["gradient_tiles"].registers <= 2**16  # two blocks fit an SM


@needs_nvrtc
def test_guided_regularizer_compiles_without_spills():
    kernels = nvrtc.compile_for(plan(*DEFAULT, guided=True)[1].source(), "sm_80")
    assert all(usage.spilled == usage.stack == 0 for usage in kernels.values())


@needs_nvrtc
@pytest.mark.parametrize("architecture", ARCHITECTURES)
@pytest.mark.parametrize("dtype", [SINGLE, DOUBLE], ids=str)
def test_vector_kernels_compile_without_spills(dtype, architecture):
    kernels = nvrtc.compile_for(vector_program(dtype).source(), architecture)
    assert set(kernels) == {"inner_products", "combine", "sum_rows"}
    assert all(usage.spilled == usage.stack == 0 for usage in kernels.values())


@needs_nvrtc
@pytest.mark.parametrize("architecture", ARCHITECTURES)
@pytest.mark.parametrize("dtype", [SINGLE, DOUBLE], ids=str)
def test_projector_compiles_without_spills(dtype, architecture):
    kernels = nvrtc.compile_for(Program("projector.cu", dtype).source(), architecture)
    assert {"fill_planes", "project", "back_project"} <= set(kernels)
    assert all(usage.spilled == usage.stack == 0 for usage in kernels.values())


PROGRAMS = {
    "grey": (tensor_regularizer.program(1, False), "sm_80"),
    "grey, guided": (tensor_regularizer.program(1, True), "sm_90"),
    "colour": (tensor_regularizer.program(3, False), "sm_90"),
    "colour, guided": (tensor_regularizer.program(3, True), "sm_80"),
    "layers": (layers.PROGRAM, "sm_80"),
    "columns": (cone.columns_program(256), "sm_70"),
    "energies": (blocks.program(LARGEST._replace(members=4).weights(), DOUBLE, False), "sm_70"),
    "derivatives": (blocks.program(DEFAULT.weights(), SINGLE, True), "sm_90"),
}


@needs_nvrtc
@pytest.mark.parametrize("name", PROGRAMS)
def test_the_other_programs_compile_without_spills(name):
    program, architecture = PROGRAMS[name]
    for usage in nvrtc.compile_for(program.source(), architecture).values():
        assert usage.spilled == usage.stack == 0
        assert usage.shared <= SHARED_BYTES


def test_every_allowed_model_fits_in_shared_memory():
    sizes, groups = range(1, MAX_FILTER_SIZE + 1, 2), range(1, MAX_MEMBERS + 1)
    for size, members, dtype in itertools.product(sizes, groups, [SINGLE, DOUBLE]):
        tiling, _ = plan("linf", members, 8, size, dtype)
        assert tiling.shared_bytes(dtype.itemsize) <= SHARED_BYTES


def test_importing_touches_no_gpu_library():
    code = (
        "import sys; sys.modules.update(cupy=None, torch=None, jax=None)\n"
        "import mfoe.backends.cuda.fused, mfoe.backends.dlpack"
    )
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
