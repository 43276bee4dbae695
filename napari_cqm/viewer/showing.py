"""Putting cubes and results into napari from the console."""

from collections.abc import Mapping
from typing import Any

import napari

from napari_cqm.cube import LAYER_KEY, Cube
from napari_cqm.errors import CqmError
from napari_cqm.io.inputs import as_cube
from napari_cqm.measures.result import Result
from napari_cqm.viewer.layer_data import cube_data, map_data, picture_data, volume_data
from napari_cqm.viewer.layers import put_layer


def show(thing: Any, viewer: Any = None, *, volumes: bool = False) -> list[Any]:
    """Add a Cube, a Result or a comparison to a viewer as layers, and return them.

    The viewer is the current one, or a new one if there is none. A cube stays lazy. A result adds
    its map, lined up with its cubes' layers; of several maps only the first is left visible.
    `volumes` also adds each result's lazy volume. A list or dict of such things adds them all.
    """
    things = _flattened(thing, None)
    wanted = [
        (item, name)
        for item, name in things
        if not isinstance(item, Result)
        or item.map is not None
        or (volumes and item.volume is not None)
    ]
    if not wanted:
        raise CqmError(
            "There is nothing to show: no result has a map. Leave maps=True, or use a measure "
            "that gives one."
        )
    viewer = viewer or napari.current_viewer() or napari.Viewer()
    layers, maps = [], []
    for item, name in wanted:
        if isinstance(item, Result):
            like = _layer_of(viewer, item.test) or _layer_of(viewer, item.reference)
            title = result_title(name, item)
            contents = [map_data(item, title)] if item.map is not None else []
            contents += [volume_data(item, title)] if volumes and item.volume is not None else []
            added = [put_layer(viewer, content, like=like) for content in contents]
            maps += added
        elif _is_float_picture(item):
            added = [put_layer(viewer, picture_data(item.compute(), name or "sRGB"))]
        else:
            cube = as_cube(item)
            added = [put_layer(viewer, cube_data(cube), like=_layer_of(viewer, cube.parent))]
        layers += added
    for layer in maps[1:]:
        layer.visible = False
    return layers


def result_title(name: str | None, result: Result) -> str:
    """The measure's title, with the variant that a name such as "sidm:sigmoid" asks for."""
    return f"{result.title} {(name or '').partition(':')[2]}".strip()


def _flattened(thing: Any, name: str | None) -> list[tuple[Any, str | None]]:
    if isinstance(thing, Mapping):
        return [pair for key, item in thing.items() for pair in _flattened(item, str(key))]
    if isinstance(thing, (list, tuple)):
        return [pair for item in thing for pair in _flattened(item, None)]
    return [(thing, name)]


def _is_float_picture(thing: Any) -> bool:
    """Whether it is what `to_srgb` returns."""
    return hasattr(thing, "dask") and thing.shape[2:] == (3,) and thing.dtype.kind == "f"


def _layer_of(viewer: Any, cube: Cube | None) -> Any:
    """The layer that shows this cube, or else the cube it was derived from."""
    while cube is not None:
        for layer in viewer.layers:
            known = layer.metadata.get(LAYER_KEY)
            if isinstance(known, Cube) and known.source is cube.source:
                return layer
        if cube.name in viewer.layers:
            return viewer.layers[cube.name]
        cube = cube.parent
    return None
