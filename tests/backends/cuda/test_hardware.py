"""What only a real GPU can show: streams, several devices, cupyx and torch."""

import importlib

import numpy as np
import pytest
import scipy.sparse

import mfoe
from mfoe.backends.dlpack import adopt, on_device_of

from .hardware import unavailable


@pytest.fixture
def torch(gpu):
    torch = importlib.import_module("torch")
    if not torch.cuda.is_available():
        unavailable("this build of torch has no CUDA device")
    return torch


@pytest.fixture
def noisy(photo, rng):
    return photo + 0.1 * rng.standard_normal(photo.shape, dtype=np.float32)


def test_the_shipped_denoiser_matches_the_cpu_and_repeats(gpu, noisy, psnr):
    x = mfoe.solve(gpu.asarray(noisy))
    assert isinstance(x, gpu.ndarray) and x.dtype == np.float32
    assert psnr(x.get(), mfoe.solve(noisy)) > 50
    np.testing.assert_array_equal(x.get(), mfoe.solve(gpu.asarray(noisy)).get())


def test_a_solve_keeps_to_the_current_stream(gpu, noisy):
    expected = mfoe.solve(gpu.asarray(noisy)).get()
    with gpu.cuda.Stream(non_blocking=True):
        np.testing.assert_array_equal(mfoe.solve(gpu.asarray(noisy)).get(), expected)


def test_a_solve_runs_on_the_device_of_y(gpu, noisy, psnr):
    if gpu.cuda.runtime.getDeviceCount() < 2:
        pytest.skip("there is only one GPU")
    with gpu.cuda.Device(1):
        y = gpu.asarray(noisy)
    x = mfoe.solve(y)
    assert (x.device.id, gpu.cuda.Device().id) == (1, 0)
    assert psnr(x.get(), mfoe.solve(noisy)) > 50


def test_a_sparse_matrix_of_cupyx_is_an_operator(gpu, noisy, rng, psnr):
    matrix = scipy.sparse.diags(rng.uniform(0.5, 1, noisy.size), format="csr")
    y = (matrix @ noisy.ravel()).astype(np.float32)
    on_device = importlib.import_module("cupyx.scipy.sparse").csr_matrix(matrix)
    x = mfoe.solve(gpu.asarray(y), on_device, shape=noisy.shape, noise=0.1)
    assert psnr(x.get(), mfoe.solve(y, matrix, shape=noisy.shape, noise=0.1)) > 45


def test_a_cuda_tensor_is_lent_without_a_copy_and_on_its_stream(gpu, torch):
    with torch.cuda.stream(stream := torch.cuda.Stream()):
        tensor = torch.ones(4, 6, device="cuda").T
        with on_device_of(tensor):
            array, restore = adopt(tensor)
            assert gpu.cuda.get_current_stream().ptr == stream.cuda_stream
            assert array.data.ptr == restore(array).data_ptr() == tensor.data_ptr()


def test_a_cuda_tensor_comes_back_as_one(torch, noisy, psnr):
    with torch.cuda.stream(torch.cuda.Stream()):
        x = mfoe.solve(torch.tensor(noisy, device="cuda"))
        assert x.is_cuda
        assert psnr(x.cpu().numpy(), mfoe.solve(noisy)) > 50


def test_training_gets_the_same_gradients_as_on_the_cpu(torch, noisy, random_weights):
    from training.implicit import ImplicitDenoiser

    def gradients(device):
        denoiser = ImplicitDenoiser(random_weights())
        y = torch.tensor(noisy[None, None, :24, :24], dtype=torch.float64, device=device)
        denoiser(y, 0.1).square().sum().backward()
        return torch.cat([p.grad.ravel() for p in denoiser.parameters() if p.grad is not None])

    expected = gradients("cpu")
    assert (gradients("cuda") - expected).norm() < 1e-3 * expected.norm()
