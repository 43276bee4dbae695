"""The model's second pass: a fine histogram of each band in each region."""

import operator
from dataclasses import dataclass
from functools import partial

import numpy as np

from napari_cqm.appearance._kernels import by_pixel, count_bins, region_of_pixels
from napari_cqm.appearance.picked_bands import PickedBands
from napari_cqm.appearance.survey import Regions, Survey
from napari_cqm.cube import Cube
from napari_cqm.errors import CqmError
from napari_cqm.sources import Array, Region
from napari_cqm.tiling import fold_tiles, valid_source

_FEWEST_BINS, _MOST_BINS = 128, 1024
# Tiles' histograms wait in memory to be added, so many bands and regions take several passes.
_BINS_A_PASS = 2**19
_MOST_HISTOGRAMS = 2**15
#: Bins are equally wide up to this many typical distances from the median.
_EVEN_WITHIN = 0.25


@dataclass(frozen=True)
class Histograms:
    """Bins that are narrowest at the median and double in width with each octave away from it.

    A hot pixel thus costs a few octaves of empty bins, where even bins would leave all the other
    pixels in one. Each bin keeps the powers of its values' places in it, so the moments of any
    transform that is linear within bins are known exactly.
    """

    #: (band, region, 4): the median, 1 / the first octave's width, bins an octave, the median's bin.
    binning: Array
    #: (band, region, bin, 5)
    sums: Array
    #: (band, region, bin), in first octaves; 0 beyond the values.
    widths: Array
    #: (band, region, bin): u²/2, where u is the normal quantile of the bin's cumulative share.
    tailness: Array

    @classmethod
    def of(cls, cube: Cube, regions: Regions, survey: Survey) -> "Histograms":
        bands = cube.shape[0]
        if len(regions) > 1 and bands * len(regions) > _MOST_HISTOGRAMS:
            raise CqmError(
                f"regions has {len(regions):,} different labels; with kmax and the {bands} bands "
                f"of {cube.name} the limit is {max(_MOST_HISTOGRAMS // bands, 1):,}. Merge some."
            )
        bins = int(np.clip(_BINS_A_PASS // (bands * len(regions)), _FEWEST_BINS, _MOST_BINS))
        binning = _binning(survey, bins)
        sums = np.empty((bands, len(regions), bins, 5))
        widths, tailness = np.empty((2, bands, len(regions), bins))
        at_once = max(_BINS_A_PASS // (len(regions) * bins), 1)
        for first in range(0, bands, at_once):
            group = slice(first, first + at_once)
            sums[group] = fold_tiles(
                partial(_count_tile, binning[group], bins),
                operator.add,
                [PickedBands(valid_source(cube), np.arange(bands)[group]), *regions.sources],
                title=f"Histograms of {cube.name}",
            )
            widths[group] = _widths(binning[group], sums[group])
            tailness[group] = _tailness(sums[group])
        return cls(binning, sums, widths, tailness)

    def sum_of_cubes(self, knots: Array) -> Array:
        """Σ g³ for each band and region, where g is linear between `knots` at the bins' edges."""
        a, b, s = knots[..., :-1], np.diff(knots), np.moveaxis(self.sums, -1, 0)
        return np.asarray(
            (a * a * (a * s[0] + 3 * b * s[1]) + b * b * (3 * a * s[2] + b * s[3])).sum(-1)
        )


def _count_tile(
    binning: Array, bins: int, wanted: Region, given: Region, values: Array, *index: Array
) -> Array:
    sums = np.zeros((*binning.shape[:2], bins, 5))
    count_bins(by_pixel(values), region_of_pixels(values, *index), binning, sums)
    return sums


def _binning(survey: Survey, bins: int) -> Array:
    moments = survey.moments
    median, typical = np.empty((2, *moments.count.shape))
    for region in range(median.shape[1]):
        sample = survey.sample[:, survey.sample_region == region].astype(np.float64)
        median[:, region] = _middle(sample)
        distance = np.abs(sample - median[:, region, None])
        typical[:, region] = _middle(np.where(distance > 0, distance, np.nan))
    # The sample may hold nothing valid, or one value, where the band holds more.
    median = np.where(np.isnan(median), np.where(moments.count > 0, moments.minimum, 0), median)
    below = np.where(moments.varies, median - moments.minimum, 0)
    above = np.where(moments.varies, moments.maximum - median, 1)
    typical = np.where(np.isnan(typical), (below + above) / bins, typical)
    unit = np.maximum(_EVEN_WITHIN * typical, (below + above) * 2.0 ** -min(bins // 2 - 4, 200))
    down, up = _octaves(below / unit), _octaves(above / unit)
    bins_an_octave = np.floor((bins - 2) / (down + up))
    return np.stack([median, 1 / unit, bins_an_octave, np.ceil(down * bins_an_octave)], axis=-1)


def _middle(rows: Array) -> Array:
    """The upper median of each row's numbers; NaN if it has none."""
    ordered = np.sort(np.column_stack([rows, np.full(len(rows), np.nan)]))
    return np.asarray(ordered[np.arange(len(rows)), (~np.isnan(rows)).sum(axis=1) // 2])


def _octaves(distance: Array) -> Array:
    fraction, exponent = np.frexp(1 + distance)
    return np.asarray(exponent + 2 * fraction - 2)


def _widths(binning: Array, sums: Array) -> Array:
    bins_an_octave, median_bin = binning[..., 2, None], binning[..., 3, None]
    octave = np.floor(np.abs(np.arange(sums.shape[2]) + 0.5 - median_bin) / bins_an_octave)
    filled = sums[..., 0] > 0
    inside = np.logical_or.accumulate(filled, axis=-1)
    inside &= np.logical_or.accumulate(filled[..., ::-1], axis=-1)[..., ::-1]
    return np.where(inside, 2**octave / bins_an_octave, 0)


def _tailness(sums: Array) -> Array:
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
    place = sums[..., 1] / np.maximum(count, 1)
    return np.asarray((place * below + (1 - place) * above) ** 2 / 2)
