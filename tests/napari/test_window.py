"""The plugin in a real napari window. ``./run napari`` installs what this needs, and runs it."""

import itertools
import os
import time

import numpy as np
import pytest
import scipy.ndimage
import skimage.data

import mfoe

napari = pytest.importorskip("napari", reason="`./run napari` runs the tests in a window")
pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::ResourceWarning")
CLEAN = skimage.data.camera()[100:228, 180:340].astype(np.float32)


@pytest.fixture
def viewer():
    viewer = napari.Viewer()
    viewer.window.resize(1340, 780)
    yield viewer
    viewer.close()


@pytest.fixture
def panel(viewer):
    return viewer.window.add_plugin_dock_widget("mfoe", "Denoise or deconvolve")[1]


def pump(until, seconds=300):
    """Run the window's events, and return the times at which it got to them."""
    from qtpy.QtWidgets import QApplication

    times = [time.perf_counter()]
    while len(times) < 10 or not until():
        assert times[-1] - times[0] < seconds
        QApplication.processEvents()
        time.sleep(0.005)
        times.append(time.perf_counter())
    return times


def press(panel, button):
    button.click()
    pump(lambda: panel.run is None)


def repeated(viewer, panel):
    exec(panel.code.toPlainText(), names := {"viewer": viewer})
    return names["x"]


def error(x, truth=CLEAN):
    return np.sqrt(np.mean((x - truth) ** 2))


def test_a_device_that_cannot_be_used_is_named(viewer, panel):
    viewer.add_image(CLEAN)
    for name, words in ("gpu", "choose cpu, cuda"), ("cuda:99", "Error: "):
        panel.device.setCurrentText(name)
        press(panel, panel.start)
        assert words in panel.warning.text() and len(viewer.layers) == 1


def test_a_run_adds_a_layer_that_its_python_repeats(viewer, panel, rng):
    viewer.add_image(CLEAN + rng.normal(0, 15, CLEAN.shape), name="it's", scale=(2, 3))
    press(panel, panel.start)
    result = viewer.layers["it's denoised"]
    assert error(result.data) < 9 and tuple(result.scale) == (2, 3)
    assert "Noise: white" in panel.found.text() and not panel.warning.text()
    np.testing.assert_allclose(repeated(viewer, panel), result.data, atol=1e-3)


def test_weights_are_chosen_in_a_dialog(viewer, panel, rng, tmp_path, monkeypatch):
    mfoe.Weights.load("bsd.npz").save(path := tmp_path / "mine.npz")
    monkeypatch.setattr("qtpy.QtWidgets.QFileDialog.getOpenFileName", lambda *_: (str(path), ""))
    viewer.add_image(y := rng.normal(CLEAN, 15), name="a")
    panel.browse.click()
    press(panel, panel.start)
    np.testing.assert_array_equal(viewer.layers["a denoised"].data, mfoe.solve(y, None, path))


def test_a_preview_lies_on_what_is_visible_and_follows_the_slider(viewer, panel, rng):
    stack = np.stack([CLEAN, 255 - CLEAN]) + rng.normal(0, 15, (2, *CLEAN.shape))
    layer = viewer.add_image(stack, scale=(1, 2, 2), translate=(0, 7, 9))
    viewer.dims.set_current_step(0, 1)
    viewer.camera.center, viewer.camera.zoom = (7 + 2 * 70, 9 + 2 * 100), 6
    pump(lambda: layer.corner_pixels[0, 1] > 0)
    press(panel, panel.preview)
    roughness = []
    for notch in -5, 0, 5:
        panel.strength.setValue(notch)
        pump(lambda: panel.run is None)
        roughness.append(np.abs(np.diff(viewer.layers["stack preview"].data)).mean())
    assert roughness == sorted(set(roughness), reverse=True) and len(viewer.layers) == 2
    preview = viewer.layers["stack preview"]
    plane, top, left = np.rint(layer.world_to_data(preview.data_to_world((0, 0, 0)))).astype(int)
    _, height, width = preview.data.shape
    assert plane == 1 and height < 100 and abs(top + height / 2 - 70) < 2
    assert error(preview.data[0], 255 - CLEAN[top : top + height, left : left + width]) < 14
    np.testing.assert_allclose(repeated(viewer, panel), preview.data, atol=1e-3)


def test_the_window_stays_live_and_cancel_stops_the_solve(viewer, panel, rng):
    viewer.add_image(np.kron(CLEAN, np.ones((10, 10))) + rng.normal(0, 15, (1280, 1600)))
    pump(lambda: True)
    panel.start.click()
    assert panel.cancel.isEnabled() and not panel.start.isEnabled()
    times = pump(lambda: panel.progress.value() >= 10)
    longest = max(b - a for a, b in itertools.pairwise(times))
    panel.cancel.click()
    waited = np.ptp(pump(lambda: panel.run is None))
    print(f"longest pause {longest:.2f} s in {np.ptp(times):.1f} s; cancelled in {waited:.2f} s")
    assert longest < 1 and waited < 5
    assert panel.found.text() == "Cancelled." and len(viewer.layers) == 1
    assert panel.start.isEnabled()


def test_bad_input_is_named_and_the_panel_goes_on(viewer, panel):
    press(panel, panel.start)
    assert "no image layer" in panel.warning.text()
    layer = viewer.add_image(np.nan * CLEAN, contrast_limits=(0, 1))
    press(panel, panel.start)
    assert "NaN" in panel.warning.text() and len(viewer.layers) == 1
    layer.data = CLEAN[:32, :32]
    for task, said in (1, "other than the image"), (2, "pixel's size"), (3, "Points layer"):
        panel.task.setCurrentIndex(task)
        press(panel, panel.start)
        assert said in panel.warning.text()
    panel.task.setCurrentIndex(0)
    press(panel, panel.start)
    assert len(viewer.layers) == 2


def test_a_psf_comes_from_a_layer_or_from_marked_beads(viewer, panel, rng):
    sharp = np.hstack([CLEAN[:64, :64], np.pad([[9000.0]], (32, 31))]) + 20
    y = scipy.ndimage.gaussian_filter(sharp, 1.5) + rng.normal(0, 1, sharp.shape)
    viewer.add_image(y, name="y", scale=(0.2, 0.2))
    viewer.add_image(scipy.ndimage.gaussian_filter(np.pad([[1.0]], 15), 3), scale=(0.1, 0.1))
    viewer.add_points([[0.2 * 33, 0.2 * 95]])
    for task in 1, 3:
        panel.task.setCurrentIndex(task)
        press(panel, panel.start)
        x = viewer.layers[-1].data
        assert error(x[:, :56], sharp[:, :56]) < 0.8 * error(y[:, :56], sharp[:, :56])
        np.testing.assert_allclose(repeated(viewer, panel), x, atol=0.5)


def test_colours_are_solved_together_and_a_warning_is_shown(viewer, panel, rng):
    truth = skimage.data.astronaut()[60:124, 180:244]
    viewer.add_image(np.clip(truth + rng.normal(0, 15, truth.shape), 0, 255).astype(np.uint8))
    press(panel, panel.start)
    assert viewer.layers[-1].rgb and error(viewer.layers[-1].data, truth) < 8
    y = scipy.ndimage.uniform_filter(CLEAN[:64, :64], 3) + rng.normal(0, 1, (64, 64))
    y[20, 30] = 5000
    viewer.add_image(y)
    psf = viewer.add_image(np.pad(np.ones((3, 3)), 2), name="psf")
    panel.layer.setCurrentText("y")
    panel.task.setCurrentIndex(1)
    panel.source.setCurrentText(psf.name)
    press(panel, panel.start)
    assert panel.warning.text().startswith("Warning: 1 of the measurements")
    assert (panel.layer.currentText(), panel.source.currentText()) == ("y", "psf")


def test_closing_the_panel_stops_its_solve(viewer, panel, rng):
    viewer.add_image(rng.normal(0, 1, (40, 256, 256)))
    panel.start.click()
    run = panel.run
    viewer.window.remove_dock_widget(panel)
    pump(lambda: not run.thread.is_alive())
    viewer.add_image(CLEAN)
    assert run.outcome is None and run.error is None and len(viewer.layers) == 2


def test_a_microscopes_file_is_deconvolved_without_a_number(viewer, panel, tmp_path, rng):
    from mfoe.operators import Blur, microscope_psf
    from tests.files.microscopes import CONFOCAL, save_lif

    psf = microscope_psf((500, 200, 100), na=1.3, index=1.46, wavelength=520, pinhole=1, slices=6)
    sharp = 5 + np.multiply.outer(np.hanning(6), CLEAN[:32, :40]) / 2
    y = rng.poisson(Blur(psf, sharp.shape, "mirror").forward(sharp)).astype(np.uint8)
    save_lif(tmp_path / "a.lif", CONFOCAL, cells=("CZYX", np.stack([y] * 3)))
    viewer.open(tmp_path / "a.lif", plugin="mfoe")
    assert [layer.name for layer in viewer.layers] == ["a FITC", "a TRITC", "a Gray"]
    panel.task.setCurrentIndex(2)
    assert "3-D" in panel.axes.currentText() and panel.voxel.text() == "0.5, 0.2, 0.1"
    press(panel, panel.start)
    x = viewer.layers["a FITC deconvolved"].data
    assert error(x, sharp) < 0.85 * error(y, sharp)
    np.testing.assert_allclose(repeated(viewer, panel), x, atol=0.5)
    panel.layer.setCurrentIndex(2)
    press(panel, panel.start)
    assert "whose PSF mfoe cannot compute" in panel.warning.text()


@pytest.mark.parametrize("displayed", [2, 3])
def test_a_lazy_pyramid_is_solved_along_any_axis_in_any_view(viewer, panel, rng, displayed):
    import dask.array

    truth = np.broadcast_to(np.stack([CLEAN, 255 - CLEAN])[:, :40, :48], (5, 2, 40, 48))
    y = dask.array.from_array(truth + rng.normal(0, 15, truth.shape))
    viewer.add_image([y, y[..., ::2, ::2]], name="y", scale=(1, 1, 1, 1), rotate=20)
    viewer.dims.ndisplay = displayed
    pump(lambda: True)
    panel.axes.setCurrentIndex(2)
    for button, name in (panel.preview, "y preview"), (panel.start, "y denoised"):
        press(panel, button)
        assert not panel.warning.text()
        x = viewer.layers[name].data
        assert len(x) == 5 and error(x, truth[:, : x.shape[1]]) < 8
        np.testing.assert_allclose(np.moveaxis(repeated(viewer, panel), 1, 0), x, atol=1e-2)
        places = (viewer.layers[one].data_to_world((1, 0, 9, 7)) for one in (name, "y"))
        np.testing.assert_allclose(*places, atol=1e-6)
    assert not viewer.layers["y preview"].visible


@pytest.mark.skipif("MFOE_SCREENSHOT" not in os.environ, reason="makes the manual's picture")
def test_the_manuals_screenshot(viewer, panel, rng):
    from mfoe import microscopy
    from mfoe.files.image import Optics
    from mfoe.operators import Blur

    optics = Optics(1.4, 1.515, 520, 488, 1.0, "confocal")
    tissue = 255 - skimage.data.immunohistochemistry()[:360, :400, 2].astype(np.float32)
    sharp = 2 + 60 * (tissue / 255) ** 3
    psf = microscopy.psf(optics, "YX", (50.0, 50.0), sharp.shape)
    y = rng.poisson(Blur(psf, sharp.shape, "mirror").forward(sharp)).astype(np.uint16)
    layer = viewer.add_image(
        y, name="tissue", scale=(0.05, 0.05), units="um", metadata={"optics": optics}
    )
    panel.task.setCurrentIndex(2)
    viewer.camera.zoom *= 1.6
    pump(lambda: layer.corner_pixels[0, 0] > 0)
    press(panel, panel.preview)
    viewer.reset_view()
    pump(lambda: True)
    assert not panel.warning.text()
    viewer.screenshot(os.environ["MFOE_SCREENSHOT"], canvas_only=False, flash=False)


def test_uncertainty_is_a_layer_whose_intervals_hold_the_truth(viewer, panel, rng):
    viewer.add_image(CLEAN + rng.normal(0, 15, CLEAN.shape), name="a", scale=(2, 3))
    panel.uncertainty.setChecked(True)
    press(panel, panel.start)
    x, errors = viewer.layers["a denoised"], viewer.layers["a uncertainty"]
    assert 0.8 < np.mean(np.abs(x.data - CLEAN) < 1.645 * errors.data) < 0.98
    assert tuple(errors.scale) == (2, 3) and errors.contrast_limits[1] < 30
