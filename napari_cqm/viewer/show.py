"""`show`, which adds cubes and results to a viewer from Python."""

from collections.abc import Mapping
from typing import Any

import napari

from napari_cqm.cube import Cube
from napari_cqm.errors import CqmError
from napari_cqm.io.inputs import as_cube
from napari_cqm.results.result import Result
from napari_cqm.typing import CubeLike
from napari_cqm.viewer.layer_data import (
    RESULT_KEY,
    TITLE_KEY,
    LayerData,
    cube_data,
    map_data,
    picture_data,
    result_title,
    volume_data,
)
from napari_cqm.viewer.layers import (
    layer_of,
    put_layer,
)


def show(
    thing: CubeLike | Result | Mapping[str, Any], viewer: Any = None, *, volumes: bool = False
) -> list[Any]:
    """Add a Cube, a Result or a comparison to a viewer as layers, and return them.

    A cube stays lazy. A result adds its map, lined up with its cubes' layers; of several maps only
    the first is left visible.

    Parameters
    ----------
    thing : cube-like, Result or Comparison, or a list or dict of them
        What to show. The picture that `to_srgb` returns is taken too.
    viewer : napari.Viewer, optional
        By default the current viewer, or a new one if there is none.
    volumes
        Whether to add each result's lazy volume as well as its map.

    Returns
    -------
    list of napari.layers.Image
        The new layers, in the order given.

    Examples
    --------
    >>> import napari, napari_cqm as cqm
    >>> viewer = napari.components.ViewerModel()  # a viewer without a window
    >>> original, copy = cqm.sample_cube(), cqm.sample_cube("still_life_pca2")
    >>> [layer.name for layer in cqm.show([original, cqm.sam(original, copy)], viewer)]
    ['still_life', 'SAM: still_life_pca2']
    """
    things = _flatten(thing, None)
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
            added = [put_layer(viewer, _measure_first(each), like=like) for each in contents]
            maps += added
        elif _is_float_picture(item):
            added = [put_layer(viewer, picture_data(item.compute(), name or "sRGB"))]
        else:
            cube = as_cube(item)
            added = [put_layer(viewer, cube_data(cube), like=_layer_of(viewer, cube.parent))]
        layers += added
    for layer in maps[1:]:
        layer.visible = False
    if maps:
        viewer.layers.selection.active = maps[0]
    return layers


def _measure_first(content: LayerData) -> LayerData:
    """Programs look these layers up by name, as in ``viewer.layers["SAM: leaf"]``."""
    metadata = content.options["metadata"]
    result = metadata[RESULT_KEY]
    title = metadata[TITLE_KEY] + " volume" * (content.data.ndim == 3)
    subject = result.test or result.reference
    return content.with_name(f"{title}: {subject.name}" if subject else title)


def _flatten(thing: Any, name: str | None) -> list[tuple[Any, str | None]]:
    if isinstance(thing, Mapping):
        return [pair for key, item in thing.items() for pair in _flatten(item, str(key))]
    if isinstance(thing, (list, tuple)):
        return [pair for item in thing for pair in _flatten(item, None)]
    return [(thing, name)]


def _is_float_picture(thing: Any) -> bool:
    """Whether it is what `to_srgb` returns."""
    return hasattr(thing, "dask") and thing.shape[2:] == (3,) and thing.dtype.kind == "f"


def _layer_of(viewer: Any, cube: Cube | None) -> Any:
    """The layer that shows this cube, or else the cube it was derived from."""
    while cube is not None:
        if (layer := layer_of(viewer.layers, cube)) is not None:
            return layer
        cube = cube.parent
    return None
