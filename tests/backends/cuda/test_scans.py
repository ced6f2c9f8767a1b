"""Scans on a GPU: results stay there, agree with the CPU's, and few numbers come back."""

import sys
from types import SimpleNamespace

import finufft
import numpy as np
import pytest
import torch

from mfoe import ct, mri
from mfoe.ct.corrections import ScanCorrections
from mfoe.ct.gaps import Views
from mfoe.estimate.inconsistency import inconsistency
from mfoe.operators import MRI, ConeBeam, FanBeam, ParallelBeam, column_mask
from tests.ct.test_screening import AIR, ANGLES, CLEAN, FINE, SIDE, projected
from tests.mri.test_gaps import MAPS, SCANS, X, scan
from tests.operators.cases.mri import complex_noise, error

from .arrays import DeviceArray, computed

pytestmark = pytest.mark.filterwarnings("ignore::mfoe.ConvergenceWarning")
QUICK = {"max_iter": 6, "weights": "bsd.npz", "noise": 0.02, "outliers": True}


@pytest.fixture
def cp(quick_cupy, monkeypatch):
    """With finufft in the place of cufinufft, beside the stand-in."""

    monkeypatch.setattr("mfoe.mri.joint.NEWTON_STEPS", 3)

    def plan(*arguments, gpu_device_id, gpu_stream, **options):
        own = finufft.Plan(*arguments, **options, nthreads=1)
        return SimpleNamespace(
            setpts=lambda *points: own.setpts(*(axis._view for axis in points)),
            execute=lambda values, out: computed(own.execute, (values,), {"out": out}),
        )

    if quick_cupy.ndarray is DeviceArray:
        monkeypatch.setitem(sys.modules, "cufinufft", SimpleNamespace(Plan=plan))
    return quick_cupy


def assert_agrees(cp, function, y, *arguments, tolerance=0.01, **options):
    found = function(cp.asarray(y), *arguments, **options)
    assert isinstance(found, cp.ndarray)
    assert error(found.get(), function(y, *arguments, **options)) < tolerance


@pytest.mark.parametrize("kind", ["faulty counts", "metal", "overhang"])
def test_ct_is_reconstructed_on_the_device(cp, rng, monkeypatch, kind):
    monkeypatch.setattr("mfoe.ct.trial.LEAST_VIEWS", 100)  # those fits are the host's
    monkeypatch.setattr("mfoe.ct.surround.STEPS", 6)
    pin = np.hypot(*np.indices(FINE.shape) - 50) < 4
    y = {"metal": projected(np.where(pin, 1.5, FINE)), "overhang": CLEAN[:, 14:-10]}
    counts = rng.poisson(AIR * np.exp(-y.get(kind, CLEAN))).astype(np.float32)
    if kind == "faulty counts":
        counts[5, 30], counts[20:24], counts[:, 41], counts[9, :5] = 1e9, 0, 3000, np.nan
    setup = {"angles": ANGLES, "air": None if kind == "faulty counts" else AIR, "size": 32}
    assert_agrees(cp, ct.reconstruct, counts, **setup, **QUICK)


def test_cts_calibrations_stay_on_the_device(cp, rng):
    counts = rng.poisson(AIR * np.exp(-np.stack([CLEAN] * 4, axis=1))).astype(np.uint16)
    flats = rng.poisson(AIR, (4, 4, SIDE))
    y, noise = ct.line_integrals(
        cp.asarray(counts), cp.asarray(flats), flat_positions=[0, 0, 72, 72], return_noise=True
    )
    expected = ct.line_integrals(counts, flats, flat_positions=[0, 0, 72, 72], return_noise=True)
    np.testing.assert_allclose([y.get(), noise.get()], expected, atol=1e-5)
    assert ct.find_axis(y, cp.asarray(ANGLES)) == pytest.approx(31.5, abs=0.1)
    all_three = ScanCorrections(0.02, 0.1, rng.normal(size=len(y)))
    assert_agrees(cp, lambda y: all_three.applied(Views.of(y), 31.5).y, y.get(), tolerance=1e-5)


@pytest.mark.parametrize("kind", SCANS)
def test_mri_is_reconstructed_on_the_device(cp, kind):
    y = scan(kind)
    y[1, 22, 26], y[0, 5, 8] = np.nan, 1e9
    assert_agrees(cp, mri.reconstruct, y, **SCANS[kind], complex=kind == "grid", **QUICK)


def test_mris_calibrations_stay_on_the_device(cp, rng):
    y = scan("grid") * np.float32([1, 1, 4, 1])[:, None, None]
    assert_agrees(cp, mri.estimate_maps, y, sets=2)
    assert_agrees(cp, mri.whiten, y)
    assert_agrees(cp, lambda y: abs(mri.whiten(y, y[:, :8], coils=2)), y)


def test_tensors_come_back_as_tensors(rng):
    counts, y = torch.from_numpy(rng.poisson(AIR * np.exp(-CLEAN))), torch.from_numpy(scan("grid"))
    results = [
        *ct.line_integrals(counts, torch.full((SIDE,), AIR), return_noise=True),
        ct.reconstruct(
            counts, angles=torch.from_numpy(ANGLES), air=AIR, as_is=True, size=16, **QUICK
        ),
        *(mri.estimate_maps(y), mri.whiten(y), mri.reconstruct(y, **QUICK)),
    ]
    assert all(isinstance(result, torch.Tensor) for result in results)


MASK, FAN = column_mask(X.shape, 2, 0.3), {"source_to_axis": 100, "source_to_detector": 200}
OPERATORS = {
    "one coil": lambda: MRI(MASK),
    "real": lambda: MRI(MASK, real=True),
    "coils": lambda: MRI(MASK, MAPS),
    "parallel": lambda: ParallelBeam(X.shape, ANGLES[::3]),
    "fan": lambda: FanBeam(X.shape, 2 * ANGLES[::3], **FAN),
    "cone": lambda: ConeBeam((4, 8, 8), 2 * ANGLES[::6], **FAN),
}


@pytest.mark.parametrize("name", OPERATORS)
def test_an_operator_that_has_run_once_only_queues_work(counted, name):
    op = OPERATORS[name]()
    x = counted.ones(op.shape, np.complex64 if op.complex_image else np.float32)
    for _ in range(2):
        counted.counts.clear()
        op._normal(op.adjoint(op.forward(x)))
    assert not counted.counts["uploads"] and not counted.counts["waits"]
    assert counted.counts["launches"] < 100


@pytest.mark.parametrize(
    ("name", "launches", "waits"), [("coils", 1600, 25), ("parallel", 250, 12)]
)
def test_the_noise_and_the_error_are_found_with_few_waits(counted, rng, name, launches, waits):
    op = OPERATORS[name]()
    y = op.forward(X if op.complex_image else abs(X))
    noise = complex_noise(rng, y.shape) * np.reshape([1, 1, 4, 1], (4, 1, 1)) if y.ndim > 2 else 0
    y = counted.asarray(
        (y + 0.02 * (noise + rng.normal(size=y.shape))) * (MASK if y.ndim > 2 else 1)
    )
    for _ in range(2):
        counted.counts.clear()
        op.check(y), op._whitening(y), op.estimate_noise(y)
        inconsistency(op, y[None], counted.ones(op.measurement_shape))
    assert counted.counts["waits"] <= waits and counted.counts["launches"] <= launches
