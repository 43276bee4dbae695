"""A source's values on another grid of pixels."""

import itertools
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from napari_cqm.compiled import inlined, kernel
from napari_cqm.compiled.blocks import (
    Block,
    block_of,
    round_up,
    row_of,
)
from napari_cqm.compiled.vectors import (
    FLOATS,
    advance,
    deinterleave,
    load,
    narrow,
    start_of,
    store,
    store_until,
    where,
    widen,
)
from napari_cqm.metadata.position import transform_points
from napari_cqm.sources import Array, Region, Source
from napari_cqm.sources.regions import shape_of
from napari_cqm.sources.views import View

#: The order of each interpolation.
INTERPOLATIONS = {"cubic": 3, "linear": 1, "nearest": 0}
# A new pixel may reach this far, in old pixels, beyond the old ones and still be valid.
_OVERHANG = 1 / 9
# Enough repeated edge pixels for a sample's 4 x 4 to lie wholly among them.
_PAD = 3


def translation(y: float, x: float) -> Array:
    return np.array([[1, 0, y], [0, 1, x], [0, 0, 1]], float)


def corners(shape: tuple[int, ...], margin: float = 0.0) -> Array:
    """The centers of an image's corner pixels, or points `margin` further out."""
    return np.array(list(itertools.product(*((-margin, size - 1 + margin) for size in shape))))


def overlap_mask(matrix: Array, shape: tuple[int, ...], old_shape: tuple[int, ...]) -> Array:
    """Which pixels of a new image lie wholly on the old one."""
    inside = np.ones(shape, bool)
    for (per_y, per_x, start), size in zip(matrix[:2].astype(float), old_shape, strict=True):
        room = size / 2 - (abs(per_y) + abs(per_x)) / 2 + _OVERHANG
        _keep_within(inside, per_y, per_x, start - (size - 1) / 2, room)
    return inside


@kernel
def _keep_within(inside: Array, per_y: float, per_x: float, start: float, room: float) -> None:
    for y in range(inside.shape[0]):
        for x in range(inside.shape[1]):
            inside[y, x] &= abs(per_y * y + start + per_x * x) <= room


def interpolate(plane: Array, matrix: Array, shape: tuple[int, ...], order: int) -> Array:
    """The plane's value where the matrix takes each new pixel. Its edges are continued."""
    if not order:
        y, x = np.ogrid[: shape[0], : shape[1]]
        nearest = (
            np.floor(per_y * y + per_x * x + start + 0.5 + 1e-9).astype(int).clip(0, size - 1)
            for (per_y, per_x, start), size in zip(matrix[:2], plane.shape, strict=True)
        )
        return np.asarray(plane[*nearest])
    return np.asarray(_resample(np.asarray(plane, float)[None], matrix, shape, order, (1, 1))[0])


def _resample(
    values: Array, matrix: Array, shape: tuple[int, ...], order: int, counts: tuple[int, int]
) -> Array:
    """Every band's mean over `counts` linear or cubic samples in each new pixel.

    The cubic is Catmull-Rom's. It reads only 4 x 4 pixels, so tiles agree and NaN spreads no
    further.
    """
    padded = np.pad(values, ((0, 0), (_PAD, _PAD), (_PAD, _PAD)), mode="edge")
    padded, out = np.ascontiguousarray(padded), np.empty((len(values), *shape), values.dtype)
    y, x = ((np.arange(count) + 0.5) / count - 0.5 for count in counts)
    offsets = np.array([(down, across) for down in y for across in x])
    width = round_up(shape[1], FLOATS)
    buffers = np.zeros(width, np.int64), np.zeros((2, width)), np.zeros((len(values), width))
    matrix = np.array(matrix[:2], float, order="C")
    _warp_rows(block_of(padded), matrix, order == 3, offsets, buffers, block_of(out))
    return out


@kernel
def _warp_rows(
    padded: Block, matrix: Array, cubic: bool, offsets: Array, buffers: Any, out: Block
) -> None:
    corners, fractions, sums = buffers
    for y in range(out.height):
        for sample in range(len(offsets)):
            _locate(padded, matrix, y + offsets[sample, 0], offsets[sample, 1], corners, fractions)
            for band in range(out.bands):
                plane, row = row_of(padded, band, 0), start_of(sums[band])
                for x in range(0, out.width, FLOATS):
                    starts = advance(start_of(corners), x)
                    down, across = load(start_of(fractions[0]), x), load(start_of(fractions[1]), x)
                    place = narrow(plane, down), narrow(plane, across)
                    value = widen(_interpolate(plane, padded.width, starts, place, cubic))
                    store(row, x, value + load(row, x) if sample else value)
        for band in range(out.bands):
            for x in range(0, out.width, FLOATS):
                mean = load(start_of(sums[band]), x) * (1 / len(offsets))
                store_until(row_of(out, band, y), x, out.width, mean)


@inlined
def _locate(
    padded: Block, matrix: Array, y: float, offset: float, corners: Array, fractions: Array
) -> None:
    """For a row of samples: where each one's 4 x 4 pixels start, and its place between pixels."""
    down, across = matrix[0, 0] * y + matrix[0, 2], matrix[1, 0] * y + matrix[1, 2]
    per_x, last = (matrix[0, 1], matrix[1, 1]), (padded.height - 4.0, padded.width - 4.0)
    starts, rows, columns = start_of(corners), start_of(fractions[0]), start_of(fractions[1])
    for x in range(len(corners)):
        row, column = down + per_x[0] * (x + offset), across + per_x[1] * (x + offset)
        top, left = np.floor(row), np.floor(column)
        rows[x], columns[x] = row - top, column - left
        top, left = min(max(top + _PAD - 1, 0.0), last[0]), min(max(left + _PAD - 1, 0.0), last[1])
        starts[x] = np.int64(top * padded.width + left)


@inlined
def _interpolate(plane: Any, width: int, starts: Any, place: Any, cubic: bool) -> Any:
    down, across = place
    second = _along_row(advance(plane, width), starts, across, cubic)
    third = _along_row(advance(plane, 2 * width), starts, across, cubic)
    if not cubic:
        return _linear(second, third, down)
    first = _along_row(plane, starts, across, cubic)
    return _cubic(
        first, second, third, _along_row(advance(plane, 3 * width), starts, across, cubic), down
    )


@inlined
def _along_row(row: Any, starts: Any, t: Any, cubic: bool) -> Any:
    a, b, c, d = deinterleave(row, 1, starts)
    return _cubic(a, b, c, d, t) if cubic else _linear(b, c, t)


@inlined
def _linear(a: Any, b: Any, t: Any) -> Any:
    # On a pixel's center, a NaN beside it does not count.
    return where(t > 0, a + t * (b - a), a)


@inlined
def _cubic(a: Any, b: Any, c: Any, d: Any, t: Any) -> Any:
    s = 1 - t
    outer = -0.5 * t * s
    inner = 1 + s * s * (1.5 * s - 2.5)
    # The small steps are summed first, so an offset costs one rounding.
    return b + (outer * s * (a - b) + inner * (c - b) + outer * t * (d - b))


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
    if not inside.any():
        return np.full((len(values), *shape), np.nan, values.dtype)
    into_box = translation(-box[1].start, -box[2].start) @ matrix
    if order:
        # A new pixel that spans several old ones is the mean over its area, as a sensor's is.
        down, across = (max(round(size), 1) for size in np.hypot(*matrix[:2, :2]).tolist())
        result = _resample(values, into_box, shape, order, (down, across))
    else:
        result = np.array([interpolate(plane, into_box, shape, 0) for plane in values])
    np.copyto(result, np.nan, where=~inside)
    return result
