"""CT operators for the contract test, each a function of a 2-D shape."""

from functools import partial

import numpy as np
import pytest

from mfoe.operators import FanBeam, ParallelBeam
from mfoe.operators.ct import ConeBeam
from mfoe.operators.ct.interior import Interior

ANGLES = np.array([0, 0.3, np.pi / 4, 1.2, np.pi / 2, 2.5, 4.0])
FAN = {"source_to_axis": 12, "source_to_detector": 30, "pixel_size": 0.5}
CONE = {"source_to_axis": 25, "source_to_detector": 50, "pixel_size": 0.5, "spacing": (1.2, 1.8)}


def with_astra(geometry, shape, **options):
    pytest.importorskip("astra")
    return geometry(shape, ANGLES, astra=True, **options)


PORTABLE = {
    "parallel": lambda s: ParallelBeam(s, ANGLES),
    "parallel-fine": lambda s: ParallelBeam(s, ANGLES, 40, spacing=0.2, pixel_size=0.5, offset=3.3),
    "fan": lambda s: FanBeam(s, ANGLES, offset=-1.5, **FAN),
    "interior": lambda s: Interior(ParallelBeam(s, ANGLES), np.s_[2:9, 1:10]),
    "cone": lambda s: ConeBeam((3, *s), ANGLES[2::2], (3, 17), offset=(0.3, -1.5), **CONE),
}
NUMPY_ONLY = {
    "astra-parallel": partial(with_astra, ParallelBeam),
    "astra-fan": partial(with_astra, FanBeam, **FAN),
}
