import numpy as np
import pytest
import skimage.data

import mfoe
from mfoe.noise.blocks import estimate_noise


@pytest.mark.parametrize("noise", [5, 15, 50])
@pytest.mark.parametrize("name", ["camera", "coins", "brick"])
def test_white_noise_is_measured_through_texture(name, noise, rng):
    image = getattr(skimage.data, name)()
    assert estimate_noise(image + noise * rng.standard_normal(image.shape)) == pytest.approx(
        noise, rel=0.07
    )


def test_saturated_areas_do_not_hide_the_noise(rng):
    image = rng.standard_normal((200, 200))
    image[:, :120] = 3
    assert estimate_noise(image) == pytest.approx(1, rel=0.07)


def spoil(kind, y):
    y, (rows, columns) = y.copy(), np.indices(y.shape)
    if kind == "shadows":
        return y.clip(110, None)
    if kind == "highlights":
        return y.clip(None, 140)
    if kind == "padding":
        return np.where(np.hypot(rows - 80, columns - 80) < 70, y, -3024)
    if kind == "borders":
        return np.pad(y[:100, :60], 37, constant_values=y.mean())
    if kind == "ramp":
        y[:, :70] = rows[:, :70]
    if kind == "wedge":
        y[:, :70] = 16 * (rows[:, :70] // 13)
    if kind == "text":
        y[:60] = 255 * (skimage.data.text()[:60, :160] < 80)
    return y


@pytest.mark.parametrize(
    "kind", ["shadows", "highlights", "padding", "borders", "ramp", "wedge", "text"]
)
@pytest.mark.parametrize("whole", [False, True])
def test_what_carries_no_noise_is_ignored(kind, whole, rng):
    y = spoil(kind, skimage.data.camera()[60:220, 160:320] + rng.normal(0, 10, (160, 160)))
    assert mfoe.estimate_noise(y.round() if whole else y) == pytest.approx(10, rel=0.1)
    assert "white" in str(mfoe.estimate_noise(y).model)


def test_clipped_blacks_do_not_leave_the_image_unchanged(rng, psnr):
    truth = skimage.data.camera()[100:196, 180:276] - 60.0
    y, lit = (
        np.clip(truth + rng.normal(0, 15, truth.shape), 0, 255).round().astype("u1"),
        truth > 30,
    )
    found, right = (psnr(mfoe.solve(y, noise=n)[lit], truth[lit]) for n in (None, 15))
    assert found > right - 0.2


def test_texture_that_slices_share_is_no_noise_but_repeated_frames_have_some(rng):
    noise = rng.normal(size=(12, 48, 48))
    textured = noise + rng.normal(0, 0.5, (48, 48))
    assert mfoe.estimate_noise(textured).mean() > 1.08
    assert mfoe.estimate_noise(textured, ndim=3) == pytest.approx(1, rel=0.04)
    assert mfoe.estimate_noise(np.repeat(noise[:4], 3, 0), ndim=3) == pytest.approx(1, rel=0.06)
