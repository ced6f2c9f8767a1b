import numpy as np
import pytest
from numpy.fft import fft2, fftshift, ifftshift

from mfoe.operators import MRI, column_mask
from tests.operators.cases.mri import centred_fft, complex_noise, head, lines


@pytest.mark.parametrize("shape", [(8, 10), (7, 9), (6, 5)])
def test_forward_is_the_stated_transform(rng, shape):
    x, maps = complex_noise(rng, shape), complex_noise(rng, (3, *shape))
    mask = rng.random(shape) < 0.5
    np.testing.assert_allclose(MRI(mask, maps).forward(x), mask * centred_fft(maps * x))
    np.testing.assert_allclose(MRI(mask, centered=False).forward(x), mask * fft2(x, norm="ortho"))


def test_half_of_k_space_starts_a_real_image_exactly(rng):
    x, mask = rng.random((9, 12)), np.zeros((9, 12), bool)
    mask[:, :7] = True
    op = MRI(mask, real=True)
    np.testing.assert_allclose(op.start(op.forward(x)), x)


def test_start_divides_out_the_coils(rng):
    x = complex_noise(rng, (6, 7))
    op = MRI(np.ones(x.shape), 1000 * complex_noise(rng, (8, *x.shape)))
    np.testing.assert_allclose(op.start(op.forward(x)), x)


@pytest.mark.parametrize(
    ("acceleration", "fraction", "total", "central"), [(4, 0.08, 80, 25), (8, 0.04, 40, 12)]
)
def test_column_mask_has_the_papers_counts(acceleration, fraction, total, central):
    masks = np.array(
        [column_mask((3, 320), acceleration, fraction, seed=seed) for seed in range(9)]
    )
    assert (masks.sum(axis=2) == total).all()
    always = np.flatnonzero(masks.all(axis=(0, 1)))
    np.testing.assert_array_equal(always, 160 - central // 2 + np.arange(central))


@pytest.mark.parametrize("noise", [0, 0.01])
def test_noise_is_estimated_for_real_images(rng, phantom, noise):
    op = MRI(column_mask(phantom.shape, 4, 0.08), real=True)
    y = op.forward(phantom) + noise * complex_noise(rng, op.shape)
    assert op.estimate_noise(y) == pytest.approx(noise, rel=0.1, abs=1e-6)


def test_noise_is_estimated_for_coils_despite_zero_padding(rng, phantom):
    ramp = np.linspace(0, 1, 96)
    maps = np.stack([np.outer(ramp + 0.2j, np.exp(1j * k * ramp)) for k in range(4)]) / 2
    op = MRI(column_mask(phantom.shape, 3, 0.08), maps)
    y = op.forward(phantom) + 0.03 * complex_noise(rng, maps.shape)
    y[:, :8] = y[:, -8:] = 0
    assert op.estimate_noise(y) == pytest.approx(0.03, rel=0.1)


def test_noise_of_a_scan_matches_its_background(data):
    full = np.fromfile(data / "mri/kspace/espirit_full.cfl", np.complex64).reshape(8, 180, 230).mT
    background = centred_fft(full)[:, :20, :20].real.std()
    op = MRI(column_mask((230, 180), 4, 0.08), np.ones(full.shape))
    op.check(full)
    assert op.estimate_noise(full) == pytest.approx(background, rel=0.1)


def test_matching_conventions_pass_quietly(phantom, photograph):
    for x in phantom, photograph:
        mask = column_mask(x.shape, 4, 0.08)
        assert MRI(mask).check(mask * centred_fft(x)) is None
        assert MRI(ifftshift(mask), centered=False).check(fft2(x)) is None


@pytest.mark.parametrize("centered", [True, False])
def test_k_space_shifted_the_other_way_is_reported(phantom, centered):
    op = MRI(np.ones(phantom.shape), centered=centered)
    with pytest.warns(UserWarning, match=f"shifted the other way.*centered={not centered}"):
        op.check(fft2(phantom) if centered else centred_fft(phantom))


def test_mask_shifted_the_other_way_is_reported(phantom):
    mask = np.zeros(phantom.shape, bool)
    mask[:, 40:56] = True
    with pytest.warns(UserWarning, match="mask looks shifted"):
        MRI(mask, centered=False).check(fft2(phantom))


def test_missing_shift_of_the_image_is_reported(phantom):
    with pytest.warns(UserWarning, match="split among the corners"):
        MRI(np.ones(phantom.shape)).check(fftshift(fft2(np.pad(phantom[::2, ::2], 24))))


@pytest.mark.parametrize("acceleration", [1, 3])
@pytest.mark.parametrize("side", [64, 63])
def test_missing_shift_is_reported_for_what_fills_the_frame(rng, photograph, side, acceleration):
    disc = np.hypot(*(np.indices((side, side)) - side / 2)) < 0.46 * side
    op = MRI(column_mask((side, side), acceleration, 0.2))
    for x in head(side) + 0.5 * disc, photograph[::4, ::4][:side, :side]:
        noise = 0.02 * complex_noise(rng, x.shape)
        op.check(centred_fft(x) + noise)
        with pytest.warns(UserWarning, match="split among the corners"):
            op.check(fftshift(fft2(x, norm="ortho")) + noise)


@pytest.mark.parametrize("along", [(), (0,), (1,), (2,), (0, 1), (0, 2), (1, 2), (0, 1, 2)])
def test_a_volume_is_transformed_alike_whichever_way_its_lines_run(rng, along):
    shape = 5, 8, 7
    mask = lines(shape, *along) | (len(along) == 3)
    x, maps = complex_noise(rng, (2, *shape)), complex_noise(rng, (3, *shape))
    op, y = MRI(mask, maps), complex_noise(rng, (2, 3, *shape))
    np.testing.assert_allclose(op.forward(x), mask * centred_fft(maps * x[:, None], 3), atol=1e-12)
    assert np.vdot(op.forward(x), y) == pytest.approx(np.vdot(x, op.adjoint(y)))


@pytest.mark.parametrize("along", [(), (0,), (1,), (0, 1)])
@pytest.mark.parametrize("coils", [None, (3,), (2, 4)])
@pytest.mark.parametrize("real", [False, True])
def test_normal_is_the_adjoint_after_the_forward(rng, monkeypatch, along, coils, real):
    monkeypatch.setattr("mfoe.operators.mri.encoding.GROUP", 1)  # a coil or two at a time
    for shape, centered in ((9, 12), True), ((8, 7), False), ((4, 7, 6), True):
        maps = coils and complex_noise(rng, (*coils, *shape))
        mask = lines(shape, *along) | (len(along) == len(shape))
        op = MRI(mask, maps, real=real, centered=centered)
        x = complex_noise(rng, (2, *op.shape))
        x = x.real if real else x
        found, expected = op._normal(x), op.adjoint(op.forward(x))
        assert found.dtype == expected.dtype
        np.testing.assert_allclose(found, expected, atol=1e-12)


def test_sets_of_maps_each_see_their_part_of_x(rng):
    maps, x = complex_noise(rng, (2, 5, 6, 7)), complex_noise(rng, (2, 6, 7))
    found = MRI(np.ones((6, 7)), maps).forward(np.vstack(x))
    np.testing.assert_allclose(found, centred_fft(maps[0] * x[0] + maps[1] * x[1]))
    with pytest.raises(ValueError, match="build an operator for each slice"):
        MRI(np.ones((6, 7)), maps[0] + 0.2 * maps)


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match="mask is all zero"):
        MRI(np.zeros((4, 6)))
    with pytest.raises(ValueError, match="maps is all zero"):
        MRI(np.ones((4, 6)), np.zeros((2, 4, 6)))
    with pytest.raises(ValueError, match=r"pass maps as \(coils, height, width\)"):
        MRI(np.ones((4, 6)), np.ones((4, 6, 2)))
    with pytest.raises(ValueError, match="axes look out of order"):
        MRI(np.ones((4, 6)), np.ones((2, 4, 6))).check(np.ones((4, 6, 2)))
    with pytest.raises(ValueError, match="fraction from 0 to 1 / acceleration"):
        column_mask((4, 64), 4, 0.5)
    with pytest.raises(ValueError, match="or a 3-D one"):
        MRI(np.ones(4))
