import numpy as np
import pytest
from skimage import data, transform


@pytest.fixture(scope="session")
def photograph():
    return transform.downscale_local_mean(data.camera() / 255, 2).astype(np.float32)


@pytest.fixture(scope="session")
def phantom():
    return transform.resize(data.shepp_logan_phantom(), (96, 96)).astype(np.float32)
