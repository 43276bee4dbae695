"""Kinds of layer, and adding or updating layers in line with their cubes."""

import math
from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
from napari.layers import Image, Labels, Shapes
from napari.utils.transforms import CompositeAffine

from napari_cqm.cube import LAYER_KEY, Cube
from napari_cqm.errors import CqmError, suppress_notes
from napari_cqm.io.inputs import as_cube
from napari_cqm.io.layers import REOPEN
from napari_cqm.rendering.pyramids import is_large
from napari_cqm.rendering.thumbnails import reduced_shape, step_for
from napari_cqm.results.result import Result
from napari_cqm.viewer import compat, multiscale
from napari_cqm.viewer.captions import follow_series, show_colorbar
from napari_cqm.viewer.layer_data import (
    PREVIEW_KEY,
    RESULT_KEY,
    SERIES_KEY,
    LayerData,
    colorbar_title,
)

#: Holds the slot of a layer that `put_layer` may update, and the name that it gave the layer.
_SLOT_KEY = "napari_cqm_slot"
_TRANSFORMS = ("scale", "translate", "rotate", "shear", "affine")
_PAINTED_PIXELS, _PAINTED_SIDE = 2**20, 4096


def is_cube_layer(layer: Any) -> bool:
    """Whether a layer can be measured or changed: an image that is no map, series or preview."""
    if not isinstance(layer, Image) or {RESULT_KEY, PREVIEW_KEY} & layer.metadata.keys():
        return False
    return bool(layer.ndim == 2 or (layer.ndim == 3 and not layer.rgb))


def is_region_layer(layer: Any) -> bool:
    """Whether a layer marks areas; `io.layers.Drawing` turns it into a cube's pixels."""
    return isinstance(layer, (Labels, Shapes))


def result_of(layer: Any) -> Result | None:
    """The result whose map or volume the layer shows."""
    result = None if layer is None else layer.metadata.get(RESULT_KEY)
    return result if isinstance(result, Result) else None


def cube_of(layer: Any) -> Cube:
    """A layer's cube, with its bands along the slider. No pixels are read."""
    # The workbench has a notice of its own for a layer that another reader misread.
    with suppress_notes(REOPEN):
        return as_cube(layer, band_axis=0 if layer.ndim == 3 else None)


def is_calibrated(cube: Cube) -> bool:
    """Whether its history shows that raw counts were turned into reflectance."""
    history = cube.metadata.get("history", ())
    return any(step.get("operation") == "to_reflectance" for step in history)


def why_other_units(reference: Cube, *tests: Cube) -> list[str]:
    """A warning for each cube that looks like raw counts beside one that we calibrated."""
    cubes = reference, *tests
    calibrated = next(filter(is_calibrated, cubes), None)
    return [
        f"{calibrated.name} is reflectance, but {cube.name} seems to hold raw counts."
        for cube in cubes
        if calibrated and not is_calibrated(cube) and cube.dtype.kind in "iu"
    ]


def layer_of(layers: Iterable[Any], cube: Cube) -> Any:
    """The layer that shows a cube's values, or None."""
    for layer in filter(is_cube_layer, layers):
        try:
            own = cube_of(layer).source
        except CqmError:
            continue
        if own is cube.source or (layer.name == cube.name and own.shape == cube.shape):
            return layer
    return None


def transform_events(layer: Any) -> list[Any]:
    return [getattr(layer.events, name) for name in _TRANSFORMS]


def store_cube(layer: Any, cube: Cube) -> None:
    """Record new facts about a layer's cube. Listeners of ``layer.events.metadata`` are told."""
    layer.metadata[LAYER_KEY] = cube
    layer.events.metadata()


def find_layer(viewer: Any, slot: Hashable) -> Any:
    """The layer that was put in this slot, or None. One that the user renamed has left it."""
    return next(
        (each for each in viewer.layers if each.metadata.get(_SLOT_KEY) == (slot, each.name)), None
    )


def is_temporary(layer: Any) -> bool:
    """Whether it is in a slot, where new content may replace it."""
    return bool(layer.metadata.get(_SLOT_KEY, (None, None))[1] == layer.name)


def keep_layer(layer: Any) -> None:
    """Take a layer out of its slot, so that nothing updates or removes it."""
    layer.metadata.pop(_SLOT_KEY, None)


def rename_layer(layer: Any, name: str) -> None:
    """Rename a layer, and leave it in its slot."""
    in_slot, layer.name = is_temporary(layer), name
    if in_slot:
        layer.metadata[_SLOT_KEY] = layer.metadata[_SLOT_KEY][0], layer.name


def remove_layer(viewer: Any, slot: Hashable) -> None:
    if (layer := find_layer(viewer, slot)) is not None:
        viewer.layers.remove(layer)


def put_layer(viewer: Any, content: LayerData, *, like: Any = None, slot: Hashable = None) -> Any:
    """Add a layer that lies where the layer `like` does, and return it.

    A layer that was put in the same `slot` is updated instead. Build slots from
    ``layer.unique_id``, which survives renaming.
    """
    options = _options(content, like)
    layer = None if slot is None else find_layer(viewer, slot)
    if layer is None:
        layer = _add(viewer, len(viewer.layers), content.data, options)
        if SERIES_KEY in layer.metadata:
            follow_series(viewer, layer)
    else:
        layer = _update(viewer, layer, content.data, options)
    if slot is not None:
        layer.metadata[_SLOT_KEY] = slot, layer.name
    if RESULT_KEY in layer.metadata:
        show_colorbar(layer, colorbar_title(layer.metadata))
    move_slider_into(viewer, layer)
    return layer


def put_on_top(viewer: Any, content: LayerData, *, like: Any = None, slot: Hashable = None) -> Any:
    """Like `put_layer`, and make sure that no other image hides the layer."""
    layer = put_layer(viewer, content, like=like, slot=slot)
    bring_into_view(viewer, layer)
    return layer


def bring_into_view(viewer: Any, layer: Any) -> None:
    """Show a layer over the other images, and under what is drawn on them."""
    if not layer.visible:
        layer.visible = True
    if viewer.canvas.grid.enabled:
        return
    for other in viewer.layers:
        # A covered map would still show its color bar.
        if other is not layer and other.visible and result_of(other):
            other.visible = False
    here = viewer.layers.index(layer)
    to_clear = [
        index
        for index, other in enumerate(viewer.layers)
        if isinstance(other, Image) and (index < here or (index > here and other.visible))
    ]
    if to_clear and here != to_clear[-1] + 1:
        viewer.layers.move(here, to_clear[-1] + 1)


def replace_content(viewer: Any, layer: Any, content: LayerData) -> Any:
    """Show another cube in a layer, and return that layer or the one that took its place."""
    layer = _update(viewer, layer, content.data, _options(content, layer))
    move_slider_into(viewer, layer, always=True)
    # napari cannot fit to a layer that has fewer axes than the viewer.
    viewer.fit_to_view(layers=[layer] if layer.ndim == viewer.dims.ndim else None)
    return layer


def set_contrast(layer: Any, limits: tuple[float, float]) -> None:
    if tuple(layer.contrast_limits) != tuple(limits):
        layer.contrast_limits_range = layer.contrast_limits = limits


def move_slider_into(viewer: Any, layer: Any, *, always: bool = False) -> None:
    """Go to a cube's middle band if the slider stands beyond its bands, where it is not drawn."""
    if isinstance(layer, Image) and layer.ndim == 3:
        bands = layer.data.shape[0]
        if always or not 0 <= np.round(layer.world_to_data(viewer.dims.point)[0]) < bands:
            middle = layer.data_to_world(((bands - 1) // 2, 0, 0))[0]
            viewer.dims.set_point(viewer.dims.ndim - 3, middle)


def _options(content: LayerData, like: Any) -> dict[str, Any]:
    options = {**content.options, "metadata": dict(content.options.get("metadata", {}))}
    if like is not None:
        options |= placement(like, content.data.ndim - options["rgb"])
        *leading, down, across = options["scale"]
        options["scale"] = (*leading, content.step * down, content.step * across)
    return options


def _add(viewer: Any, index: int, data: Any, options: dict[str, Any]) -> Any:
    if not isinstance(data, multiscale.Pyramid):
        layer = Image(data, **options)
        viewer.layers.insert(index, layer)
        return layer
    has_bands = data.ndim - options["rgb"] == 3
    # While it is hidden, napari does not compute its first band, which may never be visible.
    layer = compat.Image(data, **options | {"multiscale": True}, visible=not has_bands)
    layer.shows_every_pixel = RESULT_KEY in layer.metadata
    viewer.layers.insert(index, layer)
    if has_bands:
        move_slider_into(viewer, layer)
        layer.visible = True
    return layer


def _update(viewer: Any, layer: Any, data: Any, options: dict[str, Any]) -> Any:
    """Give a layer new content. Other axes or other levels take a new layer."""
    options["metadata"] = {**layer.metadata, **options["metadata"]}
    rgb = options["rgb"]
    if isinstance(data, multiscale.Pyramid):
        fits = isinstance(layer, compat.Image) and layer.data.shapes == data.shapes
    else:
        fits = not layer.multiscale
    if not fits or (layer.ndim, layer.rgb) != (data.ndim - rgb, rgb):
        index = viewer.layers.index(layer)
        viewer.layers.remove(layer)
        return _add(viewer, index, data, options)
    # Whoever hears of the new cube must find its data there, and the other way round.
    with layer.events.set_data.blocker(), layer.events.data.blocker():
        layer.data = data
        layer.metadata.update(options["metadata"])
    layer.events.data(value=data)
    layer.events.set_data()
    set_contrast(layer, options["contrast_limits"])
    if "colormap" in options:
        layer.colormap = options["colormap"]
    for name in (*_TRANSFORMS, "units", "axis_labels"):
        current = layer.affine.affine_matrix if name == "affine" else getattr(layer, name)
        if name in options and not np.array_equal(current, options[name]):
            setattr(layer, name, options[name])
    layer.name = options["name"]
    layer.events.metadata()
    return layer


def blank_labels(like: Any, name: str) -> Labels:
    """A layer to paint on, over a cube's. That of a large cube has coarser pixels.

    napari cannot paint on a pyramid, and stalls on the outlines of a large plain layer.
    """
    shape, step = cube_of(like).shape[1:], 1
    if is_large(shape):
        step = max(step_for(shape, _PAINTED_PIXELS), math.ceil(max(shape) / _PAINTED_SIDE))
    place = placement(like, 2)
    to_world = CompositeAffine(**{key: place[key] for key in _TRANSFORMS if key != "affine"})
    # A coarse pixel's center lies amid the pixels that it covers.
    place |= {"translate": to_world([(step - 1) / 2] * 2), "scale": step * to_world.scale}
    return Labels(np.zeros(reduced_shape(shape, step), np.uint8), name=name, **place)


def placement(like: Any, ndim: int) -> dict[str, Any]:
    """The options that line a layer of `ndim` axes up with another, from the last axis back."""
    shared = min(like.ndim, ndim)
    extra = ndim - shared

    def square(matrix: Any, more: int = 0) -> Any:
        result = np.eye(ndim + more)
        result[extra:, extra:] = np.asarray(matrix)[-shared - more :, -shared - more :]
        return result

    shear = np.eye(like.ndim)
    if np.ndim(like.shear) == 1:
        shear[np.triu_indices(like.ndim, 1)] = like.shear
    else:
        shear = like.shear
    return {
        "scale": (1.0,) * extra + tuple(like.scale[-shared:]),
        "translate": (0.0,) * extra + tuple(like.translate[-shared:]),
        "units": ("pixel",) * extra + tuple(like.units[-shared:]),
        "rotate": square(like.rotate),
        "shear": square(shear)[np.triu_indices(ndim, 1)],
        "affine": square(like.affine.affine_matrix, 1),
    }
