"""Cube settings: correct what a file said, or left unsaid, about a layer."""

from functools import partial
from pathlib import Path
from typing import Any

from napari.layers import Image
from qtpy.QtWidgets import QCheckBox, QFileDialog, QLineEdit, QWidget

from napari_cqm.cube import Cube, describe_wavelengths
from napari_cqm.errors import CqmError
from napari_cqm.io.opening import origin_of
from napari_cqm.io.wavelength_lists import read_wavelengths
from napari_cqm.viewer.layer_data import LayerData, cube_data
from napari_cqm.viewer.layers import cube_of, placement, put_layer, store_cube
from napari_cqm.viewer.reading import open_candidates
from napari_cqm.viewer.widgets.base import CqmWidget
from napari_cqm.viewer.widgets.controls import button, combo, form, plain_label, plain_tip, row
from napari_cqm.viewer.widgets.cube_settings_edits import (
    Edits,
    axis_choice,
    edited,
    number_text,
    python_call,
    wavelength_text,
)
from napari_cqm.viewer.widgets.pickers import LayerPicker

_EMPTY = "Open a cube with the buttons above, or drop one on the window."
_ORDINALS = ("First", "Second", "Last")


class CubeSettingsWidget(CqmWidget):
    """Pick a file's variable, and correct a layer's band axis, wavelengths, range and no-data."""

    def __init__(self, napari_viewer: Any) -> None:
        super().__init__(napari_viewer)
        self._cube: Cube | None = None
        self._shown: dict[str, str] = {}
        self.open_button = button(
            "Open files…", "Open a cube's file, or select all of its band images.", self._ask_files
        )
        self.folder_button = button(
            "Open folder…", "Open a folder of band images, or a Zarr store.", self._ask_folder
        )
        self.picker = LayerPicker(self, "The layer to correct.", default=self._selected_or_last)
        self.summary = plain_label()
        self.variable = combo("Which of the file's arrays is the cube.")
        self.band_axis = combo("Which axis of the stored array holds the bands.")
        self.wavelengths = self._text_box(
            "400 to 700, or a list", "In nm: the first and last for even steps, or one a band."
        )
        self.list_button = button(
            "From file…",
            "Read the wavelengths from a text, CSV or ENVI header file.",
            self._ask_list,
        )
        self.data_range = self._text_box(
            "automatic", "The stored value that stands for 1, such as 4095 for a 12-bit camera."
        )
        self.nodata = self._text_box("none", "The stored value that marks a missing voxel.")
        self.calibrate = _check_box(
            "Apply gains and offsets", "Use stored × gain + offset, as the file gives them."
        )
        self.rgb = _check_box("sRGB picture", "The three bands are red, green and blue.")
        self.apply_button = button(
            "Apply", "Change the layer. The file stays as it is.", self.apply
        )

        self.settings = QWidget()
        self._form = form(self.settings)
        self._form.addRow("Layer", self.picker)
        self._form.addRow(self.summary)
        self._form.addRow("Variable", self.variable)
        self._form.addRow("Band axis", self.band_axis)
        self._form.addRow("Wavelengths (nm)", self.wavelengths)
        self._form.addRow("", self.list_button)
        self._form.addRow("Range", self.data_range)
        self._form.addRow("No-data value", self.nodata)
        self._form.addRow("", self.calibrate)
        self._form.addRow("", self.rgb)
        self._form.addRow(row(self.apply_button, self.copy_button))
        self.hint = plain_label(_EMPTY)
        for part in (row(self.open_button, self.folder_button), self.hint, self.settings):
            self.body.addWidget(part)
        # Messages belong beside the boxes that they are about, not at the foot of a tall dock.
        self.body.addWidget(self.status)
        self.body.addStretch()

        self.picker.changed.connect(self._show_layer)
        # Another array has other axes and facts, so the rest of the form has to follow at once.
        self.variable.activated.connect(lambda _: self._pick_variable())
        self._show_layer()

    def open_path(self, path: str | list[str]) -> None:
        """Add the cube in a file, a folder or a list of band images as a layer."""
        self.status.say("")
        self.jobs.start(lambda: [cube_data(cube) for cube in open_candidates(path)], self._add)

    def apply(self) -> None:
        """Give the layer the settings in the form."""
        if self._cube is None:
            return
        edits = Edits(facts={k: v for k, v in self._texts().items() if v != self._shown[k]})
        choice, origin = axis_choice(self._cube), origin_of(self._cube)
        if choice is not None and self.band_axis.currentIndex() != choice[1]:
            edits.band_axis = self.band_axis.currentIndex()
        if origin is not None and origin.calibrated not in (None, self.calibrate.isChecked()):
            edits.calibrate = self.calibrate.isChecked()
        if self.rgb.isChecked() != self._cube.rgb:
            edits.rgb = self.rgb.isChecked()
        self._start(self._cube, edits)

    def _text_box(self, placeholder: str, tip: str) -> QLineEdit:
        box = QLineEdit()
        box.setMaxLength(2**24)
        box.setPlaceholderText(placeholder)
        box.setToolTip(plain_tip(tip))
        box.returnPressed.connect(self.apply)
        return box

    def _selected_or_last(self, layers: Any) -> Any:
        active = self.viewer.layers.selection.active
        return active if active in layers else next(reversed(layers), None)

    def _texts(self) -> dict[str, str]:
        keys = ("wavelengths", "data_range", "nodata")
        return {key: getattr(self, key).text().strip() for key in keys}

    def _show_layer(self) -> None:
        layer, self._cube = self.picker.layer, None
        self.status.say("")
        self.copy_button.setEnabled(False)
        self.hint.setVisible(layer is None)
        self.settings.setVisible(layer is not None)
        if layer is not None:
            with self.reporting():
                self._cube = cube_of(layer)
                self._fill(self._cube)
        self.apply_button.setEnabled(self._cube is not None)

    def _fill(self, cube: Cube) -> None:
        origin, choice = origin_of(cube), axis_choice(cube)
        self.summary.setText(_summary(cube))
        self.summary.setToolTip(plain_tip(cube.metadata["path"]) if origin else "")
        self.variable.clear()
        for name, description in origin.variables.items() if origin else ():
            self.variable.addItem(f"{name} ({description})", name)
        self.variable.setCurrentIndex(self.variable.findData(origin and origin.variable))
        self.band_axis.clear()
        if choice is not None:
            shape, axis = choice
            self.band_axis.addItems(
                [f"{word}: {size} bands" for word, size in zip(_ORDINALS, shape, strict=True)]
            )
            self.band_axis.setCurrentIndex(axis)
        self._set_text(self.wavelengths, wavelength_text(cube.wavelengths))
        self._set_text(self.data_range, number_text(cube.data_range))
        self._set_text(self.nodata, number_text(cube.nodata))
        self._shown = self._texts()
        self.calibrate.setChecked(bool(origin and origin.calibrated))
        self.rgb.setChecked(cube.rgb)
        self._show_row(self.variable, self.variable.count() > 1)
        self._show_row(self.band_axis, choice is not None)
        self._show_row(self.calibrate, origin is not None and origin.calibrated is not None)
        self._show_row(self.rgb, cube.shape[0] == 3)

    def _show_row(self, control: QWidget, visible: bool) -> None:
        control.setVisible(visible)
        if (label := self._form.labelForField(control)) is not None:
            label.setVisible(visible)

    def _set_text(self, box: QLineEdit, text: str) -> None:
        box.setText(text)
        box.setCursorPosition(0)

    def _pick_variable(self) -> None:
        origin = origin_of(self._cube) if self._cube else None
        if self._cube and origin and self.variable.currentData() != origin.variable:
            self._start(self._cube, Edits(variable=self.variable.currentData()))

    def _start(self, cube: Cube, edits: Edits) -> None:
        self.status.say("")
        done = partial(self._change_layer, self.picker.layer, cube, edits)
        self.jobs.start(partial(_work, cube, edits), done)

    def _change_layer(
        self, layer: Any, old: Cube, edits: Edits, made: tuple[Cube, LayerData | None]
    ) -> None:
        if layer not in self.viewer.layers:
            return
        cube, content = made
        if content is not None and (cube.source is not old.source or cube.rgb != old.rgb):
            if edits.band_axis is not None and (before := axis_choice(old)):
                _turn(layer, before[1], edits.band_axis)
            layer = self._swap(layer, content, rename=edits.variable is not None)
        else:
            if content is not None:
                _set_contrast(layer, content)
            store_cube(layer, cube)
        self.picker.choose(layer)
        self.set_call(f"cube = {python_call(cube, layer, edits)}")
        self.status.say("Applied. The file is unchanged; save the layer to keep these settings.")

    def _swap(self, layer: Any, content: LayerData, *, rename: bool) -> Any:
        """Show other values in a layer, or in a new one in its place if their kind differs."""
        options = content.options
        name = options["name"] if rename else layer.name
        metadata = {**layer.metadata, **options["metadata"]}
        ndim = content.data.ndim - options["rgb"]
        if (layer.ndim, layer.rgb, layer.multiscale) == (ndim, options["rgb"], False):
            layer.metadata.update(metadata)
            layer.data, layer.name = content.data, name
            _set_contrast(layer, content)
            layer.events.metadata()
        else:
            index = self.viewer.layers.index(layer)
            options = options | placement(layer, ndim) | {"name": name, "metadata": metadata}
            replacement = Image(content.data, **options)
            self.viewer.layers.remove(layer)
            self.viewer.layers.insert(index, layer := replacement)
        self.viewer.reset_view()
        return layer

    def _add(self, contents: list[LayerData]) -> None:
        layers = [put_layer(self.viewer, content) for content in contents]
        self.picker.choose(layers[-1])
        self.set_call(f"cube = {python_call(cube_of(layers[-1]), layers[-1], Edits())}")

    def _ask_files(self) -> None:
        if paths := QFileDialog.getOpenFileNames(self, "Open a cube or its band images")[0]:
            self.open_path(paths)

    def _ask_folder(self) -> None:
        if path := QFileDialog.getExistingDirectory(self, "Open a folder of band images"):
            self.open_path(path)

    def _ask_list(self) -> None:
        kinds = "Wavelengths (*.txt *.csv *.tsv *.dat *.wl *.hdr);;All files (*)"
        if path := QFileDialog.getOpenFileName(self, "Read wavelengths", "", kinds)[0]:
            take = partial(self._take_list, self.picker.layer, Path(path))
            self.jobs.start(partial(read_wavelengths, path), take)

    def _take_list(self, layer: Any, path: Path, wavelengths: Any) -> None:
        if layer is not self.picker.layer or self._cube is None:
            return
        choice = axis_choice(self._cube)
        bands = choice[0][self.band_axis.currentIndex()] if choice else self._cube.shape[0]
        if len(wavelengths) != bands:
            raise CqmError(
                f"{path.name} lists {len(wavelengths)} wavelengths, but {layer.name} has {bands} "
                f"bands. Pick another file{', or another band axis' if choice else ''}."
            )
        self._set_text(self.wavelengths, wavelength_text(wavelengths))
        self.status.say(f"Read {bands} wavelengths from {path.name}. Press Apply to use them.")


def _work(cube: Cube, edits: Edits) -> tuple[Cube, LayerData | None]:
    new = edited(cube, edits)
    looks_alike = (new.source, new.rgb, new.nodata) == (cube.source, cube.rgb, cube.nodata)
    if looks_alike and not (new.rgb and new.data_range != cube.data_range):
        return new, None
    return new, cube_data(new)


def _turn(layer: Any, old_axis: int, new_axis: int) -> None:
    """Keep each axis's scale and shift with it when another becomes the band axis."""
    old, new = ([axis, *(n for n in range(3) if n != axis)] for axis in (old_axis, new_axis))
    if layer.ndim == 3:
        order = [old.index(axis) for axis in new]
        layer.scale, layer.translate = layer.scale[order], layer.translate[order]


def _set_contrast(layer: Any, content: LayerData) -> None:
    layer.contrast_limits_range = layer.contrast_limits = content.options["contrast_limits"]


def _check_box(text: str, tip: str) -> QCheckBox:
    box = QCheckBox(text)
    box.setToolTip(plain_tip(tip))
    return box


def _summary(cube: Cube) -> str:
    bands, height, width = cube.shape
    facts = [f"{bands} band{'s' * (bands != 1)}", f"{height} × {width} pixels", str(cube.dtype)]
    if cube.wavelengths is not None:
        facts.append(describe_wavelengths(cube.wavelengths))
    if bad := int((~cube.good_bands).sum()):
        facts.append(f"{bad} bad band{'s' * (bad != 1)}")
    return ", ".join(facts)
