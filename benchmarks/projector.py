"""Compare the CT projector with ASTRA's CPU projectors, in agreement and in time."""

from dataclasses import replace
from functools import partial

import astra
import numpy as np
from skimage import data, transform

import mfoe
from benchmarks.common import base_parser, timed, write_json
from mfoe._util.arrays import Host
from mfoe.operators import FanBeam, ParallelBeam
from mfoe.operators.ct.tomography import Tomography

GEOMETRIES: dict[str, Tomography] = {
    "parallel, 362x362, 60x256 rays": ParallelBeam(
        (362, 362), (np.arange(60) + 0.5) * np.pi / 60, 256, spacing=1, pixel_size=0.5
    ),
    "fan, 512x512, 60x560 rays": FanBeam(
        (512, 512),
        np.arange(60) * np.pi / 30,
        560,
        spacing=0.2,
        pixel_size=0.148322,
        source_to_axis=410.66,
        source_to_detector=553.74,
    ),
}


def astra_seconds(op: Tomography, x: Host) -> float:
    """Time ASTRA alone, with its projector and its outputs made beforehand."""
    kind, geometry, vectors = op._astra_geometry()
    views = astra.create_proj_geom(geometry, op.detectors, vectors)
    handle = astra.create_projector(kind, views, astra.create_vol_geom(*op.shape))
    y, back = np.zeros(op.measurement_shape, np.float32), np.zeros_like(x)

    def both() -> None:
        astra.projector.direct_FP(handle, x, out=y)
        astra.projector.direct_BP(handle, y, out=back)

    try:
        return timed(both, 7)[0]
    finally:
        astra.projector.delete(handle)


def strip_differences(op: FanBeam, x: Host) -> dict[str, float]:
    """Compare with "strip_fanflat", which has not the moire of "line_fanflat" but is slower."""
    assert op.spacing is not None
    lengths = op.spacing, op.source_to_axis, op.source_to_detector - op.source_to_axis
    spacing, near, far = (length / op.pixel_size for length in lengths)
    views = astra.create_proj_geom("fanflat", spacing, op.detectors, op.angles.copy(), near, far)
    handle = astra.create_projector("strip_fanflat", views, astra.create_vol_geom(*op.shape))
    y = op.forward(x)
    try:
        forward = astra.projector.direct_FP(handle, x, out=np.zeros_like(y))
        adjoint = astra.projector.direct_BP(handle, y, out=np.zeros_like(x))
    finally:
        astra.projector.delete(handle)
    return {
        "strip_forward_difference": difference(y, op.pixel_size * forward),
        "strip_adjoint_difference": difference(op.adjoint(y), op.pixel_size * adjoint),
    }


def difference(ours: Host, theirs: Host) -> float:
    return float(np.sqrt(np.sum((ours - theirs) ** 2) / np.sum(theirs**2)))


def there_and_back(op: Tomography, x: Host) -> Host:
    return op.adjoint(op.forward(x))


def compare(op: Tomography) -> dict[str, float]:
    x = transform.resize(data.shepp_logan_phantom(), op.shape).astype(np.float32)
    other, y = replace(op, astra=True), op.forward(x)
    row = {
        "forward_difference": difference(y, other.forward(x)),
        "adjoint_difference": difference(op.adjoint(y), other.adjoint(y)),
        **(strip_differences(op, x) if isinstance(op, FanBeam) else {}),
    }
    row["astra_seconds"] = astra_seconds(op, x)
    for name, threads in ("one_thread", 1), ("all_threads", None):
        mfoe.set_num_threads(threads)
        row[f"{name}_seconds"] = timed(partial(there_and_back, op, x), 15)[0]
        row[f"{name}_over_astra"] = row[f"{name}_seconds"] / row["astra_seconds"]
    return row


def main() -> None:
    base_parser(__doc__, data=False).parse_args()
    write_json("projector", {name: compare(op) for name, op in GEOMETRIES.items()}, None)


if __name__ == "__main__":
    main()
