"""All use of napari's private names. If one is gone, only the nicety that it serves is lost.

The tests hide each name in turn, so look attributes up with `getattr` and a default.
"""

import math
import weakref
from collections.abc import Callable, Sequence
from functools import cache, partial
from importlib import import_module
from typing import Any, NamedTuple

import napari.layers
import numpy as np
from napari.components.overlays import SceneOverlay, TextOverlay

from napari_cqm.sources import Array

_TITLE_OVERLAY = "napari_cqm_colorbar_title"
_RING_PIXELS = 15
_GUARDED: weakref.WeakSet[Any] = weakref.WeakSet()


def _private(module: str, name: str) -> Any:
    try:
        return getattr(import_module(f"napari.{module}"), name, None)
    except ImportError:
        return None


#: napari keeps data of this class as it is. Other levels it wraps, which hides their array methods.
MultiScaleData: Any = _private("layers._multiscale_data", "MultiScaleData") or Sequence


def redo_count(layer: Any) -> int:
    """The length of a Labels layer's redo stack, as undo and redo send no event of their own."""
    return len(getattr(layer, "_redo_history", ()))


def main_window(viewer: Any) -> Any:
    """The viewer's QMainWindow, or None."""
    return getattr(getattr(viewer, "window", None), "_qt_window", None)


def is_quitting(window: Any) -> bool:
    """Whether the user has chosen File > Exit. Such a close event looks like a program's."""
    return bool(getattr(window, "_quit_app", False))


def watch_saves(
    layers: Any, callback: Callable[[list[Any], list[str]], object]
) -> Callable[[], object]:
    """Call back with the layers and the paths after File > Save. It returns the call that stops it.

    napari has no event for this, so the list's `save` is wrapped.
    """
    save = layers.save

    def save_and_tell(*arguments: Any, **keywords: Any) -> Any:
        if paths := save(*arguments, **keywords):
            callback(list(layers.selection if keywords.get("selected") else layers), list(paths))
        return paths

    vars(layers)["save"] = save_and_tell
    return partial(vars(layers).pop, "save", None)


def guard_canvas(viewer: Any) -> None:
    """Make the canvas's OpenGL context current before each removal of a layer.

    napari 0.9 flushes the canvas's commands on removing a layer, in whichever context is current.
    After any other widget has repainted, such as a progress bar, that is the window's, and the next
    draw can crash the process.
    """
    qt_viewer = getattr(getattr(viewer, "window", None), "_qt_viewer", None)
    found = getattr(qt_viewer, "canvas", None)
    if not hasattr(found, "native") or viewer in _GUARDED:
        return
    _GUARDED.add(viewer)
    canvas: Any = weakref.ref(found)

    def make_current() -> None:
        if (alive := canvas()) is not None:
            alive.native.makeCurrent()

    viewer.layers.events.removing.connect(make_current)


class Image(napari.layers.Image):
    """A multiscale image that computes less. napari tells a layer's kind by its class's name.

    napari calls the private methods below. If it stops, this becomes an ordinary multiscale image.
    """

    #: Whether each pixel of the visible level must get a pixel of the screen.
    shows_every_pixel = False

    @property
    def data(self) -> Any:
        return super().data

    @data.setter
    def data(self, data: Any) -> None:
        # napari would take the rows of a plain array for levels.
        napari.layers.Image.data.fset(self, data if isinstance(data, Sequence) else [data])

    def _update_draw(self, *arguments: Any, **keywords: Any) -> None:
        # napari picks a level with up to twice the screen's pixels each way, and skips the rest.
        # A picture's are slow to compute, so it gets the level that is nearest to the screen.
        if "shape_threshold" in keywords:
            fewer = 2 if self.shows_every_pixel else math.sqrt(2) if self.rgb else 1
            keywords["shape_threshold"] = np.divide(keywords["shape_threshold"], fewer)
        super()._update_draw(*arguments, **keywords)

    def _reset_data_level(self) -> None:
        """Keep new levels unwrapped, and stay at the visible one, as napari keeps its corners."""
        levels = self.data_raw
        if (
            hasattr(levels, "shapes")
            and self.data_level < len(levels)
            and getattr(self, "_data", None) is not None
        ):
            self._data = levels
        else:
            super()._reset_data_level()
            self.corner_pixels = np.array([[0] * self.ndim, self.level_shapes[-1][: self.ndim] - 1])

    def _reset_thumbnail_level_data(self) -> None:
        """Keep the thumbnail of the first band shown, or each step would compute a whole band."""
        super()._reset_thumbnail_level_data()
        last = self.data[-1]
        names = "_thumbnail_level", "_level_materializer"
        if self.rgb or last.ndim != 3 or any(getattr(self, name, ...) is ... for name in names):
            return

        @cache
        def first_band_shown(level: int) -> Array:
            point = getattr(getattr(self, "_data_slice", None), "point", (0,))
            band = np.clip(np.nan_to_num(point[0]), 0, last.shape[0] - 1)
            return np.broadcast_to(np.asarray(last[round(band)]), last.shape)

        # With its own number, the last level would be drawn from the thumbnail too.
        self._thumbnail_level, self._level_materializer = -1, first_band_shown


class ColorbarTitle(TextOverlay):
    """napari's color bar has no title."""


def colorbar_title_overlay(layer: Any) -> Any:
    return getattr(layer, "_overlays", {}).get(_TITLE_OVERLAY)


def colorbar_title_of(layer: Any) -> str | None:
    overlay = colorbar_title_overlay(layer)
    return None if overlay is None else str(overlay.text)


def set_colorbar_title(layer: Any, title: str) -> None:
    overlays = getattr(layer, "_overlays", None)
    if overlays is None or not _register_title():
        return
    if _TITLE_OVERLAY in overlays:
        overlays[_TITLE_OVERLAY].text = title
    else:
        overlays[_TITLE_OVERLAY] = ColorbarTitle(
            text=title, visible=True, position="bottom_left", font_size=8, order=10**6 + 1
        )


@cache
def _register_title() -> bool:
    base: Any = _private("_vispy.overlays.text", "VispyLayerNameOverlay")
    visuals = _private("_vispy.utils.visual", "overlay_to_visual")
    hooks = "_connect_events", "_on_text_change", "_on_position_change"
    if visuals is None or not all(getattr(base, name, None) for name in hooks):
        return False

    class Title(base):
        def _connect_events(self) -> None:
            self.overlay.events.text.connect(self._on_text_change)

        def _on_text_change(self) -> None:
            self.node.text = self.overlay.text
            self._on_position_change()

    visuals[ColorbarTitle] = Title
    return True


class Ring(NamedTuple):
    #: In world coordinates.
    y: float
    x: float
    color: str


class RingsOverlay(SceneOverlay):
    """Rings in every cell of the grid. A Points layer would take a cell of its own."""

    rings: tuple[Ring, ...] = ()


@cache
def register_rings() -> bool:
    """Tell napari how to draw a `RingsOverlay`. False if it cannot be told."""
    base: Any = _private("_vispy.overlays.base", "VispySceneOverlay")
    visuals = _private("_vispy.utils.visual", "overlay_to_visual")
    hooks = "_should_be_visible", "_on_visible_change"
    if visuals is None or not all(getattr(base, name, None) for name in hooks):
        return False
    from vispy.color import ColorArray
    from vispy.scene.visuals import Markers

    class Rings(base):
        def __init__(self, **options: Any) -> None:
            super().__init__(node=Markers(), **options)
            dims = self.viewer.dims.events
            self._emitters = self.overlay.events.rings, dims.order, dims.ndisplay
            for emitter in self._emitters:
                emitter.connect(self._draw)
            self._draw()
            self.reset()

        def _should_be_visible(self) -> bool:
            return bool(
                self.overlay.visible and self.overlay.rings and shows_image_plane(self.viewer)
            )

        def _draw(self) -> None:
            if rings := self.overlay.rings:
                rows_first = self.viewer.dims.displayed[-1] == self.viewer.dims.ndim - 1
                places = np.array([(r.x, r.y) if rows_first else (r.y, r.x) for r in rings])
                # A dark ring under each colored one keeps it visible on any picture.
                self.node.set_data(
                    np.tile(places, (2, 1)),
                    size=np.repeat([_RING_PIXELS - 3, _RING_PIXELS], len(rings)),
                    edge_width=np.repeat([3.0, 3.0], len(rings)),
                    edge_color=ColorArray(["black"] * len(rings) + [r.color for r in rings]),
                    face_color="transparent",
                )
            self._on_visible_change()

        def close(self) -> None:
            for emitter in self._emitters:
                emitter.disconnect(self._draw)
            super().close()

    visuals[RingsOverlay] = Rings
    return True


def shows_image_plane(viewer: Any) -> bool:
    """Whether the canvas shows rows and columns, and is neither rolled nor in 3-D."""
    dims = viewer.dims
    return set(dims.displayed) == {dims.ndim - 2, dims.ndim - 1}
