import sys
from pathlib import Path

import numpy as np
import pytest

import mfoe
from mfoe.estimate.options import Options
from mfoe.estimate.settings import estimate
from mfoe.operators import Blur
from mfoe.solvers import passes
from mfoe.stacks.axes import Stack


@pytest.mark.parametrize("blurred", [False, True])
def test_a_solve_with_complete_settings_guesses_nothing(photo, rng, blurred):
    op = Blur(np.ones((3, 3)) / 9, photo.shape) if blurred else None
    y = rng.poisson(50 * (op.forward(photo) if op else photo)).astype("f4")
    stack = Stack.check(y, op, None, Options.check(noise=(1, 0)), None, None)
    settings, folders = estimate(stack.problem(), stack.options), set()
    sys.setprofile(lambda frame, *_: folders.add(frame.f_code.co_filename))
    try:
        x = settings.to_user(passes.solve(settings.job()).x)
    finally:
        sys.setprofile(None)
    folders = {Path(name).parent.name for name in folders}
    assert "solvers" in folders and "estimate" not in folders
    np.testing.assert_array_equal(x[0, *stack.crop], mfoe.solve(y, op, noise=(1, 0)))
