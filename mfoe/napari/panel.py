"""The panel that denoises or deconvolves a layer."""

import os
from typing import Any

import napari
import numpy as np
from napari.layers import Image, Points
from qtpy import QtWidgets
from qtpy.QtCore import Qt, QTimer
from qtpy.QtGui import QFontDatabase

from mfoe.backends.placement import Device
from mfoe.files.image import Optics
from mfoe.napari import blurs, layers
from mfoe.napari.worker import Choices, Restoration, Run

TASKS = NO_BLUR, BY_LAYER, BY_OPTICS, BY_BEADS, BY_IMAGE = (
    "denoise",
    "deconvolve by a PSF layer",
    "deconvolve by the optics",
    "deconvolve by marked beads",
    "deconvolve by the image alone",
)
#: The label, the largest value and the decimals of each. Zero stands for none.
OPTICS = {
    "na": ("aperture (NA)", 2, 2),
    "index": ("immersion index", 4, 3),
    "wavelength": ("emission, nm", 2000, 0),
    "pinhole": ("pinhole, Airy units", 20, 2),
    "excitation": ("excitation, nm", 2000, 0),
}
NOTCHES, STRONGEST = 10, 8.0  # of the slider to either side, and the factor on lam at its end
TRAINING = (
    "To learn weights from your noisy images alone:\n"
    "python -m training.fit --noisy --data FOLDER --out mine.npz"
)
POLL = 50  # ms between looks at the worker
PREVIEW = "mfoe preview"  # the key in a preview's metadata, for its source's id


class Panel(QtWidgets.QWidget):
    """Choose a layer and a task, preview what is on the screen, and run."""

    def __init__(self, napari_viewer: napari.Viewer) -> None:
        super().__init__()
        self.viewer = napari_viewer
        self.run: Run | None = None
        self._part: layers.Part | None = None
        self._timer = QTimer(self, interval=POLL)
        self._build()
        self._timer.timeout.connect(self._look)
        self.layer.currentIndexChanged.connect(self._follow_layer)
        self.axes.currentIndexChanged.connect(self._follow_axes)
        self.task.currentIndexChanged.connect(self._follow_task)
        self.strength.valueChanged.connect(self._follow_strength)
        self.preview.clicked.connect(lambda: self._start(preview=True))
        self.start.clicked.connect(lambda: self._start(preview=False))
        self.browse.clicked.connect(self._choose_weights)
        self.cancel.clicked.connect(self._cancel)
        self.copy.clicked.connect(self._copy)
        events = self.viewer.layers.events
        for event in events.inserted, events.removed, events.renamed:
            event.connect(self._follow_layers)
        self._follow_layers()
        self._follow_task()
        self._set_busy(False)

    def _build(self) -> None:
        self.layer, self.task, self.axes, self.source = boxes = [
            QtWidgets.QComboBox() for _ in range(4)
        ]
        for box in boxes:
            box.setSizeAdjustPolicy(box.SizeAdjustPolicy.AdjustToMinimumContentsLengthWithIcon)
            box.setMinimumContentsLength(22)
        self.task.addItems(TASKS)
        self.device = QtWidgets.QComboBox(editable=True, toolTip="type cuda:1 for a second GPU")
        self.device.addItems(["cpu", "cuda"])
        self.weights = QtWidgets.QLineEdit(placeholderText="the default", toolTip=TRAINING)
        self.browse = QtWidgets.QPushButton("Choose...", toolTip=TRAINING)
        self.voxel = QtWidgets.QLineEdit(placeholderText="such as 0.3, 0.1, 0.1")
        self.optics = {name: QtWidgets.QDoubleSpinBox() for name in OPTICS}
        self.strength = QtWidgets.QSlider(Qt.Orientation.Horizontal)
        self.strength.setRange(-NOTCHES, NOTCHES)
        self.strength.setTracking(False)
        self.preview, self.start, self.cancel, self.copy = (
            QtWidgets.QPushButton(text) for text in ("Preview", "Run", "Cancel", "Copy the Python")
        )
        self.keep_flux = QtWidgets.QCheckBox("keep the flux of faint points")
        self.uncertainty = QtWidgets.QCheckBox("add a layer of uncertainty to a run")
        self.progress = QtWidgets.QProgressBar()
        self.found, self.warning = labels = [QtWidgets.QLabel(wordWrap=True) for _ in range(2)]
        for label in labels:
            label.setTextFormat(Qt.TextFormat.PlainText)
            label.setTextInteractionFlags(Qt.TextInteractionFlag.TextSelectableByMouse)
        self.warning.setStyleSheet("color: #e08a00")
        self.code = QtWidgets.QPlainTextEdit(readOnly=True)
        self.code.setFont(QFontDatabase.systemFont(QFontDatabase.SystemFont.FixedFont))

        self._form = form = QtWidgets.QFormLayout()
        form.addRow("layer", self.layer)
        form.addRow("task", self.task)
        form.addRow("solve", self.axes)
        form.addRow("device", self.device)
        form.addRow("weights", choice := QtWidgets.QHBoxLayout())
        choice.addWidget(self.weights)
        choice.addWidget(self.browse)
        form.addRow(hint := QtWidgets.QLabel(TRAINING, wordWrap=True))
        hint.setTextInteractionFlags(Qt.TextInteractionFlag.TextSelectableByMouse)
        form.addRow("PSF", self.source)
        form.addRow("pixel, \xb5m", self.voxel)
        for name, (label, most, decimals) in OPTICS.items():
            self.optics[name].setDecimals(decimals)
            self.optics[name].setRange(0, most)
            self.optics[name].setSingleStep(0.05 if decimals else 10)
            self.optics[name].setSpecialValueText("widefield" if name == "pinhole" else "not set")
            form.addRow(label, self.optics[name])
        column = QtWidgets.QVBoxLayout(self)
        column.addLayout(form)
        column.addWidget(self.keep_flux)
        column.addWidget(self.uncertainty)
        ends = QtWidgets.QLabel("sharper"), QtWidgets.QLabel("smoother")
        for widgets in (ends[0], self.strength, ends[1]), (self.preview, self.start, self.cancel):
            column.addLayout(row := QtWidgets.QHBoxLayout())
            for widget in widgets:
                row.addWidget(widget)
        for widget in self.progress, self.found, self.warning, self.code, self.copy:
            column.addWidget(widget)

    def _follow_layers(self, event: Any = None) -> None:
        images = [one for one in self.viewer.layers if isinstance(one, Image)]
        images = [one for one in images if PREVIEW not in one.metadata]
        before = self.layer.currentData()
        _refill(self.layer, images)
        if self.layer.currentData() != before:
            self._follow_layer()
        self._list_sources()

    def _list_sources(self) -> None:
        kind = Points if self.task.currentText() == BY_BEADS else Image
        others = (one for one in self.viewer.layers if one != self.layer.currentData())
        # What the panel made is no PSF.
        sources = [one for one in others if isinstance(one, kind) and "code" not in one.metadata]
        _refill(self.source, sources)

    def _follow_layer(self) -> None:
        layer = self.layer.currentData()
        self._list_sources()
        self.axes.clear()
        if layer is None:
            return
        self.axes.addItem("2-D, plane by plane", None)
        for axis in reversed(range(layer.ndim - 2)):
            label, side = layer.axis_labels[axis], layers.full_size(layer).shape[axis]
            self.axes.addItem(f"3-D, along axis {label} ({side} slices)", axis)
            if label.lower() == "z":
                self.axes.setCurrentIndex(self.axes.count() - 1)
        stated = layer.metadata.get("optics")
        if isinstance(stated, Optics):
            for name, box in self.optics.items():
                box.setValue(getattr(stated, name) or 0)
            if stated.mode == "confocal" and not stated.pinhole:
                self.optics["pinhole"].setValue(1)

    def _follow_axes(self) -> None:
        if (layer := self.layer.currentData()) is not None and self.axes.count():
            sides = layers.Part(layer, self.axes.currentData()).micrometres
            self.voxel.setText(", ".join(f"{side:g}" for side in sides or ()))

    def _follow_task(self) -> None:
        task = self.task.currentText()
        shown = {self.source: task in (BY_LAYER, BY_BEADS)}
        shown |= dict.fromkeys([self.voxel, *self.optics.values()], task == BY_OPTICS)
        for widget, visible in shown.items():
            widget.setVisible(visible)
            self._form.labelForField(widget).setVisible(visible)
        self._form.labelForField(self.source).setText("points" if task == BY_BEADS else "PSF")
        self._follow_layers()

    def _follow_strength(self) -> None:
        shown = self._preview_of(self.layer.currentData())
        if shown is not None and shown.visible and self.run is None:
            self._start(preview=True)

    def _start(self, preview: bool) -> None:
        self.warning.clear()
        try:
            if (layer := self.layer.currentData()) is None:
                raise ValueError("there is no image layer; open an image")
            slices = self.axes.currentData()
            part = (
                layers.visible(self.viewer, layer, slices)
                if preview
                else layers.Part(layer, slices)
            )
            choices = Choices(
                part.values,
                part.code,
                layer.rgb,
                len(part.axes),
                None if slices is None else part.micrometres,
                self._blur(layers.Part(layer, slices)),
                STRONGEST ** (self.strength.value() / NOTCHES),
                self.keep_flux.isChecked(),
                self.uncertainty.isChecked() and not preview,
                self._device(),
                os.path.expanduser(self.weights.text().strip()) or None,
            )
        except ValueError as error:
            self._fail(error)
            return
        self._part, self.run = part, Run(choices)
        cancelled = self.run.cancelled
        self.destroyed.connect(lambda *_: cancelled.set())
        self.found.setText("Solving...")
        self._set_busy(True)
        self._timer.start()

    def _choose_weights(self) -> None:
        path, _ = QtWidgets.QFileDialog.getOpenFileName(self, "Weights", "", "weights (*.npz)")
        if path:
            self.weights.setText(path)

    def _device(self) -> Device:
        return Device(self.device.currentText().strip())

    def _blur(self, whole: layers.Part) -> blurs.PsfSource | None:
        task, source = self.task.currentText(), self.source.currentData()
        if task == NO_BLUR:
            return None
        if task == BY_IMAGE:
            return blurs.FromImage(whole.values, whole.code, whole.layer.rgb, self._device())
        if task == BY_OPTICS:
            numbers = {name: box.value() or None for name, box in self.optics.items()}
            mode = getattr(whole.layer.metadata.get("optics"), "mode", None)
            optics = Optics(**numbers, mode=None if mode in ("widefield", "confocal") else mode)
            return blurs.FromOptics(
                optics, whole.letters, _nanometres(self.voxel.text(), whole.letters)
            )
        if task == BY_BEADS:
            marks = np.zeros((0, whole.layer.ndim))
            if source is not None and len(source.data):
                places = (source.data_to_world(mark) for mark in source.data)
                marks = np.array([whole.layer.world_to_data(place) for place in places])
            return blurs.FromBeads(whole.values, whole.code, marks[:, whole.order])
        if source is None or source.rgb:
            raise ValueError("the PSF has to be a grey layer other than the image; open one")
        bead = layers.Part(source, 0 if source.ndim == 3 else None)
        own, wanted = bead.micrometres, whole.micrometres
        return blurs.FromLayer(bead.values, bead.code, (own, wanted) if own and wanted else None)

    def _look(self) -> None:
        run, part = self.run, self._part
        assert run is not None and part is not None
        self.progress.setValue(round(100 * run.share))
        if self.parent() is None and not self.isVisible():  # its dock was closed
            run.cancelled.set()
        if run.thread.is_alive():
            return
        self._timer.stop()
        self.run = self._part = None
        self._set_busy(False)
        if run.error is not None:
            self._fail(run.error)
        elif run.outcome is None or run.cancelled.is_set():
            self.found.setText("Cancelled.")
        else:
            self._show(run.outcome, part, "deconvolved" if run.choices.blur else "denoised")

    def _show(self, outcome: Restoration, part: layers.Part, verb: str) -> None:
        self.progress.setValue(100)
        self.found.setText(outcome.found)
        self.warning.setText("\n".join(f"Warning: {line}" for line in outcome.warnings))
        self.code.setPlainText(outcome.code)
        x, options = part.shown(outcome.x)
        options["metadata"] = {"code": outcome.code, "psf": outcome.psf}
        earlier = self._preview_of(part.layer)
        if part.region:
            options["metadata"][PREVIEW] = part.layer.unique_id
            options["blending"], verb = "translucent", "preview"
        elif part.layer.blending == "additive":  # its light would be shown twice
            part.layer.visible = False
        # A preview is reused or hidden. Removing a layer can crash Mesa's OpenGL under napari.
        if earlier is not None:
            earlier.visible = bool(part.region)
        if earlier is None or not part.region:
            self.viewer.add_image(x, name=f"{part.layer.name} {verb}", **options)
            if outcome.uncertainty is not None:
                errors, look = part.shown_as_map(outcome.uncertainty)
                name, metadata = f"{part.layer.name} uncertainty", {"code": outcome.code}
                self.viewer.add_image(errors, name=name, metadata=metadata, **look)
            return
        earlier.data = x
        for name in "scale", "rotate", "shear", "affine", "translate", "metadata":
            setattr(earlier, name, options[name])
        stack = self.viewer.layers
        stack.move(stack.index(earlier), len(stack))

    def _preview_of(self, layer: Any) -> Any:
        previews = (one for one in self.viewer.layers if PREVIEW in one.metadata)
        return next(
            (
                one
                for one in previews
                if layer is not None and one.metadata[PREVIEW] == layer.unique_id
            ),
            None,
        )

    def _fail(self, error: Exception) -> None:
        self.found.clear()
        self.warning.setText(f"Error: {error or type(error).__name__}")

    def _cancel(self) -> None:
        if self.run is not None:
            self.run.cancelled.set()
            self.found.setText("Cancelling...")

    def _copy(self) -> None:
        QtWidgets.QApplication.clipboard().setText(self.code.toPlainText())

    def _set_busy(self, busy: bool) -> None:
        for widget in self.preview, self.start, self.strength:
            widget.setEnabled(not busy)
        self.cancel.setEnabled(busy)
        self.progress.setValue(0)


def _refill(box: Any, choices: list[Any]) -> None:
    """List these layers, and keep the chosen one if it is among them."""
    chosen = box.currentData()
    box.blockSignals(True)
    box.clear()
    for layer in choices:
        box.addItem(layer.name, layer)
    # napari hands a plugin a new proxy for a layer each time, so `is` would not find it.
    box.setCurrentIndex(next((i for i, one in enumerate(choices) if one == chosen), 0))
    box.blockSignals(False)


def _nanometres(text: str, letters: str) -> tuple[float, ...]:
    try:
        sides = tuple(float(f"{1000 * float(word):.6g}") for word in text.replace(",", " ").split())
    except ValueError:
        sides = ()
    if len(sides) != len(letters) or not all(side > 0 for side in sides):
        raise ValueError(
            f"the pixel's size is '{text}'; give its sides along {', '.join(letters.lower())} in "
            "micrometres, with decimal points"
        )
    return sides
