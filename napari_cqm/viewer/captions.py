"""Text on the canvas: lines in napari's one text overlay, and the titles of color bars."""

import weakref
from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from napari_cqm.viewer.compat import colorbar_title_of, set_colorbar_title
from napari_cqm.viewer.layer_data import SERIES_KEY

# Smaller than napari's own, which covers half of a cell in the grid view.
_COLORBAR = {"visible": True, "size": (10, 90), "font_size": 7, "tick_length": 3}


@dataclass
class _Captions:
    #: The overlay's settings before we took it.
    before: dict[str, Any]
    lines: dict[Hashable, str] = field(default_factory=dict)


_CAPTIONS: weakref.WeakKeyDictionary[Any, _Captions] = weakref.WeakKeyDictionary()


def set_caption(viewer: Any, key: Hashable, text: str | None) -> None:
    """Show a line of text, or take it away. With none left, the overlay is as it was."""
    overlay = viewer.canvas.overlays.text
    if viewer not in _CAPTIONS:
        if not text:
            return
        _CAPTIONS[viewer] = _Captions({"text": overlay.text, "visible": overlay.visible})
    captions = _CAPTIONS[viewer]
    if text:
        captions.lines[key] = text
    else:
        captions.lines.pop(key, None)
    if captions.lines:
        overlay.update({"text": "\n".join(captions.lines.values()), "visible": True})
    else:
        overlay.update(_CAPTIONS.pop(viewer).before)


def follow_series(viewer: Any, layer: Any) -> None:
    """Name the setting that a series layer shows, for as long as it is in the viewer."""
    emitters = viewer.dims.events.point, layer.events.visible, layer.events.metadata

    def refresh() -> None:
        labels = list(layer.metadata.get(SERIES_KEY, ()))
        index = int(np.round(layer.world_to_data(viewer.dims.point)[0]))
        showing = layer.visible and 0 <= index < len(labels)
        set_caption(viewer, layer.unique_id, labels[index] if showing else None)

    def on_removing(event: Any) -> None:
        if viewer.layers[event.index] is layer:
            for emitter in emitters:
                emitter.disconnect(refresh)
            viewer.layers.events.removing.disconnect(on_removing)
            set_caption(viewer, layer.unique_id, None)

    for emitter in emitters:
        emitter.connect(refresh)
    viewer.layers.events.removing.connect(on_removing)
    refresh()


def show_colorbar(layer: Any, title: str) -> None:
    """Give a layer a color bar under a title."""
    if colorbar_title_of(layer) is None:
        layer.colorbar.update(_COLORBAR | {"position": "bottom_left"})
    set_colorbar_title(layer, title)
