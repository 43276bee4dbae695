"""Moving napari's camera to a place in a cube."""

from typing import Any

import numpy as np

from napari_cqm.io.layers import to_world
from napari_cqm.metadata.position import transform_points


def look_at(viewer: Any, world: Any) -> None:
    """Show the image's plane in 2D, centered on this (y, x) of the world."""
    dims = viewer.dims
    dims.ndisplay = 2
    if set(dims.displayed) != {dims.ndim - 2, dims.ndim - 1}:
        dims.order = tuple(range(dims.ndim))
    viewer.scene.camera.center = (0, *(world[axis - dims.ndim] for axis in dims.displayed))


def zoom_to(viewer: Any, layer: Any, box: tuple[slice, slice], margin: float = 1.5) -> None:
    """Fill the canvas with these rows and columns of a layer, and `margin` times their size."""
    corners = transform_points(
        to_world(layer), np.array([(each.start, each.stop) for each in box]).T - 0.5
    )
    look_at(viewer, corners.mean(axis=0))
    size = margin * np.ptp(corners, axis=0).clip(1e-9)
    viewer.scene.camera.zoom = float(
        min(np.divide(viewer.canvas.viewbox_size(viewer.layers), size))
    )


def go_to_band(viewer: Any, layer: Any, band: int) -> None:
    """Move the slider to one of a layer's bands."""
    if layer.ndim == 3:
        viewer.dims.set_point(viewer.dims.ndim - 3, layer.data_to_world((band, 0, 0))[0])
