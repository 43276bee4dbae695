"""Points and areas from layers or arrays, in a cube's pixel coordinates."""

from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from napari_cqm.errors import CqmError
from napari_cqm.io.layers import Drawing, is_layer, to_world
from napari_cqm.io.masks import checked_labels
from napari_cqm.metadata.position import transform_points
from napari_cqm.sources import Array

Pixel: TypeAlias = tuple[int, int]


@dataclass(frozen=True)
class Area:
    """A set of pixels, with its bounding box."""

    rows: slice
    columns: slice
    #: The label image within the box. It equals `label` inside the area, and may be a view.
    plane: Array
    label: int

    @property
    def inside(self) -> Array:
        return np.asarray(self.plane == self.label)

    @property
    def middle(self) -> Pixel:
        """A pixel of the area, even if that is a ring: the middle one of its middle row."""
        inside = self.inside
        counts = inside.sum(axis=1).cumsum()
        row = int(np.searchsorted(counts, counts[-1] / 2))
        columns = np.flatnonzero(inside[row])
        return self.rows.start + row, self.columns.start + int(columns[len(columns) // 2])


def pixel_at(point: Any, image_shape: tuple[int, ...]) -> Pixel | None:
    """The pixel that holds a (y, x) point, or None if that is outside the image."""
    y, x = np.floor(np.asarray(point, float) + 0.5)
    return (int(y), int(x)) if 0 <= y < image_shape[0] and 0 <= x < image_shape[1] else None


def points_of(layer: Any, like: Any = None) -> Array:
    """A Points layer's (n, 2) points, in the coordinates of the layer `like` if there is one."""
    points = np.array(layer.data, float)[:, -2:]
    if not is_layer(like):
        return points
    return transform_points(np.linalg.solve(to_world(like), to_world(layer)), points)


def areas_of(marked: Drawing | Array, image_shape: tuple[int, int]) -> dict[int, Area]:
    """The area of each label but 0, or of each shape, counted from 1. Shapes may overlap."""
    if isinstance(marked, Drawing) and isinstance(marked.content, list):
        to_cube = np.eye(3) if marked.to_cube is None else marked.to_cube
        found = (_shape_area(shape, to_cube, image_shape) for shape in marked.content)
        return {number: area for number, area in enumerate(found, start=1) if area is not None}
    return _label_areas(checked_labels(marked, image_shape))


def _shape_area(shape: Any, to_cube: Array, image_shape: tuple[int, int]) -> Area | None:
    corners = transform_points(to_cube, shape[1])
    start = np.clip(np.floor(corners.min(axis=0)), 0, image_shape).astype(int)
    stop = np.clip(np.ceil(corners.max(axis=0)) + 1, 0, image_shape).astype(int)
    if (stop <= start).any():
        return None
    to_box = to_cube.copy()
    to_box[:2, 2] -= start
    plane = Drawing([shape], to_box).plane(tuple(stop - start)).astype(np.uint8)
    return _label_areas(plane, (int(start[0]), int(start[1]))).get(1)


def _label_areas(plane: Array, origin: Pixel = (0, 0)) -> dict[int, Area]:
    from scipy.ndimage import find_objects

    labels = np.unique(plane)
    # Ranks keep the list of boxes short, whatever numbers the labels are.
    boxes = find_objects(np.searchsorted(labels, plane) + 1)
    return {
        int(label): Area(
            slice(origin[0] + rows.start, origin[0] + rows.stop),
            slice(origin[1] + columns.start, origin[1] + columns.stop),
            plane[rows, columns],
            int(label),
        )
        for label, (rows, columns) in zip(labels, boxes, strict=True)
        if label != 0
    }


def checked_points(places: Any) -> Array:
    """One (y, x) pair or a list of them, as an (n, 2) array."""
    try:
        points = np.array(places, float, ndmin=2)
    except (TypeError, ValueError):
        points = np.empty(0)
    if points.ndim != 2 or points.shape[1] != 2:
        raise CqmError(
            "places must be (y, x) pairs, a label image of the cube's height and width, or a "
            "Points, Shapes or Labels layer."
        )
    return points
