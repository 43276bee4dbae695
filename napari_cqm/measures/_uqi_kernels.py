"""The universal quality index of every box in a stack of planes.

The index follows from the mean and variance of the cubes' sum, and of their difference. Groups of
voxels are pooled two at a time as by Chan, Golub and LeVeque (1979), so a flat box has a variance
of exactly 0, and no large squares cancel. A group grows from a voxel to a column, and from a column
to a box, by the same `steps`. Each is the rows or columns that it gains: 1, or as many as it has.
"""

import math
from typing import Any, NamedTuple

from napari_cqm.compiled import inlined, kernel
from napari_cqm.compiled.blocks import Block, reflect, row_of
from napari_cqm.compiled.vectors import (
    FLOATS,
    load,
    load_until,
    prefetch,
    splat,
    store,
    store_until,
    where,
    widen,
)
from napari_cqm.sources import Array

#: The boxes of a row that are worked on at once, so that all they need stays in the cache.
STRIP = 128
#: The rows of a plane of groups. A variance follows its mean.
_SUM, _GAP, _COUNT, MOMENTS = 0, 2, 4, 5


class Groups(NamedTuple):
    """Scratch space, zero at first, with a plane for each row of groups.

    Every step keeps its latest rows in a ring, one more than it gains. The columns and the boxes
    follow. Valid voxels are counted only if `has_nan` is set.
    """

    planes: Block
    steps: Array
    has_nan: bool


@kernel
def box_indices(
    a: Block,
    b: Block,
    corner: tuple[int, int],
    window: int,
    rounding: tuple[float, float],
    groups: Groups,
    out: Block,
) -> None:
    """Fill `out` with the indices of the boxes around the voxels from `corner` on.

    `rounding` holds the relative and the absolute standard deviation that count as 0.
    """
    radius, before = window - 1, (window - 1) // 2
    for band in range(out.bands):
        for left in range(0, out.width, STRIP):
            width, x = min(STRIP, out.width - left), corner[1] + left
            for row in range(out.height + radius):
                y = corner[0] + row
                _start(a, b, band, y - before, x - before, width + radius, groups, row % 2)
                columns = _grow_down(groups, row, width + radius)
                if row < radius:
                    continue
                boxes = _grow_across(groups, columns, width + radius)
                own, indices = row_of(a, band, y - radius), row_of(out, band, row - radius)
                for at in range(0, width, FLOATS):
                    index = _index(groups.planes, boxes, at, rounding)
                    if groups.has_nan:
                        index = index + 0 * load_until(own, x + at, a.width)
                    store_until(indices, left + at, out.width, index)


@inlined
def _start(
    a: Block, b: Block, band: int, y: int, left: int, width: int, groups: Groups, plane: int
) -> None:
    """Make groups of single voxels from a part of a row, mirrored beyond the edges."""
    y = reflect(y, a.height)
    a_row, b_row = row_of(a, band, y), row_of(b, band, y)
    sums, gaps = row_of(groups.planes, plane, _SUM), row_of(groups.planes, plane, _GAP)
    for x in range(0, width, FLOATS):
        prefetch(row_of(a, band, y + 2), left + x)
        prefetch(row_of(b, band, y + 2), left + x)
        if 0 <= left + x <= a.width - FLOATS:
            first, second = widen(load(a_row, left + x)), widen(load(b_row, left + x))
        else:
            for at in range(x, x + FLOATS):
                inside = reflect(left + at, a.width)
                sums[at], gaps[at] = a_row[inside], b_row[inside]
            first, second = load(sums, x), load(gaps, x)
        if groups.has_nan:
            valid = first <= math.inf
            first, second = where(valid, first, 0), where(valid, second, 0)
            store(row_of(groups.planes, plane, _COUNT), x, where(valid, 1, 0))
        store(sums, x, first + second)
        store(gaps, x, first - second)


@inlined
def _grow_down(groups: Groups, row: int, width: int) -> int:
    """Pool the newest row with those above it, and give the plane that holds the columns."""
    steps, size, ring, newest = groups.steps, 1, 0, row % 2
    for index in range(len(steps)):
        gain = steps[index]
        oldest, other = ring + (row + 1) % (gain + 1), newest if gain > 1 else row % 2
        size, ring = size + gain, ring + gain + 1
        newest = ring + row % (steps[index + 1] + 1) if index + 1 < len(steps) else ring
        _pool(groups, oldest, other, 0, gain / size, width, newest)
    return newest


@inlined
def _grow_across(groups: Groups, columns: int, width: int) -> int:
    """Pool each column with those to its right, and give the plane that holds the boxes."""
    size, plane = 1, columns
    for gain in groups.steps:
        width, other = width - gain, plane if gain > 1 else columns
        _pool(groups, plane, other, size, gain / (size + gain), width, columns + 1)
        size, plane = size + gain, columns + 1
    return plane


@inlined
def _pool(
    groups: Groups,
    one: int,
    other: int,
    offset: int,
    usual_fraction: float,
    width: int,
    target: int,
) -> None:
    """Pool each group of plane `one` with the group `offset` further on in plane `other`."""
    planes = groups.planes
    for x in range(0, width, FLOATS):
        fraction = splat(row_of(planes, 0, 0), usual_fraction)
        if groups.has_nan:
            gained = load(row_of(planes, other, _COUNT), x + offset)
            count = load(row_of(planes, one, _COUNT), x) + gained
            fraction = gained / where(count > 0, count, 1)
            store(row_of(planes, target, _COUNT), x, count)
        for row in range(_SUM, _COUNT, 2):
            mean, variance = _moments(planes, one, row, x)
            other_mean, other_variance = _moments(planes, other, row, x + offset)
            step = other_mean - mean
            variance = (1 - fraction) * (
                variance + fraction * step * step
            ) + fraction * other_variance
            store(row_of(planes, target, row), x, mean + fraction * step)
            store(row_of(planes, target, row + 1), x, variance)


@inlined
def _index(planes: Block, plane: int, x: int, rounding: tuple[float, float]) -> Any:
    level, variance = _moments(planes, plane, _SUM, x)
    gap, gap_variance = _moments(planes, plane, _GAP, x)
    # These are μ² + μ'² and σ² + σ'².
    levels, variances = 0.5 * (level * level + gap * gap), 0.5 * (variance + gap_variance)
    relative, absolute = rounding[0] * rounding[0], rounding[1] * rounding[1]
    structure = where(variances <= relative * levels + absolute, 1, 1 - gap_variance / variances)
    return structure * where(levels <= relative * variances + absolute, 1, 1 - gap * gap / levels)


@inlined
def _moments(planes: Block, plane: int, row: int, x: int) -> tuple[Any, Any]:
    return load(row_of(planes, plane, row), x), load(row_of(planes, plane, row + 1), x)
