"""The canvas as a view of the workspace: color pictures, the picked map, the grid and captions."""

import weakref
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
from napari.layers import Image
from qtpy.QtCore import QObject, Signal

from napari_cqm.color.spectra import why_no_color
from napari_cqm.errors import CqmError, suppress_notes
from napari_cqm.io.layers import is_points_layer
from napari_cqm.viewer.captions import set_caption
from napari_cqm.viewer.color_layers import DAYLIGHT, ColorLayers
from napari_cqm.viewer.compat import guard_canvas, shows_image_plane, watch_saves
from napari_cqm.viewer.jobs import Debouncer, Lifetime, describe_error
from napari_cqm.viewer.layer_data import layer_name, map_data
from napari_cqm.viewer.layers import (
    bring_into_view,
    cube_of,
    find_layer,
    is_region_layer,
    keep_layer,
    move_slider_into,
    put_layer,
    remove_layer,
    rename_layer,
    result_of,
)
from napari_cqm.viewer.panel import PLUGIN
from napari_cqm.viewer.side_by_side import SideBySide
from napari_cqm.viewer.storage import SUFFIX
from napari_cqm.viewer.workspace import Score, workspace_of

#: The slot of the one layer that shows whichever score is picked.
MAP_SLOT = "picked map"
#: Holds the name that we gave a map's layer. One that the user has changed is left alone.
_NAME_KEY = "napari_cqm_name"
_ROLLED = "Maps and color pictures show only in the 2D view of rows and columns."


class Display(QObject):
    """One for each viewer, for as long as a page is open. Get it with `display_for`.

    It acts on the event loop's next turn, as napari may be partway through changing its layers.
    """

    #: `in_color` or `side_by_side` has changed.
    changed = Signal()
    failed = Signal(object)
    #: napari has saved these layers to these paths.
    saved = Signal(object, object)

    def __init__(self, viewer: Any) -> None:
        super().__init__()
        guard_canvas(viewer)
        self.viewer, self.workspace = viewer, workspace_of(viewer)
        self.lifetime, self.users = Lifetime(), 0
        self.in_color = self.side_by_side = False
        self.color = ColorLayers(viewer, self)
        self._color_options = DAYLIGHT
        self._grid, self._shows_all_maps, self._arranging = SideBySide(viewer), False, False
        self._hidden_while_rolled: list[Any] = []
        self._rendered_names: list[str] = []
        self._watching = Lifetime()
        self._recolor, self._remap = self._debounce(self._render), self._debounce(self._show_map)
        self._relayout = self._debounce(self._lay_out)
        self._check_layers = self._debounce(self._on_layers)
        self.color.rendered.connect(self._relayout.request)
        self.color.jobs.failed.connect(self._on_color_failed)

        workspace, dims, listen = self.workspace, viewer.dims.events, self.lifetime.listen
        listen(workspace.cubes_changed, self._recolor.request)
        listen(workspace.cubes_changed, self._relayout.request)
        listen(workspace.restored, self._on_restored)
        listen(workspace.picked_changed, self._remap.request)
        listen(workspace.scores_changed, self._check_layers.request)
        listen(workspace.layers_changed, self._check_layers.request)
        listen(viewer.layers.events.inserted, self._on_inserted)
        listen(viewer.layers.events.removing, self._on_removing)
        listen(viewer.canvas.grid.events.enabled, self._on_grid)
        listen(dims.point, self._caption)
        for emitter in (dims.order, dims.ndisplay):
            listen(emitter, self._relayout.request)
        self.lifetime.at_end(watch_saves(viewer.layers, self.saved.emit))
        self.lifetime.at_end(self._clear)
        self._remap.request()
        self._check_layers.request()
        if workspace.settings.get("in_color") or any(map(_is_from_our_reader, workspace.cubes)):
            self.suggest_color()

    @property
    def pair(self) -> list[Any]:
        roles = dict.fromkeys([self.workspace.reference, self.workspace.test])
        return [layer for layer in roles if layer is not None]

    def set_color(self, wanted: bool) -> None:
        """Follow the user's choice between color pictures and single bands."""
        self.workspace.settings["color"] = wanted
        self._set_color(wanted)

    def suggest_color(self) -> None:
        """Show the pair in color if the reference has one, unless the user has turned that off."""
        reference = self.workspace.reference
        if self.workspace.settings.get("color", True) and reference and reference.ndim == 3:
            with suppress(CqmError), suppress_notes():
                if why_no_color(cube_of(reference)) is None:
                    self._set_color(True)

    def set_color_options(self, options: dict[str, Any]) -> None:
        """Set the keywords of `palette_for`."""
        if options != self._color_options:
            self._color_options = options
            self._recolor.request()

    def set_side_by_side(self, wanted: bool) -> None:
        if wanted != self.side_by_side:
            self.side_by_side, self._shows_all_maps = wanted, False
            if wanted:
                self.suggest_color()
                self._relayout.request()
            else:
                self._end_grid()
                self._remap.request()
            self.changed.emit()

    def add_all_maps(self, scores: Sequence[Score]) -> None:
        """Give each of these scores' maps a layer of its own, and show them side by side."""
        picked = self.workspace.picked
        for score in filter(_has_map, scores):
            keep_layer(self.map_layer(score) or self._put_map(score, None))
        # A new layer is selected, which picks its score.
        self.viewer.layers.selection.active = self.map_layer(picked)
        self.set_side_by_side(True)
        self._shows_all_maps = True
        self._relayout.request()

    def map_layer(self, score: Score | None) -> Any:
        """The layer that shows a score's map, or None."""
        maps = (layer for layer in self.viewer.layers if layer.ndim == 2)
        return next((layer for layer in maps if score and result_of(layer) is score.result), None)

    def _debounce(self, function: Callable[[], object]) -> Debouncer:
        def run_guarded() -> None:
            try:
                with suppress_notes():
                    function()
            except Exception as error:
                self.failed.emit(describe_error(error))

        return Debouncer(self, self.lifetime, run_guarded)

    def _set_color(self, wanted: bool) -> None:
        if wanted != self.in_color:
            self.in_color = self.workspace.settings["in_color"] = wanted
            self._recolor.request()
            self.changed.emit()

    def _render(self) -> None:
        if not self.pair:
            self._set_color(False)
            self.set_side_by_side(False)
        self._rendered_names = [layer.name for layer in self.pair]
        if self.in_color:
            self.color.render(self.pair, self._color_options)
        else:
            self.color.remove()
            self._relayout.request()

    def _on_restored(self) -> None:
        self._set_color(bool(self.workspace.settings.get("in_color")))

    def _on_color_failed(self, message: str) -> None:
        self._set_color(False)
        self.failed.emit(message)

    def _put_map(self, score: Score, slot: str | None) -> Any:
        content = map_data(score.result, score.label).with_name(_map_name(score))
        layer = put_layer(self.viewer, content, like=score.layer, slot=slot)
        layer.metadata[_NAME_KEY] = _map_name(score), layer.name
        return layer

    def _show_map(self) -> None:
        """Show the picked score's map. Unless the last one was kept, it takes that one's layer."""
        viewer, score = self.viewer, self.workspace.picked
        temporary, active = find_layer(viewer, MAP_SLOT), viewer.layers.selection.active
        is_own = score is not None and result_of(active) is score.result
        layer = active if is_own and active.visible else self.map_layer(score)
        if layer is None and score is not None and _has_map(score):
            layer = self._put_map(score, MAP_SLOT)
        elif temporary is not self.map_layer(score):
            remove_layer(viewer, MAP_SLOT)
        if layer is not None:
            bring_into_view(viewer, layer)
        self._lay_out()

    def _on_layers(self) -> None:
        """Make maps follow their scores' names and states, and pictures their cubes' names."""
        self._watching.end()
        for layer in self.viewer.layers:
            self._watching.listen(layer.events.visible, self._caption)
            if (score := self.workspace.score_of(layer)) is None:
                continue
            wanted, given = layer.metadata.get(_NAME_KEY, (None, None))
            if given == layer.name and wanted != _map_name(score):
                rename_layer(layer, _map_name(score))
                layer.metadata[_NAME_KEY] = _map_name(score), layer.name
                # Its name has changed with its score's state, so this happens once.
                if score.outdated and score is not self.workspace.picked:
                    layer.visible = False
        if self.in_color and self._rendered_names != [layer.name for layer in self.pair]:
            self._recolor.request()
        self._caption()

    def _on_inserted(self, event: Any) -> None:
        layer = event.value
        move_slider_into(self.viewer, layer)
        if _is_from_our_reader(layer):
            self.suggest_color()
        if self.side_by_side and (is_region_layer(layer) or is_points_layer(layer)):
            # In the grid it would get a cell of its own, with nothing to draw on.
            self._debounce(partial(self.set_side_by_side, False)).request()

    def _on_removing(self, event: Any) -> None:
        if self.color.layers == [self.viewer.layers[event.index]]:
            self._set_color(False)

    def _on_grid(self) -> None:
        if not self._arranging and not self.viewer.canvas.grid.enabled:
            self.set_side_by_side(False)

    def _end_grid(self) -> None:
        self._arranging = True
        try:
            self._grid.restore()
            self.workspace.hidden_by_grid = []
        finally:
            self._arranging, self.color.linked = False, True
        self.color.follow_visibility()

    def _lay_out(self) -> None:
        if not shows_image_plane(self.viewer):
            self.set_side_by_side(False)
            flat = [each for each in self.viewer.layers if each.ndim == 2 and result_of(each)]
            for layer in (*flat, *self.color.layers):
                if layer.visible and self.viewer.dims.ndim > 2:
                    layer.visible = False
                    self._hidden_while_rolled.append(layer)
        else:
            while self._hidden_while_rolled:
                self._hidden_while_rolled.pop().visible = True
            if self.side_by_side and self.pair:
                self._arrange()
        self._caption()

    def _arrange(self) -> None:
        workspace = self.workspace
        # The grid reorders the layers, which must not change the pair.
        workspace.choose()
        scores = workspace.scores if self._shows_all_maps else filter(None, [workspace.picked])
        maps = [self.map_layer(score) for score in filter(workspace.is_of_pair, scores)]
        cubes = [self.color.picture_of(layer) or layer for layer in self.pair]
        self._arranging, self.color.linked = True, False
        try:
            self._grid.arrange([*cubes, *filter(None, maps)])
            workspace.hidden_by_grid = self._grid.hidden
        finally:
            self._arranging = False

    def _caption(self) -> None:
        rolled = not shows_image_plane(self.viewer)
        set_caption(self.viewer, "view", _ROLLED if rolled and self._hidden_while_rolled else None)
        set_caption(self.viewer, "band", None if rolled else self._describe_band())

    def _describe_band(self) -> str | None:
        """The band of the topmost visible cube."""
        layers = self.viewer.layers
        visible = [each for each in reversed(self.workspace.cubes) if each.visible]
        for layer in visible or (self.pair if self.side_by_side else ()):
            if layer.ndim != 3 or self.viewer.dims.ndim < 3:
                continue
            band = int(np.round(layer.world_to_data(self.viewer.dims.point)[0]))
            with suppress(CqmError), suppress_notes():
                if not 0 <= band < (cube := cube_of(layer)).shape[0]:
                    continue
                text = f"band {band}" if cube.good_bands[band] else f"bad band {band}"
                if cube.wavelengths is not None:
                    text = f"{cube.wavelengths[band]:.5g} nm ({text})"
                above = (each for each in list(layers)[layers.index(layer) + 1 :] if each.visible)
                covered = any(isinstance(each, Image) and each.ndim == 2 for each in above)
                return f"Slider at {text}" if covered else text
        return None

    def _clear(self) -> None:
        _DISPLAYS.pop(self.viewer, None)
        self._watching.end()
        self.side_by_side = False
        self._end_grid()
        self.color.remove()
        for key in ("view", "band"):
            set_caption(self.viewer, key, None)


_DISPLAYS: weakref.WeakKeyDictionary[Any, Display] = weakref.WeakKeyDictionary()


def display_for(viewer: Any, user: Lifetime) -> Display:
    """A viewer's one display, which ends with the last of its users."""
    if viewer not in _DISPLAYS:
        _DISPLAYS[viewer] = Display(viewer)
    display = _DISPLAYS[viewer]
    display.users += 1

    def release() -> None:
        display.users -= 1
        if not display.users:
            display.lifetime.end()

    user.at_end(release)
    return display


def _has_map(score: Score) -> bool:
    return score.result.map is not None and not score.is_flat


def _map_name(score: Score) -> str:
    name = layer_name(score.label, score.test.name) if score.test else score.label
    return f"{name} (outdated)" if score.outdated else name


def _is_from_our_reader(layer: Any) -> bool:
    path = layer.source.path
    return bool(layer.source.reader_plugin == PLUGIN and path and not str(path).endswith(SUFFIX))
