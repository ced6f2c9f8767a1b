from dataclasses import replace

import numpy as np
import pytest
from scipy.io import loadmat
from skimage.transform import radon

from mfoe.operators import FanBeam, ParallelBeam

SHAPE = 70, 81
FAN = {"source_to_axis": 45, "source_to_detector": 80}
HALF_TURN = np.linspace(0, np.pi, 90, endpoint=False)
BLOB = 4.0, -3.0, 2.5  # right, up and width, in lengths


def blob():
    rows, columns = np.indices(SHAPE)
    right, up = 0.5 * (columns - (SHAPE[1] - 1) / 2), 0.5 * ((SHAPE[0] - 1) / 2 - rows)
    return np.exp(-((right - BLOB[0]) ** 2 + (up - BLOB[1]) ** 2) / (2 * BLOB[2] ** 2))


def geometry(kind, angles):
    options = {"detectors": 120, "spacing": 0.7, "pixel_size": 0.5, "offset": 4.3}
    return kind(SHAPE, angles, **options, **(FAN if kind is FanBeam else {}))


def exact_sinogram(op):
    """The blob's line integrals, from each ray's distance to its centre."""
    centre = (BLOB[0] + 1j * BLOB[1]) * np.exp(-1j * op.angles[:, None])
    position = (np.arange(op.detectors) - (op.detectors - 1) / 2 - op.offset) * op.spacing
    distance = centre.real - position
    if isinstance(op, FanBeam):
        direction = position + 1j * op.source_to_detector
        distance = ((centre + 1j * op.source_to_axis) * abs(direction) / direction).imag
    return np.sqrt(2 * np.pi) * BLOB[2] * np.exp(-(distance**2) / (2 * BLOB[2] ** 2))


def error(found, expected):
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)


@pytest.mark.parametrize("kind", [ParallelBeam, FanBeam])
def test_projection_is_the_line_integral(kind):
    op = geometry(kind, 2 * HALF_TURN)
    assert error(op.forward(blob()), exact_sinogram(op)) < 0.005


@pytest.mark.parametrize(
    ("kind", "angles"),
    [
        (ParallelBeam, HALF_TURN),
        (ParallelBeam, np.linspace(-np.pi, np.pi, 181)),
        (ParallelBeam, np.arange(90) * 1.94161 % np.pi),
        (FanBeam, 2 * HALF_TURN),
        (FanBeam, 3 - 1.5 * HALF_TURN),
    ],
    ids=["half-turn", "repeated", "golden", "full-turn", "short-scan"],
)
@pytest.mark.parametrize("window", ["ramp", "hann"])
def test_fbp_inverts_the_line_integrals(kind, angles, window):
    op = geometry(kind, angles)
    assert error(op.fbp(exact_sinogram(op), window), blob()) < (0.02 if window == "ramp" else 0.04)


def test_angles_turn_as_in_scikit_image():
    x = blob()[:69, 6:75] * (np.hypot(*(np.indices((69, 69)) - 34)) < 34)
    expected = radon(x, np.rad2deg(HALF_TURN[::9])).T
    assert error(ParallelBeam(x.shape, HALF_TURN[::9], 69).forward(x), expected) < 0.01


@pytest.mark.parametrize("kind", [ParallelBeam, FanBeam])
def test_default_detector_sees_the_whole_image(kind):
    op = kind(SHAPE, 2 * HALF_TURN, pixel_size=0.5, **(FAN if kind is FanBeam else {}))
    wider = replace(op, detectors=op.detectors + 6).forward(np.ones(SHAPE))
    assert not wider[:, [0, 1, -2, -1]].any()
    assert wider[:, 4].any()


@pytest.mark.parametrize(("kind", "name"), [(ParallelBeam, "linear"), (FanBeam, "strip_fanflat")])
def test_projector_agrees_with_astras_own_geometry(phantom, kind, name):
    astra = pytest.importorskip("astra")
    angles = 2 * HALF_TURN[::2] + 0.01
    if kind is FanBeam:
        op = FanBeam((96, 96), angles, 200, source_to_axis=200, source_to_detector=300, spacing=1)
        views = astra.create_proj_geom("fanflat", 1, 200, angles, 200, 100)
    else:
        op = ParallelBeam((96, 96), angles, 140)
        views = astra.create_proj_geom("parallel", 1, 140, angles)
    handle = astra.create_projector(name, views, astra.create_vol_geom(96, 96))
    y = astra.projector.direct_FP(handle, phantom.copy(), out=np.zeros(op.measurement_shape, "f"))
    back = astra.projector.direct_BP(handle, y, out=np.zeros_like(phantom))
    astra.projector.delete(handle)
    assert error(op.forward(phantom), y) < 0.02
    assert error(op.adjoint(y), back) < 0.02


@pytest.mark.parametrize("kind", [ParallelBeam, FanBeam])
def test_astra_option_has_the_same_geometry(kind):
    pytest.importorskip("astra")
    op = replace(geometry(kind, 2 * HALF_TURN), astra=True)
    assert error(op.forward(blob()), exact_sinogram(op)) < 0.02


@pytest.mark.parametrize("noise", [0, 0.1])
def test_noise_is_estimated(rng, phantom, noise):
    op = ParallelBeam(phantom.shape, HALF_TURN)
    y = op.forward(phantom) + noise * rng.normal(size=op.measurement_shape)
    assert op.estimate_noise(y) == pytest.approx(noise, rel=0.1, abs=1e-3)


def test_photon_noise_is_estimated_behind_the_object(rng):
    clean = np.tile(2 * np.exp(-(np.linspace(-2, 2, 256) ** 4)), (90, 1))
    y = -np.log(rng.poisson(1e4 * np.exp(-clean)) / 1e4)
    expected = np.std((y - clean)[clean > clean.max() / 4])
    assert expected > 0.02  # twice that in air
    op = ParallelBeam(SHAPE, HALF_TURN, 256)
    assert op.estimate_noise(y) == pytest.approx(expected, rel=0.15)
    assert op.estimate_noise(1e6 * y) == pytest.approx(1e6 * op.estimate_noise(y))


def test_padding_is_not_taken_for_quiet_detectors(rng):
    y = np.pad(rng.normal(size=(90, 64)), ((0, 0), (40, 40)))
    assert ParallelBeam(SHAPE, HALF_TURN, 144).estimate_noise(y) == pytest.approx(1, rel=0.1)


def test_clipped_noise_is_not_taken_for_none(rng, phantom):
    op = ParallelBeam(phantom.shape, HALF_TURN)
    y = op.forward(phantom) + 0.1 * rng.normal(size=op.measurement_shape)
    assert op.estimate_noise(y.clip(0)) > 0.03


def test_fan_beam_reprojects_a_published_reconstruction(data):
    folder, size = data / "ct/sinograms", 0.148322
    scan = loadmat(folder / "htc2022_ta_full.mat", simplify_cells=True)["CtDataFull"]
    x = loadmat(folder / "htc2022_ta_full_recon_fbp.mat")["reconFullFbp"] / size
    distances = {"source_to_axis": 410.66, "source_to_detector": 553.74}
    angles = np.deg2rad(scan["parameters"]["angles"][::50])
    op = FanBeam(x.shape, angles, 560, spacing=0.2, pixel_size=size, **distances)
    assert error(op.forward(x), scan["sinogram"][::50]) < 0.04


@pytest.mark.parametrize("angles", [np.arange(180), np.arange(-10, 11), np.linspace(0, 30, 50)])
def test_degrees_are_reported(angles):
    with pytest.raises(ValueError, match="looks like degrees"):
        ParallelBeam(SHAPE, angles)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"source_to_axis": 10}, "inside the image"),
        ({"source_to_detector": 20}, "measure both from the source"),
        ({"offset": 296}, "no ray meets the image"),
        ({"spacing": 0}, "spacing is 0"),
        ({"detectors": 2.5}, "positive integer"),
        ({"angles": []}, "one for each view"),
    ],
)
def test_bad_geometry_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        replace(geometry(FanBeam, HALF_TURN), **options)


def test_transposed_sinogram_is_reported():
    with pytest.raises(ValueError, match="transpose y"):
        geometry(ParallelBeam, HALF_TURN).check(np.zeros((120, 90)))


def test_each_row_of_detectors_sees_one_slice_of_a_volume(rng):
    x, angles = rng.random((3, 12, 10)), np.arange(7) / 2
    plane, rows = ParallelBeam(x.shape[1:], angles), ParallelBeam(x.shape, angles)
    y = rows.forward(x)
    np.testing.assert_allclose(y[:, 1], plane.forward(x[1]), atol=1e-12)
    np.testing.assert_allclose(rows.fbp(y)[2], plane.fbp(y[:, 2]), atol=1e-12)
