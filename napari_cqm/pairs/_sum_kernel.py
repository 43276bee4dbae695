"""The kernel that finds a tile's extremes and adds up the requested terms.

It is memory-bound, so each run of a row is fetched once, and a short loop for each term then goes
over it in the cache.
"""

import math
from typing import Any

import numpy as np

from napari_cqm.compiled import inlined, kernel
from napari_cqm.compiled.blocks import Block, row_of, sum_lanes
from napari_cqm.compiled.vectors import (
    FLOATS,
    absolute,
    lane,
    load,
    load_until,
    maximum,
    minimum,
    prefetch,
    splat,
    store,
    unless_nan,
    where,
    widen,
)
from napari_cqm.sources import Array

#: `tile_sums.Term` describes them.
SQUARES, ABSOLUTE, ENERGY, TEST_ENERGY, VALUES, RELATIVE, POSITIVE, PEAK = range(8)
# A run of both cubes and its sums by pixel are about the size of the first-level cache.
_RUN = 1024


@kernel
def scan(
    cubes: tuple[Block, Block],
    slots: Array,
    weights: Array,
    selected: Block,
    bands: Block,
    pixels: Block,
) -> Any:
    """Summarize both cubes, and add up each term whose slot is not -1.

    `bands` is (slot, band, lane) and counts only the pixels where `selected` is not NaN. `pixels`
    is (slot, y, x). All three are float64, with rows padded to whole vectors, and may be empty.
    """
    reference, test = cubes
    masked, by_pixel = selected.bands > 0, pixels.bands > 0
    zero = splat(row_of(reference, 0, 0), 0)
    a_summary = b_summary = zero + math.inf, zero - math.inf, 0.0, False
    # Sums by pixel stay in the cache only if the bands come first; the rest go in stored order.
    rows, run = (1, _RUN) if by_pixel else (reference.height, reference.width)
    for top in range(0, reference.height, rows):
        for left in range(0, reference.width, run):
            right = min(left + run, reference.width)
            whole = right - (right - left) % FLOATS
            for band in range(reference.bands):
                for y in range(top, top + rows):
                    a, b = row_of(reference, band, y), row_of(test, band, y)
                    then, below = (band + 1, y) if by_pixel else (band, y + 1)
                    upcoming = row_of(reference, then, below), row_of(test, then, below)
                    a_summary, has_nan = _scan_run(a_summary, a, upcoming[0], left, whole, right)
                    b_summary, _ = _scan_run(b_summary, b, upcoming[1], left, whole, right)
                    if not (bands.bands or by_pixel) or weights[band] == 0:
                        continue
                    # Up to the second of these columns, there is no NaN, mask or partial vector.
                    columns = left, left if has_nan or masked else whole, right
                    row = (a, b), upcoming, columns, band, y, weights[band]
                    _add_all(row, (slots, selected, bands, pixels))
    return _reduce_summary(a_summary), _reduce_summary(b_summary)


@inlined
def _scan_run(summary: Any, row: Any, upcoming: Any, left: int, whole: int, right: int) -> Any:
    """The summary updated with a run, and whether the run holds NaN."""
    lows, highs, total, any_nan = summary
    zero = sums = splat(row, 0)
    for x in range(left, whole, FLOATS):
        prefetch(upcoming, x)
        values = load(row, x)
        lows, highs, sums = minimum(values, lows), maximum(values, highs), sums + values
    run_sum = sum_lanes(sums)
    has_nan = math.isnan(run_sum)
    if has_nan:
        sums = zero
        for x in range(left, whole, FLOATS):
            sums = sums + unless_nan(load(row, x), load(row, x), zero)
        run_sum = sum_lanes(sums)
    for x in range(whole, right):
        lows, highs = minimum(splat(row, row[x]), lows), maximum(splat(row, row[x]), highs)
        has_nan |= math.isnan(row[x])
        run_sum += 0 if math.isnan(row[x]) else row[x]
    return (lows, highs, total + run_sum, any_nan or has_nan), has_nan


@inlined
def _reduce_summary(summary: Any) -> tuple[float, float, float, bool]:
    lows, highs, total, has_nan = summary
    low, high = math.inf, -math.inf
    for index in range(FLOATS):
        low, high = min(low, lane(lows, index)), max(high, lane(highs, index))
    return low, high, total, has_nan


@inlined
def _add_all(row: Any, out: Any) -> None:
    # Named one by one, each term gets a loop without branches.
    _add(np.int64(SQUARES), row, out)
    _add(np.int64(ABSOLUTE), row, out)
    _add(np.int64(ENERGY), row, out)
    _add(np.int64(TEST_ENERGY), row, out)
    _add(np.int64(VALUES), row, out)
    _add(np.int64(RELATIVE), row, out)
    _add(np.int64(POSITIVE), row, out)
    _add(np.int64(PEAK), row, out)


@inlined
def _add(kind: Any, row: Any, out: Any) -> None:
    (a_row, b_row), _, (left, dense, right), index, y, weight = row
    slots, mask, bands, planes = out
    if slots[kind] < 0:
        return
    band, pixels = row_of(bands, slots[kind], index), row_of(planes, slots[kind], y)
    by_band, by_pixel = bands.bands > 0, planes.bands > 0
    running = zero = splat(band, 0)
    if by_pixel:
        for x in range(left, dense, FLOATS):
            store(pixels, x, _accumulate(kind, load(pixels, x), _dense_term(kind, row, x)))
    if by_band:
        for x in range(left, dense, FLOATS):
            running = _accumulate(kind, running, _dense_term(kind, row, x))
    for x in range(dense, right, FLOATS):
        a, b = load_until(a_row, x, right), load_until(b_row, x, right)
        term = unless_nan(a, _term(kind, a, b, weight), zero)
        counted = unless_nan(load(row_of(mask, 0, y), x), term, zero) if mask.bands else term
        running = _accumulate(kind, running, counted)
        if by_pixel:
            store(pixels, x, _accumulate(kind, load(pixels, x), term))
    if by_band:
        store(band, 0, _accumulate(kind, load(band, 0), running))


@inlined
def _dense_term(kind: Any, row: Any, x: int) -> Any:
    (a_row, b_row), upcoming, _, _, _, weight = row
    prefetch(upcoming[0], x)
    prefetch(upcoming[1], x)
    return _term(kind, widen(load(a_row, x)), widen(load(b_row, x)), weight)


@inlined
def _term(kind: int, a: Any, b: Any, weight: float) -> Any:
    difference, a, b = (a - b) * weight, a * weight, b * weight
    if kind == SQUARES:
        return difference * difference
    if kind == ENERGY:
        return a * a
    if kind == TEST_ENERGY:
        return b * b
    if kind == VALUES:
        return a
    if kind == RELATIVE:
        return where(a > 0, absolute(difference) / a, 0)
    if kind == POSITIVE:
        return where(a > 0, 1, 0)
    return absolute(difference)


@inlined
def _accumulate(kind: int, so_far: Any, term: Any) -> Any:
    return maximum(term, so_far) if kind == PEAK else so_far + term
