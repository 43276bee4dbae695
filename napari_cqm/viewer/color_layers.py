"""The reference and the test cube as color layers."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

from qtpy.QtCore import QObject, Signal

from napari_cqm.cube import Cube, replaced
from napari_cqm.inspection.overlay import Overlay
from napari_cqm.sources.cache import fits_in_memory
from napari_cqm.values import value_range
from napari_cqm.viewer.calls import call
from napari_cqm.viewer.layer_data import LayerData, as_preview, color_data
from napari_cqm.viewer.layers import find_layer, put_layer
from napari_cqm.viewer.pages.inspect.subjects import Subjects
from napari_cqm.viewer.widgets.context import Context

_SLOTS = (("inspect picture", "reference"), ("inspect picture", "test"))


class _Rendering(NamedTuple):
    content: LayerData
    #: What the cube took from the other one, as keywords of `as_cube`.
    borrowed: dict[str, Any]
    stretched_like_reference: bool


class Pictures(QObject):
    """Renders in the background, into one layer for each of the two cubes."""

    #: The layers were added or updated.
    rendered = Signal()

    def __init__(self, context: Context, subjects: Subjects) -> None:
        super().__init__(context.widget)
        self._context, self._viewer, self._subjects = context, context.viewer, subjects
        # Finishing the picture under way lets a slider be followed as it moves.
        self.jobs = context.quiet_jobs(finish_running=True)
        self._renderings: list[_Rendering] = []
        self._options: dict[str, Any] = {}
        subjects.moved.connect(self._move)
        subjects.changed.connect(self._forget)

    @property
    def layers(self) -> list[Any]:
        found = (find_layer(self._viewer, slot) for slot in _SLOTS)
        return [layer for layer in found if layer is not None]

    def render(self, options: dict[str, Any]) -> None:
        """Start rendering with these keywords of `rendering.render`."""
        overlay, names = self._subjects.overlay, [layer.name for layer in self._subjects.pair]
        if not all(fits_in_memory(cube.source.nbytes) for cube in overlay.cubes):
            self.jobs.cancel()
        self.jobs.start(partial(_render, overlay, names, options), partial(self._take, options))

    def remove(self) -> None:
        self._forget()
        for layer in self.layers:
            self._viewer.layers.remove(layer)

    def record_call(self) -> None:
        """Make the pictures what Copy Python call repeats."""
        lines, pair = [], self._subjects.pair
        for layer, rendering in zip(pair, self._renderings, strict=False):
            cube = call("as_cube", layer, **rendering.borrowed) if rendering.borrowed else layer
            if "illuminant" in self._options:
                picture = call("to_srgb", cube, **self._options)
            else:
                like = pair[0] if rendering.stretched_like_reference else None
                picture = call("to_false_color", cube, **self._options, stretch_like=like)
            lines.append(f"viewer.add_image({picture}, rgb=True)")
        if lines:
            self._context.set_call(*lines)

    def _forget(self) -> None:
        self.jobs.cancel()
        self._renderings = []

    def _take(self, options: dict[str, Any], renderings: list[_Rendering]) -> None:
        self._options, self._renderings = options, renderings
        layers = self._viewer.layers
        selected = set(layers.selection)
        for slot, like, rendering in zip(_SLOTS, self._subjects.pair, renderings, strict=False):
            put_layer(self._viewer, rendering.content, like=like, slot=slot)
        for layer in self.layers[len(renderings) :]:
            layers.remove(layer)
        # A new layer takes the selection, and with it the tool that the user was working with.
        if selected != set(layers.selection):
            layers.selection = [layer for layer in layers if layer in selected]
        self.record_call()
        self.rendered.emit()

    def _move(self) -> None:
        for slot, like, rendering in zip(
            _SLOTS, self._subjects.pair, self._renderings, strict=False
        ):
            if find_layer(self._viewer, slot) is not None:
                put_layer(self._viewer, rendering.content, like=like, slot=slot)


def _render(overlay: Overlay, names: Sequence[str], options: dict[str, Any]) -> list[_Rendering]:
    renderings, reference = [], overlay.cubes[0]
    for index, name in enumerate(names):
        cube: Cube = overlay.cubes[index]
        borrowed: dict[str, Any] = {}
        if overlay.in_nm and cube.wavelengths is None:
            borrowed["wavelengths"] = overlay.positions[index]
        # One range and one stretch for both, or a change in brightness would be rendered away.
        if index and cube.data_range is None and "illuminant" in options:
            borrowed["data_range"] = value_range(reference).value
        alike = index > 0 and overlay.gains[index] == 1 and overlay.shares_bands(index)
        content = color_data(
            replaced(cube, **borrowed) if borrowed else cube,
            name,
            stretch_like=reference if alike else None,
            **options,
        )
        content = content.named(f"{('Reference', 'Test')[index]}, {content.options['name']}")
        renderings.append(_Rendering(as_preview(content), borrowed, alike))
    return renderings
