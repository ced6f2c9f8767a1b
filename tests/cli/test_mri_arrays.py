import h5py
import numpy as np
import pytest

from mfoe import files
from tests.operators.cases.mri import (
    centred_fft,
    coil_maps,
    complex_noise,
    error,
    explicit_dft,
    head,
    spokes,
)

SIDE = 24
X, MAPS, POINTS = head(SIDE), coil_maps(4, SIDE, SIDE), spokes(38, 2 * SIDE)
RADIAL = explicit_dft(MAPS * X, POINTS).astype(np.complex64)
QUICK = "--noise 0.002 --max-iter 8"


def save_bart(name, values):
    values.astype(np.complex64).T.tofile(f"{name}.cfl")
    with open(f"{name}.hdr", "w") as header:
        header.write(f"# Dimensions\n{' '.join(map(str, values.shape))}\n")


@pytest.mark.parametrize(
    ("dimensions", "result"),
    [
        ((3, 24, 20), (3, 24, 20)),
        ((2, 24, 20, 4), (2, 24, 20)),
        ((1, 24, 20, 4), (1, 24, 20)),
        ((24, 1, 20, 4), (24, 1, 20)),
        ((24, 20, 1, 4, 1, 2), (24, 20, 1, 1, 1, 2)),
    ],
)
def test_a_bart_result_keeps_the_dimensions(run, dimensions, result):
    x = np.multiply.outer(np.linspace(1, 2, np.prod(result) // 480), X[:, 2:22])
    maps = coil_maps(4, 24, 20) if len(dimensions) > 3 else np.ones((1, 24, 20))
    coils = x[..., None] * np.moveaxis(maps, 0, -1)
    if len(result) > 3:
        x, coils = np.moveaxis(x, 0, -1), np.moveaxis(coils, 0, -1)
    coils = coils.reshape(dimensions)
    save_bart("k", centred_fft(coils.T, 3).T)
    run(f"mri k.cfl x.cfl {QUICK}")
    assert error(files.read("x.cfl").pixels, x.reshape(result)) < 0.05


def test_barts_two_sets_of_maps_are_taken(run, rng):
    maps = np.linalg.qr(complex_noise(rng, (4, 2)))[0]
    images = np.stack([X, X.T], axis=-1)
    save_bart("k", centred_fft((images @ maps.T).T).T[:, :, None])
    save_bart("maps", np.broadcast_to(maps, (SIDE, SIDE, 1, 4, 2)))
    run(f"mri k.cfl x.npy --maps maps.cfl {QUICK}")
    assert error(np.load("x.npy"), np.hypot(X, X.T)) < 0.03


def test_each_slice_can_have_its_own_maps(run):
    maps = np.stack([MAPS, 2 * MAPS[::-1]])
    np.save("k.npy", centred_fft(maps * X))
    np.save("maps.npy", maps)
    run(f"mri k.npy x.npy --maps maps.npy {QUICK}")
    assert error(np.load("x.npy"), np.stack([X, X])) < 0.03
    np.save("maps.npy", MAPS[:3])
    assert "3x24x24, but k-space is 2x4x24x24" in run("mri k.npy y.npy --maps maps.npy", 1)


def test_fastmris_single_coil_slices_are_not_coils(run):
    slices = np.stack([X, X.T, X[::-1]])
    with h5py.File("knee.h5", "w") as file:
        file.update(kspace=centred_fft(slices), reconstruction_esc=slices, ismrmrd_header="")
    run(f"mri knee.h5 x.npy {QUICK}")
    assert error(np.load("x.npy"), slices) < 0.03


@pytest.mark.parametrize("single", [False, True])
def test_three_planes_along_the_last_axis_are_coils_or_slices(run, single):
    images = coil_maps(3, SIDE, SIDE) * X
    np.save("k.npy", np.moveaxis(centred_fft(images), 0, -1))
    run(f"mri k.npy x.npy {QUICK} {'--single-coil' * single}")
    assert error(np.load("x.npy"), abs(images) if single else X) < 0.03


def test_echoes_keep_their_difference_in_phase(run, rng):
    turn = np.exp(1j * (1 + np.linspace(0, 1, SIDE)))
    np.save("k.npy", centred_fft(np.stack([MAPS * X, MAPS * X * turn])))
    np.save("noise.npy", complex_noise(rng, (4, 300)) * np.arange(1, 5)[:, None])
    run(f"mri k.npy x.npy --complex --noise-scan noise.npy {QUICK}")
    first, second = np.load("x.npy")
    assert error(second, first * turn) < 0.03
    assert error(abs(first), X) < 0.03


@pytest.mark.parametrize(
    ("points", "options", "said"),
    [
        (POINTS @ [1, 1j], "--shape 24 24", "written"),
        (np.moveaxis(POINTS, -1, 0) * 2 * np.pi, "--shape 24 24", "radians a pixel"),
        (POINTS * SIDE, "", "cycles a field of view, for 24x24 pixels"),
    ],
)
def test_a_trajectory_is_taken_in_any_unit_and_layout(run, points, options, said):
    np.save("k.npy", RADIAL)
    np.save("t.npy", points)
    np.save("maps.npy", MAPS)
    assert said in run(f"mri k.npy x.npy --trajectory t.npy --maps maps.npy {options} {QUICK}")
    assert error(np.load("x.npy"), X) < 0.1


def test_barts_trajectory_needs_no_option(run):
    save_bart("k", RADIAL.T[None])
    save_bart("t", np.pad(POINTS.T * SIDE, [(0, 1), (0, 0), (0, 0)]))
    run("mri k.cfl x.cfl --trajectory t.cfl --tol 0.003")
    assert error(files.read("x.cfl").pixels, X) < 0.1


def test_each_of_barts_frames_can_have_its_own_trajectory(run):
    points = np.stack([POINTS, POINTS[..., ::-1]])
    y = np.stack([explicit_dft(X, points[0]), explicit_dft(2 * X, points[1])])
    save_bart("k", y.T.reshape(1, 48, 38, 1, 1, 2))
    save_bart("t", np.pad(points.T * SIDE, [(0, 1), *[(0, 0)] * 3]).reshape(3, 48, 38, 1, 1, 2))
    run(f"mri k.cfl x.cfl --trajectory t.cfl {QUICK}")
    truth = np.stack([X, 2 * X], axis=-1).reshape(SIDE, SIDE, 1, 1, 1, 2)
    assert error(files.read("x.cfl").pixels, truth) < 0.1


@pytest.mark.parametrize(
    ("points", "options", "said"),
    [
        (POINTS, "", "as with --shape 256 256"),
        (POINTS * 700, "--shape 24 24", "reaches 350, which is the edge of k-space in no known"),
        (POINTS * 6000, "", "in no known unit"),
        (POINTS[1:], "", "does not fit the 4x38x48 samples"),
        (POINTS, "--shape 8 24 24", "give --shape 2 numbers"),
    ],
)
def test_a_trajectory_that_cannot_be_used_is_named(run, points, options, said):
    np.save("k.npy", RADIAL)
    np.save("t.npy", points)
    assert said in run(f"mri k.npy x.npy --trajectory t.npy {options}", 1)


def test_a_trajectory_in_three_dimensions_gives_a_volume(run, rng):
    volume = np.einsum("i,j,k->ijk", *map(np.hanning, (6, 8, 10)))
    points = rng.uniform(-0.5, 0.5, (1000, 3))
    np.save("k.npy", explicit_dft(coil_maps(2, 6, 8, 10) * volume, points).astype(np.complex64))
    np.save("t.npy", points)
    run(f"mri k.npy x.npy --trajectory t.npy --shape 6 8 10 {QUICK}")
    assert error(np.load("x.npy"), volume) < 0.1
