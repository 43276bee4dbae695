"""What is drawn on a napari layer, as pixels of a cube. Layers are duck-typed."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from napari_cqm.errors import CqmError
from napari_cqm.sources import Array

_ELLIPSE_CORNERS = 180


def is_layer(thing: Any) -> bool:
    return hasattr(thing, "data_to_world")


def full_resolution(data: Any) -> Any:
    """A layer's data, or its first level if it is multiscale. NumPy would take the last."""
    if isinstance(data, Sequence) and hasattr(data, "shapes"):
        data = data[0]
    plain = getattr(data, "plain_array", None)
    return data if plain is None else plain


def to_world(layer: Any) -> Array:
    """The 3 x 3 matrix that takes a layer's (y, x, 1) to the world's."""
    leading = (0,) * (layer.ndim - 2)
    origin, down, right = (
        np.array(layer.data_to_world((*leading, *point))[-2:]) for point in ((0, 0), (1, 0), (0, 1))
    )
    return np.vstack([np.column_stack([down - origin, right - origin, origin]), [0, 0, 1]])


@dataclass(frozen=True)
class Drawing:
    """A layer's content at one moment. Making it is quick; `plane` does the work, in any thread."""

    #: An array, or a (kind, vertices) pair for each shape.
    content: Any
    #: Takes the layer's (y, x, 1) to the cube's; None where the cube has no place in the world.
    to_cube: Array | None

    @classmethod
    def of(cls, layer: Any, like: Any = None) -> "Drawing":
        """`like` is the cube's layer."""
        to_cube = np.linalg.solve(to_world(like), to_world(layer)) if is_layer(like) else None
        if hasattr(layer, "shape_type"):
            outlines = [np.array(vertices)[:, -2:] for vertices in layer.data]
            return cls(list(zip(layer.shape_type, outlines, strict=True)), to_cube)
        if not hasattr(layer, "contour") and not hasattr(layer, "rgb"):
            raise CqmError(f"{layer.name} marks no area. Use a Labels or Shapes layer.")
        return cls(full_resolution(layer.data), to_cube)

    def plane(self, image_shape: tuple[int, int]) -> Array:
        """A (y, x) label image. Shapes are numbered from 1, and later ones lie on top."""
        if isinstance(self.content, list):
            return self._filled(image_shape)
        # A Labels layer over a cube has its bands too, and people paint on whichever is showing.
        values = np.asarray(np.max(self.content, axis=tuple(range(self.content.ndim - 2))))
        if self.to_cube is None or (
            values.shape == tuple(image_shape) and np.allclose(self.to_cube, np.eye(3))
        ):
            return values
        from scipy.ndimage import affine_transform

        to_layer = np.linalg.inv(self.to_cube)
        return np.asarray(
            affine_transform(values, to_layer, 0, image_shape, order=0, mode="grid-constant")
        )

    def _filled(self, image_shape: tuple[int, int]) -> Array:
        from skimage import draw

        labels = np.zeros(image_shape, np.int32)
        to_cube = np.eye(3) if self.to_cube is None else self.to_cube
        for label, (kind, vertices) in enumerate(self.content, start=1):
            outline = _ellipse(vertices) if kind == "ellipse" else vertices
            outline = outline @ to_cube[:2, :2].T + to_cube[:2, 2]
            if kind not in ("line", "path"):
                labels[draw.polygon(*outline.T, image_shape)] = label
                continue
            for start, stop in itertools.pairwise(outline):
                pixels = np.array(draw.line_nd(start, stop, endpoint=True)).T
                labels[tuple(pixels[((pixels >= 0) & (pixels < image_shape)).all(axis=1)].T)] = (
                    label
                )
        return labels


def _ellipse(corners: Array) -> Array:
    """The outline of the ellipse inside a box, which is how napari stores one."""
    angles = np.linspace(0, 2 * np.pi, _ELLIPSE_CORNERS, endpoint=False)[:, None]
    first, second = (corners[1] - corners[0]) / 2, (corners[3] - corners[0]) / 2
    return np.asarray(corners.mean(axis=0) + np.cos(angles) * first + np.sin(angles) * second)
