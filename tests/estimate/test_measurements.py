import dask.array as da
import numpy as np
import pytest
import skimage.data
from scipy import ndimage

import mfoe
from mfoe.operators import MRI, Blur, Mask, ParallelBeam, column_mask

PSF = np.outer([1, 2, 1], [1, 2, 1]) / 16


@pytest.fixture
def clean(photo):
    return photo[8:48, 16:56]


@pytest.fixture
def known(clean, rng):
    return rng.random(clean.shape) > 0.2


@pytest.mark.parametrize("blurred", [False, True])
def test_many_scattered_gaps_are_inpainted_however_they_are_marked(blurred, clean, known, rng):
    blur = Blur(PSF, clean.shape) if blurred else None
    y = (blur.forward(clean) if blurred else clean) + rng.normal(0, 0.02, clean.shape).astype("f4")

    def masking(mask):
        return Mask(mask) @ blur if blurred else Mask(mask)

    expected, holed = mfoe.solve(y * known, masking(known), tol=1e-3), np.where(known, y, np.nan)
    fewer = known | (np.arange(40) < 20)
    for given, op in (
        (holed, masking(known)),
        (holed, masking(fewer)),
        (holed, blur),
        (np.ma.masked_invalid(holed), blur),
        (np.ma.array(y + 99 * ~known, mask=~known), blur),
    ):
        np.testing.assert_allclose(mfoe.solve(given, op, tol=1e-3), expected, atol=1e-3)


def test_each_image_of_a_stack_has_its_own_gaps(clean, known):
    y = np.ma.array([clean, clean], mask=[~known, np.zeros_like(known)])
    x = mfoe.solve(y, tol=1e-3)
    np.testing.assert_array_equal(x, [mfoe.solve(image, tol=1e-3) for image in y])


def test_nan_may_stand_where_k_space_was_not_sampled(clean):
    op = MRI(column_mask(clean.shape, 2, 0.2))
    y = op.forward(clean)
    x = mfoe.solve(np.where(op.mask, y, np.nan), op, tol=1e-2)
    np.testing.assert_allclose(x, mfoe.solve(y, op, tol=1e-2), atol=1e-6)
    with pytest.raises(ValueError, match="nothing is measured"):
        mfoe.solve(np.where(op.mask, np.nan, y), op)


def test_a_dead_detector_may_be_masked(clean, rng, psnr):
    op = ParallelBeam(clean.shape, np.arange(30) * np.pi / 30, pixel_size=0.05)
    y = op.forward(clean) + rng.normal(0, 0.01, op.measurement_shape).astype("f4")
    dead = np.broadcast_to(np.arange(y.shape[1]) == 20, y.shape)
    found = mfoe.solve(np.ma.array(np.where(dead, 9, y), mask=dead), op)
    assert psnr(found, clean) > psnr(mfoe.solve(y, op), clean) - 1


@pytest.mark.parametrize("value", [-3024, 30000])
@pytest.mark.parametrize("blurred", [False, True])
def test_padding_comes_back_as_it_was_and_costs_nothing_at_the_rim(value, blurred, rng, psnr):
    photo = skimage.data.camera()[100:164, 180:244].astype("f4")
    op = Blur(PSF, photo.shape) if blurred else None
    y = (op.forward(photo) if blurred else photo) + rng.normal(0, 12, photo.shape).astype("f4")
    radius = np.hypot(*np.mgrid[-32:32, -32:32])
    x, whole = mfoe.solve(np.where(radius < 30, y, value), op), mfoe.solve(y, op)
    assert np.all(x[radius >= 30] == value)
    assert (
        psnr(x[radius < 30], photo[radius < 30])
        > psnr(whole[radius < 30], photo[radius < 30]) - 0.4
    )
    # Beside a straight border, nothing is lost against the image that ends there.
    y[:, 40:] = value
    x, cut = mfoe.solve(y, op), mfoe.solve(y[:, :40], op and Blur(PSF, (64, 40)))
    assert psnr(x[:, 34:40], photo[:, 34:40]) > psnr(cut[:, 34:], photo[:, 34:40]) - 0.3


def test_tiles_agree_about_padding(rng):
    y = ndimage.gaussian_filter(rng.normal(0, 300, (24, 200)), 4) + rng.normal(0, 9, (24, 200))
    y[:, :90] = -2000
    x = mfoe.solve(da.from_array(y, (24, 67))).compute(scheduler="sync")
    assert np.all(x[:, :90] == -2000)
    assert np.std(x - mfoe.solve(y)) < 0.5


@pytest.mark.parametrize("count", [1, 2])
def test_a_last_axis_of_one_or_two_holds_channels(count, clean, rng):
    y = clean[..., None] + rng.normal(0, 0.05, (*clean.shape, count))
    np.testing.assert_array_equal(mfoe.solve(y), mfoe.solve(y, channel_axis=-1))


def test_a_sparse_fourth_stain_is_denoised_as_it_is_alone(clean, rng, psnr):
    spot = 0.3 + 20 * np.exp(-((np.indices(clean.shape) - 20) ** 2).sum(axis=0) / 8)
    y = rng.poisson(np.dstack([25 * clean, 25 * clean[::-1], 25 * clean[:, ::-1], spot]))
    x = mfoe.solve(y, channel_axis=-1)
    assert psnr(x[..., 3], spot) > psnr(mfoe.solve(y[..., 3]), spot) - 1.5
    with pytest.raises(ValueError, match="leave out any alpha"):
        mfoe.solve(y, None, "bsd-color.npz", channel_axis=-1)


def test_sigma_in_the_images_units_is_pointed_to_noise(clean):
    with pytest.warns(UserWarning, match="pass noise=10") as warned:
        mfoe.solve(255 * clean, sigma=10, tol=0.1)
    assert warned[0].filename == __file__


@pytest.mark.parametrize("width", [4, 5, 20])
@pytest.mark.parametrize("lost", [[1], [0, 2]])
def test_a_gap_in_some_colours_is_filled_from_the_others(width, lost, rng):
    clean = skimage.data.astronaut()[40:168:2, 160:288:2] * 1.0
    y, gap = rng.normal(clean, 12), np.s_[20:40, 20 : 20 + width]
    errors = []
    for channels in lost, [0, 1, 2]:
        y[(*gap, channels)] = np.nan
        errors.append(np.linalg.norm((mfoe.solve(y, channel_axis=-1) - clean)[(*gap, lost)]))
    assert errors[0] < 0.5 * errors[1]


@pytest.mark.parametrize("fill", [-9999, 65535])
def test_a_gap_beside_a_fill_value_is_filled_from_the_image(fill, rng):
    y, chance = rng.normal(skimage.data.camera()[60:188:2, 170:298:2], 8), rng.random((64, 64))
    y[chance < 0.1], y[chance > 0.97] = fill, np.nan
    x = mfoe.solve(y, outliers=False)
    assert abs(x[chance > 0.97] - 128).max() < 150


@pytest.mark.filterwarnings("ignore:.*stand far out")
@pytest.mark.parametrize(("views", "value"), [([10], 0), ([10], 40), ([0, 20, 21, 22], 0)])
def test_blocked_and_blank_views_are_left_out(views, value, rng):
    x = ndimage.zoom(skimage.data.shepp_logan_phantom(), 0.12, order=1)
    op = ParallelBeam(x.shape, np.arange(36) * np.pi / 36)
    y, errors = rng.normal(op @ x, 0.1), []
    for y[views] in value, np.nan:
        errors.append(np.linalg.norm(mfoe.solve(y, op) - x))
    assert errors[0] < 1.05 * errors[1]
