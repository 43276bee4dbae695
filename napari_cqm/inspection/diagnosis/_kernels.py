"""Separable filters, over whole images and at scattered points."""

import numpy as np

from napari_cqm.compiled import kernel
from napari_cqm.compiled.vectors import FLOATS, load, splat, start_of, store
from napari_cqm.sources import Array

# The result is NaN if missing pixels have more than this fraction of the weights.
_MAX_MISSING_WEIGHT = 0.05
_PLAIN_SIZE = 6


def convolve(values: Array, down: Array, across: Array) -> Array:
    """`scipy.ndimage.convolve1d` along the last two axes, in float32 and several times faster."""
    planes = np.ascontiguousarray(values, np.float32).reshape(-1, *values.shape[-2:])
    rows, columns = (
        np.pad(np.arange(size), len(taps) // 2, "symmetric")
        for size, taps in zip(values.shape[-2:], (down, across), strict=True)
    )
    down, across = (np.ascontiguousarray(taps[::-1], np.float32) for taps in (down, across))
    out, line = np.zeros_like(planes), np.empty(len(columns), np.float32)
    _correlate(planes, down, across, rows, columns, line, out)
    return out.reshape(values.shape).astype(values.dtype, copy=False)


@kernel
def _correlate(
    planes: Array, down: Array, across: Array, rows: Array, columns: Array, line: Array, out: Array
) -> None:
    count, height, width = planes.shape
    radius = len(across) // 2
    middle = line[radius : radius + width]
    for plane in range(count):
        for y in range(height):
            for x in range(width):
                middle[x] = 0
            for k in range(len(down)):
                source, weight = planes[plane, rows[y + k]], down[k]
                for x in range(width):
                    middle[x] += weight * source[x]
            for x in range(radius):
                line[x] = middle[columns[x]]
                line[radius + width + x] = middle[columns[radius + width + x]]
            result = out[plane, y]
            for k in range(len(across)):
                source, weight = line[k : k + width], across[k]
                for x in range(width):
                    result[x] += weight * source[x]


def filter_at(values: Array, tile: Array, y: Array, x: Array, taps: Array, out: Array) -> None:
    """Apply separable filters to (tile, y, x) `values` at fractional positions.

    `taps` is (phase, filter, tap) for phases from 0 to 1, with the middle between its two central
    taps. `out` is (filter along y, filter along x, point).
    """
    _, filters, size = taps.shape
    sums = np.empty((filters, -(-size // FLOATS) * FLOATS), np.float32)
    patch = np.empty((size, size), np.float32)
    _filter_at(np.ascontiguousarray(values, np.float32), tile, y, x, taps, sums, patch, out)


@kernel
def _filter_at(
    values: Array,
    tile: Array,
    y: Array,
    x: Array,
    taps: Array,
    sums: Array,
    patch: Array,
    out: Array,
) -> None:
    _, height, width = values.shape
    phases, filters, size = taps.shape
    source, target, padded = start_of(values), start_of(sums), sums.shape[1]
    for point in range(len(tile)):
        row, column = int(np.floor(y[point])), int(np.floor(x[point]))
        down = int((y[point] - row) * (phases - 1) + 0.5)
        across = int((x[point] - column) * (phases - 1) + 0.5)
        top, left, plane = row - size // 2 + 1, column - size // 2 + 1, tile[point]
        complete = top >= 0 and left >= 0 and top + size <= height and left + size <= width
        if complete and filters == 1 and size == _PLAIN_SIZE:
            # Loops of a known length are unrolled, which makes plain interpolation much faster.
            result = np.float32(0)
            for i in range(_PLAIN_SIZE):
                line, partial = values[plane, top + i, left:], np.float32(0)
                for j in range(_PLAIN_SIZE):
                    partial += taps[across, 0, j] * line[j]
                result += taps[down, 0, i] * partial
            if result == result:
                out[0, 0, point] = result
                continue
        # Whole vectors reach beyond the patch, but must stay within the array.
        first = (plane * height + top) * width + left
        complete &= first + (size - 1) * width + padded <= values.size
        if complete:
            for k in range(filters):
                for j in range(0, padded, FLOATS):
                    columns = splat(source, 0)
                    for i in range(size):
                        columns = columns + taps[down, k, i] * load(source, first + i * width + j)
                    store(target, k * padded + j, columns)
            for j in range(size):
                complete &= sums[0, j] == sums[0, j]
        if not complete:
            # Missing pixels take the weighted mean of the others.
            total = present = missing = 0.0
            for i in range(size):
                for j in range(size):
                    inside = 0 <= top + i < height and 0 <= left + j < width
                    patch[i, j] = value = values[plane, top + i, left + j] if inside else np.nan
                    weight = taps[down, 0, i] * taps[across, 0, j]
                    if value == value:
                        total, present = total + weight * value, present + weight
                    else:
                        missing += abs(weight)
            fill = total / present if missing <= _MAX_MISSING_WEIGHT else np.nan
            for k in range(filters):
                for j in range(size):
                    sums[k, j] = 0
                    for i in range(size):
                        value = patch[i, j]
                        sums[k, j] += taps[down, k, i] * (value if value == value else fill)
        for k in range(filters):
            for m in range(filters):
                result = np.float32(0)
                for j in range(size):
                    result += sums[k, j] * taps[across, m, j]
                out[k, m, point] = result
