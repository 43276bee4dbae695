"""A source's values on another grid of pixels."""

import itertools
from collections.abc import Callable
from functools import partial

import numpy as np

from napari_cqm.sources import Array, Region, Source
from napari_cqm.sources.regions import shape_of
from napari_cqm.sources.views import View

#: The order of each interpolation.
INTERPOLATIONS = {"cubic": 3, "linear": 1, "nearest": 0}
# A new pixel may reach this far, in old pixels, beyond the old ones and still be valid.
_OVERHANG = 1 / 9


def translation(y: float, x: float) -> Array:
    return np.array([[1, 0, y], [0, 1, x], [0, 0, 1]], float)


def transform_points(matrix: Array, points: Array) -> Array:
    """Where (n, 2) points go."""
    return np.asarray(points @ matrix[:2, :2].T + matrix[:2, 2])


def corners(shape: tuple[int, ...], margin: float = 0.0) -> Array:
    """The centers of an image's corner pixels, or points `margin` further out."""
    return np.array(list(itertools.product(*((-margin, size - 1 + margin) for size in shape))))


def overlap_mask(matrix: Array, shape: tuple[int, ...], old_shape: tuple[int, ...]) -> Array:
    """Which pixels of a new image lie wholly on the old one."""
    y, x = np.ogrid[: shape[0], : shape[1]]
    inside = np.ones(shape, bool)
    for (per_y, per_x, start), size in zip(matrix[:2], old_shape, strict=True):
        room = size / 2 - (abs(per_y) + abs(per_x)) / 2 + _OVERHANG
        inside &= np.abs(per_y * y + (start - (size - 1) / 2) + per_x * x) <= room
    return inside


def interpolate(plane: Array, matrix: Array, shape: tuple[int, ...], order: int) -> Array:
    """The plane's value where the matrix takes each new pixel. Its edges are continued."""
    if not order:
        y, x = np.ogrid[: shape[0], : shape[1]]
        nearest = (
            np.floor(per_y * y + per_x * x + start + 0.5 + 1e-9).astype(int).clip(0, size - 1)
            for (per_y, per_x, start), size in zip(matrix[:2], plane.shape, strict=True)
        )
        return np.asarray(plane[*nearest])
    from skimage.transform import warp

    # Its cubic draws on 4 x 4 pixels alone, so tiles agree and NaN does not spread further.
    as_xy = matrix[[1, 0, 2]][:, [1, 0, 2]]
    plane = np.array(plane, float, order="C")
    return np.asarray(warp(plane, as_xy, output_shape=shape, order=order, mode="edge", clip=False))


class WarpedSource(View):
    """Floats at the places that `matrix` takes each new pixel to, and NaN beyond the parent."""

    def __init__(self, parent: Source, matrix: Array, shape: tuple[int, int], order: int) -> None:
        super().__init__(parent, (parent.shape[0], *shape), parent.dtype)
        self._matrix, self._order = matrix, order

    def _box(self, region: Region) -> Region:
        reached = transform_points(self._from(region), corners(shape_of(region)[1:], 0.5))
        last = np.array(self._parent.shape[1:]) - 1
        top, left = np.clip(np.floor(reached.min(axis=0)) - 1, 0, last).astype(int).tolist()
        bottom, right = np.clip(np.floor(reached.max(axis=0)) + 2, 0, last).astype(int).tolist()
        return region[0], slice(top, bottom + 1), slice(left, right + 1)

    def _maker(self, region: Region) -> Callable[[Array], Array]:
        place = self._from(region), self._box(region), self._parent.shape[1:]
        return partial(_warp, *place, shape_of(region)[1:], self._order)

    def _from(self, region: Region) -> Array:
        return np.asarray(self._matrix @ translation(region[1].start, region[2].start))


def _warp(
    matrix: Array,
    box: Region,
    old_shape: tuple[int, int],
    shape: tuple[int, int],
    order: int,
    values: Array,
) -> Array:
    inside = overlap_mask(matrix, shape, old_shape)
    result = np.full((len(values), *shape), np.nan, values.dtype)
    if not inside.any():
        return result
    into_box = translation(-box[1].start, -box[2].start) @ matrix
    # A new pixel that spans several old ones is the mean over its area, as a sensor's is.
    counts = np.maximum(np.rint(np.hypot(*matrix[:2, :2])), 1).astype(int) if order else (1, 1)
    offsets = itertools.product(*((np.arange(count) + 0.5) / count - 0.5 for count in counts))
    matrices = [into_box @ translation(*offset) for offset in offsets]
    for old, new in zip(values, result, strict=True):
        total = sum(interpolate(old, each, shape, order) for each in matrices)
        np.copyto(new, total / len(matrices), where=inside)
    return result
