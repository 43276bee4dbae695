"""The one place that puts layers into a viewer, and that reads a cube back from one."""

from collections.abc import Hashable
from typing import Any

import numpy as np
from napari.layers import Image

from napari_cqm.cube import LAYER_KEY, Cube
from napari_cqm.io.inputs import as_cube
from napari_cqm.viewer.captions import follow_series
from napari_cqm.viewer.layer_data import PREVIEW_KEY, RESULT_KEY, SERIES_KEY, LayerData

_SLOT_KEY = "napari_cqm_slot"
_GIVEN_NAME_KEY = "napari_cqm_name"
# Smaller than napari's own, which covers half of a cell in the grid view.
_COLORBAR = {"visible": True, "size": (10, 90), "font_size": 7, "tick_length": 3}


def is_cube_layer(layer: Any) -> bool:
    """Whether a layer can be measured or changed: an image that is no map, series or preview."""
    if not isinstance(layer, Image) or {RESULT_KEY, PREVIEW_KEY} & layer.metadata.keys():
        return False
    return bool(layer.ndim == 2 or (layer.ndim == 3 and not layer.rgb))


def cube_of(layer: Any) -> Cube:
    """A layer's cube, with its bands along the slider. No pixels are read."""
    return as_cube(layer, band_axis=0 if layer.ndim == 3 else None)


def store_cube(layer: Any, cube: Cube) -> None:
    """Record new facts about a layer's cube. Listeners of ``layer.events.metadata`` are told."""
    layer.metadata[LAYER_KEY] = cube
    layer.events.metadata()


def find_layer(viewer: Any, slot: Hashable) -> Any:
    """The layer that was put in this slot, or None."""
    return next((layer for layer in viewer.layers if layer.metadata.get(_SLOT_KEY) == slot), None)


def put_layer(viewer: Any, content: LayerData, *, like: Any = None, slot: Hashable = None) -> Any:
    """Add a layer that lies where the layer `like` does, and return it.

    A layer that was put in the same `slot` is updated instead; it keeps a name that the user gave
    it. Build slots from ``layer.unique_id``, which survives renaming.
    """
    options = dict(content.options)
    ndim = content.data.ndim - bool(options.get("rgb"))
    options |= placement(like, ndim) if like is not None else {}
    metadata = {**options.pop("metadata", {}), _SLOT_KEY: slot}
    layer = None if slot is None else find_layer(viewer, slot)
    if layer is not None and (layer.ndim, layer.rgb) != (ndim, bool(options.get("rgb"))):
        viewer.layers.remove(layer)
        layer = None
    if layer is None:
        layer = viewer.add_layer(Image(content.data, metadata=metadata, **options))
        if RESULT_KEY in metadata:
            layer.colorbar.update(_COLORBAR)
        if SERIES_KEY in metadata:
            follow_series(viewer, layer)
    else:
        renamed = layer.name != layer.metadata.get(_GIVEN_NAME_KEY)
        _update(layer, content.data, metadata, options, keep_name=renamed)
        if renamed:
            return layer
    layer.metadata[_GIVEN_NAME_KEY] = layer.name
    return layer


def _update(
    layer: Any, data: Any, metadata: dict[str, Any], options: dict[str, Any], *, keep_name: bool
) -> None:
    layer.metadata.update(metadata)
    layer.data = data
    limits = options["contrast_limits"]
    if tuple(layer.contrast_limits) != tuple(limits):
        layer.contrast_limits_range = limits
        layer.contrast_limits = limits
    for name in ("scale", "translate", "rotate", "shear", "affine", "units"):
        current = layer.affine.affine_matrix if name == "affine" else getattr(layer, name)
        if name in options and not np.array_equal(current, options[name]):
            setattr(layer, name, options[name])
    if not keep_name:
        layer.name = options["name"]
    layer.events.metadata()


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
