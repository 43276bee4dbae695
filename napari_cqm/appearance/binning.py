"""Histogram bins that are narrow at a band's minimum, median and maximum, and wide between.

Moving away from each of the three anchors, bins double in width with every octave. A hot pixel thus
costs a few octaves of empty bins, where even bins would leave all other pixels in one, and the
crowded levels of a black floor or a saturated highlight stay apart.

A binning is a (band, region, 4, 6) table with a row for each run of bins: up from the minimum, down
from the median, up from the median and down from the maximum. `_kernels` names the columns.
"""

from collections.abc import Iterator

import numpy as np

from napari_cqm.appearance._kernels import ANCHOR_BIN, BINS_AN_OCTAVE, OCTAVES, SCALE, locate
from napari_cqm.appearance.survey import Survey
from napari_cqm.sources import Array

#: The first octave from the median spans at most this many typical distances from it.
_FIRST_OCTAVE = 0.25
_OCTAVES_AT_ENDS = 12
_MOST_OCTAVES = 200
_VOXELS_AT_ONCE = 2**17
_DIRECTIONS = np.array([1, -1, 1, -1])


def binning_of(survey: Survey, bins: int) -> Array:
    """A binning of at most `bins` bins for each band and region. Tiles do not affect it."""
    varies = survey.moments.varies
    low = np.where(varies, survey.moments.minimum, 0)
    high = np.where(varies, survey.moments.maximum, 1)
    median, typical = _median_and_typical_distance(survey)
    # The sample may hold nothing valid, or one value, where the band holds more.
    median = np.where(varies & ~np.isnan(median), median, low)
    typical = np.where(np.isnan(typical), (high - low) / bins, typical)
    below, above = median / 2 - low / 2, high / 2 - median / 2

    length = np.stack([below, below, above, above], axis=-1)
    at_ends = min(_OCTAVES_AT_ENDS, bins // 16)
    octaves = np.ceil(np.log2(1 + length / (_FIRST_OCTAVE * typical[..., None])))
    octaves = np.clip(octaves, 1, min(bins // 2 - at_ends, _MOST_OCTAVES))
    octaves[..., [0, 3]] = at_ends
    octaves[length == 0] = 0
    bins_an_octave = bins // octaves.sum(axis=-1, keepdims=True)
    columns = (
        np.stack([low, low + below, median, median + above], axis=-1),
        np.stack([low, median, median, high], axis=-1),
        _DIRECTIONS * (2**octaves - 1) / np.where(length > 0, length, 1),
        octaves,
        _DIRECTIONS * bins_an_octave,
        bins_an_octave * (octaves.cumsum(axis=-1) - octaves * (_DIRECTIONS > 0)),
    )
    return np.stack(columns, axis=-1)


def bin_widths(binning: Array, bins: int) -> Array:
    """(band, region, bin) widths in the cube's units; 0 for the spare bins above the maximum."""
    widths = np.zeros((*binning.shape[:2], bins))
    for run in np.transpose(binning, (2, 3, 0, 1))[..., None]:
        octave = np.floor((np.arange(bins) + 0.5 - run[ANCHOR_BIN]) / run[BINS_AN_OCTAVE])
        inside = (octave >= 0) & (octave < run[OCTAVES])
        doubled = 2 ** np.clip(octave, 0, _MOST_OCTAVES)
        np.divide(doubled, run[SCALE] * run[BINS_AN_OCTAVE], out=widths, where=inside)
    return widths


def located(values: Array, region: Array, binning: Array) -> Iterator[tuple[slice, Array]]:
    """The positions of (band, pixel) values among their bins, a few bands at a time.

    Each block overwrites the one before, and so stays in the processor's cache.
    """
    at_once = max(_VOXELS_AT_ONCE // values.shape[1], 1)
    positions = np.empty(values[:at_once].shape)
    for first in range(0, len(values), at_once):
        bands = slice(first, first + at_once)
        block = positions[: len(values[bands])]
        locate(values[bands], region, binning[bands], block)
        yield bands, block


def _median_and_typical_distance(survey: Survey) -> Array:
    figures = np.empty((2, *survey.moments.count.shape))
    median, typical = figures
    for region in range(median.shape[1]):
        sample = survey.sample[:, survey.sample_region == region].astype(np.float64)
        median[:, region] = _middle(sample)
        distance = np.abs(sample - median[:, region, None])
        typical[:, region] = _middle(np.where(distance > 0, distance, np.nan))
    return figures


def _middle(rows: Array) -> Array:
    """The upper median of each row's numbers; NaN if it has none."""
    ordered = np.sort(np.column_stack([rows, np.full(len(rows), np.nan)]))
    return np.asarray(ordered[np.arange(len(rows)), (~np.isnan(rows)).sum(axis=1) // 2])
