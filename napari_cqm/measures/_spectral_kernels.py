"""Sums along each pixel's spectrum."""

import math

import numpy as np

from napari_cqm.compiled import kernel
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
def squared_norms(reference: Block, test: Block, weights: Array, norms: Array) -> None:
    """Add ``‖w·a‖²``, ``‖w·b‖²`` and ``‖w·(a - b)‖²`` over valid bands to (3, y, x) `norms`."""
    height, width = reference.height, reference.width
    vector_end, zero = width - width % FLOATS, splat(row_of(reference, 0, 0), 0)
    for first in range(0, reference.bands, _BANDS_AT_ONCE):
        bands = range(first, min(first + _BANDS_AT_ONCE, reference.bands))
        for y in range(height):
            a_norms = ahead(start_of(norms), y * width)
            b_norms, gap_norms = ahead(a_norms, height * width), ahead(a_norms, 2 * height * width)
            for x in range(0, vector_end, FLOATS):
                a_norm, b_norm, gap_norm = load(a_norms, x), load(b_norms, x), load(gap_norms, x)
                for band in bands:
                    prefetch(row_of(reference, band, y + 1), x)
                    prefetch(row_of(test, band, y + 1), x)
                    a, b = load(row_of(reference, band, y), x), load(row_of(test, band, y), x)
                    wide_a, wide_b = (
                        widened(unless_nan(a, a, zero)),
                        widened(unless_nan(a, b, zero)),
                    )
                    weight = splat(wide_a, weights[band])
                    gap, wide_a, wide_b = (
                        weight * (wide_a - wide_b),
                        weight * wide_a,
                        weight * wide_b,
                    )
                    a_norm, b_norm = a_norm + wide_a * wide_a, b_norm + wide_b * wide_b
                    gap_norm = gap_norm + gap * gap
                store(a_norms, x, a_norm)
                store(b_norms, x, b_norm)
                store(gap_norms, x, gap_norm)
            for band in bands:
                a_row, b_row = row_of(reference, band, y), row_of(test, band, y)
                for x in range(vector_end, width):
                    if not math.isnan(a_row[x]):
                        a_norms[x] += (weights[band] * a_row[x]) ** 2
                        b_norms[x] += (weights[band] * b_row[x]) ** 2
                        gap_norms[x] += (weights[band] * (np.float64(a_row[x]) - b_row[x])) ** 2
