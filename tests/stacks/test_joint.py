"""Several measurements of one scene, and mixed channels, through `solve`."""

import pickle

import numpy as np
import pytest
import scipy.ndimage
import scipy.sparse
from skimage import data

import mfoe
from mfoe.operators import MRI, BlockDiag, Blur, Downsample, Mask, Mix, Operator, Shift, VStack
from tests.test_devices import device  # noqa: F401

SHAPE = 48, 52
COLOUR = data.astronaut()[90:138, 200:252].transpose(2, 0, 1) / 255
GREY = COLOUR.mean(axis=0)
STAINS = np.stack([a[120:168, 210:262] for a in (data.camera(), data.coins(), data.moon())]) / 255
BLEEDING = np.array([[1, 0.5, 0.15], [0.4, 1, 0.45], [0.1, 0.5, 1]])
LINE = np.ones((1, 9)) / 9
BRIEF = {"max_iter": 6}
brief = pytest.mark.filterwarnings("ignore::mfoe.ConvergenceWarning")


def psnr(x, truth):
    return -10 * np.log10(np.mean(abs(x - truth) ** 2))


def views():
    return VStack([Blur(LINE, SHAPE), Blur(LINE.T, SHAPE)])


def sharpening(channels=3):
    return VStack([Downsample(4, SHAPE), Mix([[1 / channels] * channels], SHAPE)])


def measured(op, x, levels):
    rng, parts = np.random.default_rng(0), op.split(op @ x)
    pairs = zip(parts, np.broadcast_to(levels, len(parts)), strict=True)
    return [(y + rng.normal(0, level, y.shape)).astype(np.float32) for y, level in pairs]


def test_shift_moves_as_scipy_does():
    smooth = scipy.ndimage.gaussian_filter(GREY, 1)
    for offset in (0, 0), (2, -3), (0.25, -1.5), (-7.7, 0.4):
        expected = scipy.ndimage.shift(smooth, offset, mode="reflect")
        np.testing.assert_allclose(Shift(offset, SHAPE) @ smooth, expected, atol=3e-3)


def test_parts_give_what_they_give_alone():
    blur, mix = Blur(LINE, SHAPE), Mix(BLEEDING[:2], SHAPE)
    mixed = np.tensordot(BLEEDING[:2], COLOUR, 1)
    first, second = (op := VStack([Downsample(2, SHAPE), blur @ mix])).split(op @ COLOUR)
    np.testing.assert_allclose(first, COLOUR.reshape(3, 24, 2, 26, 2).mean(axis=(2, 4)))
    np.testing.assert_allclose(second, blur @ mixed)
    np.testing.assert_allclose(op.adjoint([first, second]), op.H @ (op @ COLOUR))
    np.testing.assert_allclose((mix @ blur) @ COLOUR, blur @ mixed)
    frames = BlockDiag([blur, Shift((0, 1), SHAPE), blur]) @ STAINS
    np.testing.assert_allclose(frames[2], blur @ STAINS[2])
    np.testing.assert_allclose(frames[1, :, 1:], STAINS[1, :, :-1])


def test_two_views_beat_each_and_have_their_own_noise():
    op = views()
    y = measured(op, GREY, (0.01, 0.04))
    result = mfoe.minimize(y, op)
    levels = [model.typical for model in result.noise.model.models]
    assert levels == pytest.approx([0.01, 0.04], rel=0.2)
    assert result.fits
    assert psnr(result.x, GREY) > psnr(mfoe.solve(y[0], op.parts[0]), GREY) + 0.5
    assert psnr(result.x, GREY) > psnr(mfoe.solve(y, op, noise=0.025), GREY) + 0.5
    settled = {name: getattr(result, name) for name in ("noise", "lam", "sigma", "data_range")}
    np.testing.assert_allclose(mfoe.solve(y, op, **pickle.loads(pickle.dumps(settled))), result.x)


def test_the_units_of_one_part_do_not_matter():
    y = measured(views(), GREY, (0.01, 0.02))
    louder = VStack([Blur(LINE, SHAPE), Blur(1000 * LINE.T, SHAPE)])
    scores = psnr(mfoe.solve(y, views()), GREY), psnr(mfoe.solve([y[0], 1000 * y[1]], louder), GREY)
    assert scores[1] == pytest.approx(scores[0], abs=0.2)


@pytest.mark.parametrize("flaw", ["scattered", "masked", "lost", "hot"])
def test_a_flaw_of_one_part_is_made_up_for_by_the_others(flaw):
    op = VStack([Blur(LINE, SHAPE), Blur(LINE.T, SHAPE), Blur(LINE, SHAPE)])
    y = measured(op, GREY, 0.01)
    without = psnr(mfoe.solve(y[:2], views()), GREY)
    if flaw == "masked":
        y[2][10:30, 10:30] = 9
        y[2] = np.ma.masked_equal(y[2], 9)
    elif flaw == "hot":
        y[2][20, 20] = 50
    else:
        scattered = np.random.default_rng(1).random(SHAPE) < 0.6
        y[2][scattered if flaw == "scattered" else ...] = np.nan
    result = mfoe.minimize(y, op, outliers=True)
    assert psnr(result.x, GREY) > without - 0.2
    assert (result.outliers, result.fits) == (flaw == "hot", True)


def test_a_part_may_count_photons():
    op, rng = views(), np.random.default_rng(0)
    clean = op @ GREY
    y = [rng.poisson(1000 * clean[0]) / 1000, clean[1] + rng.normal(0, 0.02, SHAPE)]
    result = mfoe.minimize(y, op, noise=[(0.001, 0), None])
    assert "part 0: growing" in result.noise_model
    assert result.fits
    assert psnr(result.x, GREY) > psnr(mfoe.solve(y, op, noise=[0.024, 0.02]), GREY) - 0.2


@brief
def test_every_way_to_pass_y_and_its_noise_gives_one_result():
    op = views()
    y = measured(op, GREY, (0.01, 0.03))
    fixed = {"lam": 0.1, **BRIEF}
    expected = mfoe.solve(y, op, noise=np.array([0.01, 0.03]), **fixed)
    arrays = [np.full(SHAPE, 0.01), 0.03]
    for given, noise in (y, arrays), (np.stack(y), arrays), (np.stack(y), np.array([0.01, 0.03])):
        np.testing.assert_allclose(mfoe.solve(given, op, noise=noise, **fixed), expected, atol=1e-4)
    batch = mfoe.solve([np.stack([a, a]) for a in y], op, noise=[0.01, 0.03], **BRIEF)
    np.testing.assert_allclose(batch[1], mfoe.solve(y, op, noise=[0.01, 0.03], **BRIEF), atol=1e-4)


@brief
@pytest.mark.parametrize("kind", ["views", "frames", "sharpening", "mix"])
def test_channels_are_first_or_last(kind):
    frames = BlockDiag([Blur(LINE, SHAPE), Blur(LINE.T, SHAPE)])
    op = {"views": views(), "frames": frames, "sharpening": sharpening()}.get(kind)
    if op is None:
        op, y = Mix(BLEEDING[:2], SHAPE), COLOUR[:2]
        last = np.moveaxis(y, 0, -1)
    else:
        y = measured(op, np.stack([COLOUR] * 2, axis=1) if op is frames else COLOUR, 0.01)
        last = [np.moveaxis(part, 0, -1).squeeze() for part in y]
    first = mfoe.solve(y, op, channel_axis=0, noise=0.01, **BRIEF)
    assert first.shape == ((2, 3, *SHAPE) if op is frames else (3, *SHAPE))
    found = mfoe.solve(last, op, channel_axis=-1, noise=0.01, **BRIEF)
    np.testing.assert_allclose(np.moveaxis(found, -1, -3), first, atol=1e-4)
    again = mfoe.solve(last, op, channel_axis=-1, noise=0.01, x0=found, **BRIEF)
    assert again.shape == found.shape


def test_pan_sharpening_finds_the_noise_that_a_coarse_picture_hides():
    op = VStack([Downsample(2, SHAPE), Mix([[1 / 3] * 3], SHAPE)])
    y = measured(op, COLOUR, 0.005)
    assert Downsample(2, SHAPE).estimate_noise(y[0][0]) > 0.012
    assert psnr(mfoe.solve(y, op), COLOUR) > psnr(mfoe.solve(y, op, noise=0.005), COLOUR) - 0.5


@brief
def test_the_prior_suits_the_channels():
    op, noise = Mix(BLEEDING, SHAPE), np.random.default_rng(0).normal(0, 0.03, COLOUR.shape)
    for x, right in (COLOUR, "general-color.npz"), (STAINS, "general.npz"):
        y = op @ x + noise
        np.testing.assert_allclose(mfoe.solve(y, op, **BRIEF), mfoe.solve(y, op, right, **BRIEF))
    four = np.concatenate([COLOUR, COLOUR[:1] ** 2])
    y, op = measured(sharpening(4), four, 0.01), sharpening(4)
    options = {"noise": 0.01, "bounds": (0.02, None), "max_iter": 30}
    shared, apart = (mfoe.solve(y, op, weights, **options) for weights in (None, "general.npz"))
    assert psnr(shared, four) > psnr(apart, four) + 1
    assert shared.min() >= 0.02


@brief
def test_a_lone_bright_pixel_survives_unmixing(rng):
    x, op = STAINS / 10, Mix(BLEEDING, SHAPE)
    x[1, 20, 20] = 1
    assert mfoe.solve(op @ x + rng.normal(0, 0.003, x.shape), op, max_iter=20)[1, 20, 20] > 0.9


def test_each_stain_may_have_its_own_blur_before_the_mix():
    op = Mix(BLEEDING, SHAPE) @ BlockDiag(
        [Blur(psf, SHAPE) for psf in (LINE, LINE.T, np.eye(5) / 5)]
    )
    y = op @ STAINS + np.random.default_rng(0).normal(0, 0.005, STAINS.shape)
    unmixed = np.tensordot(np.linalg.inv(BLEEDING), y, 1)
    assert psnr(mfoe.solve(y, op), STAINS) > psnr(unmixed, STAINS) + 4


class Grey(Operator):
    shape, measurement_shape = (3, *SHAPE), SHAPE

    def forward(self, x):
        return x.mean(axis=-3)

    def adjoint(self, y):
        return np.stack([y / 3] * 3, axis=-3)


@pytest.mark.parametrize("kind", ["functions", "last", "subclass", "found noise"])
def test_a_users_operator_may_mix_channels(kind):
    op = sharpening()
    y = measured(op, COLOUR, 0.01)
    flat, expected = np.concatenate([a.ravel() for a in y]), mfoe.solve(y, op, noise=0.01)
    if kind == "subclass":
        x = mfoe.solve([y[0], y[1][0]], VStack([Downsample(4, SHAPE), Grey()]), noise=0.01)
    elif kind == "last":
        pair = (lambda x: op @ np.moveaxis(x, -1, 0)), (lambda v: np.moveaxis(op.adjoint(v), 0, -1))
        x = mfoe.solve(flat, pair, shape=(*SHAPE, 3), channel_axis=-1, noise=0.01)
        x = np.moveaxis(x, -1, 0)
    else:
        noise = 0.01 if kind == "functions" else None
        pair = op.forward, op.adjoint
        x = mfoe.solve(flat, pair, shape=op.shape, channel_axis=0, noise=noise)
    assert psnr(x, COLOUR) > psnr(expected, COLOUR) - 0.5


def test_other_libraries_operators_are_parts_and_are_tested():
    half = scipy.sparse.eye_array(GREY.size, format="csr")[::2]
    op = VStack([half, (np.flipud, np.flipud)], SHAPE)
    y = measured(op, GREY, 0.05)
    assert psnr(mfoe.solve(y, op, noise=0.05), GREY) > psnr(np.flipud(y[1]), GREY) + 4
    with pytest.raises(ValueError, match="does not match its forward"):
        mfoe.solve(y, VStack([half, (np.flipud, np.fliplr)], SHAPE))


def test_frames_with_their_own_masks_help_one_another(rng):
    film = np.stack([GREY[:32, :32] * (1 + 0.01 * t) for t in range(6)])
    masks = np.broadcast_to(rng.random((6, 1, 32)) < 0.3, film.shape) | (abs(np.r_[-16:16]) < 3)
    op = BlockDiag([MRI(mask, real=True) for mask in masks])
    y = op @ film + 0.01 * (rng.normal(size=film.shape) + 1j * rng.normal(size=film.shape))
    alone = mfoe.solve(y[3], op.parts[3])
    with pytest.warns(UserWarning, match="solved as frames"):
        together = mfoe.solve(y, MRI(masks, real=True))
    assert psnr(together[3], film[3]) > psnr(alone, film[3]) + 3


@brief
def test_the_other_entry_points_take_parts():
    op = sharpening()
    y = measured(op, COLOUR, 0.01)
    assert mfoe.estimate_noise(measured(views(), GREY, 0.02), views()) == pytest.approx(0.02, 0.1)
    assert mfoe.tune(y, COLOUR, op, "bsd-color.npz", noise=[0.01, 0.01], max_iter=1)["lam"] > 0
    errors = abs(mfoe.solve(y, op, noise=0.01, **BRIEF) - COLOUR)
    assert np.mean(errors < 1.645 * mfoe.uncertainty(y, op, noise=[0.01, 0.01], **BRIEF)) > 0.7
    assert mfoe.solve(y, op, keep_flux=True, **BRIEF).shape == COLOUR.shape


def test_a_wrong_offset_is_noticed():
    y = measured(VStack([Shift((0, n), SHAPE) for n in (0, 3)]), GREY, 0.01)
    with pytest.warns(mfoe.FitWarning, match="offset is wrong"):
        mfoe.solve(y, VStack([Shift((0, n), SHAPE) for n in (0, -3)]))


@brief
@pytest.mark.parametrize("kind", ["views", "two channels", "frames"])
def test_other_devices_give_the_same(kind, device):  # noqa: F811
    op, x = {
        "views": lambda: (views(), GREY),
        "two channels": lambda: (sharpening(2), COLOUR[:2]),
        "frames": lambda: (BlockDiag([Shift((0, 0.5), SHAPE), Mask(GREY > 0.3)]), COLOUR[:2]),
    }[kind]()
    y = measured(op, x, (0.01, 0.03))
    found = device.fetch(mfoe.solve([device.send(part) for part in y], op, max_iter=3))
    np.testing.assert_allclose(found, mfoe.solve(y, op, max_iter=3), atol=5e-3)


ONE = np.ones(SHAPE)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: VStack([]), "takes a list"),
        (lambda: VStack([Blur(LINE, SHAPE), Blur(LINE, (9, 9))]), "one shape of x"),
        (lambda: VStack([Blur(LINE, SHAPE), MRI(ONE)]), "real=True"),
        (lambda: VStack([(np.flipud, np.flipud)]), "pass shape="),
        (lambda: BlockDiag([Blur(LINE, (5, *SHAPE))]), "one frame"),
        (lambda: Mix([1, 2], SHAPE), "a row for each output"),
        (lambda: Shift((1, 2, 3), SHAPE), "for each axis"),
        (lambda: mfoe.solve([ONE], views()), "has 2 parts"),
        (lambda: mfoe.solve([ONE, ONE.T], views()), "transpose"),
        (lambda: mfoe.solve([ONE, np.stack([ONE] * 2)], views()), "batch axes"),
        (lambda: mfoe.solve([ONE, ONE], views(), noise=[1, 2, 3]), "an entry for each"),
        (lambda: mfoe.solve([ONE, ONE], views(), noise=np.ones(5)), "does not match"),
        (lambda: mfoe.solve([ONE, ONE], views(), ndim=3), "BlockDiag"),
        (lambda: mfoe.solve([ONE * np.nan] * 2, views()), "nothing is measured"),
        (lambda: mfoe.solve([ONE, 1j * ONE], views()), "complex"),
        (lambda: mfoe.solve(COLOUR, Mix(BLEEDING, SHAPE), channel_axis=1), "move them"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
