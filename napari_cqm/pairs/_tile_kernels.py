"""The compiled steps that get a tile ready for the measures."""

import math
from typing import Any

from napari_cqm.compiled import kernel
from napari_cqm.compiled.blocks import Block, row_of, transpose
from napari_cqm.compiled.lanes import (
    FLOATS,
    ahead,
)
from napari_cqm.sources import Array


@kernel
def mark_invalid(
    blocks: tuple[Block, Block],
    nodata: tuple[Any, Any],
    good_bands: Array,
    marked: tuple[Block, Block],
) -> None:
    """Copy a pair, with NaN in both wherever either is invalid."""
    first, second = blocks
    for band in range(first.bands):
        good = good_bands[band]
        for y in range(first.height):
            a_in, b_in = row_of(first, band, y), row_of(second, band, y)
            a_out, b_out = row_of(marked[0], band, y), row_of(marked[1], band, y)
            for x in range(first.width):
                a, b = a_in[x], b_in[x]
                finite = (abs(a) < math.inf) & (abs(b) < math.inf)
                valid = good & finite & (a != nodata[0]) & (b != nodata[1])
                a_out[x] = a if valid else math.nan
                b_out[x] = b if valid else math.nan


@kernel
def gather_bands(pixels: Block, planes: Block, size: int) -> None:
    """Turn (y, x, band) values of `size` bytes into (band, y, x), a square at a time.

    Both axes need FLOATS values or more: the last square of each overlaps the one before.
    """
    for y in range(planes.height):
        for first in range(0, planes.bands, FLOATS):
            band = min(first, planes.bands - FLOATS)
            for left in range(0, planes.width, FLOATS):
                x = min(left, planes.width - FLOATS)
                source, target = (
                    ahead(row_of(pixels, y, x), band),
                    ahead(row_of(planes, band, y), x),
                )
                transpose(source, pixels.row_step // size, None, target, planes.band_step // size)
