"""The Reflectance tab."""

from collections.abc import Callable
from functools import partial
from typing import Any

from napari_cqm.errors import CqmError
from napari_cqm.io.layers import Drawing
from napari_cqm.io.open import open_cube
from napari_cqm.options import POSITIVE, Option, option_defaults
from napari_cqm.preparation.reflectance import (
    CAMERA,
    EXPOSURES,
    describe_calibration,
    to_reflectance,
)
from napari_cqm.viewer.calls import Code, call
from napari_cqm.viewer.layer_data import LayerData, cube_data
from napari_cqm.viewer.layers import (
    cube_of,
    is_calibrated,
    is_cube_layer,
    is_region_layer,
    put_layer,
)
from napari_cqm.viewer.pages.prepare.crop_tab import start_drawing
from napari_cqm.viewer.pages.prepare.steps import StepResult, StepTab
from napari_cqm.viewer.widgets.context import Context
from napari_cqm.viewer.widgets.controls import button, form, row
from napari_cqm.viewer.widgets.dialogs import ask_file
from napari_cqm.viewer.widgets.forms import OptionForm
from napari_cqm.viewer.widgets.pickers import LayerPicker

_OPTIONS = (
    Option(
        "white_reflectance",
        "Reflectance of the white",
        "The white panel's own reflectance, such as 0.99; or the path of a table of wavelength and "
        "reflectance.",
        open_ended=True,
    ),
    EXPOSURES,
    Option("saturation", "Saturation", "The count at which the sensor saturates.", **POSITIVE),
    CAMERA,
)
_BESIDE = "Automatic"


class ReflectanceTab(StepTab):
    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self.white = LayerPicker(
            context,
            "A capture of a white panel, or a Shapes or Labels layer on a white tile in the scene. "
            "Automatic looks beside the capture's file.",
            lambda layer: is_cube_layer(layer) or is_region_layer(layer),
            none_text=_BESIDE,
        )
        self.dark = LayerPicker(context, "A capture with the shutter closed.", none_text=_BESIDE)
        self.options = OptionForm(
            "Reflectance", _OPTIONS, option_defaults(to_reflectance, _OPTIONS)
        )
        self.run_button = button(
            "To reflectance",
            "Subtract the dark, and divide by the white.",
            partial(self.run, self._plan),
        )
        white_file, dark_file = (
            button("File…", "Open the reference from a file.", partial(self._ask_for_file, picker))
            for picker in (self.white, self.dark)
        )
        draw = partial(start_drawing, self, self.white, "White tile")
        self.tile_button = button("Tile", "Drag a rectangle on a white tile in the scene.", draw)
        fields = form()
        fields.addRow("White reference", row(self.white, white_file, self.tile_button))
        fields.addRow("Dark reference", row(self.dark, dark_file))
        self.column.addLayout(fields)
        self.column.addWidget(self.options)
        self.column.addWidget(row(self.targets, self.run_button))
        self.column.addWidget(self.note)
        self.column.addStretch()

    def chosen_layers(self) -> list[Any]:
        """Those that are still raw."""
        layers = [each for each in super().chosen_layers() if not is_calibrated(cube_of(each))]
        if not layers:
            raise CqmError("That is reflectance already. Choose a raw capture.")
        return layers

    def _plan(self, layer: Any) -> tuple[Callable[[], StepResult], Code]:
        raw, options, white = cube_of(layer), self.options.values(), self.white.layer
        layers = {
            "white_tile" if is_region_layer(white) else "white": white,
            "dark": self.dark.layer,
        }
        references: dict[str, Any] = {
            role: Drawing.of(each, layer) if role == "white_tile" else cube_of(each)
            for role, each in layers.items()
            if each is not None
        }

        def make() -> StepResult:
            cube = to_reflectance(raw, **references, **options)
            return StepResult(cube, describe_calibration(cube))

        return make, call("to_reflectance", layer, **layers, **options)

    def _ask_for_file(self, picker: LayerPicker) -> None:
        def add(content: LayerData) -> None:
            # The pair must stay as it is, although a newer cube comes.
            self.context.workspace.choose(test=self.context.workspace.test)
            layer = put_layer(self.context.viewer, content)
            layer.visible = False
            picker.choose(layer)

        if path := ask_file(self, "Open a reference"):
            self.context.start_job(lambda: cube_data(open_cube(path)), add)
