import doctest
import importlib
import inspect
from pathlib import Path

import numpy as np
import pytest

import mfoe

ROOT = Path(__file__).parents[1]
WITH_EXAMPLES = [
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
    for path in sorted(ROOT.glob("mfoe/**/*.py"))
    if "    >>> " in path.read_text(encoding="utf-8")
]


@pytest.mark.parametrize("name", WITH_EXAMPLES)
def test_examples_print_what_they_show(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    # A reader has these two names, and none of the module's own.
    outcome = doctest.testmod(
        importlib.import_module(name), globs={"mfoe": mfoe, "np": np}, verbose=False
    )
    assert outcome.attempted
    assert not outcome.failed


def test_public_functions_and_operators_have_examples():
    public = {
        name: getattr(module, name)
        for module in (mfoe, mfoe.operators, mfoe.mri, mfoe.ct)
        for name in module.__all__
        if callable(getattr(module, name))
    }
    without = {name for name, thing in public.items() if ">>> " not in inspect.getdoc(thing)}
    assert without == {"ConvergenceWarning", "FitWarning", "Operator", "Result", "get_num_threads"}
