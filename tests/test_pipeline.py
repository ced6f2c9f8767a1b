import sys
from pathlib import Path

import numpy as np
import pytest

import mfoe
from mfoe.estimate.options import Options
from mfoe.estimate.settings import estimate
from mfoe.operators import Blur
from mfoe.solvers import passes
from mfoe.solvers.objective import Energy
from mfoe.stacks.axes import Stack


@pytest.mark.parametrize("blurred", [False, True])
def test_a_solve_with_complete_settings_guesses_nothing(photo, rng, blurred):
    op = Blur(np.ones((3, 3)) / 9, photo.shape) if blurred else None
    y = rng.poisson(50 * (op.forward(photo) if op else photo)).astype("f4")
    stack = Stack.check(y, op, None, Options.check(noise=(1, 0)), None, None)
    settings, folders = estimate(stack.problem(), stack.options), set()
    job = settings.job()
    sys.setprofile(lambda frame, *_: folders.add(frame.f_code.co_filename))
    try:
        x = passes.solve(job).x
    finally:
        sys.setprofile(None)
    x = settings.to_user(x)
    folders = {Path(name).parent.name for name in folders}
    assert "solvers" in folders and "estimate" not in folders
    np.testing.assert_array_equal(x[0, *stack.crop], mfoe.solve(y, op, noise=(1, 0)))


def test_evaluations_count_held_out_fits_and_repeated_solves(photo, rng, monkeypatch):
    calls, evaluate = [], Energy.value_and_grad
    monkeypatch.setattr(Energy, "value_and_grad", lambda *a: calls.append(1) or evaluate(*a))
    matrix = rng.standard_normal((1200, 400)) / 20
    y = matrix @ photo[:20, :20].ravel() + rng.normal(0, 0.02, 1200)
    y[7] += 1.5
    result = mfoe.minimize(y, matrix, shape=(20, 20), outliers=True)
    assert result.outliers == 1 and result.evaluations == len(calls)
