"""From an MRI scan to an image, or to coil maps and white noise."""

from mfoe.mri.preparation import estimate_maps, whiten
from mfoe.mri.reconstruction import reconstruct

__all__ = ["estimate_maps", "reconstruct", "whiten"]
