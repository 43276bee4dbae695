"""Rings on the canvas that tie a curve to its place."""

import uuid
from collections.abc import Iterable
from typing import Any

from qtpy.QtGui import QColor

from napari_cqm.viewer.compat import Ring, RingsOverlay, register_rings
from napari_cqm.viewer.widgets.context import Context


class Marks:
    """A set of rings, there until the page closes."""

    def __init__(self, context: Context) -> None:
        self._overlays = context.viewer.scene.overlays
        self._name = f"napari_cqm_{uuid.uuid4().hex}"
        self.overlay = RingsOverlay(visible=True, blending="translucent_no_depth")
        context.lifetime.at_end(lambda: self._overlays.pop(self._name, None))

    def show(self, marks: Iterable[tuple[Any, str]]) -> None:
        """Each mark is a (y, x) point in world coordinates, and a color."""
        self.overlay.rings = tuple(Ring(y, x, _brighten(color)) for (y, x), color in marks)
        if self.overlay.rings and self._name not in self._overlays and register_rings():
            self._overlays[self._name] = self.overlay


def _brighten(name: str) -> str:
    """The light theme's colors are dark, but the picture under a ring is the same in any theme."""
    color = QColor(name)
    return str(QColor.fromHsv(color.hue(), color.saturation(), max(color.value(), 235)).name())
