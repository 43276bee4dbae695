"""The reference and the test as color layers, each right above its cube."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

from qtpy.QtCore import QObject, Signal

from napari_cqm.cube import replace_cube
from napari_cqm.inspection.overlay import Overlay
from napari_cqm.sources.cache import fits_in_memory
from napari_cqm.values import value_range
from napari_cqm.viewer.calls import call
from napari_cqm.viewer.jobs import Jobs, Lifetime
from napari_cqm.viewer.layer_data import LayerData, as_preview, color_data
from napari_cqm.viewer.layers import cube_of, find_layer, is_calibrated, put_layer, transform_events

DAYLIGHT: dict[str, Any] = {"illuminant": "D65", "observer": "1931", "exposure": 1.0}
_SLOTS = (("color", "reference"), ("color", "test"))


class _Rendering(NamedTuple):
    content: LayerData
    #: What the cube took from the other one, as keywords of `as_cube`.
    borrowed: dict[str, Any]
    stretched_like_reference: bool


class ColorLayers(QObject):
    """Renders in the background. A picture is hidden, shown and moved with its cube's layer."""

    #: The layers were added or updated.
    rendered = Signal()

    def __init__(self, viewer: Any, parent: QObject) -> None:
        super().__init__(parent)
        self._viewer = viewer
        # Finishing the picture under way lets a slider be followed as it moves.
        self.jobs = Jobs(self, finish_running=True)
        #: Whether the pictures follow their cubes' visibility; the grid shows them alone.
        self.linked = True
        self._cubes: Sequence[Any] = ()
        self._renderings: list[_Rendering] = []
        self._options: dict[str, Any] = {}
        self._watching = Lifetime()

    @property
    def layers(self) -> list[Any]:
        found = (find_layer(self._viewer, slot) for slot in _SLOTS)
        return [layer for layer in found if layer is not None]

    def picture_of(self, cube_layer: Any) -> Any:
        """The layer that shows a cube's layer in color, or None."""
        slots = (
            slot for slot, cube in zip(_SLOTS, self._cubes, strict=False) if cube is cube_layer
        )
        return next((find_layer(self._viewer, slot) for slot in slots), None)

    def render(self, layers: Sequence[Any], options: dict[str, Any]) -> None:
        """Start rendering one or two cubes' layers, with these keywords of `palette_for`."""
        overlay = Overlay([cube_of(layer) for layer in layers])
        if layers != self._cubes or not all(fits_in_memory(c.source.nbytes) for c in overlay.cubes):
            self.jobs.cancel()
        self.jobs.start(partial(_render, overlay, options), partial(self._show, layers, options))

    def remove(self) -> None:
        self.jobs.cancel()
        self._watching.end()
        self._cubes, self._renderings = (), []
        for layer in self.layers:
            self._viewer.layers.remove(layer)

    def calls(self) -> list[str]:
        """The Python that makes the same pictures."""
        lines = []
        for layer, rendering in zip(self._cubes, self._renderings, strict=True):
            cube = call("as_cube", layer, **rendering.borrowed) if rendering.borrowed else layer
            if "illuminant" in self._options:
                picture = call("to_srgb", cube, **self._options)
            else:
                like = self._cubes[0] if rendering.stretched_like_reference else None
                picture = call("to_false_color", cube, **self._options, stretch_like=like)
            lines.append(f"viewer.add_image({picture}, rgb=True)")
        return lines

    def follow_visibility(self) -> None:
        for cube in self._cubes if self.linked else ():
            if (picture := self.picture_of(cube)) is not None and picture.visible != cube.visible:
                picture.visible = cube.visible

    def _show(
        self, cubes: Sequence[Any], options: dict[str, Any], renderings: list[_Rendering]
    ) -> None:
        layers = self._viewer.layers
        if any(cube not in layers for cube in cubes):
            return
        self._cubes, self._options, self._renderings = cubes, options, renderings
        selected = set(layers.selection)
        self._watching.end()
        for slot, cube, rendering in zip(_SLOTS, cubes, renderings, strict=False):
            picture = put_layer(self._viewer, rendering.content, like=cube, slot=slot)
            if self.linked and layers.index(picture) != layers.index(cube) + 1:
                layers.move(layers.index(picture), layers.index(cube) + 1)
            self._watching.listen(cube.events.visible, self.follow_visibility)
            for emitter in transform_events(cube):
                self._watching.listen(emitter, self._follow_transform)
        if len(cubes) == 1 and (spare := find_layer(self._viewer, _SLOTS[1])) is not None:
            layers.remove(spare)
        self.follow_visibility()
        # A new layer takes the selection, and with it the tool that the user was working with.
        if selected != set(layers.selection):
            layers.selection = [layer for layer in layers if layer in selected]
        self.rendered.emit()

    def _follow_transform(self) -> None:
        for slot, cube, rendering in zip(_SLOTS, self._cubes, self._renderings, strict=False):
            if find_layer(self._viewer, slot) is not None:
                put_layer(self._viewer, rendering.content, like=cube, slot=slot)


def _render(overlay: Overlay, options: dict[str, Any]) -> list[_Rendering]:
    renderings, reference = [], overlay.cubes[0]
    for index, cube in enumerate(overlay.cubes):
        borrowed: dict[str, Any] = {}
        if overlay.in_nm and cube.wavelengths is None:
            borrowed["wavelengths"] = overlay.positions[index]
        comparable = index > 0 and is_calibrated(cube) == is_calibrated(reference)
        # One range and one stretch for both, or a change in brightness would be rendered away.
        if comparable and cube.data_range is None and "illuminant" in options:
            borrowed["data_range"] = value_range(reference).value
        alike = comparable and overlay.gains[index] == 1 and overlay.shares_bands(index)
        content = color_data(
            replace_cube(cube, **borrowed) if borrowed else cube,
            cube.name,
            stretch_like=reference if alike else None,
            **options,
        )
        renderings.append(_Rendering(as_preview(content), borrowed, alike))
    return renderings
