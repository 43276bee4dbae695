"""The loops over voxels. `values` is (band, pixel) with NaN where invalid; `region` is (pixel,)."""

import numpy as np

from napari_cqm.compiled import kernel
from napari_cqm.sources import Array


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
