"""The part of a pair that is held in memory: all of a small one, and tiles of a large one."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from napari_cqm.inspection.diagnosis._kernels import band_sums
from napari_cqm.notes import Note
from napari_cqm.pairs.checks import PairStatistics
from napari_cqm.pairs.pair import Pair
from napari_cqm.pairs.tile import TileMaker
from napari_cqm.progress import progress
from napari_cqm.sources import Array, Region
from napari_cqm.tiling import stage

MAX_VOXELS = 10_000_000
_TILE_SIDES = 48, 256
_TARGET_TILES = 12
# Shifts and blurs carry values into a mask from this far around it.
_MASK_MARGIN = 8
_GOLDEN_RATIO = (1 + math.sqrt(5)) / 2


class Pixels(NamedTuple):
    """The image's coordinates of some pixels, as arrays that broadcast together."""

    y: Array
    x: Array

    @classmethod
    def of_tiles(cls, corners: Array, shape: tuple[int, ...]) -> "Pixels":
        """Those of (tile, y, x) arrays, given each tile's first pixel and the tiles' shape."""
        rows, columns = np.ogrid[: shape[0], : shape[1]]
        return cls(corners[:, 0, None, None] + rows, corners[:, 1, None, None] + columns)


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
    #: The fraction of the selected pixels that the tiles hold.
    coverage: float
    #: Notes on the voxels that are left out.
    notes: tuple[Note, ...] = ()

    @property
    def pixels(self) -> Pixels:
        return Pixels.of_tiles(self.corners, self.test.shape[2:])

    @property
    def box(self) -> Array:
        """The (y, x) of the first and the last pixel of the box around the tiles."""
        last = self.corners.max(axis=0) + self.test.shape[2:] - 1
        return np.array([self.corners.min(axis=0), last], float)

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
    statistics.check(pair, masked=mask is not None)
    # Left to itself, `stack` would keep a file's interleave, in which every later pass is slow.
    reference, test = (
        np.empty((shape[0], len(tiles), *tiles[0].test.shape[1:]), tiles[0].test.dtype)
        for _ in range(2)
    )
    np.stack([tile.reference for tile in tiles], axis=1, out=reference)
    np.stack([tile.test for tile in tiles], axis=1, out=test)
    inside = np.stack([tile.selected for tile in tiles])
    del tiles
    test[:, ~inside] = np.nan
    bands = np.flatnonzero(~np.isnan(test).all(axis=(1, 2, 3)))
    if len(bands) < shape[0]:
        reference, test = reference[bands], test[bands]
    reference /= pair.data_range
    test /= pair.data_range
    corners = np.array([(rows.start, columns.start) for _, rows, columns in regions])
    coverage = float(inside.sum() / selected.sum())
    return Sample(reference, test, bands, corners, coverage, tuple(statistics.left_out_notes(pair)))


def _regions(bands: int, selected: Array) -> list[Region]:
    """The box around the selected pixels if it is small, or else tiles spread over them."""
    rows, columns = (
        _span(np.flatnonzero(selected.any(axis=axis)), selected.shape[1 - axis]) for axis in (1, 0)
    )
    pixels = MAX_VOXELS // bands
    if len(rows) * len(columns) <= pixels:
        return [(slice(0, bands), slice(rows.start, rows.stop), slice(columns.start, columns.stop))]
    side = int(np.clip(math.isqrt(pixels // _TARGET_TILES), *_TILE_SIDES))
    boxes = [
        (y, x)
        for y in _equal_slices(rows, side)
        for x in _equal_slices(columns, side)
        if selected[y, x].any()
    ]
    count = max(pixels // selected[boxes[0]].size, 1)
    return [(slice(0, bands), *boxes[int(index)]) for index in spread(len(boxes), count)]


def _span(used: Array, size: int) -> range:
    return range(max(used[0] - _MASK_MARGIN, 0), min(used[-1] + 1 + _MASK_MARGIN, size))


def _equal_slices(span: range, side: int) -> list[slice]:
    """Equal slices that leave out fewer pixels of the span than there are slices."""
    count = math.ceil(len(span) / side)
    size = len(span) // count
    return [slice(start, start + size) for start in span[::size][:count]]


def spread(total: int, count: int) -> Array:
    """One index from each of `count` equal runs, placed so that they do not form a grid."""
    if total <= count:
        return np.arange(total)
    runs = np.arange(count)
    return np.unique(((runs + (0.5 + runs * _GOLDEN_RATIO) % 1) * total / count).astype(int))


def scatter(usable: Array | np.bool_, count: int) -> tuple[Array, Array, Array]:
    """The (tile, y, x) of up to `count` usable pixels, in a random but repeatable order."""
    indices = np.flatnonzero(usable)
    indices = np.random.default_rng(0).permutation(indices[spread(len(indices), count)])
    tile, y, x = map(np.ascontiguousarray, np.unravel_index(indices, usable.shape))
    return tile, y, x


def patch_boxes(shape: tuple[int, ...], rows: int, columns: int) -> list[tuple[int, slice, slice]]:
    """The (tile, y, x) index of each whole patch of this size in a (band, tile, y, x) array."""
    _, tiles, height, width = shape
    return [
        (tile, slice(y, y + rows), slice(x, x + columns))
        for tile in range(tiles)
        for y in range(0, height - rows + 1, rows)
        for x in range(0, width - columns + 1, columns)
    ]


def band_means(values: Array, factors: Array | None = None) -> Array:
    """Each band's mean of the values, or of their products with the factors; 0 if all are NaN."""
    sums, counts = band_sums(values, factors)
    return np.asarray(sums / np.maximum(counts, 1))


def band_energies(values: Array) -> Array:
    """Each band's sum of squares, without NaN."""
    return band_sums(values, values)[0]


def pixel_energies(values: Array) -> Array:
    """Each pixel's sum of squares, without NaN."""
    missing = np.isnan(values)
    values = np.where(missing, 0, values) if missing.any() else values
    return np.asarray(np.einsum("b...,b...->...", values, values))


def mean_product(first: Array, second: Array) -> float:
    """The mean of their product where it is not NaN; 0 if it is NaN everywhere."""
    return float(band_means(first[None], second[None])[0])


def mean_square(values: Array) -> float:
    return mean_product(values, values)


def per_band(values: Array, like: Array) -> Array:
    """One value per band, shaped and typed to combine with `like`."""
    return np.asarray(values, like.dtype).reshape(-1, *[1] * (like.ndim - 1))
