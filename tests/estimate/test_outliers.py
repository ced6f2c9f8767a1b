import warnings

import numpy as np
import pytest
import skimage.data
from scipy import ndimage

import mfoe
from mfoe.estimate.measurements import screen_measurements
from mfoe.estimate.options import Options
from mfoe.estimate.outliers import screen_outliers
from mfoe.operators import MRI, Blur, Downsample, Mask, ParallelBeam, column_mask
from mfoe.stacks.axes import Stack

SHAPE = 48, 48
GAUSSIAN = ndimage.gaussian_filter(np.pad([[1.0]], 5), 1.5)
OPERATORS = {
    "blur": lambda: Blur(GAUSSIAN, SHAPE, "periodic"),
    "streak": lambda: Blur(np.ones((1, 7)) / 7, SHAPE, "periodic"),
    "downsample": lambda: Downsample(2, SHAPE),
    "mask": lambda: Mask(np.random.default_rng(1).random(SHAPE) < 0.7),
    "mri": lambda: MRI(column_mask(SHAPE, 2, 0.2)),
    "ct": lambda: ParallelBeam(SHAPE, np.arange(30) * np.pi / 30, pixel_size=0.05),
    "functions": lambda: ((op := Blur(GAUSSIAN, SHAPE, "periodic")).forward, op.adjoint),
    "unknown": lambda: (
        lambda x: np.flip(OPERATORS["blur"]().forward(x), -1),
        lambda y: OPERATORS["blur"]().adjoint(np.flip(y, -1)),
    ),
}


@pytest.fixture
def clean(photo):
    return photo[8:56, 16:64]


def measure(op, x, rng):
    y = op[0](x) if isinstance(op, tuple) else op.forward(x)
    real, imaginary = 0.02 * rng.standard_normal((2, *y.shape), dtype=np.float32)
    return y + real + (1j * imaginary if np.iscomplexobj(y) else 0)


@pytest.mark.parametrize("name", OPERATORS)
def test_outliers_are_counted_and_cost_little(name, clean, rng, psnr):
    op = OPERATORS[name]()
    y = measure(op, clean, rng)
    before = mfoe.minimize(y, op)
    assert before.outliers == 0 and before.fits and before.stopped == "converged"
    columns = np.flatnonzero(getattr(op, "mask", np.ones(y.shape))[[5, 17, 18]].all(axis=0))
    first, second = columns[len(columns) // 3], columns[2 * len(columns) // 3]
    y[5, first], y[17:19, second] = 90 * np.ptp(abs(y)), -7 * np.ptp(abs(y))
    with pytest.warns(RuntimeWarning, match=r"^[3-6] of the measurements"):
        after = mfoe.minimize(y, op)
    assert 3 <= after.outliers <= 6
    assert psnr(after.x, clean) > psnr(before.x, clean) - 0.5


def test_outliers_can_be_kept(clean, rng):
    op = OPERATORS["blur"]()
    y = measure(op, clean, rng)
    y[20, 20] = 16
    with warnings.catch_warnings(action="ignore"):
        kept = mfoe.minimize(y, op, outliers=False, max_iter=30)
    assert kept.outliers == 0 and kept.x.max() > 2
    assert mfoe.solve(y, op, outliers=True).max() < 1.2


@pytest.mark.parametrize("width", [0.6, 1.5])
def test_stars_are_signal(width, rng):
    op, sky = (
        Blur(ndimage.gaussian_filter(np.pad([[1.0]], 5), width), SHAPE, "periodic"),
        np.full(SHAPE, 20.0),
    )
    sky[8::16, 8::16] += np.geomspace(100, 1e5, 9).reshape(3, 3)
    y = rng.poisson(op.forward(sky)).astype("f4")
    with warnings.catch_warnings(action="ignore", category=mfoe.ConvergenceWarning):
        result = mfoe.minimize(y, op)
    assert result.outliers == 0
    assert (result.x[36:45, 36:45] - 20).sum() == pytest.approx(1e5, rel=0.1)


@pytest.mark.parametrize("width", [0.8, 1.5, 2.5])
def test_stars_of_any_brightness_are_not_wild_under_a_psf_that_is_too_wide(width, rng):
    rows, columns = np.indices((96, 96))
    y, own = np.full(rows.shape, 20.0), width / 1.3
    for i, j, peak in zip(*rng.uniform(0, 96, (2, 16)), np.geomspace(30, 1e5, 16), strict=True):
        y += peak * np.exp(-((rows - i) ** 2 + (columns - j) ** 2) / (2 * own**2))
    op = Blur(ndimage.gaussian_filter(np.pad([[1.0]], 10), width), y.shape)
    assert screen_outliers(rng.poisson(y).astype("f4")[None], op) is None


@pytest.mark.parametrize("psf", [np.ones((1, 9)) / 9, np.eye(7) / 7, np.ones((3, 3)) / 9])
def test_under_a_psf_with_sharp_edges_a_white_pixel_is_wild_and_a_lamp_is_not(psf, photo, rng):
    op, lamp = Blur(psf, photo.shape), np.zeros(photo.shape)
    lamp[15, 60] = 1
    y = op.forward(photo) + rng.normal(0, 0.004, photo.shape)
    assert screen_outliers((y + 1e4 * op.forward(lamp))[None], op) is None
    y[30, 35] = 1
    assert np.argwhere(screen_outliers((y + 30 * op.forward(lamp))[None], op)).tolist() == [
        [0, 30, 35]
    ]


def test_a_wire_is_signal_even_in_few_views(rng):
    op, x = ParallelBeam(SHAPE, np.arange(12) * np.pi / 12), np.zeros(SHAPE, "f4")
    x[10, 30] = 20
    result = mfoe.minimize(measure(op, x, rng), op)
    assert result.outliers == 0 and result.x[9:12, 29:32].sum() > 15


def test_stripes_in_the_image_are_no_spikes_in_k_space(clean, rng):
    op = MRI(np.ones(SHAPE, bool))
    y = measure(op, clean + 0.3 * np.cos(np.arange(48) * np.pi / 2, dtype="f4"), rng)
    assert mfoe.minimize(y, op).outliers == 0


def test_denoising_tells_of_lone_pixels_and_replaces_them_if_asked(clean, rng):
    y = clean + 0.03 * rng.standard_normal(SHAPE, dtype=np.float32)
    y[10, 10], y[30, 20:24] = 15, -8
    with pytest.warns(RuntimeWarning, match="^5 of the pixels.*outliers=True"):
        assert mfoe.solve(y)[10, 10] > 10
    assert mfoe.solve(y, outliers=False)[10, 10] > 10
    assert np.abs(mfoe.solve(y, outliers=True) - clean).max() < 0.3


@pytest.mark.parametrize(("top", "dtype"), [(255, "u1"), (4095, "u2"), (1, "f4")])
def test_saturated_lights_do_not_ring(top, dtype, rng, psnr):
    photo = skimage.data.camera()[100:164, 180:244] / 510
    scene = photo.copy()
    scene[20, 20] = scene[45, 40] = 60
    op = Blur(GAUSSIAN, scene.shape, "periodic")
    y = top * np.clip(op.forward(scene) + rng.normal(0, 0.008, scene.shape), 0, 1)
    y = (y if dtype == "f4" else y.round()).astype(dtype)
    away = ~ndimage.binary_dilation(y == top, iterations=3)
    found, masked = mfoe.solve(y, op) / top, mfoe.solve(y, Mask(y < top) @ op) / top
    assert psnr(found[away], photo[away]) > psnr(masked[away], photo[away]) - 1
    assert psnr(found[away], photo[away]) > psnr(y[away] / top, photo[away]) + 1


def test_a_measured_scan_with_lopsided_coils_has_no_spikes(data):
    full = np.fromfile(data / "mri/kspace/espirit_full.cfl", np.complex64).reshape(8, 180, 230).mT
    op = MRI(column_mask(full.shape[1:], 4, 0.08), np.ones_like(full))
    assert screen_outliers(full[None], op) is None


@pytest.mark.parametrize("noise", ["speckle", "few photons"])
def test_a_long_tail_of_the_noise_is_no_hot_pixel(noise, rng):
    x = skimage.data.moon()[:256, :256] / 255
    y = x * rng.exponential(size=x.shape)
    y = y if noise == "speckle" else rng.poisson(0.05 * x) + rng.normal(0, 0.05, x.shape)

    def suspects():
        stack = Stack.check(y, None, None, Options(), None, None)
        return screen_measurements(stack.problem(), stack.options).suspects

    assert screen_outliers(y[None], None, eager=True) is not None and suspects() == 0
    y[40, 50] = 4 * y.max()
    assert suspects() == 1


def scene_under(op, rng):
    x = skimage.data.camera()[60:188:2, 170:298:2].astype("f4")
    return x, (x + rng.normal(0, 8, x.shape) if op is None else measure(op, x / 100, rng) * 100)


@pytest.mark.parametrize("share", [0.003, 0.01, 0.02, 0.05, 0.2])
@pytest.mark.parametrize("blurred", [False, True])
@pytest.mark.filterwarnings("ignore:.*(stand far out|lie far beyond)")
def test_scattered_fill_values_cost_what_nan_does(blurred, share, rng):
    op = Blur(GAUSSIAN, (64, 64)) if blurred else None
    x, y = scene_under(op, rng)
    bad = rng.random(y.shape) < share
    nan, *filled = (
        np.std((mfoe.solve(np.where(bad, value, y).astype("f4"), op) - x)[~bad])
        for value in (np.nan, -9999, 65535)
    )
    assert max(filled) < 1.02 * nan


@pytest.mark.parametrize(
    "pattern", ["pair", "column", "stripes", "block", "two values", "hot", "hot and patch"]
)
@pytest.mark.parametrize("value", [0, 4095, -3.4e38])
@pytest.mark.parametrize("blurred", [False, True])
def test_fill_values_are_found_in_any_pattern(blurred, value, pattern, rng):
    op = Blur(GAUSSIAN, (64, 64)) if blurred else None
    sound = (scene_under(op, rng)[1] + 1000).astype("f4")
    y, scattered = sound.copy(), rng.random(sound.shape)
    places = {"pair": np.s_[9, 9:11], "column": np.s_[:, 20], "stripes": np.s_[1::3]}
    places |= {"block": np.s_[9:45, 9:45], "hot and patch": np.s_[9:13, 9:13]}
    y[places.get(pattern, scattered < 0.04)] = value
    if pattern == "two values":
        y[scattered > 0.97] = -2000
    elif "hot" in pattern:
        y[30, 30] = 1e5
    found = screen_outliers(y[None], op)[0]
    assert found[y != sound].all() and found[y == sound].mean() < 0.005


@pytest.mark.parametrize("width", [0.6, 1, 2])
def test_saturated_stars_are_no_fill_values(width, rng):
    rows, columns = np.indices(SHAPE)
    op = Blur(ndimage.gaussian_filter(np.pad([[1.0]], 8), width), SHAPE)
    for peak in np.geomspace(7e4, 1e6, 8):
        y = np.full(SHAPE, 100.0)
        for i, j in (12, 12), (30, 35):
            y += peak * np.exp(-((rows - i) ** 2 + (columns - j) ** 2) / (2 * width**2))
        y = rng.poisson(y).clip(0, 65535).astype("f4")[None]
        assert screen_outliers(y, None) is None and screen_outliers(y, op) is None


def test_drawings_few_photons_and_empty_places_are_no_fill_values(photo, rng):
    drawing, known = np.zeros(photo.shape), rng.random(photo.shape) < 0.7
    drawing[10:30, 10:30] = 255
    shaded = drawing.copy()
    shaded[40:, :] = 10
    opaque = np.stack([*[photo] * 3, np.full(photo.shape, 255)])
    for y in drawing, shaded, rng.poisson(0.1 * photo), (3 * photo).clip(0, 1):
        assert screen_outliers(y[None].astype("f4"), None) is None
    assert screen_outliers(opaque, None) is None
    assert screen_outliers((known * (photo + 10))[None], Mask(known)) is None


@pytest.mark.parametrize("value", [0, -9999])
def test_fill_values_are_told_from_what_a_mask_leaves_out(value, photo, rng):
    known, bad = rng.random(photo.shape) < 0.7, rng.random(photo.shape) < 0.03
    y = known * np.where(bad, value, photo + 10)
    np.testing.assert_array_equal(screen_outliers(y[None], Mask(known))[0], bad & known)


def test_the_view_along_a_rod_that_overhangs_is_kept(rng):
    rod = np.pad(np.ones((96, 6)), ((0, 0), (45, 45)))
    op = ParallelBeam(rod.shape, (np.arange(24) - 12) * np.pi / 24, 20)
    y = rng.normal(op @ rod, 0.1)
    assert y.sum(axis=1).max() > 3 * np.median(y.sum(axis=1))
    assert screen_outliers(y[None], op) is None
