from pathlib import Path

import ismrmrd
import numpy as np
import pytest
from ismrmrd import xsd

from mfoe import files
from mfoe.files.raw_mri import read_ismrmrd
from tests.operators.cases.mri import (
    centred_fft,
    coil_maps,
    complex_noise,
    error,
    explicit_dft,
    head,
    spokes,
)

ROWS, COLUMNS = 32, 28
X, MAPS = head(ROWS)[:, 2:30], coil_maps(4, ROWS, COLUMNS)
QUICK = "--noise 0.002 --max-iter 20"


def line(data, *flags, centre=None, depth=0.0, trajectory=None, **counters):
    one = ismrmrd.Acquisition.from_array(np.asarray(data, np.complex64), trajectory)
    one.center_sample = data.shape[1] // 2 if centre is None else centre
    one.position[2], one.slice_dir[2] = depth, 1
    one.idx.user[5], one.idx.user[6] = counters.pop("centres", (0, 0))
    one.discard_pre = counters.pop("discard", 0)
    for name, value in counters.items():
        setattr(
            one.idx,
            {"y": "kspace_encode_step_1", "z": "kspace_encode_step_2"}.get(name, name),
            value,
        )
    for flag in flags:
        one.set_flag(getattr(ismrmrd, f"ACQ_IS_{flag}"))
    return one


def save(lines, encoded=(1, ROWS, 2 * COLUMNS), wanted=(1, ROWS, COLUMNS), **details):
    """Write scan.h5, with encoded pixels of 2 mm."""

    def space(z, y, x, pixel=2):
        return xsd.encodingSpaceType(
            matrixSize=xsd.matrixSizeType(x=x, y=y, z=z),
            fieldOfView_mm=xsd.fieldOfViewMm(x=pixel * x, y=pixel * y, z=2 * z),
        )

    limit = xsd.limitType(maximum=encoded[1] - 1, center=details.get("centre", encoded[1] // 2))
    encoding = xsd.encodingType(
        encodedSpace=space(*encoded),
        reconSpace=space(*wanted, details.get("pixel", 2)),
        encodingLimits=xsd.encodingLimitsType(
            kspace_encoding_step_1=limit, kspace_encoding_step_2=details.get("partitions")
        ),
        trajectoryDescription=details.get("description"),
        trajectory=xsd.trajectoryType(details.get("trajectory", "cartesian")),
        parallelImaging=xsd.parallelImagingType(
            accelerationFactor=xsd.accelerationFactorType(
                kspace_encoding_step_1=2, kspace_encoding_step_2=1
            ),
            calibrationMode=xsd.calibrationModeType(details.get("mode", "embedded")),
        ),
    )
    conditions = xsd.experimentalConditionsType(H1resonanceFrequency_Hz=63500000)
    with ismrmrd.File("scan.h5", "w") as file:
        file["dataset"].header = xsd.ismrmrdHeader(
            experimentalConditions=conditions, encoding=[encoding]
        )
        file["dataset"].acquisitions = lines


def oversampled(x, ndim=2):
    return centred_fft(np.pad(x, [(0, 0)] * (x.ndim - 1) + [(x.shape[-1] // 2,) * 2]), ndim)


def test_slices_echoes_and_averages_are_sorted(run, rng):
    lines = [line(complex_noise(rng, (4, 200)) * np.arange(1, 5)[:, None], "NOISE_MEASUREMENT")]
    truth = np.array([[X, X[::-1], X[:, ::-1]], [X / 2, X[::-1] / 2, X[:, ::-1] / 2]])
    for echo, number, average in np.ndindex(2, 3, 2):
        place = (0, 2, 1)[number]  # the slices are counted as they were excited
        k = oversampled(MAPS * truth[echo, place]) * (0.5 + average)
        counters = {"contrast": echo, "slice": number, "average": average, "depth": 5.0 * place}
        flags, step = (["REVERSE"], -1) if echo else ([], 1)
        lines += [line(k[:, y, ::step], *flags, y=y, **counters) for y in range(ROWS)]
    save([*lines, line(100 * k[:, 16], "NAVIGATION_DATA", y=16)])
    run("mri scan.h5 x.h5 --weights bsd.npz --noise 0.002 --max-iter 2")
    image = files.read("x.h5")
    assert error(image.pixels, truth) < 0.03
    assert image.metadata.spacing == pytest.approx((2, 2))


def test_partial_fourier_and_a_partial_echo_are_put_in_their_places(run):
    k = oversampled(MAPS * X)
    save([line(k[:, y, 10:], centre=COLUMNS - 10, y=y - 8) for y in range(8, ROWS)], centre=8)
    run(f"mri scan.h5 x.npy {QUICK}")
    assert error(np.load("x.npy"), X) < 0.1


def test_separate_calibration_lines_give_maps_and_stay_out_of_the_image(run):
    k, other = oversampled(MAPS * X), oversampled(MAPS * 3 * np.sqrt(X))
    lines = [line(other[:, y], "PARALLEL_CALIBRATION", y=y) for y in range(8, 24)]
    save(lines + [line(k[:, y], y=y) for y in range(0, ROWS, 2)], mode="separate")
    run(f"mri scan.h5 x.npy {QUICK}")
    assert error(np.load("x.npy"), X) < 0.06


def test_frames_that_take_turns_at_the_lines_calibrate_together(run):
    k = oversampled(MAPS * X)
    save([line(k[:, y], y=y, repetition=y % 2) for y in range(ROWS)], mode="interleaved")
    run(f"mri scan.h5 x.npy {QUICK}")
    assert error(np.load("x.npy"), np.stack([X, X])) < 0.06


@pytest.mark.parametrize("trajectory", ["cartesian", "radial"])
def test_the_frames_of_each_slice_are_solved_together(run, rng, trajectory):
    truth, lines = np.array([[X * (1 + t / 50), X[::-1]] for t in range(4)]), []
    for t, z in np.ndindex(4, 2):
        coils, counters = MAPS * truth[t, z], {"phase": t, "slice": z, "depth": 5.0 * z}
        if trajectory == "cartesian":
            lines += [line(oversampled(coils)[:, y], y=y, **counters) for y in range(t, ROWS, 4)]
            continue
        points = spokes(28, 64)[t::4]
        y, stored = explicit_dft(coils, points), np.float32(points[..., ::-1] * (COLUMNS, ROWS))
        lines += [line(y[:, i], trajectory=stored[i], y=i, **counters) for i in range(7)]
    save(lines, *[(1, 7, 64)] * (trajectory == "radial"), trajectory=trajectory)
    assert "4 frames are solved together" in run(f"mri scan.h5 x.npy --as-is {QUICK}")
    run(f"mri scan.h5 apart.npy --as-is --apart {QUICK}")
    assert error(np.load("x.npy"), truth) < min(0.8 * error(np.load("apart.npy"), truth), 0.15)


def test_a_volume_is_cropped_to_its_reconstructed_size(run):
    volume = np.multiply.outer(np.hanning(10), head(20)[:, 8:12])
    k = oversampled(volume[None], 3)
    save([line(k[:, z, y], y=y, z=z) for z, y in np.ndindex(10, 20)], (10, 20, 8), (8, 16, 4))
    run(f"mri scan.h5 x.npy {QUICK}")
    assert error(np.load("x.npy"), volume[1:9, 2:18]) < 0.03


def test_a_stored_trajectory_is_followed(run):
    points = spokes(50, 64)
    y, stored = explicit_dft(X[None], points), np.float32(points[..., ::-1] * (COLUMNS, ROWS))
    lines = [line(y[:, i], trajectory=stored[i], y=i) for i in range(50)]
    save(lines, (1, 50, 64), trajectory="radial")
    run(f"mri scan.h5 x.npy {QUICK}")
    assert error(np.load("x.npy"), X) < 0.1


def test_what_cannot_be_reconstructed_is_named(run):
    k = oversampled(MAPS * X)
    lines = [line(k[:, y], y=y) for y in range(ROWS)]
    for some, details, said in [
        (lines, {"trajectory": "epi"}, "echo-planar"),
        (lines, {"trajectory": "spiral"}, "hold no trajectory"),
        (
            lines,
            {"encoded": (1, 16, 56), "wanted": (1, 16, 28), "centre": 16},
            "16 of 32 lines outside",
        ),
        ([line(k[:, 0], "NOISE_MEASUREMENT")], {}, "no imaging data"),
        ([*lines, line(k[:, 0], slice=1, contrast=1)], {}, "data for only 2 of them"),
    ]:
        save(some, **details)
        assert said in run("mri scan.h5 x.npy", 1)
    Path("scan.h5").write_bytes(Path("scan.h5").read_bytes()[:9000])
    assert "cut short" in run("mri scan.h5 x.npy", 1)


def test_a_scanners_two_echoes_match_their_sum_of_squares(run, data):
    path = data / "mri/raw/ismrmrd_two_echoes.h5"
    kspace = np.zeros((2, 20, 64, 128), complex)
    with ismrmrd.File(str(path), "r") as file:
        for one in file["dataset"].acquisitions[:]:
            kspace[one.idx.contrast, :, one.idx.kspace_encode_step_1] = one.data
    truth = np.linalg.norm(centred_fft(kspace.conj()), axis=1)[..., 32:96]
    run(f"mri {path} x.npy --max-iter 2")
    assert error(np.load("x.npy"), truth) < 0.03


def test_a_scanners_noise_and_calibration_lines_are_found(data):
    scan = read_ismrmrd(data / "mri/raw/ismrmrd_r3_noise_scan.h5", "dataset")
    power = np.sum(np.abs(scan.kspace.reshape(14, 144, 192)) ** 2, axis=(0, 2))
    assert (scan.shape, scan.noise.shape) == ((144, 192), (14, 384))
    assert (np.count_nonzero(power), power.argmax()) == (68, 72)


def test_a_stack_of_stars_is_one_volume(run):
    volume, star = np.multiply.outer(np.hanning(8)[1:-1], head(16)), spokes(26, 32)
    lines = []
    for z, i in np.ndindex(6, 26):
        points = np.pad(star[i], [(0, 0), (1, 0)], constant_values=(z - 3) / 6)
        stored = np.float32(star[i, :, ::-1])
        lines.append(line(explicit_dft(volume[None], points), trajectory=stored, y=i, z=z))
    save(lines, (6, 26, 32), (6, 16, 16), trajectory="radial")
    run("mri scan.h5 x.npy --noise 0.002 --max-iter 4")
    assert error(np.load("x.npy"), volume) < 0.15


def kspace_of(lines, **details):
    save(lines, (1, ROWS, COLUMNS), **details)
    scan = read_ismrmrd(Path("scan.h5"), "dataset")
    return scan.kspace.reshape(-1, 4, ROWS, COLUMNS), scan


@pytest.mark.parametrize(
    ("header", "own", "noted"), [(16, 8, False), (8, 21, False), (16, 0, True), (0, 0, True)]
)
def test_the_centre_line_is_the_one_that_the_data_bear_out(run, header, own, noted):
    k = centred_fft(MAPS * X)
    lines = [line(k[:, y], y=y - 8, centres=(own, 0)) for y in range(8, ROWS)]
    found, scan = kspace_of(lines, centre=header)
    k[:, :8] = 0
    np.testing.assert_allclose(found[0], k, atol=1e-5)
    assert bool(scan.notes) == noted


def test_a_spike_is_not_taken_for_the_centre(run):
    k = centred_fft(MAPS * X)
    k[:, :8], k[:, 22, 5] = 0, 1e3
    found, scan = kspace_of([line(k[:, y], y=y) for y in range(8, ROWS)])
    np.testing.assert_allclose(found[0], k, atol=1e-4)
    assert not scan.notes


def test_a_reversed_partial_echo_counts_its_samples_as_they_are_stored(run):
    k = centred_fft(MAPS * X)
    k[..., :6] = 0
    junk = np.full((4, 2), 0.01)
    lines = [
        line(np.hstack([junk, k[:, y, :5:-1]]), "REVERSE", y=y, centre=2 + 13, discard=2)
        for y in range(ROWS)
    ]
    found, scan = kspace_of(lines)
    np.testing.assert_allclose(found[0], k, atol=1e-5)
    assert not scan.notes


def test_a_whole_echo_has_the_same_phase_in_both_directions(run):
    k = centred_fft(MAPS * X)
    lines = [line(k[:, y], y=y) for y in range(ROWS)]
    lines += [line(k[:, y, ::-1], "REVERSE", y=y, contrast=1) for y in range(ROWS)]
    np.testing.assert_allclose(kspace_of(lines)[0], [k, k], atol=1e-5)


@pytest.mark.parametrize("own", [6, 0])
def test_reference_lines_may_be_numbered_from_zero(run, own):
    k = centred_fft(MAPS * X)
    lines = [line(k[:, 10 + y], "PARALLEL_CALIBRATION", y=y, centres=(own, 0)) for y in range(12)]
    scan = kspace_of(lines + [line(k[:, y], y=y) for y in range(0, ROWS, 2)], mode="separate")[1]
    np.testing.assert_allclose(np.squeeze(scan.calibration)[:, 10:22], k[:, 10:22], atol=1e-5)


def test_an_echo_planar_scan_is_refused_under_any_label(run):
    k = oversampled(MAPS * X)
    turns = [line(k[:, y, :: (-1) ** y], *["REVERSE"] * (y % 2), y=y) for y in range(ROWS)]
    described = {"description": xsd.trajectoryDescriptionType(identifier="ConventionalEPI")}
    for lines, details in (turns, {}), (turns[::2], described):
        save(lines, **details)
        assert "echo-planar" in run("mri scan.h5 x.npy", 1)


@pytest.mark.parametrize(
    ("encoded", "wanted", "pixel", "unit"),
    [(32, 64, 1, 1), (32, 64, 1, 32), (64, 32, 2, 64), (64, 32, 2, 1), (32, 16, 4, 2 * np.pi)],
)
def test_a_trajectory_goes_with_the_encoded_space(run, encoded, wanted, pixel, unit):
    points = spokes(10, 32)
    lines = [line(np.ones((1, 32)), trajectory=np.float32(unit * p[:, ::-1])) for p in points]
    save(lines, (1, encoded, encoded), (1, wanted, wanted), pixel=pixel, trajectory="radial")
    scan = read_ismrmrd(Path("scan.h5"), "dataset")
    np.testing.assert_allclose(np.squeeze(scan.points) / scan.spacing, points / 2, atol=1e-6)
    assert np.abs(scan.points).max() <= 0.501
    assert np.multiply(scan.shape, scan.spacing) == pytest.approx([wanted * pixel] * 2)


@pytest.mark.parametrize(("first", "own"), [(0, 0), (2, 2)])
def test_a_stack_of_stars_may_state_a_centre_of_zero(run, first, own):
    star, depths = np.float32(spokes(3, 16)), np.arange(first, 8)
    lines = [
        line(np.full((1, 16), 0.5 ** abs(z - 4)), trajectory=spoke, z=z - first, centres=(0, own))
        for z in depths
        for spoke in star
    ]
    partitions = xsd.limitType(maximum=7 - first, center=0)
    save(lines, (8, 16, 16), (8, 16, 16), trajectory="radial", partitions=partitions)
    found = np.squeeze(read_ismrmrd(Path("scan.h5"), "dataset").points)[::3, 0, 0]
    np.testing.assert_allclose(found, (depths - 4) / 8, atol=1e-6)
