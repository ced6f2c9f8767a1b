"""From a CT scan to its slices, or to line integrals and the rotation axis."""

from mfoe.ct.preparation import find_axis, line_integrals
from mfoe.ct.reconstruction import reconstruct

__all__ = ["find_axis", "line_integrals", "reconstruct"]
