from types import SimpleNamespace

import finufft
import numpy as np

from mfoe.backends import nufft
from tests.operators.cases.mri import complex_noise, explicit_dft, spokes


class OnThirdGpu(np.ndarray):
    device = SimpleNamespace(id=2)


def test_a_gpu_plan_is_made_for_the_arrays_device_and_each_current_stream(monkeypatch, rng):
    """finufft stands in for cufinufft, whose interface it shares."""
    stream, places = SimpleNamespace(ptr=0), []

    def plan(*arguments, gpu_device_id, gpu_stream, **options):
        places.append((gpu_device_id, gpu_stream))
        return finufft.Plan(*arguments, **options)

    cuda = SimpleNamespace(get_current_stream={2: stream}.get)
    monkeypatch.setattr(nufft, "require", lambda *_: SimpleNamespace(Plan=plan, cuda=cuda))
    monkeypatch.setattr(nufft, "is_cupy_array", lambda array: isinstance(array, OnThirdGpu))
    x, points = complex_noise(rng, (1, 8, 8)), spokes(3, 8).reshape(-1, 2)
    transform = nufft.Nufft(points, (8, 8), 1, x)
    for stream.ptr in 0, 77, 0:
        y = transform.forward(x.view(OnThirdGpu))
        np.testing.assert_allclose(y / 8, explicit_dft(x, points), atol=1e-6)
    assert places == [(2, 0), (2, 77)]
