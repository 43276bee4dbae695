"""One sweep for all the plain errors, and one for the spectral angle."""

import math
from typing import Any

from napari_cqm.compiled import inlined, kernel
from napari_cqm.compiled.blocks import Block, row_of
from napari_cqm.compiled.lanes import (
    FLOATS,
    greater,
    load,
    magnitude,
    prefetch,
    splat,
    store,
    unless_nan,
    widened,
)

#: With d = a - b, the sums of d², |d|, a², |d| / a and 1 where a > 0, and a; and the largest |d|.
SQUARES, ABSOLUTE, ENERGY, RELATIVE, POSITIVE, LEVEL, PEAK = range(7)
FIGURES = 7


@inlined
def _vector(row: Any, x: int, width: int, spare: Any) -> Any:
    """The float64 vector that starts at ``row[x]``, with NaN past the row's end."""
    if x + FLOATS <= width:
        return widened(load(row, x))
    store(spare, 0, splat(spare, math.nan))
    for index in range(width - x):
        spare[index] = row[x + index]
    return load(spare, 0)


@inlined
def _add(row: Any, x: int, vector: Any) -> None:
    store(row, x, load(row, x) + vector)


@kernel
def error_sums(
    reference: Block, test: Block, selected: Block, pixels: Block, bands: Block, scratch: Block
) -> None:
    """Add each figure to (figure, y, x) `pixels`, and to (figure, band, lane) `bands`.

    Only `bands` is limited to the pixels where `selected` is 0 and not NaN, and only it gets LEVEL.
    All but the cubes are float64, with rows padded to whole vectors.
    """
    width, spare = reference.width, row_of(scratch, 0, 0)
    zero, one, infinity = splat(spare, 0), splat(spare, 1), splat(spare, math.inf)
    for y in range(reference.height):
        for band in range(reference.bands):
            a_row, b_row = row_of(reference, band, y), row_of(test, band, y)
            squares = absolute = energy = relative = positive = level = peak = zero
            for x in range(0, width, FLOATS):
                prefetch(row_of(reference, band + 1, y), x)
                prefetch(row_of(test, band + 1, y), x)
                a, b = _vector(a_row, x, width, spare), _vector(b_row, x, width, spare)
                gap, a = unless_nan(a, magnitude(a - b), zero), unless_nan(a, a, zero)
                # Zero times infinity is NaN, which marks the lanes where a is not above 0.
                above = greater(a, zero) * infinity
                share, counted = unless_nan(above, gap / a, zero), unless_nan(above, one, zero)
                _add(row_of(pixels, SQUARES, y), x, gap * gap)
                _add(row_of(pixels, ABSOLUTE, y), x, gap)
                _add(row_of(pixels, ENERGY, y), x, a * a)
                _add(row_of(pixels, RELATIVE, y), x, share)
                _add(row_of(pixels, POSITIVE, y), x, counted)
                store(row_of(pixels, PEAK, y), x, greater(gap, load(row_of(pixels, PEAK, y), x)))
                chosen = load(row_of(selected, 0, y), x)
                gap, a = unless_nan(chosen, gap, zero), unless_nan(chosen, a, zero)
                squares, absolute, peak = squares + gap * gap, absolute + gap, greater(gap, peak)
                energy, level = energy + a * a, level + a
                relative = relative + unless_nan(chosen, share, zero)
                positive = positive + unless_nan(chosen, counted, zero)
            sums = squares, absolute, energy, relative, positive, level
            for figure in range(len(sums)):
                _add(row_of(bands, figure, band), 0, sums[figure])
            store(row_of(bands, PEAK, band), 0, greater(peak, load(row_of(bands, PEAK, band), 0)))


@kernel
def residual_norms(
    reference: Block, test: Block, factors: Block, norms: Block, scratch: Block
) -> None:
    """Add ``‖b - factor · a‖²`` over valid bands to `norms`, with a factor for each pixel.

    All but the cubes are float64 planes, with rows padded to whole vectors.
    """
    width, spare = reference.width, row_of(scratch, 0, 0)
    zero = splat(spare, 0)
    for y in range(reference.height):
        for band in range(reference.bands):
            a_row, b_row = row_of(reference, band, y), row_of(test, band, y)
            for x in range(0, width, FLOATS):
                prefetch(row_of(reference, band + 1, y), x)
                prefetch(row_of(test, band + 1, y), x)
                a, b = _vector(a_row, x, width, spare), _vector(b_row, x, width, spare)
                residual = unless_nan(a, b - load(row_of(factors, 0, y), x) * a, zero)
                _add(row_of(norms, 0, y), x, residual * residual)
