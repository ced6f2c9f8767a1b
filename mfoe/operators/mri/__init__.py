"""The operators of MRI."""

from mfoe.operators.mri.cartesian import MRI, column_mask
from mfoe.operators.mri.noncartesian import NonCartesianMRI

__all__ = ["MRI", "NonCartesianMRI", "column_mask"]
