"""Lets whole solves run on the stand-in, whose emulation of a large kernel would take hours.

The real code launches, and is counted. The results then come from the CPU's kernels.
"""

from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import cache, partial
from unittest import mock

import numpy as np

from mfoe import backends
from mfoe.backends.cuda import arrays, trial
from mfoe.backends.cuda.cone import CudaCone
from mfoe.backends.cuda.fused import Fused
from mfoe.backends.cuda.projector import CudaProjector
from mfoe.backends.planes import IMAGES, Planes
from mfoe.backends.projector import select_projector
from mfoe.model import guide

from .arrays import DeviceArray, queue


def _host(value):
    if isinstance(value, Planes):
        return replace(value, fields=_host(value.fields), onto=_host(value.onto))
    if isinstance(value, list | tuple):
        return [_host(part) for part in value]
    return value._view if isinstance(value, DeviceArray) else value


@contextmanager
def shortcuts(cupy):
    """Take the shortcuts meanwhile."""
    emulator, native = cupy.emulator, backends.select(np.empty(0))

    def short(real, on_cpu, *arguments):
        with mock.patch.object(emulator, "skipping", True):
            results = real(*arguments)
        targets, operands = _host(results), _host(arguments)

        def fill():
            found = on_cpu(*operands)
            pairs = zip(targets, found, strict=True) if type(found) is tuple else [(targets, found)]
            for target, values in pairs:
                target[...] = values

        queue.launch(fill, 0)
        return results

    def method(owner, name, on_cpu):
        real = getattr(owner, name)
        return mock.patch.object(owner, name, lambda *given: short(real, on_cpu, *given))

    def value_and_grad(self, weights, mu, scales, x, meanwhile=None, planes=IMAGES, exact=True):
        if meanwhile is not None:
            meanwhile()
        on_device = partial(evaluate, self, exact=exact)
        return short(on_device, native.value_and_grad, weights, mu, scales, x, None, planes)

    projector = cache(lambda rays, dtype: select_projector(rays, np.empty(0, dtype)))

    def projection(name, rays):
        return lambda self, a: getattr(projector(rays(self), a.dtype), name)(a)

    def logits(run, inputs, blocks):
        inputs = list(inputs)
        if not isinstance(inputs[0][1], DeviceArray) or not hasattr(run, "on_cpu"):
            return whole(run, inputs, blocks)
        return short(partial(whole, run), partial(whole, run.on_cpu), inputs, blocks)

    def copy_all(real, sources, targets):
        short(lambda: real(sources, targets) or (), lambda: ())
        pairs = list(zip(_host(targets), _host(sources), strict=True))
        queue.launch(lambda: [np.copyto(*pair) for pair in pairs], 0)

    def layers_of(self, network):
        run = apply(self, network)
        run.on_cpu = native.layers(network)
        return run

    evaluate, apply, whole = Fused.value_and_grad, Fused.layers, guide.logits
    with ExitStack() as stack:
        # A kernel that is only counted would fail its trial.
        stack.enter_context(mock.patch.object(trial, "passes", lambda *_: True))
        stack.enter_context(mock.patch.object(guide, "logits", logits))
        stack.enter_context(mock.patch.object(Fused, "layers", layers_of))
        stack.enter_context(mock.patch.object(Fused, "value_and_grad", value_and_grad))
        for name in "hvp", "energies", "inner_products", "combine":
            on_cpu = getattr(native, name)
            stack.enter_context(method(Fused, name, lambda _, *a, f=on_cpu: f(*a)))
        for name in "forward", "adjoint":
            stack.enter_context(method(CudaCone, name, projection(name, lambda p: p.cone)))
            stack.enter_context(
                method(CudaProjector, name, projection(name, lambda p: p.host_rays))
            )
        for name, on_cpu in ("matmul", np.matmul), ("sort_short", np.sort):
            stack.enter_context(method(arrays, name, on_cpu))
        stack.enter_context(
            mock.patch.object(arrays, "copy_all", partial(copy_all, arrays.copy_all))
        )
        yield
