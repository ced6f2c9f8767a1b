"""Image reconstruction with Multivariate Fields of Experts.

The public interface is the names below, and those of the modules `operators`, `mri`, `ct`,
`files` and `plot`.
"""

from mfoe import ct, mri, operators
from mfoe.backends.threads import get_num_threads, set_num_threads
from mfoe.blind import estimate_psf
from mfoe.model.weights import Weights
from mfoe.outcome import ConvergenceWarning, FitWarning
from mfoe.reconstruct import estimate_noise, minimize, solve, uncertainty
from mfoe.regularizer import Regularizer
from mfoe.result import Result
from mfoe.tuning import tune

__version__ = "0.3.0"
__all__ = [
    "ConvergenceWarning",
    "FitWarning",
    "Regularizer",
    "Result",
    "Weights",
    "ct",
    "estimate_noise",
    "estimate_psf",
    "get_num_threads",
    "minimize",
    "mri",
    "operators",
    "set_num_threads",
    "solve",
    "tune",
    "uncertainty",
]
