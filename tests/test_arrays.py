import numpy as np
import pytest

from mfoe._util.arrays import fold, mirror


@pytest.mark.parametrize("length", [1, 2, 3, 7])
@pytest.mark.parametrize("margins", [(0, 0), (1, 2), (5, 5), (12, 0), (3, 16)])
def test_fold_is_the_adjoint_of_numpys_symmetric_padding(length, margins):
    identity = np.eye(length)
    matrix = np.pad(identity, (margins, (0, 0)), mode="symmetric")
    np.testing.assert_array_equal(mirror(identity, 0, *margins), matrix)
    np.testing.assert_array_equal(fold(np.eye(len(matrix)), 0, *margins), matrix.T)
