"""``--device``: every command writes the CPU's file, and no GPU gets more than it can hold."""

import re
import sys

import numpy as np
import pytest
import scipy.ndimage
import skimage.data
import zarr
from astropy.io import fits

import mfoe
from benchmarks.raw import expose, write_dng
from mfoe import files
from mfoe.backends.placement import Device
from mfoe.stacks import lazy

TRUTH = skimage.data.camera()[130:162, 230:270] / np.float32(255)
PSF = scipy.ndimage.gaussian_filter(np.pad([[1.0]], 2), 0.8)
QUICK = "--weights bsd.npz --noise 0.03 --tol 0.003"


@pytest.fixture
def inputs(run, rng):
    def noisy(x):
        return rng.normal(x, 0.03).astype("f4")

    angles = np.linspace(0, np.pi, 24, endpoint=False)
    disc = TRUTH[:24, :24] * (np.hypot(*np.ogrid[-11.5:12, -11.5:12]) < 10)
    views = mfoe.operators.ParallelBeam((24, 24), angles).forward(disc)
    kspace = np.fft.fftshift(np.fft.fft2(np.fft.ifftshift(TRUTH), norm="ortho"))
    kspace = (noisy(kspace.real) + 1j * noisy(kspace.imag)) * (np.arange(40) % 5 != 1)
    stack = noisy([TRUTH] * 3)
    stack[1], stack[2, :4, :4] = np.nan, np.nan
    arrays = {"truth": TRUTH, "psf": PSF, "known": rng.random(TRUTH.shape) > 0.03, "stack": stack}
    arrays |= {"a": noisy(TRUTH), "wide": noisy(np.tile(TRUTH, (1, 4))), "kspace": kspace}
    arrays |= {"blurred": noisy(scipy.ndimage.convolve(TRUTH, PSF)), "slices": [kspace] * 2}
    arrays |= {"counts": rng.poisson(4000 * np.exp(-views / 10)), "views": noisy([views] * 2)}
    for name, values in arrays.items():
        np.save(f"{name}.npy", np.swapaxes(values, 0, 1) if name == "views" else values)
    zarr.create_array("stack.zarr", data=stack, chunks=(1, 32, 40))
    mosaic = expose(skimage.data.astronaut()[70:102, 180:220] / 255, 1000, 0)
    write_dng("a.dng", mosaic)
    fits.writeto("mosaic.fits", mosaic, fits.Header({"BAYERPAT": "RGGB"}))


@pytest.mark.parametrize(
    "line",
    [
        "denoise a.npy {} --mask known.npy --plot {}.png --reference truth.npy",
        f"denoise stack.npy {{}} {QUICK} --shared",
        f"denoise stack.zarr {{}} {QUICK}",
        f"denoise wide.npy {{}} {QUICK} --tile 80",
        "denoise a.dng {} --noise 15.0,100.0 --outliers remove --plot {}.png",
        "denoise mosaic.fits {} --noise 15.0,100.0",
        f"deblur blurred.npy {{}} {QUICK} --psf psf.npy --gamma 2",
        f"inpaint a.npy {{}} {QUICK} --known known.npy",
        f"mri kspace.npy {{}} {QUICK} --plot {{}}.png",
        f"inpaint stack.npy {{}} {QUICK} --tile 64",
        f"mri slices.npy {{}} {QUICK} --single-coil --tile 64",
        "ct counts.npy {} --weights bsd.npz --tol 0.003 --air 4000 --angle-step 7.5 --tile 64",
        f"ct views.npy {{}} {QUICK} --angle-step 7.5 --plot {{}}.png",
    ],
)
def test_a_gpu_writes_the_cpu_s_file(run, inputs, counted, line):
    counted.counts.clear()
    run(line.replace("{}", "cpu.tif") + " --dtype float32")
    assert not counted.counts
    run(line.replace("{}", "gpu.tif") + " --dtype float32 --device cuda:1")
    assert counted.counts["launches"] > 50
    found, expected = (files.read(name).pixels for name in ("gpu.tif", "cpu.tif"))
    np.testing.assert_array_equal(np.isnan(found), np.isnan(expected))
    assert np.nanmean((found - expected) ** 2) ** 0.5 < 2e-3 * np.nanmax(expected)


def test_error_bars_and_tuning_are_the_cpu_s(run, inputs, counted):
    scores = []
    for device in "cpu", "cuda":
        options = f"{QUICK} --device {device}"
        run(f"denoise a.npy {device}.npy --uncertainty {device}-errors.npy {options}")
        counted.counts.clear()
        scores.append(re.findall(r"(\S+) dB", run(f"tune denoise a.npy truth.npy {options}")))
    assert counted.counts["launches"] > 50
    np.testing.assert_allclose(*np.array(scores, float), atol=0.05)
    found, expected = np.load("cuda-errors.npy"), np.load("cpu-errors.npy")
    assert found.mean() == pytest.approx(expected.mean(), rel=0.05)


@pytest.fixture
def sent(counted, monkeypatch):
    """The shape of each array that goes to the GPU."""
    shapes, send = [], Device.sent
    monkeypatch.setattr(Device, "sent", lambda self, y: shapes.append(y.shape) or send(self, y))
    return shapes


def test_a_store_s_slices_go_in_batches(run, rng, sent, monkeypatch):
    batches, solve = [], lazy._solve
    monkeypatch.setattr(lazy, "DEVICE_GROUP_PIXELS", 4 * TRUTH.size)
    monkeypatch.setattr(lazy, "_solve", lambda *a: batches.append(len(a[2])) or solve(*a))
    y = rng.normal(TRUTH + np.arange(10).reshape(2, 5, 1, 1), 0.03).astype("f4")
    zarr.create_array("a.zarr", data=y, chunks=(1, 1, 32, 40))
    run(f"denoise a.zarr b.zarr {QUICK} --device cuda")
    assert sorted(batches) == [1, 1, 4, 4] and set(sent) == {(1, 32, 40)}
    x = zarr.open_array("b.zarr")[:]
    assert np.abs(x - TRUTH - np.arange(10).reshape(2, 5, 1, 1)).mean() < 0.02


def test_an_image_larger_than_the_card_is_never_sent_whole(run, inputs, counted, sent, monkeypatch):
    monkeypatch.setattr("mfoe.cli.solving.TILE", 80)
    monkeypatch.setattr("mfoe.stacks.tiles.LARGEST_TILE", 80)
    monkeypatch.setattr("mfoe.stacks.tiles.WINDOW", 64)
    np.save("long.npy", y := np.tile(np.load("wide.npy"), (1, 2)))
    monkeypatch.setattr(counted.cuda.Device, "mem_info", (5 * y.nbytes, 80 << 30))
    run(f"denoise long.npy x.npy {QUICK} --device cuda")
    assert max(shape[-1] for shape in sent) < 200
    assert np.std(np.load("x.npy") - np.tile(TRUTH, (1, 8))) < 0.025
    monkeypatch.setattr(counted.cuda.Device, "mem_info", (1000, 80 << 30))
    printed = run(f"mri kspace.npy y.npy {QUICK} --device cuda", 1)
    assert re.search("needs over .* GiB .* GiB are free on the GPU", printed)


@pytest.mark.parametrize("free", [80 << 30, 50_000])
def test_a_scan_goes_whole_only_where_there_is_room(run, inputs, counted, sent, monkeypatch, free):
    monkeypatch.setattr(counted.cuda.Device, "mem_info", (free, 80 << 30))
    run(f"ct views.npy x.npy {QUICK} --angle-step 7.5 --as-is --device cuda")
    assert (np.load("views.npy").shape in sent) == (free > 50_000)
    assert (
        np.abs(
            np.load("x.npy").clip(0).sum(axis=(1, 2)) / np.load("views.npy")[0, 0].sum() - 1
        ).max()
        < 0.1
    )


def test_a_psf_is_searched_for_on_the_gpu(run, counted, rng, monkeypatch):
    def search(y, **options):
        assert y.device.id == 1
        return counted.asarray(PSF)

    monkeypatch.setattr("mfoe.cli.blind.estimate_psf", search)
    np.save("a.npy", rng.normal(np.zeros((48, 48)), 0.03).astype("f4"))
    run(f"deblur a.npy x.npy {QUICK} --save-psf psf.npy --device cuda:1")
    np.testing.assert_allclose(np.load("psf.npy"), PSF, atol=1e-6)


def test_a_cluster_s_workers_use_their_gpu(run, inputs, counted, monkeypatch):
    from distributed import LocalCluster

    options = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0"}
    options |= {"processes": False, "scheduler_kwargs": {"dashboard": False}}
    with LocalCluster(n_workers=1, threads_per_worker=2, **options) as cluster:
        line = f"denoise stack.zarr b.npy {QUICK} --scheduler {cluster.scheduler_address}"
        assert "on the worker at" in run(f"{line} --device cuda:2", 1)
        counted.counts.clear()
        run(f"{line} --device cuda")
    assert counted.counts["launches"] > 50 and np.std(np.load("b.npy")[0] - TRUTH) < 0.025


@pytest.mark.parametrize("command", ["demo", "denoise absent.tif b.tif", "tune ct absent truth"])
def test_what_is_lacking_is_named_before_any_work(run, emulated, monkeypatch, command):
    def no_driver():
        raise RuntimeError("cudaErrorInsufficientDriver")

    assert "choose one of cpu, cuda:0, cuda:1" in run(f"{command} --device cuda:2", 1)
    with pytest.raises(SystemExit):
        run(f"{command} --device gpu")
    with monkeypatch.context() as patch:
        patch.setattr(emulated.cuda.runtime, "getDeviceCount", no_driver)
        assert "nvidia-smi" in run(f"{command} --device cuda", 1)
        patch.setitem(sys.modules, "cupy", None)
        assert "pip install '.[cuda]'" in run(f"{command} --device cuda", 1)
