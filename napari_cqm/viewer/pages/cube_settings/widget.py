"""The Cube settings page, which corrects or completes a file's metadata."""

from functools import partial
from pathlib import Path
from typing import Any

from qtpy.QtWidgets import QWidget

from napari_cqm.cube import Cube, describe_wavelengths
from napari_cqm.errors import CqmError
from napari_cqm.io.open import origin_of
from napari_cqm.io.wavelengths.lists import read_wavelengths
from napari_cqm.options import Option
from napari_cqm.viewer.layer_data import LayerData, cube_data
from napari_cqm.viewer.layers import cube_of, replace_content, set_contrast, store_cube
from napari_cqm.viewer.pages.cube_settings.edits import (
    Edits,
    apply_edits,
    axis_choice,
    python_call,
    typed_facts,
    wavelength_text,
)
from napari_cqm.viewer.widgets.base import CqmWidget
from napari_cqm.viewer.widgets.controls import button, form, plain_label, plain_tip
from napari_cqm.viewer.widgets.dialogs import ask_file
from napari_cqm.viewer.widgets.forms import OptionForm, text_option
from napari_cqm.viewer.widgets.pickers import LayerPicker

_ORDINALS = ("First", "Second", "Last")
_OPTIONS = (
    Option("variable", "Variable", "Which of the file's arrays is the cube.", "choice"),
    Option("band_axis", "Band axis", "Which axis of the stored array holds the bands.", "choice"),
    text_option(
        "wavelengths", "Wavelengths (nm)", "The first and last for even steps, or one a band."
    ),
    text_option(
        "data_range",
        "Range",
        "The stored value that stands for 1, such as 4095 for a 12-bit camera.",
    ),
    text_option(
        "nodata",
        "No-data values",
        "The stored values that mark missing data, with spaces between, or auto.",
    ),
    Option(
        "calibrate",
        "Apply gains and offsets",
        "Use stored × gain + offset, as the file gives them.",
        "bool",
    ),
    Option("rgb", "sRGB picture", "The three bands are red, green and blue.", "bool"),
)
_PLACEHOLDERS = {
    "wavelengths": "400 to 700, or a list",
    "data_range": "automatic",
    "nodata": "none",
}


class CubeSettingsWidget(CqmWidget):
    """Pick a file's variable, and correct a layer's band axis, wavelengths, range and no-data."""

    def __init__(self, napari_viewer: Any) -> None:
        super().__init__(napari_viewer)
        self._cube: Cube | None = None
        #: The form's values as the layer has them.
        self._shown: dict[str, Any] = {}
        self.picker = LayerPicker(
            self.context, "The layer to correct.", default=self._selected_or_last
        )
        self.summary = plain_label()
        defaults = {
            option.name: "" if option.name in _PLACEHOLDERS else None for option in _OPTIONS
        }
        self.form = OptionForm("Cube settings", _OPTIONS, defaults)
        for name, text in _PLACEHOLDERS.items():
            self.form.set_placeholder(name, text)
        self.list_button = button(
            "Read wavelengths from a file…", "A text, CSV or ENVI header file.", self._ask_list
        )
        self.apply_button = button(
            "Apply", "Change the layer. The file stays as it is.", self.apply
        )

        self.settings = QWidget()
        fields = form(self.settings)
        fields.addRow("Layer", self.picker)
        for part in (
            self.summary,
            self.form,
            self.list_button,
        ):
            fields.addRow(part)
        self.body.addWidget(self.settings)
        self.footer.addWidget(self.apply_button)
        self.body.addStretch()

        self.picker.changed.connect(self._show_layer)
        self.picker.activated.connect(lambda _: self.status.say(""))
        self.form.entered.connect(self.apply)
        # Another array has other axes and facts, so the rest of the form has to follow at once.
        self.form.controls["variable"].native.activated.connect(lambda _: self._pick_variable())
        self._show_layer()

    def apply(self) -> None:
        """Give the layer the settings in the form."""
        if self._cube is None:
            return
        values = {name: self.form.value(name) for name in self._shown if name != "variable"}
        changes = {name: value for name, value in values.items() if value != self._shown[name]}
        facts = {name: changes.pop(name).strip() for name in _PLACEHOLDERS if name in changes}
        self._start(self._cube, Edits(facts=facts, **changes))

    def showEvent(self, event: Any) -> None:
        super().showEvent(event)
        self.picker.follow_default()

    def _selected_or_last(self, layers: Any) -> Any:
        active = self.viewer.layers.selection.active
        if active in layers and not active.rgb:
            return active
        return min(
            reversed(layers), key=lambda layer: (layer.rgb, layer is not active), default=None
        )

    def _show_layer(self) -> None:
        layer, self._cube = self.picker.layer, None
        self.copy_button.setEnabled(False)
        self.settings.setVisible(layer is not None)
        if layer is not None:
            with self.context.reporting():
                self._cube = cube_of(layer)
                self._fill(self._cube)
        self.apply_button.setEnabled(self._cube is not None)

    def _fill(self, cube: Cube) -> None:
        origin, choice = origin_of(cube), axis_choice(cube)
        self.summary.setText(_summary(cube))
        self.summary.setToolTip(plain_tip(cube.metadata["path"]) if origin else "")
        shown: dict[str, Any] = typed_facts(cube)
        if origin is not None and len(origin.variables) > 1:
            labels = {f"{name} ({words})": name for name, words in origin.variables.items()}
            self.form.set_choices("variable", labels)
            shown["variable"] = origin.variable
        if choice is not None:
            shape, shown["band_axis"] = choice
            labels_of_axes = {f"{_ORDINALS[axis]}: {shape[axis]} bands": axis for axis in range(3)}
            self.form.set_choices("band_axis", labels_of_axes)
        if origin is not None and origin.calibrated is not None:
            shown["calibrate"] = origin.calibrated
        if cube.shape[0] == 3:
            shown["rgb"] = cube.rgb
        self._shown = shown
        for option in _OPTIONS:
            self.form.show_row(option.name, option.name in shown)
        for name, value in shown.items():
            self.form.set_value(name, value)

    def _pick_variable(self) -> None:
        variable = self.form.value("variable")
        if self._cube and variable != self._shown.get("variable"):
            self._start(self._cube, Edits(variable=variable))

    def _start(self, cube: Cube, edits: Edits) -> None:
        layer = self.picker.layer
        done = partial(self._change_layer, layer, cube, edits)
        self.context.start_job(partial(_work, cube, edits), done, layer)

    def _change_layer(
        self, layer: Any, old: Cube, edits: Edits, made: tuple[Cube, LayerData | None]
    ) -> None:
        cube, content = made
        if content is not None and (cube.source is not old.source or cube.rgb != old.rgb):
            if edits.band_axis is not None and (before := axis_choice(old)):
                _transpose(layer, before[1], edits.band_axis)
            if edits.variable is None:
                content = content.with_name(layer.name)
            with self.workspace.replacing(layer):
                layer = replace_content(self.viewer, layer, content)
        else:
            if content is not None:
                set_contrast(layer, content.options["contrast_limits"])
            store_cube(layer, cube)
        self.picker.choose(layer)
        self.context.set_call(f"cube = {python_call(cube, layer, edits)}")
        self.status.say("Applied. The file is unchanged; a saved copy or workspace keeps this.")

    def _ask_list(self) -> None:
        kinds = "Wavelengths (*.txt *.csv *.tsv *.dat *.wl *.hdr);;All files (*)"
        if path := ask_file(self, "Read wavelengths", kinds):
            take = partial(self._take_list, self.picker.layer, Path(path))
            self.context.start_job(partial(read_wavelengths, path), take)

    def _take_list(self, layer: Any, path: Path, wavelengths: Any) -> None:
        if layer is not self.picker.layer or self._cube is None:
            return
        choice = axis_choice(self._cube)
        bands = choice[0][self.form.value("band_axis")] if choice else self._cube.shape[0]
        if len(wavelengths) != bands:
            raise CqmError(
                f"{path.name} lists {len(wavelengths)} wavelengths, but {layer.name} has {bands} "
                f"bands. Pick another file{', or another band axis' if choice else ''}."
            )
        self.form.set_value("wavelengths", wavelength_text(wavelengths))
        self.status.say(f"Read {bands} wavelengths from {path.name}. Press Apply to use them.")


def _work(cube: Cube, edits: Edits) -> tuple[Cube, LayerData | None]:
    new = apply_edits(cube, edits)
    looks_alike = (new.source, new.rgb, new.nodata) == (cube.source, cube.rgb, cube.nodata)
    if looks_alike and not (new.rgb and new.data_range != cube.data_range):
        return new, None
    return new, cube_data(new)


def _transpose(layer: Any, old_axis: int, new_axis: int) -> None:
    """Keep each axis's scale and shift with it when another becomes the band axis."""
    old, new = ([axis, *(n for n in range(3) if n != axis)] for axis in (old_axis, new_axis))
    if layer.ndim == 3:
        order = [old.index(axis) for axis in new]
        layer.scale, layer.translate = layer.scale[order], layer.translate[order]


def _summary(cube: Cube) -> str:
    bands, height, width = cube.shape
    facts = [f"{bands} band{'s' * (bands != 1)}", f"{height} × {width} pixels", str(cube.dtype)]
    if cube.wavelengths is not None:
        facts.append(describe_wavelengths(cube.wavelengths))
    if bad := int((~cube.good_bands).sum()):
        facts.append(f"{bad} bad band{'s' * (bad != 1)}")
    return ", ".join(facts)
