"""Rings on the canvas that tie a curve to its place.

A Points layer would take a grid cell of its own, and show in no other. A scene overlay shows in
every cell, but napari has no public way yet to say how a new kind is drawn. If its private one
moves, the rings are lost and the rest of the widget works on.
"""

import logging
import uuid
from collections.abc import Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from napari.components.overlays import SceneOverlay
from qtpy.QtGui import QColor

from napari_cqm.viewer.widgets.base import CqmWidget

_RING_PIXELS = 15


class Mark(NamedTuple):
    #: In the world.
    y: float
    x: float
    color: str

    @classmethod
    def at(cls, point: Any, color: str) -> "Mark":
        y, x = point
        return cls(y, x, color)


class MarksOverlay(SceneOverlay):
    marks: tuple[Mark, ...] = ()


class Marks:
    """A set of rings, there until the widget closes."""

    def __init__(self, owner: CqmWidget) -> None:
        self._overlays = owner.viewer.scene.overlays
        self._name = f"napari_cqm_{uuid.uuid4().hex}"
        self.overlay = MarksOverlay(visible=True, blending="translucent_no_depth")
        owner.lifetime.at_end(lambda: self._overlays.pop(self._name, None))

    def show(self, marks: Sequence[Mark]) -> None:
        self.overlay.marks = tuple(marks)
        if marks and self._name not in self._overlays and _teach_napari():
            self._overlays[self._name] = self.overlay


def _bright(name: str) -> str:
    """The light theme's colors are dark, but the picture under a ring is the same in any theme."""
    color = QColor(name)
    return str(QColor.fromHsv(color.hue(), color.saturation(), max(color.value(), 235)).name())


@cache
def _teach_napari() -> bool:
    try:
        from napari._vispy.overlays.base import VispySceneOverlay
        from napari._vispy.utils.visual import overlay_to_visual
    except ImportError:
        logging.getLogger(__name__).warning("This version of napari cannot mark pinned places.")
        return False
    from vispy.color import ColorArray
    from vispy.scene.visuals import Markers

    class Rings(VispySceneOverlay):
        def __init__(self, **options: Any) -> None:
            super().__init__(node=Markers(), **options)
            dims = self.viewer.dims.events
            self._emitters = self.overlay.events.marks, dims.order, dims.ndisplay
            for emitter in self._emitters:
                emitter.connect(self._draw)
            self._draw()
            self.reset()

        def _should_be_visible(self) -> bool:
            dims = self.viewer.dims
            return bool(self.overlay.visible and self.overlay.marks) and set(dims.displayed) == {
                dims.ndim - 2,
                dims.ndim - 1,
            }

        def _draw(self) -> None:
            if marks := self.overlay.marks:
                rows_first = self.viewer.dims.displayed[-1] == self.viewer.dims.ndim - 1
                places = np.array([(m.x, m.y) if rows_first else (m.y, m.x) for m in marks])
                # A dark ring under each colored one keeps it visible on any picture.
                self.node.set_data(
                    np.tile(places, (2, 1)),
                    size=np.repeat([_RING_PIXELS - 3, _RING_PIXELS], len(marks)),
                    edge_width=np.repeat([3.0, 3.0], len(marks)),
                    edge_color=ColorArray(
                        ["black"] * len(marks) + [_bright(m.color) for m in marks]
                    ),
                    face_color="transparent",
                )
            self._on_visible_change()

        def close(self) -> None:
            for emitter in self._emitters:
                emitter.disconnect(self._draw)
            super().close()

    overlay_to_visual[MarksOverlay] = Rings
    return True
