"""The inspected cubes, and their footprints in world coordinates."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from qtpy.QtCore import QObject, Signal

from napari_cqm.inspection.overlay import Overlay
from napari_cqm.inspection.places import Pixel, pixel_at
from napari_cqm.io.layers import to_world
from napari_cqm.metadata.position import transform_points
from napari_cqm.sources import Array
from napari_cqm.viewer.calls import Code
from napari_cqm.viewer.jobs import Lifetime
from napari_cqm.viewer.layer_data import RESULT_KEY
from napari_cqm.viewer.layers import cube_of, result_of, transform_events, why_other_units
from napari_cqm.viewer.widgets.context import Context
from napari_cqm.viewer.workspace import Score


@dataclass(frozen=True)
class Footprint:
    """Where an image lies in the world."""

    to_world: Array
    shape: tuple[int, ...]

    @classmethod
    def of(cls, layer: Any, shape: tuple[int, ...]) -> "Footprint":
        return cls(to_world(layer), tuple(shape[-2:]))

    def in_image(self, world: Any) -> Array:
        return transform_points(np.linalg.inv(self.to_world), world)

    def in_world(self, point: Any) -> Array:
        return transform_points(self.to_world, point)

    def lies_beside(self, other: "Footprint") -> bool:
        """Whether the two have the same size and were moved clear of each other."""
        if self.shape != other.shape:
            return False
        (low, high), (other_low, other_high) = self._bounds(), other._bounds()
        return bool(((high <= other_low) | (other_high <= low)).any())

    def _bounds(self) -> tuple[Array, Array]:
        bottom, right = np.subtract(self.shape, 1)
        corners = self.in_world([(0, 0), (0, right), (bottom, 0), (bottom, right)])
        return corners.min(axis=0), corners.max(axis=0)


def locate(world: Any, footprints: Sequence[Footprint]) -> list[Pixel | None]:
    """Each image's pixel at a point of the world. Images that lie side by side share theirs."""
    own = [pixel_at(footprint.in_image(world), footprint.shape) for footprint in footprints]
    hits = [(pixel, hit) for pixel, hit in zip(own, footprints, strict=True) if pixel]
    return [
        pixel or next((theirs for theirs, hit in hits if footprint.lies_beside(hit)), None)
        for pixel, footprint in zip(own, footprints, strict=True)
    ]


class Subjects(QObject):
    """The workspace's cubes, ready to plot, and the scores of its pair.

    `layers`, `overlay.cubes` and `footprints` list the reference and then the tests, each once.
    """

    #: What was read from the old cubes must go now. `changed` follows.
    resetting = Signal()
    #: Other cubes were chosen, or their data changed.
    changed = Signal()
    #: A layer was renamed or moved, or a score came, went or was picked.
    touched = Signal()
    #: A chosen cube was moved, scaled or rotated.
    moved = Signal()

    def __init__(self, context: Context) -> None:
        super().__init__(context.widget)
        self._context, self._workspace = context, context.workspace
        self.layers: list[Any] = []
        self.overlay = Overlay([])
        self._watching = Lifetime()
        context.lifetime.at_end(self._watching.end)
        workspace = self._workspace
        context.lifetime.listen(workspace.cubes_changed, self.refresh)
        for signal in (
            workspace.layers_changed,
            workspace.scores_changed,
            workspace.picked_changed,
        ):
            context.lifetime.listen(signal, self._on_touched)

    @property
    def footprints(self) -> list[Footprint]:
        pairs = zip(self.layers, self.overlay.cubes, strict=True)
        return [Footprint.of(layer, cube.shape) for layer, cube in pairs]

    @property
    def pair(self) -> list[Any]:
        """The reference's layer and, if there is one, the test cube's."""
        return self.layers[: 2 if self._workspace.test in self.layers[1:] else 1]

    @property
    def scores(self) -> list[Score]:
        """The scores of the pair. No other pair's may be shown beside its spectra."""
        return list(filter(self._workspace.is_of_pair, self._workspace.scores))

    @property
    def score(self) -> Score | None:
        """The one of them that is picked."""
        return self._workspace.picked if self._workspace.picked in self.scores else None

    def footprint_of(self, score: Score) -> Footprint:
        """Where a score's map lies, or would."""
        assert score.result.map is not None
        return Footprint.of(
            self._context.display.map_layer(score) or score.layer, score.result.map.shape
        )

    def code_for(self, score: Score) -> Code:
        """The Python that gets a score's result."""
        if (layer := self._context.display.map_layer(score)) is None:
            return Code(score.code or "None")
        return Code(f"viewer.layers[{layer.name!r}].metadata[{RESULT_KEY!r}]")

    def refresh(self) -> None:
        """Take the cubes from the workspace again."""
        layers, cubes = [], []
        self._context.status.say("")
        with self._context.reporting():
            for layer in dict.fromkeys([self._workspace.reference, *self._workspace.tests]):
                if layer is not None:
                    cubes.append(cube_of(layer))
                    layers.append(layer)
        self.layers, self.overlay = layers, Overlay(cubes)
        if cubes and (warnings := why_other_units(*cubes)):
            self._context.status.warn([*warnings, *self.overlay.notes()])
        elif notes := self.overlay.notes():
            self._context.status.say(notes)
        self.resetting.emit()
        self.changed.emit()
        self._on_touched()

    def _on_touched(self) -> None:
        self._watching.end()
        for layer in self._workspace.layers:
            if layer in self.layers or result_of(layer):
                for emitter in transform_events(layer):
                    self._watching.listen(emitter, self._on_moved)
        self.touched.emit()

    def _on_moved(self, event: Any) -> None:
        if event.source in self.layers:
            self.moved.emit()
        self.touched.emit()
