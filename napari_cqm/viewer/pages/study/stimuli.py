"""Picking layers, and the scenes that they make."""

from dataclasses import dataclass
from typing import Any

from napari_cqm.cube import Cube
from napari_cqm.viewer.calls import Code, call
from napari_cqm.viewer.layer_data import SERIES_KEY
from napari_cqm.viewer.layers import cube_of, is_cube_layer
from napari_cqm.viewer.pages.study.tick_list import TickList
from napari_cqm.viewer.widgets.base import CqmWidget, Lifetime


@dataclass(frozen=True)
class PickedScene:
    name: str
    stimuli: dict[str, Cube]
    reference: Cube | None
    #: What stands for the two in the copied call.
    stimuli_code: Any
    reference_code: Any


class StimulusList(TickList):
    """The viewer's images, rulers and sweeps."""

    def __init__(self, owner: CqmWidget) -> None:
        super().__init__(
            "Ticked images make one scene together. A ruler or sweep is a scene by itself.", 104
        )
        self._viewer = owner.viewer
        self._watching = Lifetime()
        owner.lifetime.at_end(self._watching.end)
        events = self._viewer.layers.events
        for emitter in (events.inserted, events.removed, events.reordered):
            owner.lifetime.listen(emitter, self._refresh)
        self._refresh()

    def _refresh(self) -> None:
        self._watching.end()
        rows = []
        for layer in self._viewer.layers:
            if series := layer.metadata.get(SERIES_KEY):
                rows.append((f"{layer.name}  ({len(series)} pictures)", layer))
            elif is_cube_layer(layer):
                rows.append((layer.name, layer))
        for _, layer in rows:
            self._watching.listen(layer.events.name, self._refresh)
            self._watching.listen(layer.events.metadata, self._refresh)
        self.fill(rows, self.ticked)
        self.changed.emit()


def scenes_of(layers: list[Any], reference: Any) -> list[PickedScene]:
    """A scene for each series, and one for the other layers, which `reference` then belongs to."""
    images = [layer for layer in layers if SERIES_KEY not in layer.metadata]
    scenes = []
    for layer in (layer for layer in layers if SERIES_KEY in layer.metadata):
        cubes = dict(layer.metadata[SERIES_KEY])
        code = Code(f"viewer.layers[{layer.name!r}].metadata[{SERIES_KEY!r}]")
        first = Code(f"{code}[{next(iter(cubes))!r}]")
        scenes.append(_scene(cubes, code, first, None if images else reference, layer.name))
    if images:
        cubes = {layer.name: cube_of(layer) for layer in images}
        codes = {
            layer.name: call("as_cube", layer, band_axis=0 if layer.ndim == 3 else None)
            for layer in images
        }
        scenes.append(_scene(cubes, codes, codes[images[0].name], reference, None))
    return scenes


def _scene(
    cubes: dict[str, Cube], code: Any, first_code: Code, reference: Any, name: str | None
) -> PickedScene:
    if reference is not None:
        return PickedScene(name or reference.name, cubes, cube_of(reference), code, reference)
    lineages = [_lineage(cube) for cube in cubes.values()]
    for steps, origin in enumerate(lineages[0]):
        shared = all(any(each.source is origin.source for each in line) for line in lineages)
        # One stimulus is not its own reference.
        if shared and (steps or len(cubes) > 1):
            origin_code = Code(first_code + ".parent" * steps)
            return PickedScene(name or origin.name, cubes, origin, code, origin_code)
    return PickedScene(name or next(iter(cubes)), cubes, None, code, None)


def _lineage(cube: Cube) -> list[Cube]:
    return [cube] if cube.parent is None else [cube, *_lineage(cube.parent)]
