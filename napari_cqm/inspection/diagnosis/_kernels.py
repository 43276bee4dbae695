"""Separable filters, over whole images and at scattered points, and sums that skip NaN."""

from typing import Any

import numpy as np

from napari_cqm.compiled import inlined, kernel
from napari_cqm.compiled.blocks import sum_lanes
from napari_cqm.compiled.vectors import (
    FLOATS,
    absolute,
    advance,
    load,
    load_until,
    splat,
    start_of,
    store,
    unless_nan,
    widen,
)
from napari_cqm.sources import Array

# The result is NaN if missing pixels have more than this fraction of the weights.
_MAX_MISSING_WEIGHT = 0.05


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
    phases, filters, size = taps.shape
    # Zeros fill up each row's last vector.
    padded = np.zeros((phases, filters, size + -size % FLOATS), np.float32)
    padded[..., :size] = taps
    sums, patch = (np.zeros((rows, padded.shape[2]), np.float32) for rows in (filters, size))
    _filter_at(np.ascontiguousarray(values, np.float32), tile, y, x, padded, sums, patch, out)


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
    phases, (size, padded) = len(taps), patch.shape
    for point in range(len(tile)):
        row, column = int(np.floor(y[point])), int(np.floor(x[point]))
        down = taps[int((y[point] - row) * (phases - 1) + 0.5)]
        across = taps[int((x[point] - column) * (phases - 1) + 0.5)]
        top, left, result = row - size // 2 + 1, column - size // 2 + 1, out[:, :, point]
        first = (tile[point] * height + top) * width + left
        inside = 0 <= top <= height - size and 0 <= left <= width - size
        if inside and first + (size - 1) * width + padded <= values.size:
            _filter_rows(advance(start_of(values), first), width, size, down, across, sums, result)
            if result[0, 0] == result[0, 0]:
                continue
        for i in range(size):
            for j in range(size):
                patch[i, j] = np.nan
            if 0 <= top + i < height:
                source, target = values[tile[point], top + i], patch[i]
                for j in range(max(-left, 0), min(width - left, size)):
                    target[np.uint32(j)] = source[np.uint32(left + j)]
        _fill_missing(patch, down[0], across[0])
        _filter_rows(start_of(patch), padded, size, down, across, sums, result)


@inlined
def _filter_rows(
    rows: Any, stride: int, size: int, down: Array, across: Array, sums: Array, out: Array
) -> None:
    filters, padded = sums.shape
    for k in range(filters):
        for j in range(0, padded, FLOATS):
            total = splat(rows, 0)
            for i in range(size):
                total = total + load(rows, i * stride + j) * down[k, i]
            store(start_of(sums), k * padded + j, total)
    for k in range(filters):
        for m in range(filters):
            total = splat(rows, 0)
            for j in range(0, padded, FLOATS):
                weights = load(start_of(across), m * padded + j)
                total = total + load(start_of(sums), k * padded + j) * weights
            out[k, m] = sum_lanes(total)


@inlined
def _fill_missing(patch: Array, down: Array, across: Array) -> None:
    """Give the missing pixels the weighted mean of the others."""
    size, padded = patch.shape
    pixels = start_of(patch)
    zero = splat(pixels, 0)
    total = present = missing = zero
    for i in range(size):
        for j in range(0, padded, FLOATS):
            values, weights = load(pixels, i * padded + j), load(start_of(across), j) * down[i]
            total = total + unless_nan(values, values * weights, zero)
            present = present + unless_nan(values, weights, zero)
            missing = missing + unless_nan(values, zero, absolute(weights))
    enough = sum_lanes(missing) <= _MAX_MISSING_WEIGHT
    fill = splat(pixels, sum_lanes(total) / sum_lanes(present) if enough else np.nan)
    for start in range(0, patch.size, FLOATS):
        values = load(pixels, start)
        store(pixels, start, unless_nan(values, values, fill))


def band_sums(values: Array, factors: Array | None = None) -> tuple[Array, Array]:
    """Each band's sum of the values, or of their products with the factors, and its count of them.

    NaN is skipped.
    """
    other = values if factors is None else factors
    dtype = np.result_type(values, other, np.float32)
    first = np.ascontiguousarray(values, dtype)
    second = first if other is values else np.ascontiguousarray(other, dtype)
    if first.shape != second.shape:
        raise ValueError(f"The shapes {first.shape} and {second.shape} differ.")
    sums, counts = np.zeros((2, len(first)))
    _band_sums(first.ravel(), second.ravel(), factors is not None, sums, counts)
    return sums, counts


@kernel
def _band_sums(first: Array, second: Array, multiply: bool, sums: Array, counts: Array) -> None:
    size = len(first) // max(len(sums), 1)
    whole = size - size % FLOATS
    for band in range(len(sums)):
        a, b = advance(start_of(first), band * size), advance(start_of(second), band * size)
        zero = splat(start_of(sums), 0)
        total = missing = zero
        for index in range(0, size, FLOATS):
            if index < whole:
                values, factors = widen(load(a, index)), widen(load(b, index))
            else:
                values, factors = load_until(a, index, size), load_until(b, index, size)
            if multiply:
                values = values * factors
            total = total + unless_nan(values, values, zero)
            missing = missing + unless_nan(values, zero, zero + 1.0)
        sums[band], counts[band] = sum_lanes(total), size - sum_lanes(missing)


def line_sums(residual: Array, scene: Array, axis: int, segments: int) -> Array:
    """Sums over equal segments of each line along `axis`, where the residual is not NaN.

    They are of 1, the residual, its product with the scene, and the scene's square, as
    (sum, segment, band, tile, line).
    """
    bands, tiles, height, width = residual.shape
    length, lines = (height, width) if axis == 2 else (width, height)
    ends = np.cumsum([0, *map(len, np.array_split(np.arange(length), segments))])
    out = np.zeros((4, segments, bands * tiles, lines), np.float32)
    planes = (
        np.ascontiguousarray(v, np.float32).reshape(-1, height, width) for v in (residual, scene)
    )
    _line_sums(next(planes), next(planes), ends, axis == 2, out)
    return out.reshape(4, segments, bands, tiles, lines)


@kernel
def _line_sums(residual: Array, scene: Array, ends: Array, columns: bool, out: Array) -> None:
    planes, height, width = residual.shape
    for plane in range(planes):
        for segment in range(len(ends) - 1):
            start, stop = ends[segment], ends[segment + 1]
            counts, sums = out[0, segment, plane], out[1, segment, plane]
            products, powers = out[2, segment, plane], out[3, segment, plane]
            for y in range(start, stop) if columns else range(height):
                errors, values = residual[plane, y], scene[plane, y]
                if columns:
                    for x in range(width):
                        valid, error, value = _unless_missing(errors[x], values[x])
                        counts[x] += valid
                        sums[x] += error
                        products[x] += error * value
                        powers[x] += value * value
                    continue
                count = total = product = power = np.float32(0)
                for x in range(np.uint32(start), np.uint32(stop)):
                    valid, error, value = _unless_missing(errors[x], values[x])
                    count, total = count + valid, total + error
                    product, power = product + error * value, power + value * value
                counts[y], sums[y], products[y], powers[y] = count, total, product, power


@inlined
def _unless_missing(error: Any, value: Any) -> tuple[Any, Any, Any]:
    zero = np.float32(0)
    return (np.float32(1), error, value) if error == error else (zero, zero, zero)
