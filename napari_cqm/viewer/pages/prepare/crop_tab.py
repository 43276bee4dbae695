"""The Crop and bin tab."""

from collections.abc import Callable
from functools import partial
from typing import Any

from napari_cqm.errors import CqmError
from napari_cqm.io.layers import Drawing
from napari_cqm.io.masks import checked_mask
from napari_cqm.options import POSITIVE, Option, option_defaults
from napari_cqm.preparation.binning import SPATIAL, SPECTRAL, bin_cube
from napari_cqm.preparation.crop import box_around, crop
from napari_cqm.viewer.calls import Code, call
from napari_cqm.viewer.layers import cube_of, is_region_layer
from napari_cqm.viewer.pages.prepare.steps import StepResult, StepTab
from napari_cqm.viewer.widgets.context import Context
from napari_cqm.viewer.widgets.controls import button, form, row
from napari_cqm.viewer.widgets.forms import OptionForm
from napari_cqm.viewer.widgets.pickers import LayerPicker

_SPAN = Option(
    "wavelengths",
    "Wavelengths",
    "The shortest and the longest to keep, in nm.",
    count=2,
    **POSITIVE,
)
_LIMITS = tuple(
    Option(
        name,
        name.capitalize(),
        f"The first and the last of the {name} to keep, counted from 0.",
        "int",
        minimum=0,
        count=2,
    )
    for name in ("rows", "columns")
)
_BINS = SPATIAL, SPECTRAL


class CropTab(StepTab):
    def __init__(self, context: Context) -> None:
        super().__init__(context)
        tip = "A Shapes or Labels layer. The box around what it marks is kept."
        self.region = LayerPicker(context, tip, is_region_layer, none_text="Whole image")
        draw = partial(start_drawing, self, self.region, "Crop rectangle")
        self.draw_button = button("Draw", "Drag a rectangle on the image.", draw)
        self.span = OptionForm(
            "Crop", [*_LIMITS, _SPAN], dict.fromkeys(("rows", "columns", "wavelengths"))
        )
        for option in _LIMITS:
            self.span.set_placeholder(option.name, "all, or such as 0 199")
        self.span.set_placeholder("wavelengths", "all, or such as 450 650")
        self.bins = OptionForm("Bin", _BINS, option_defaults(bin_cube, _BINS))
        run = partial(self.run, self._plan_crop, self._put_region_away)
        self.crop_button = button("Crop", "Keep this region and these wavelengths.", run)
        run = partial(self.run, self._plan_bin)
        self.bin_button = button("Bin", "Average blocks of this many pixels and bands.", run)
        fields = form()
        fields.addRow("Change", self.targets)
        fields.addRow("Region", row(self.region, self.draw_button))
        self.column.addLayout(fields)
        for part in (self.span, self.crop_button, self.bins, self.bin_button):
            self.column.addWidget(part)
        self.column.addWidget(self.note)
        self.column.addStretch()

    def _plan_crop(self, layer: Any) -> tuple[Callable[[], StepResult], Code]:
        cube, region, span = cube_of(layer), self.region.layer, self.span.values()
        if region is None and not span:
            raise CqmError("Draw a rectangle, or type the rows, columns or wavelengths to keep.")
        typed = [
            _typed_slice(option, span.pop(option.name, None), size, cube.name)
            for option, size in zip(_LIMITS, cube.shape[1:], strict=True)
        ]
        if region is not None and any(typed):
            raise CqmError("Crop by the region or by typed rows and columns. Clear one of them.")
        box = typed[0] or slice(0, cube.shape[1]), typed[1] or slice(0, cube.shape[2])
        drawing = None if region is None else Drawing.of(region, layer)

        def make() -> StepResult:
            rows, columns = box_around(checked_mask(drawing, cube.shape[1:])) if drawing else box
            part = crop(cube, (rows, columns), **span)
            return StepResult(part, _size(part.shape), (rows.start, columns.start))

        return make, call("crop", layer, region=box if any(typed) else region, **span)

    def _plan_bin(self, layer: Any) -> tuple[Callable[[], StepResult], Code]:
        cube, bins = cube_of(layer), self.bins.values()
        if not bins:
            raise CqmError("Type how many pixels or bands make one.")
        side = bins.get("spatial", 1)

        def make() -> StepResult:
            binned = bin_cube(cube, **bins)
            return StepResult(binned, _size(binned.shape), ((side - 1) / 2, (side - 1) / 2), side)

        return make, call("bin_cube", layer, **bins)

    def _put_region_away(self) -> None:
        if self.region.layer is not None:
            self.region.layer.visible = False
            self.region.layer.mode = "pan_zoom"


def start_drawing(tab: StepTab, picker: LayerPicker, name: str) -> None:
    """Give a picker an empty Shapes layer, on which a drag draws a rectangle."""
    viewer = tab.context.viewer
    if picker.layer is not None and picker.layer.name == name:
        viewer.layers.remove(picker.layer)
    layer = viewer.add_shapes(name=name, ndim=2, edge_color="yellow", face_color="transparent")
    layer.mode = "add_rectangle"
    picker.choose(layer)
    tab.context.status.say("Drag a rectangle on the image.")


def _typed_slice(option: Option, ends: Any, size: int, name: str) -> slice | None:
    if ends is None:
        return None
    first, last = sorted(map(int, ends))
    if last >= size:
        raise CqmError(f"The {option.name} of {name} run from 0 to {size - 1}, not to {last}.")
    return slice(first, last + 1)


def _size(shape: tuple[int, int, int]) -> str:
    return f"{shape[0]} bands of {shape[1]} × {shape[2]} pixels."
