from pathlib import Path

import numpy as np
import pytest
from scipy import ndimage
from skimage import data

from mfoe import files
from mfoe.operators import Blur
from mfoe.tasks import bursts

SCENE = data.camera()[70:230, 180:340] / 255
INSIDE = np.s_[32:128, 32:128]
OFFSETS = np.array([(0, 0), (0.5, 0.1), (-3.1, 0.45), (1.55, -6.4), (0.25, 2.7)])


def psnr(x, truth):
    return -10 * np.log10(np.mean((x - truth) ** 2))


def burst(rng, offsets=OFFSETS, noise=0.02, scene=SCENE):
    moved = [ndimage.shift(scene, 2 * offset, order=5)[INSIDE] for offset in offsets]
    frames = np.reshape(moved, (-1, 48, 2, 48, 2)).mean(axis=(2, 4))
    return (frames + rng.normal(0, noise, frames.shape)).astype(np.float32)


@pytest.mark.parametrize(("noise", "gain"), [(0, 1), (0.02, 1), (0.02, 1.3)])
def test_shifts_are_found_and_nothing_still_is_left_out(rng, noise, gain):
    frames = burst(rng, noise=noise)
    frames[2] *= gain
    y, op = bursts.burst_problem(frames)
    np.testing.assert_allclose([part.offset for part in op.parts], OFFSETS, atol=0.06)
    assert np.isnan(y).mean() < 0.005
    assert np.nanmean(y[2]) == pytest.approx(frames[2].mean() / gain, rel=0.01)


def test_noise_is_not_registered(rng):
    frames = ndimage.gaussian_filter(SCENE, 20) + rng.normal(0, 0.2, (4, *SCENE.shape))
    op = bursts.burst_problem(frames, 2)[1]
    assert max(np.abs(part.inner.offset).max() for part in op.parts) <= 3


BLANKS = {
    "dark": lambda rng: rng.normal(0, 0.02, (48, 48)),
    "loud": lambda rng: rng.normal(0.5, 1, (48, 48)),
    "banded": lambda rng: rng.normal(0.1, 0.02, (48, 48)) + rng.normal(0, 0.01, (48, 1)),
    "zero": lambda rng: 0,
    "saturated": lambda rng: 1,
    "unmeasured": lambda rng: np.nan,
}


@pytest.mark.parametrize("kind", BLANKS)
@pytest.mark.parametrize("places", [[0], [3], [0, 1, 4]])
def test_frames_without_a_scene_have_no_say(rng, caplog, kind, places):
    frames = burst(rng)
    for place in places:
        frames[place] = BLANKS[kind](rng)
    with caplog.at_level("INFO", "mfoe"):
        y, op = bursts.burst_problem(frames, 2)
    offsets, kept = np.delete(OFFSETS, places, 0), np.delete(frames, places, 0)
    found = [part.inner.offset for part in op.parts]
    np.testing.assert_allclose(found, 2 * (offsets - offsets[0]), atol=0.2)
    np.testing.assert_allclose(np.where(np.isnan(y), kept, y), kept, rtol=0.03)
    assert f"frame {', '.join(str(place + 1) for place in places)} of 5" in caplog.text


def test_one_scene_among_blanks(rng):
    frames = burst(rng)
    frames[0] = 0
    np.testing.assert_allclose(bursts.burst_problem(frames[:2])[0], frames[1], atol=1e-5)
    frames[:4] = rng.normal(0, 0.02, (4, 48, 48))
    np.testing.assert_allclose(bursts.burst_problem(frames[3:])[0], frames[4], atol=1e-5)
    with pytest.warns(RuntimeWarning, match="frame 5 shows something that no other does"):
        bursts.burst_problem(frames)


@pytest.mark.filterwarnings("ignore:much of most", "ignore:frame 3 shows")
@pytest.mark.parametrize("noise", [0.02, 0.5, 1, 5])
def test_faint_frames_are_kept(rng, noise):
    frames = burst(rng, noise=noise)
    if noise < 0.1:
        frames[2] = 0.08 * frames[2] + rng.normal(0, noise, (48, 48))
    else:
        frames[2, 10:20, 10:20] += 10 * noise
    assert len(bursts.burst_problem(frames, 2)[0]) == len(frames)


@pytest.mark.parametrize("value", [-2, 4, 16, 1e4])
@pytest.mark.parametrize("colour", [False, True])
def test_sensor_defects_have_no_say(rng, value, colour):
    frames, faulty = burst(rng), np.zeros((48, 48), bool)
    faulty.flat[rng.choice(faulty.size, 8, replace=False)] = True
    if colour:
        frames = np.stack([frames, burst(rng), burst(rng)], axis=-1)
    (frames[..., 1] if colour else frames)[:, faulty] = value
    y, op = bursts.burst_problem(frames)
    np.testing.assert_allclose([part.offset for part in op.parts], OFFSETS, atol=0.06)
    np.testing.assert_array_equal(np.isnan(np.atleast_3d(y[0])).any(axis=-1), faulty)
    assert np.isnan(y[:, ~faulty]).mean() < 0.005


@pytest.mark.parametrize("moves", [[0, 0, 0, 0], [0, 0, 0, 1], [0, 0, 0, 5], [0, 2, -3, 5]])
@pytest.mark.parametrize("glow", [0, 0.1])
def test_stars_of_one_pixel_survive(rng, moves, glow):
    sky = glow * SCENE[INSIDE][::2, ::2]
    sky[*rng.integers(8, 40, (2, 10))] = 1
    frames = [np.roll(sky, move, 1) for move in moves] + rng.normal(0, 0.01, (4, 48, 48))
    y, op = bursts.burst_problem(frames, 2)
    assert (y[0][sky == 1] > 0.9).all()
    found = [part.inner.offset for part in op.parts]
    np.testing.assert_allclose(found, [(0, 2 * move) for move in moves], atol=0.5)


def test_merging_enlarges_and_leaves_no_ghost(run, rng):
    frames = burst(rng)
    frames[1, 30:36, 8:14] += 0.5
    frames[3, 8:14, 30:36] -= 0.3
    np.save("frames.npy", frames)
    run("merge frames.npy x.npy --zoom 2 --plot x.png")
    x, truth = np.load("x.npy"), SCENE[INSIDE]
    assert (
        psnr(x, truth) > psnr(ndimage.zoom(frames[0], 2, grid_mode=True, mode="reflect"), truth) + 4
    )
    for place in np.s_[59:71, 16:28], np.s_[13:25, 73:85]:
        assert abs(np.mean((x - truth)[place])) < 0.01


def test_aligned_colour_files_give_their_denoised_mean(run, rng):
    clean = data.astronaut()[90:138, 200:248] * 0.6 + 50
    frames = (clean + rng.normal(0, 10, (3, *clean.shape))).round().astype(np.uint8)
    Path("shots").mkdir()
    for number, frame in enumerate(frames):
        files.write(f"shots/{number}.png", files.Image(frame, -1))
    run("merge shots x.png")
    x = files.read("x.png").pixels
    assert (x.shape, x.dtype) == (clean.shape, np.uint8)
    assert np.std(x - clean) < 0.7 * np.std(frames.mean(axis=0) - clean)


@pytest.mark.parametrize("ndim", [2, 3])
def test_views_are_deblurred_together(run, rng, ndim):
    truth = (
        SCENE[INSIDE][::2, ::2]
        if ndim == 2
        else ndimage.gaussian_filter(20.0 * (rng.random((14,) * 3) < 0.01), 1)
    )
    line = np.hanning(9).reshape(-1, *(1,) * (ndim - 1)) / 4
    psfs = [np.pad(psf, 1) for psf in (line, line.T)]
    views = np.stack([Blur(psf, truth.shape) @ truth for psf in psfs])
    views = (views + rng.normal(0, 0.003, views.shape)).astype(np.float32)
    for name, array in {"views": views, "first": views[0], "a": psfs[0], "b": psfs[1]}.items():
        np.save(name, array)
    run("deblur views.npy x.npy --psf a.npy --psf b.npy --plot x.png --max-iter 40")
    run("deblur first.npy one.npy --psf a.npy --max-iter 40")
    assert psnr(np.load("x.npy"), truth) > psnr(np.load("one.npy"), truth) + 1.5


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("merge one.npy x.npy", "two or more"),
        ("merge three.npy x.npy --tile 32", "leave out --tile"),
        ("deblur three.npy x.npy --psf a.npy --psf b.npy", "once for each view"),
        ("deblur three.npy a.npy --force --psf a.npy --psf b.npy", "never replaced"),
    ],
)
def test_mistakes_are_named(run, command, message):
    for name, shape in {"one": (20, 20), "three": (3, 20, 20), "a": (3, 3), "b": (3, 3)}.items():
        np.save(name, np.ones(shape) / 9)
    assert message in run(command, 1)


@pytest.mark.parametrize(("name", "lost"), [("a.h5", "attribute exposure"), ("a.fits", "header")])
def test_merging_names_the_metadata_that_it_drops(run, rng, name, lost):
    frames = burst(rng)[:2].astype("f4")
    metadata = files.Metadata("HDF5", native={"exposure": 0.1})
    files.write(name, files.Image(frames, metadata=metadata))
    assert lost in run(f"merge {name} b{Path(name).suffix} --max-iter 2 --tol 0.5")
