"""The model's second pass: a fine histogram of each band in each region.

Bins are narrow at a band's minimum, median and maximum. Moving away from each of these anchors,
they double in width with every octave. With uniform bins, one hot pixel would put all other pixels
into one bin; here it costs a few empty octaves. The dense levels near black or near saturation also
stay resolved.

A binning is a (band, region, 4, 6) table with a row for each run of bins: up from the minimum, down
from the median, up from the median and down from the maximum. `_kernels` names the columns.
"""

import operator
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from napari_cqm.appearance._kernels import (
    ANCHOR_BIN,
    BINS_PER_OCTAVE,
    OCTAVES,
    SCALE,
    count_bins,
    locate,
)
from napari_cqm.appearance.regions import Regions, RegionSummary
from napari_cqm.cube import Cube
from napari_cqm.errors import CqmError
from napari_cqm.sources import Array, Region
from napari_cqm.sources.views import PickedBands
from napari_cqm.tiling import fold_tiles
from napari_cqm.values.moments import by_pixel, region_of_pixels

_MIN_BINS, _MAX_BINS = 128, 1024
# Tiles' histograms wait in memory to be added, so many bands and regions take several passes.
_BINS_PER_PASS = 2**19
_MAX_HISTOGRAMS = 2**15
#: The first octave from the median spans at most this many typical distances from it.
_FIRST_OCTAVE = 0.25
_OCTAVES_AT_ENDS = 12
_MAX_OCTAVES = 200
_BLOCK_VOXELS = 2**17
_DIRECTIONS = np.array([1, -1, 1, -1])


@dataclass(frozen=True)
class Histograms:
    """Each bin keeps power sums of its values' offsets, from 0 at its lower edge to 1 at the upper.

    The moments of any transform that is linear within bins are thus known exactly.
    """

    binning: Array
    #: (band, region, bin, 5)
    sums: Array
    #: (band, region, bin)
    widths: Array
    #: (band, region, bin): u²/2, with u the normal quantile of the bin's cumulative probability.
    tail_weights: Array

    @classmethod
    def of(cls, cube: Cube, regions: Regions, summary: RegionSummary) -> "Histograms":
        bands = cube.shape[0]
        if len(regions) > 1 and bands * len(regions) > _MAX_HISTOGRAMS:
            raise CqmError(
                f"regions has {len(regions):,} different labels; with kmax and the {bands} bands "
                f"of {cube.name} the limit is {max(_MAX_HISTOGRAMS // bands, 1):,}. Merge some "
                "labels."
            )
        bins = int(np.clip(_BINS_PER_PASS // (bands * len(regions)), _MIN_BINS, _MAX_BINS))
        binning = _make_binning(summary, bins)
        sums = np.empty((bands, len(regions), bins, 5))
        widths, tail_weights = np.empty((2, bands, len(regions), bins))
        block_size = max(_BINS_PER_PASS // (len(regions) * bins), 1)
        for first in range(0, bands, block_size):
            group = slice(first, first + block_size)
            values = PickedBands(regions.values_of(cube), np.arange(bands)[group])
            sums[group] = fold_tiles(
                partial(_count_tile, binning[group], bins),
                operator.add,
                [values, *regions.index_sources],
                title=f"Histograms of {cube.name}",
            )
            widths[group] = _bin_widths(binning[group], bins)
            tail_weights[group] = _tail_weights(sums[group])
        return cls(binning, sums, widths, tail_weights)

    def sum3(self, knots: Array) -> Array:
        """Σ g³ for each band and region, where g is linear between `knots` at the bins' edges."""
        a, b, s = knots[..., :-1], np.diff(knots), np.moveaxis(self.sums, -1, 0)
        return np.asarray(
            (a * a * (a * s[0] + 3 * b * s[1]) + b * b * (3 * a * s[2] + b * s[3])).sum(-1)
        )


def _make_binning(summary: RegionSummary, bins: int) -> Array:
    """A binning of at most `bins` bins for each band and region. Tiles do not affect it."""
    varies = summary.moments.varies
    low = np.where(varies, summary.moments.minimum, 0)
    high = np.where(varies, summary.moments.maximum, 1)
    median, typical = _median_and_typical_distance(summary)
    # The sample may hold nothing valid, or one value, even if the band varies.
    median = np.where(varies & ~np.isnan(median), median, low)
    typical = np.where(np.isnan(typical), (high - low) / bins, typical)
    below, above = median / 2 - low / 2, high / 2 - median / 2

    length = np.stack([below, below, above, above], axis=-1)
    at_ends = min(_OCTAVES_AT_ENDS, bins // 16)
    octaves = np.ceil(np.log2(1 + length / (_FIRST_OCTAVE * typical[..., None])))
    octaves = np.clip(octaves, 1, min(bins // 2 - at_ends, _MAX_OCTAVES))
    octaves[..., [0, 3]] = at_ends
    octaves[length == 0] = 0
    bins_per_octave = bins // octaves.sum(axis=-1, keepdims=True)
    columns = (
        np.stack([low, low + below, median, median + above], axis=-1),
        np.stack([low, median, median, high], axis=-1),
        _DIRECTIONS * (2**octaves - 1) / np.where(length > 0, length, 1),
        octaves,
        _DIRECTIONS * bins_per_octave,
        bins_per_octave * (octaves.cumsum(axis=-1) - octaves * (_DIRECTIONS > 0)),
    )
    return np.stack(columns, axis=-1)


def _bin_widths(binning: Array, bins: int) -> Array:
    """(band, region, bin) widths in the cube's units; 0 for the spare bins above the maximum."""
    widths = np.zeros((*binning.shape[:2], bins))
    for run in np.transpose(binning, (2, 3, 0, 1))[..., None]:
        octave = np.floor((np.arange(bins) + 0.5 - run[ANCHOR_BIN]) / run[BINS_PER_OCTAVE])
        inside = (octave >= 0) & (octave < run[OCTAVES])
        doubled = 2 ** np.clip(octave, 0, _MAX_OCTAVES)
        np.divide(doubled, run[SCALE] * run[BINS_PER_OCTAVE], out=widths, where=inside)
    return widths


def bin_positions(values: Array, region: Array, binning: Array) -> Iterator[tuple[slice, Array]]:
    """The positions of (band, pixel) values among their bins, a few bands at a time.

    Each block overwrites the one before, and so stays in the processor's cache.
    """
    block_size = max(_BLOCK_VOXELS // values.shape[1], 1)
    positions = np.empty(values[:block_size].shape)
    for first in range(0, len(values), block_size):
        bands = slice(first, first + block_size)
        block = positions[: len(values[bands])]
        locate(values[bands], region, binning[bands], block)
        yield bands, block


def _median_and_typical_distance(summary: RegionSummary) -> Array:
    statistics = np.empty((2, *summary.moments.count.shape))
    median, typical = statistics
    for region in range(median.shape[1]):
        sample = summary.sample[:, summary.sample_region == region].astype(np.float64)
        median[:, region] = _upper_median(sample)
        distance = np.abs(sample - median[:, region, None])
        typical[:, region] = _upper_median(np.where(distance > 0, distance, np.nan))
    return statistics


def _upper_median(rows: Array) -> Array:
    """The upper median of each row's numbers; NaN if it has none."""
    ordered = np.sort(np.column_stack([rows, np.full(len(rows), np.nan)]))
    return np.asarray(ordered[np.arange(len(rows)), (~np.isnan(rows)).sum(axis=1) // 2])


def _count_tile(
    binning: Array, bins: int, box: Region, padded: Region, values: Array, *index: Array
) -> Array:
    sums = np.zeros((*binning.shape[:2], bins, 5))
    region = region_of_pixels(values, *index)
    for bands, positions in bin_positions(by_pixel(values), region, binning):
        count_bins(positions, region, sums[bands])
    return sums


def _tail_weights(sums: Array) -> Array:
    from scipy.special import ndtri

    count = sums[..., 0]
    total = np.maximum(count.sum(axis=-1, keepdims=True), 1)
    upper = count.cumsum(axis=-1) / total
    lower = np.concatenate([np.zeros_like(total), upper[..., :-1]], axis=-1)
    # No step lies beyond the outermost values, so the outer edges borrow from their neighbors.
    first = np.min(upper, axis=-1, keepdims=True, where=upper > 0, initial=1)
    last = np.max(upper, axis=-1, keepdims=True, where=upper < 1, initial=0)
    first, last = np.where(first <= last, [first, last], 0.5)
    below, above = ndtri(np.clip([lower, upper], first, last))
    offset = sums[..., 1] / np.maximum(count, 1)
    return np.asarray((offset * below + (1 - offset) * above) ** 2 / 2)
