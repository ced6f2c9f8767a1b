"""CT: its operators, and the preparation of raw data."""

from mfoe.operators.ct.cone_beam import ConeBeam

__all__ = ["ConeBeam"]
