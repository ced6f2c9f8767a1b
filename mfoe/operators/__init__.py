"""Measurement operators H, each with an exact adjoint, a norm and a starting image."""

from mfoe.operators.base import Operator
from mfoe.operators.blur import Blur
from mfoe.operators.channels import Mix
from mfoe.operators.ct import ConeBeam
from mfoe.operators.ct.fan_beam import FanBeam
from mfoe.operators.ct.parallel_beam import ParallelBeam
from mfoe.operators.downsample import Downsample
from mfoe.operators.foreign import as_operator as as_operator
from mfoe.operators.foreign import dot_test
from mfoe.operators.mask import Mask
from mfoe.operators.mri import MRI, NonCartesianMRI, column_mask
from mfoe.operators.optics import microscope_psf
from mfoe.operators.psf import prepare_psf
from mfoe.operators.shift import Shift
from mfoe.operators.stacking import BlockDiag, VStack

__all__ = [
    "MRI",
    "BlockDiag",
    "Blur",
    "ConeBeam",
    "Downsample",
    "FanBeam",
    "Mask",
    "Mix",
    "NonCartesianMRI",
    "Operator",
    "ParallelBeam",
    "Shift",
    "VStack",
    "column_mask",
    "dot_test",
    "microscope_psf",
    "prepare_psf",
]
