"""The loops over voxels. `values` is (band, pixel) with NaN where invalid; `region` is (pixel,)."""

import math

import numpy as np

from napari_cqm.compiled import inlined, kernel
from napari_cqm.sources import Array

_BITS_OF_ONE = 0x3FF0000000000000
_OCTAVES_A_BIT = 2.0**-52


def by_pixel(values: Array) -> Array:
    """(band, y, x) values in the one layout that the kernels are compiled for."""
    flat = np.ascontiguousarray(values).reshape(len(values), -1)
    flat.setflags(write=False)
    return flat


def region_of_pixels(values: Array, index: Array | None = None) -> Array:
    """The region number of each pixel of (band, y, x) values; 0 where there are no regions."""
    return np.zeros(values[0].size, np.int32) if index is None else index.astype(np.int32).ravel()


@kernel
def sum_moments(values: Array, region: Array, moments: Array) -> None:
    """Fill zeroed (band, region, 7): count, mean, three central sums, minimum and maximum."""
    for band in range(values.shape[0]):
        row, sums = values[band], moments[band]
        for pixel in range(row.size):
            value, own = np.float64(row[pixel]), sums[region[pixel]]
            if value == value:
                if own[0] == 0:
                    own[2] = own[5] = own[6] = value
                own[0] += 1
                # Summing from the first value keeps the digits that a large offset would take.
                own[1] += value - own[2]
                own[5], own[6] = min(own[5], value), max(own[6], value)
        for own in sums:
            if own[0] == 0:
                own[5], own[6] = np.inf, -np.inf
            else:
                own[1], own[2] = own[2] + own[1] / own[0], 0
        for pixel in range(row.size):
            own = sums[region[pixel]]
            deviation = row[pixel] - own[1]
            if deviation == deviation:
                square = deviation * deviation
                own[2] += square
                own[3] += square * deviation
                own[4] += square * square


@inlined
def _position(value: float, binning: Array) -> float:
    """Where a value lies among its histogram's bins; see `histograms.Histograms`."""
    distance = (value - binning[0]) * binning[1]
    # The bits of a float are its logarithm, interpolated linearly between the powers of two.
    bits = np.float64(1 + abs(distance)).view(np.int64)
    octaves = (bits - _BITS_OF_ONE) * _OCTAVES_A_BIT
    return float(math.copysign(octaves, distance) * binning[2] + binning[3])


@kernel
def count_bins(values: Array, region: Array, binning: Array, sums: Array) -> None:
    """Add to (band, region, bin, 5) the powers 0 to 4 of each value's place in its bin."""
    last = sums.shape[2] - 1
    for band in range(values.shape[0]):
        row = values[band]
        for pixel in range(row.size):
            position = _position(row[pixel], binning[band, region[pixel]])
            if position == position:
                index = int(min(max(position, 0), last))
                own, place = sums[band, region[pixel], index], position - index
                square = place * place
                own[0] += 1
                own[1] += place
                own[2] += square
                own[3] += square * place
                own[4] += square * square


@kernel
def look_up(values: Array, region: Array, binning: Array, knots: Array, out: Array) -> None:
    """Interpolate between the (band, region, bin + 1) `knots` at the edges of the bins."""
    bins = knots.shape[2] - 1
    for band in range(values.shape[0]):
        row, result = values[band], out[band]
        for pixel in range(row.size):
            position = _position(row[pixel], binning[band, region[pixel]])
            if position == position:
                position = min(max(position, 0), bins)
                index = min(int(position), bins - 1)
                own = knots[band, region[pixel]]
                low, high = own[index], own[index + 1]
                result[pixel] = min(low + (position - index) * (high - low), high)
            else:
                result[pixel] = np.nan


@kernel
def stretch(values: Array, region: Array, mean: Array, gain: Array, out: Array) -> None:
    """Multiply each value's distance from its (band, region) `mean` by `gain`."""
    for band in range(values.shape[0]):
        row, result, means, gains = values[band], out[band], mean[band], gain[band]
        for pixel in range(row.size):
            own = region[pixel]
            result[pixel] = means[own] + gains[own] * (row[pixel] - means[own])
