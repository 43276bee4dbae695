"""The part of a pair that is held in memory: all of a small one, and tiles of a large one."""

import math
from dataclasses import dataclass

import numpy as np

from napari_cqm.errors import muted
from napari_cqm.pairs.checks import PairStatistics
from napari_cqm.pairs.pair import Pair
from napari_cqm.pairs.tile import TileMaker
from napari_cqm.progress import progress
from napari_cqm.sources import Array, Region
from napari_cqm.tiling import stage

MAX_VOXELS = 10_000_000
_TILE_SIDES = 48, 256
_WANTED_TILES = 12
# Shifts and blurs carry values into a mask from this far around it.
_MASK_MARGIN = 8
_GOLDEN_RATIO = (1 + math.sqrt(5)) / 2


@dataclass(frozen=True)
class Sample:
    """Tiles of one size as (band, tile, y, x), divided by the range, with NaN at invalid voxels.

    `test` is also NaN outside the mask.
    """

    reference: Array
    test: Array
    #: The cube's index of each band here. Bands without a valid voxel are left out.
    bands: Array
    #: (tile, 2): where in the image each tile begins.
    corners: Array
    #: The share of the selected pixels that the tiles hold.
    coverage: float

    def position(self, tile: Array, y: Array, x: Array) -> Array:
        """The image's (y, x) of these pixels."""
        return np.asarray(self.corners[tile] + np.stack([y, x], axis=-1))


def read_sample(pair: Pair, mask: Array | None) -> Sample:
    shape, make_tile = pair.reference.shape, TileMaker.of(pair)
    selected = np.broadcast_to(True, shape[1:]) if mask is None else mask
    regions = _regions(shape[0], selected)
    sources = pair.reference.source, pair.test.source
    tiles = []
    for source in sources if len(regions) > 1 else ():
        stage(source)
    with progress("Reading", len(regions)) as step:
        for region in regions:
            reference, test = (source.read(region) for source in sources)
            tiles.append(make_tile(region, region, reference, test, selected[region[1:]]))
            step()
    statistics = PairStatistics.combine([PairStatistics.of(tile, shape) for tile in tiles])
    # A shift is a finding here, and needs no warning.
    with muted("align"):
        statistics.check(pair, masked=mask is not None)
    reference = np.stack([tile.reference for tile in tiles], axis=1)
    test = np.stack([tile.test for tile in tiles], axis=1)
    inside = np.stack([tile.selected for tile in tiles])
    del tiles
    test[:, ~inside] = np.nan
    bands = np.flatnonzero(~np.isnan(test).all(axis=(1, 2, 3)))
    if len(bands) < shape[0]:
        reference, test = reference[bands], test[bands]
    reference /= pair.data_range
    test /= pair.data_range
    corners = np.array([(rows.start, columns.start) for _, rows, columns in regions])
    return Sample(reference, test, bands, corners, float(inside.sum() / selected.sum()))


def _regions(bands: int, selected: Array) -> list[Region]:
    """The box around the selected pixels if it is small, or else tiles spread over them."""
    rows, columns = (
        _span(np.flatnonzero(selected.any(axis=axis)), selected.shape[1 - axis]) for axis in (1, 0)
    )
    pixels = MAX_VOXELS // bands
    if len(rows) * len(columns) <= pixels:
        return [(slice(0, bands), slice(rows.start, rows.stop), slice(columns.start, columns.stop))]
    side = int(np.clip(math.isqrt(pixels // _WANTED_TILES), *_TILE_SIDES))
    boxes = [
        (y, x) for y in _cuts(rows, side) for x in _cuts(columns, side) if selected[y, x].any()
    ]
    count = max(pixels // selected[boxes[0]].size, 1)
    return [(slice(0, bands), *boxes[int(index)]) for index in spread(len(boxes), count)]


def _span(used: Array, size: int) -> range:
    return range(max(used[0] - _MASK_MARGIN, 0), min(used[-1] + 1 + _MASK_MARGIN, size))


def _cuts(span: range, side: int) -> list[slice]:
    """Equal slices that leave out fewer pixels of the span than there are slices."""
    count = math.ceil(len(span) / side)
    size = len(span) // count
    return [slice(start, start + size) for start in span[::size][:count]]


def spread(total: int, count: int) -> Array:
    """One index from each of `count` equal runs, so placed that they do not line up in a grid."""
    if total <= count:
        return np.arange(total)
    runs = np.arange(count)
    return np.unique(((runs + (0.5 + runs * _GOLDEN_RATIO) % 1) * total / count).astype(int))


def band_means(values: Array) -> Array:
    """The mean of each band's values that are not NaN; 0 where it has none."""
    flat = values.reshape(len(values), -1)
    means = flat.mean(axis=1, dtype=float) if flat.size else np.zeros(len(flat))
    if np.isnan(means).any():
        valid = ~np.isnan(flat)
        means = np.where(valid, flat, 0).sum(axis=1, dtype=float) / np.maximum(valid.sum(1), 1)
    return np.asarray(means)


def mean_product(first: Array, second: Array) -> float:
    """The mean of their product where it is not NaN; 0 if it is NaN everywhere."""
    return float(band_means((first * second)[None])[0])


def mean_square(values: Array) -> float:
    return mean_product(values, values)


def per_band(values: Array, like: Array) -> Array:
    """One value a band, shaped and typed to combine with `like`."""
    return np.asarray(values, like.dtype).reshape(-1, *[1] * (like.ndim - 1))
