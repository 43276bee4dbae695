"""Sums along each pixel's spectrum."""

import math
from typing import Any

import numpy as np

from napari_cqm.compiled import inlined, kernel
from napari_cqm.compiled.blocks import Block, row_of
from napari_cqm.compiled.lanes import (
    FLOATS,
    ahead,
    load,
    prefetch,
    splat,
    start_of,
    store,
    unless_nan,
    widened,
)
from napari_cqm.sources import Array

# Bands summed in registers before the sums go back to memory.
_BANDS_AT_ONCE = 4


@kernel
def squared_norms(reference: Block, test: Block, weights: Array, plain: bool, norms: Array) -> None:
    """Add ``‖w·a‖²``, ``‖w·b‖²`` and ``‖w·(a - b)‖²`` over valid bands to (3, y, x) `norms`.

    `plain` promises that no voxel is NaN and that every weight is 1.
    """
    grouped = reference.bands - reference.bands % _BANDS_AT_ONCE
    for first in range(0, grouped, _BANDS_AT_ONCE):
        # Constants here give the compiler a loop without branches for each case.
        if plain:
            _add_bands(reference, test, weights, first, _BANDS_AT_ONCE, True, norms)
        else:
            _add_bands(reference, test, weights, first, _BANDS_AT_ONCE, False, norms)
    if grouped < reference.bands:
        _add_bands(reference, test, weights, grouped, reference.bands - grouped, False, norms)
    for band in range(reference.bands):
        for y in range(reference.height if reference.width % FLOATS else 0):
            a_row, b_row = row_of(reference, band, y), row_of(test, band, y)
            for x in range(reference.width - reference.width % FLOATS, reference.width):
                if not math.isnan(a_row[x]):
                    norms[0, y, x] += (weights[band] * a_row[x]) ** 2
                    norms[1, y, x] += (weights[band] * b_row[x]) ** 2
                    norms[2, y, x] += (weights[band] * (np.float64(a_row[x]) - b_row[x])) ** 2


@inlined
def _add_bands(
    reference: Block, test: Block, weights: Array, first: int, count: int, plain: Any, norms: Array
) -> None:
    """Add some bands' share, for the columns that fill whole vectors."""
    height, width = reference.height, reference.width
    zero = splat(row_of(reference, 0, 0), 0)
    for y in range(height):
        a_norms = ahead(start_of(norms), y * width)
        b_norms, gap_norms = ahead(a_norms, height * width), ahead(a_norms, 2 * height * width)
        for vector in range(width // FLOATS):
            x = vector * FLOATS
            a_norm, b_norm, gap_norm = load(a_norms, x), load(b_norms, x), load(gap_norms, x)
            for step in range(count):
                band = first + step
                prefetch(row_of(reference, band, y + 1), x)
                prefetch(row_of(test, band, y + 1), x)
                a, b = load(row_of(reference, band, y), x), load(row_of(test, band, y), x)
                if not plain:
                    a, b = unless_nan(a, a, zero), unless_nan(a, b, zero)
                wide_a, wide_b = widened(a), widened(b)
                gap = wide_a - wide_b
                if not plain:
                    weight = splat(gap, weights[band])
                    wide_a, wide_b, gap = weight * wide_a, weight * wide_b, weight * gap
                a_norm, b_norm = a_norm + wide_a * wide_a, b_norm + wide_b * wide_b
                gap_norm = gap_norm + gap * gap
            store(a_norms, x, a_norm)
            store(b_norms, x, b_norm)
            store(gap_norms, x, gap_norm)
