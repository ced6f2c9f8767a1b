"""Measurement operators H, each with an exact adjoint, a norm and a starting image."""

from mfoe.operators.base import Operator
from mfoe.operators.blur import Blur
from mfoe.operators.foreign import as_operator as as_operator
from mfoe.operators.foreign import dot_test
from mfoe.operators.mask import Mask

__all__ = ["Blur", "Mask", "Operator", "dot_test"]
