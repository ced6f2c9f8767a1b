import importlib.util
import os
import subprocess
import sys

import ml_dtypes
import numpy as np
import pytest
import torch

import mfoe
from mfoe import backends
from mfoe.backends.dlpack import adopt

NOISY = np.random.default_rng(0).random((12, 15), dtype=np.float32)


def test_a_tensor_reaches_the_native_kernel_without_a_copy():
    tensor = torch.ones(4, 6).T[::2]
    array, restore = adopt(tensor)
    assert backends.select(array).name != "portable"
    assert array.ctypes.data == restore(array).data_ptr() == tensor.data_ptr()


@pytest.mark.parametrize(
    "prepare",
    [
        lambda t: t.double(),
        lambda t: t.T.flip(0)[::2],
        lambda t: t.expand(2, -1, -1),
        lambda t: t.half(),
        lambda t: t.bfloat16(),
        lambda t: (255 * t).byte(),
        lambda t: torch.complex(t, t.flip(0)).conj(),
        lambda t: torch.complex(t, t).conj().imag,
    ],
    ids=["double", "strided", "expanded", "half", "bfloat16", "uint8", "conjugate", "negated"],
)
def test_a_tensor_gives_what_its_numbers_give_in_numpy(prepare, random_weights):
    y, weights = prepare(torch.tensor(NOISY)), random_weights()
    dtype = np.complex64 if y.is_complex() else np.float64 if y.itemsize == 8 else np.float32
    numbers = np.array(y.tolist(), dtype)
    x = mfoe.solve(y, weights=weights)
    assert isinstance(x, torch.Tensor)
    assert x.numpy().dtype == dtype
    np.testing.assert_allclose(
        x.numpy(), mfoe.solve(numbers, weights=weights), rtol=1e-3, atol=1e-3
    )
    np.testing.assert_array_equal(y.tolist(), numbers)


@pytest.mark.parametrize("name", ["bfloat16", "float8_e4m3fn"])
def test_narrow_floats_in_numpy_give_float32(name, random_weights):
    y, weights = NOISY.astype(getattr(ml_dtypes, name)), random_weights()
    expected = mfoe.solve(y.astype(np.float32), weights=weights)
    np.testing.assert_array_equal(mfoe.solve(y, weights=weights), expected, strict=True)


def test_scalars_and_reversed_or_read_only_views_come_back_as_tensors():
    restore = adopt(torch.ones(1))[1]
    for result in np.float64(2), np.arange(3.0)[::-1], np.broadcast_to(1.0, (2,)):
        assert restore(result).tolist() == result.tolist()


def test_a_gradient_is_never_lost_silently():
    y = torch.ones(3, 3, requires_grad=True)
    with pytest.raises(ValueError, match=r"detach\(\)"):
        adopt(y)
    with torch.no_grad():
        assert adopt(y)[0].ctypes.data == y.data_ptr()


def test_tensors_without_plain_memory_are_refused():
    with pytest.raises(TypeError, match="to_dense"):
        adopt(torch.ones(3, 3).to_sparse())
    with pytest.raises(TypeError, match="move it to the CPU"):
        adopt(torch.ones(3, 3, device="meta"))


@pytest.mark.skipif(not importlib.util.find_spec("jax"), reason="JAX is not installed")
def test_jax_arrays_come_back_as_they_were(random_weights, tmp_path):
    # Once started, JAX objects to every fork, so it gets a process of its own.
    random_weights().save(tmp_path / "weights.npz")
    command = [sys.executable, __file__, tmp_path / "weights.npz"]
    settings = {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": "2", "JAX_ENABLE_X64": "0"}
    done = subprocess.run(command, env=os.environ | settings, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def check_jax(weights):
    import jax
    import jax.numpy as jnp

    second = jax.devices()[1]
    y = jax.device_put(NOISY, second)
    assert adopt(y)[0].ctypes.data == y.unsafe_buffer_pointer()
    x = mfoe.solve(y, weights=weights)
    assert isinstance(x, jax.Array) and x.devices() == {second}
    np.testing.assert_array_equal(x, mfoe.solve(NOISY, weights=weights))

    rows = jax.NamedSharding(jax.sharding.Mesh(jax.devices(), "rows"), jax.P("rows"))
    np.testing.assert_array_equal(mfoe.solve(jax.device_put(NOISY, rows), weights=weights), x)
    assert mfoe.solve(y.astype(jnp.bfloat16), weights=weights).dtype == jnp.float32
    assert mfoe.Regularizer(weights).value_and_grad(y)[0].dtype == jnp.float32
    with pytest.raises(TypeError, match="cannot trace"):
        jax.jit(lambda y: mfoe.solve(y, weights=weights))(y)

    jax.config.update("jax_enable_x64", True)
    assert mfoe.solve(y.astype(jnp.float64), weights=weights).dtype == jnp.float64


if __name__ == "__main__":
    check_jax(sys.argv[1])
