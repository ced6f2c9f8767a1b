import os
from pathlib import Path

import numpy as np
import pytest


@pytest.fixture(scope="session")
def data():
    """The folder of public data sets, which is not part of the project."""
    if not os.environ.get("MFOE_DATA"):
        pytest.skip("set MFOE_DATA to the folder of public data sets")
    return Path(os.environ["MFOE_DATA"])


@pytest.fixture
def rng():
    return np.random.default_rng(0)
