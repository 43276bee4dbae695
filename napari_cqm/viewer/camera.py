"""Moving napari's camera to a place in a cube."""

from typing import Any

import numpy as np

from napari_cqm.io.layers import to_world
from napari_cqm.metadata.position import transform_points


def zoom_to(viewer: Any, layer: Any, box: tuple[slice, slice], margin: float = 1.5) -> None:
    """Fill the canvas with these rows and columns of a layer, and `margin` times their size."""
    camera, dims = viewer.scene.camera, viewer.dims
    dims.ndisplay = 2
    if set(dims.displayed) != {dims.ndim - 2, dims.ndim - 1}:
        dims.order = tuple(range(dims.ndim))
    corners = transform_points(
        to_world(layer), np.array([(each.start, each.stop) for each in box]).T - 0.5
    )
    center, size = corners.mean(axis=0), np.ptp(corners, axis=0).clip(1e-9)
    camera.zoom = float(min(np.divide(viewer.canvas.viewbox_size(viewer.layers), margin * size)))
    camera.center = (0, *(center[axis - dims.ndim] for axis in dims.displayed))


def go_to_band(viewer: Any, layer: Any, band: int) -> None:
    """Move the slider to one of a layer's bands."""
    if layer.ndim == 3:
        viewer.dims.set_point(viewer.dims.ndim - 3, layer.data_to_world((band, 0, 0))[0])
