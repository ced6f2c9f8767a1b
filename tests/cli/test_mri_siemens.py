import struct
from pathlib import Path

import numpy as np
import pytest

from mfoe import files
from mfoe.files.siemens import read_scan
from tests.operators.cases.mri import centred_fft, coil_maps, complex_noise, error, head

X, MAPS = head(32)[4:28], coil_maps(4, 24, 32)
END, REFERENCE, REFLECTED, NOISE = 1, 1 << 22, 1 << 24, 1 << 25
SETTINGS = {
    "sKSpace.lBaseResolution": 32,
    "sKSpace.lPhaseEncodingLines": 30,
    "sKSpace.dPhaseOversamplingForDialog": 0.25,
    "sKSpace.ucDimension": "0x2",
    "sSliceArray.asSlice[0].dThickness": 5,
    "sSliceArray.asSlice[0].dPhaseFOV": 48,
    "sSliceArray.asSlice[0].dReadoutFOV": 64,
    "sSliceArray.asSlice[0].sNormal.dTra": 1,
}


def oversampled(x):
    return centred_fft(np.pad(MAPS * x, [(0, 0), (3, 3), (16, 16)]))


def readout(version, data, flags=0, line=0, number=0, depth=0.0, centre=15):
    coils, samples = data.shape
    counters = struct.pack("<QHH14H", flags, samples, coils, line, 0, number, *[0] * 11)
    counters += struct.pack("<4xH10xH2x", samples // 2, centre)
    position, length = struct.pack("<7f", 0, 0, depth, 1, 0, 0, 0), struct.pack("<I16x", 352)
    values = [one.astype("<c8").tobytes() for one in data]
    if version == "VB":
        return b"".join(length + counters + bytes(16) + position + bytes(4) + v for v in values)
    header = (length + bytes(20) + counters + position).ljust(192, b"\0")
    return header + b"".join(bytes(32) + one for one in values)


def save(version, *measurements, **changes):
    """Write scan.dat. Each measurement is a list of the arguments of `readout`."""
    entries = "".join(f"{name} = {value}\n" for name, value in (SETTINGS | changes).items())
    text = f"### ASCCONV BEGIN ###\n{entries}### ASCCONV END ###\n".encode()
    protocol = struct.pack("<II9sI", 10240, 1, b"MeasYaps", len(text)) + text
    end = readout(version, np.zeros((1, 16)), END)
    parts = [
        protocol.ljust(10240, b"\0") + b"".join(readout(version, *one) for one in lines) + end
        for lines in measurements
    ]
    directory, start = struct.pack("<II", 0, len(parts)), 10240
    for part in parts:
        directory, start = directory + struct.pack("<8xQQ128x", start, len(part)), start + len(part)
    Path("scan.dat").write_bytes(
        directory.ljust(10240, b"\0") * (version == "VD") + b"".join(parts)
    )


@pytest.mark.parametrize("version", ["VB", "VD"])
def test_slices_are_sorted_and_cut_to_their_field_of_view(run, version):
    truth, lines = np.array([X, X[::-1]]), []
    for number, k in enumerate(map(oversampled, truth[::-1])):
        lines += [(k[:, y], 0, y - 4, number, -5.0 * number, 11) for y in range(4, 30)]
    save(version, lines)
    run("mri scan.dat x.h5 --noise 0.002 --max-iter 10")
    image = files.read("x.h5")
    assert error(image.pixels, truth) < 0.06
    assert image.metadata.spacing == pytest.approx((2, 2))
    assert image.metadata.slice_spacing == pytest.approx(5)


def test_noise_and_reference_lines_are_found(run, rng):
    k, noise = oversampled(X), complex_noise(rng, (4, 64))
    lines = [(3 * k[:, 9 + y], REFERENCE, y, 0, 0, 6) for y in range(12)]
    lines += [(k[:, y], 0, y) for y in range(1, 30, 2)]
    save("VD", [(noise, NOISE)], lines, **{"sPat.ucRefScanMode": 4})
    scan = read_scan(Path("scan.dat"), None)
    np.testing.assert_allclose(scan.noise, noise, rtol=1e-6)
    image, reference = np.squeeze(scan.kspace), np.squeeze(scan.calibration)
    np.testing.assert_allclose(reference[:, 9:21:2], 3 * image[:, 9:21:2], atol=1e-5)
    assert not image[:, ::2].any()
    assert "no imaging data" in run("mri scan.dat:0 x.npy", 1)


def test_what_is_no_2d_cartesian_scan_is_refused_by_name(run):
    k = oversampled(X)
    lines = [(k[:, y], 0, y) for y in range(30)]
    for some, changes, said in [
        ([(k[:, y], REFLECTED * (y % 2), y) for y in range(30)], {}, "echo-planar"),
        (lines, {"sKSpace.ucDimension": 4}, "not 2-D"),
        (lines, {"sKSpace.ucTrajectory": "0x2"}, "not Cartesian"),
        (lines, {"sSliceAcceleration.lMultiBandFactor": 2}, "several slices at once"),
    ]:
        save("VD", some, **changes)
        assert said in run("mri scan.dat x.npy", 1)
    assert "reconstruct it with `mfoe mri`" in run("denoise scan.dat x.npy", 1)
    for version in "VB", "VD":
        save(version, lines)
        Path("scan.dat").write_bytes(Path("scan.dat").read_bytes()[:-9000])
        assert "cut short" in run("mri scan.dat x.npy", 1)


def test_a_scanners_gradient_echo_matches_another_reading(run, data):
    import mapvbvd

    lines = mapvbvd.mapVBVD(str(data / "instruments/gre.dat"), quiet=True, removeOS=False).image
    kspace = np.squeeze(lines[""]).transpose(1, 2, 0)
    truth = np.linalg.norm(centred_fft(kspace.conj()), axis=0)[:, 80:240]
    scan = read_scan(data / "instruments/gre.dat", None)
    assert error(np.linalg.norm(centred_fft(np.squeeze(scan.kspace).conj()), axis=0), truth) < 1e-4
    assert scan.spacing == (1.25, 1.25)
    assert "echo-planar" in run(f"mri {data}/instruments/epi.dat x.npy", 1)
