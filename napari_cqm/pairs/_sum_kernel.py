"""The survey of a pair's values, with whichever sums are wanted.

Memory sets the pace, so each run of a row is fetched once, and a short loop for each figure then
goes over it in the cache.
"""

import math
from typing import Any

import numpy as np

from napari_cqm.compiled import inlined, kernel
from napari_cqm.compiled.blocks import Block, row_of, total
from napari_cqm.compiled.vectors import (
    FLOATS,
    greater,
    lane,
    lesser,
    load,
    load_until,
    magnitude,
    prefetch,
    splat,
    store,
    unless_nan,
    where,
    widened,
)
from napari_cqm.sources import Array

#: `sweep.Figure` says what each is.
SQUARES, ABSOLUTE, ENERGY, TEST_ENERGY, LEVEL, RELATIVE, POSITIVE, PEAK = range(8)
FIGURES = 8
# A run of both cubes and its sums by pixel are about the size of the first-level cache.
_RUN = 1024


@kernel
def sweep(
    cubes: tuple[Block, Block],
    slots: Array,
    weights: Array,
    selected: Block,
    bands: Block,
    pixels: Block,
) -> Any:
    """Survey both cubes, and add up each figure whose slot is not -1.

    `bands` is (slot, band, lane) and counts only the pixels where `selected` is not NaN. `pixels`
    is (slot, y, x). All three are float64, with rows padded to whole vectors, and may be empty.
    """
    reference, test = cubes
    masked, by_pixel = selected.bands > 0, pixels.bands > 0
    zero = splat(row_of(reference, 0, 0), 0)
    a_survey = b_survey = zero + math.inf, zero - math.inf, 0.0, False
    # Sums by pixel stay in the cache only if the bands come first; the rest go in stored order.
    rows, run = (1, _RUN) if by_pixel else (reference.height, reference.width)
    for top in range(0, reference.height, rows):
        for left in range(0, reference.width, run):
            right = min(left + run, reference.width)
            whole = right - (right - left) % FLOATS
            for band in range(reference.bands):
                for y in range(top, top + rows):
                    a, b = row_of(reference, band, y), row_of(test, band, y)
                    a_survey, holes = _surveyed(a_survey, a, left, whole, right)
                    b_survey, _ = _surveyed(b_survey, b, left, whole, right)
                    if not (bands.bands or by_pixel) or weights[band] == 0:
                        continue
                    then, below = (band + 1, y) if by_pixel else (band, y + 1)
                    coming = row_of(reference, then, below), row_of(test, then, below)
                    # Up to the second of these columns, no NaN, mask or ragged end needs minding.
                    columns = left, left if holes or masked else whole, right
                    row = (a, b), coming, columns, band, y, weights[band]
                    _add_all(row, (slots, selected, bands, pixels))
    return _summary(a_survey), _summary(b_survey)


@inlined
def _surveyed(survey: Any, row: Any, left: int, whole: int, right: int) -> Any:
    """The survey with a run taken in, and whether the run holds NaN."""
    lows, highs, level, any_holes = survey
    zero = sums = splat(row, 0)
    for x in range(left, whole, FLOATS):
        values = load(row, x)
        lows, highs, sums = lesser(values, lows), greater(values, highs), sums + values
    run_sum = total(sums)
    holes = math.isnan(run_sum)
    if holes:
        sums = zero
        for x in range(left, whole, FLOATS):
            sums = sums + unless_nan(load(row, x), load(row, x), zero)
        run_sum = total(sums)
    for x in range(whole, right):
        lows, highs = lesser(splat(row, row[x]), lows), greater(splat(row, row[x]), highs)
        holes |= math.isnan(row[x])
        run_sum += 0 if math.isnan(row[x]) else row[x]
    return (lows, highs, level + run_sum, any_holes or holes), holes


@inlined
def _summary(survey: Any) -> tuple[float, float, float, bool]:
    lows, highs, level, holes = survey
    low, high = math.inf, -math.inf
    for index in range(FLOATS):
        low, high = min(low, lane(lows, index)), max(high, lane(highs, index))
    return low, high, level, holes


@inlined
def _add_all(row: Any, out: Any) -> None:
    # Named one by one, each figure gets a loop without branches.
    _add(np.int64(SQUARES), row, out)
    _add(np.int64(ABSOLUTE), row, out)
    _add(np.int64(ENERGY), row, out)
    _add(np.int64(TEST_ENERGY), row, out)
    _add(np.int64(LEVEL), row, out)
    _add(np.int64(RELATIVE), row, out)
    _add(np.int64(POSITIVE), row, out)
    _add(np.int64(PEAK), row, out)


@inlined
def _add(figure: Any, row: Any, out: Any) -> None:
    (a_row, b_row), _, (left, plain, right), index, y, weight = row
    slots, mask, bands, planes = out
    if slots[figure] < 0:
        return
    band, pixels = row_of(bands, slots[figure], index), row_of(planes, slots[figure], y)
    by_band, by_pixel = bands.bands > 0, planes.bands > 0
    running = zero = splat(band, 0)
    if by_pixel:
        for x in range(left, plain, FLOATS):
            store(pixels, x, _joined(figure, load(pixels, x), _plain_term(figure, row, x)))
    if by_band:
        for x in range(left, plain, FLOATS):
            running = _joined(figure, running, _plain_term(figure, row, x))
    for x in range(plain, right, FLOATS):
        a, b = load_until(a_row, x, right), load_until(b_row, x, right)
        term = unless_nan(a, _term(figure, a, b, weight), zero)
        counted = unless_nan(load(row_of(mask, 0, y), x), term, zero) if mask.bands else term
        running = _joined(figure, running, counted)
        if by_pixel:
            store(pixels, x, _joined(figure, load(pixels, x), term))
    if by_band:
        store(band, 0, _joined(figure, load(band, 0), running))


@inlined
def _plain_term(figure: Any, row: Any, x: int) -> Any:
    (a_row, b_row), coming, _, _, _, weight = row
    prefetch(coming[0], x)
    prefetch(coming[1], x)
    return _term(figure, widened(load(a_row, x)), widened(load(b_row, x)), weight)


@inlined
def _term(figure: int, a: Any, b: Any, weight: float) -> Any:
    gap, a, b = (a - b) * weight, a * weight, b * weight
    if figure == SQUARES:
        return gap * gap
    if figure == ENERGY:
        return a * a
    if figure == TEST_ENERGY:
        return b * b
    if figure == LEVEL:
        return a
    if figure == RELATIVE:
        return where(a > 0, magnitude(gap) / a, 0)
    if figure == POSITIVE:
        return where(a > 0, 1, 0)
    return magnitude(gap)


@inlined
def _joined(figure: int, so_far: Any, term: Any) -> Any:
    return greater(term, so_far) if figure == PEAK else so_far + term
