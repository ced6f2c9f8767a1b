"""The operators of CT."""

from mfoe.operators.ct.cone_beam import ConeBeam

__all__ = ["ConeBeam"]
