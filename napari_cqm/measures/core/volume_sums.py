"""Sums of a volume, by band and by pixel."""

import numpy as np

from napari_cqm.compiled import kernel
from napari_cqm.compiled.blocks import Block, block_of, row_of, sum_lanes
from napari_cqm.compiled.vectors import FLOATS, load_until, prefetch, splat, store_until, unless_nan
from napari_cqm.sources import Array


def volume_sums(volume: Array, weights: Array) -> tuple[Array, Array]:
    """Each band's sum with these (y, x) weights, and each pixel's plain sum. NaN counts as 0."""
    weights = np.array(weights[None], np.float64, order="C")
    by_band, by_pixel = np.zeros(len(volume)), np.zeros(weights.shape)
    _add_up(block_of(volume), block_of(weights), by_band, block_of(by_pixel))
    return by_band, by_pixel[0]


@kernel
def _add_up(volume: Block, weights: Block, by_band: Array, by_pixel: Block) -> None:
    width = volume.width
    for y in range(volume.height):
        sums = row_of(by_pixel, 0, y)
        for band in range(volume.bands):
            weighted = zero = splat(sums, 0)
            for x in range(0, width, FLOATS):
                prefetch(row_of(volume, band + 2, y), x)
                values = load_until(row_of(volume, band, y), x, width)
                values = unless_nan(values, values, zero)
                weighted = weighted + values * load_until(row_of(weights, 0, y), x, width)
                store_until(sums, x, width, values + load_until(sums, x, width))
            by_band[band] += sum_lanes(weighted)
