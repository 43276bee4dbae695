"""Compiled loops. `values` is (band, pixel) with NaN where invalid; `region` is (pixel,)."""

import numpy as np

from napari_cqm.compiled import inlined, kernel
from napari_cqm.sources import Array

#: The columns of a binning. SCALE is 1 / the first octave's width; it and BINS_PER_OCTAVE are
#: negative for a run that goes down from its anchor.
START, ANCHOR, SCALE, OCTAVES, BINS_PER_OCTAVE, ANCHOR_BIN = range(6)

_BITS_OF_ONE = 0x3FF0000000000000
_OCTAVES_PER_BIT = 2.0**-52


@inlined
def _end_of_region(region: Array, start: int) -> int:
    """Where the next region begins. Within one, a loop's constants stay in registers."""
    stop = start + 1
    while stop < region.size and region[stop] == region[start]:
        stop += 1
    return stop


@inlined
def _run(binning: Array, run: int) -> tuple[float, ...]:
    row = binning[run]
    return row[0], row[1], row[2], row[3], row[4], row[5]


@kernel
def locate(values: Array, region: Array, binning: Array, positions: Array) -> None:
    """Find each value's bin, plus its offset in that bin from 0 to 1."""
    start = 0
    while start < region.size:
        stop = _end_of_region(region, start)
        for band in range(values.shape[0]):
            own = binning[band, region[start]]
            first, second, third, fourth = _run(own, 0), _run(own, 1), _run(own, 2), _run(own, 3)
            row, result = values[band, start:stop], positions[band, start:stop]
            for pixel in range(row.size):
                value = np.float64(row[pixel])
                lower = second if value > second[START] else first
                upper = fourth if value > fourth[START] else third
                run = upper if value > third[START] else lower
                distance = max((value - run[ANCHOR]) * run[SCALE], 0.0)
                # A float's bits are its logarithm, interpolated linearly between powers of two.
                bits = np.float64(1 + distance).view(np.int64)
                octaves = min((bits - _BITS_OF_ONE) * _OCTAVES_PER_BIT, run[OCTAVES])
                position = run[ANCHOR_BIN] + octaves * run[BINS_PER_OCTAVE]
                result[pixel] = position if value == value else np.nan
        start = stop


@kernel
def count_bins(positions: Array, region: Array, sums: Array) -> None:
    """Add to (band, region, bin, 5) the powers 0 to 4 of each value's offset in its bin."""
    last = sums.shape[2] - 1
    for band in range(positions.shape[0]):
        row = positions[band]
        for pixel in range(row.size):
            position = row[pixel]
            if position == position:
                index = min(int(position), last)
                own = sums[band, np.uint32(region[pixel]), np.uint32(index)]
                offset = position - index
                square = offset * offset
                own[0] += 1
                own[1] += offset
                own[2] += square
                own[3] += square * offset
                own[4] += square * square


@kernel
def look_up(positions: Array, region: Array, knots: Array, out: Array) -> None:
    """Interpolate between the (band, region, bin + 1) `knots` at the edges of the bins."""
    last = knots.shape[2] - 2
    for band in range(positions.shape[0]):
        row, result = positions[band], out[band]
        for pixel in range(row.size):
            position = row[pixel]
            index = min(int(position), last) if position == position else 0
            # Unsigned indices skip numba's check for negative ones.
            own = knots[band, np.uint32(region[pixel])]
            low, high = own[np.uint32(index)], own[np.uint32(index + 1)]
            value = low + (position - index) * (high - low)
            result[pixel] = high if value > high else value


@kernel
def stretch(values: Array, region: Array, mean: Array, gain: Array, out: Array) -> None:
    """Multiply each value's distance from its (band, region) `mean` by `gain`."""
    for band in range(values.shape[0]):
        row, result, means, gains = values[band], out[band], mean[band], gain[band]
        for pixel in range(row.size):
            own = region[pixel]
            result[pixel] = means[own] + gains[own] * (row[pixel] - means[own])
