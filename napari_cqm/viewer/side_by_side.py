"""Laying some layers out in napari's grid, whose cells share one camera, and undoing that."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from napari_cqm.viewer.compat import colorbar_title_overlay

_SPACING_PIXELS = 4
_NAME_POINTS = 7
_COLORBAR_SIZE = 8, 60
# A second row must make the pictures this much larger, as one row is easier to compare along.
_WORTH_A_ROW = 1.25


class SideBySide:
    def __init__(self, viewer: Any) -> None:
        self._viewer = viewer
        #: What to put back, by a thing's id and the name of its setting.
        self._before: dict[tuple[int, str], tuple[Any, Any]] = {}
        self._count = 0
        self._order: list[Any] = []

    def arrange(self, layers: Sequence[Any]) -> None:
        """Show these layers alone, in reading order, each under its name."""
        every, grid = self._viewer.layers, self._viewer.canvas.grid
        if not self._count:
            self._order = list(every)
            self._before = {(id(layer), "visible"): (layer, layer.visible) for layer in every}
        if len(layers) != self._count:
            # With the grid on, napari would rebuild all its cells at each change below.
            self._set(grid, enabled=False)
        for layer in layers:
            self._set(layer, visible=True)
            self._set(layer.name_overlay, visible=True, font_size=_NAME_POINTS)
            # The name says as much, and the title would push the color bar over the map.
            if (title := colorbar_title_overlay(layer)) is not None:
                self._set(title, visible=False)
                self._set(layer.colorbar, size=_COLORBAR_SIZE)
        for layer in every:
            if layer not in layers:
                self._set(layer, visible=False)
        # Cells follow the order of the layer list.
        for index, layer in enumerate(layers[:-1]):
            first_of_rest = min(every.index(later) for later in layers[index + 1 :])
            if every.index(layer) > first_of_rest:
                every.move(every.index(layer), first_of_rest)
        if len(layers) != self._count:
            self._count = len(layers)
            shape = self._best_shape(layers)
            self._set(grid, shape=shape, stride=1, spacing=_SPACING_PIXELS, enabled=True)
            # napari cannot fit to layers that all have fewer axes than the viewer.
            fits = any(layer.ndim == self._viewer.dims.ndim for layer in layers)
            self._viewer.fit_to_view(layers=layers if fits else None)

    @property
    def hidden(self) -> list[Any]:
        """The layers that were visible before."""
        return [
            thing for (_, name), (thing, was) in self._before.items() if name == "visible" and was
        ]

    def restore(self) -> bool:
        """Put the grid, the layers' order and what is visible back. False if nothing had moved."""
        arranged = bool(self._count)
        if arranged:
            before, self._before, self._count = self._before, {}, 0
            self._viewer.canvas.grid.enabled = False
            for (_, name), (thing, value) in reversed(before.items()):
                setattr(thing, name, value)
            every = self._viewer.layers
            order, self._order = [layer for layer in self._order if layer in every], []
            for index, layer in enumerate(order):
                every.move(every.index(layer), index)
            self._viewer.fit_to_view()
        return arranged

    def _best_shape(self, layers: Sequence[Any]) -> tuple[int, int]:
        extent = np.ptp(layers[0].extent.world[:, -2:], axis=0)
        room = np.divide(self._viewer.canvas.size, np.maximum(extent, extent.max() / 1e6 or 1))
        count = len(layers)

        def zoom(columns: int) -> float:
            rows = math.ceil(count / columns)
            return float(min(room / (rows, columns))) * (_WORTH_A_ROW if rows == 1 else 1)

        return -1, max(range(min(count, 2), count + 1), key=zoom)

    def _set(self, thing: Any, **values: Any) -> None:
        for name, value in values.items():
            # napari rebuilds its scene at every assignment, even of the same value.
            if (old := getattr(thing, name)) != value:
                self._before.setdefault((id(thing), name), (thing, old))
                setattr(thing, name, value)
