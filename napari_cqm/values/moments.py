"""The first four moments of each band in each region, added up tile by tile."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from napari_cqm.compiled import kernel
from napari_cqm.cube import Cube
from napari_cqm.errors import CqmError
from napari_cqm.sources import Array, ArraySource, Region, Source
from napari_cqm.tiling.passes import fold_tiles


@dataclass(frozen=True)
class Moments:
    """(band, region) arrays. `sum2`, `sum3` and `sum4` add up those powers of value - `center`."""

    count: Array
    #: The mean, or 0 where nothing is valid.
    center: Array
    sum2: Array
    sum3: Array
    sum4: Array
    minimum: Array
    maximum: Array

    @classmethod
    def of(cls, values: Array, region: Array, regions: int) -> "Moments":
        """The moments of (band, y, x) floats, given each pixel's region number."""
        table = np.zeros((len(values), regions, 7))
        _sum_moments(by_pixel(values), region, table)
        return cls(*np.moveaxis(table, -1, 0))

    def __add__(self, other: "Moments") -> "Moments":
        count = self.count + other.count
        fraction = other.count / np.maximum(count, 1)
        with np.errstate(over="ignore", invalid="ignore"):
            center = self.center + fraction * (other.center - self.center)
            sum2, sum3, sum4 = self._about(center) + other._about(center)
        minimum = np.minimum(self.minimum, other.minimum)
        maximum = np.maximum(self.maximum, other.maximum)
        return Moments(count, center, sum2, sum3, sum4, minimum, maximum)

    def _about(self, center: Array) -> Array:
        """The three sums about another center, by the binomial theorem."""
        n, d = self.count, np.where(self.count > 0, self.center - center, 0)
        return np.stack(
            [
                self.sum2 + n * d**2,
                self.sum3 + 3 * d * self.sum2 + n * d**3,
                self.sum4 + 4 * d * self.sum3 + 6 * d**2 * self.sum2 + n * d**4,
            ]
        )

    def pool(self) -> "Moments":
        """The moments of all regions together, as one region."""
        count = self.count.sum(axis=1, keepdims=True)
        center = (self.count / np.maximum(count, 1) * self.center).sum(axis=1, keepdims=True)
        with np.errstate(over="ignore", invalid="ignore"):
            sum2, sum3, sum4 = self._about(center).sum(axis=2, keepdims=True)
        minimum = self.minimum.min(axis=1, keepdims=True)
        maximum = self.maximum.max(axis=1, keepdims=True)
        return Moments(count, center, sum2, sum3, sum4, minimum, maximum)

    def require_valid(self, cube: Cube) -> None:
        if not self.count.any():
            raise CqmError(
                f"{cube.name} has no valid voxels: all are NaN, infinite, no-data or in bad "
                "bands. Check its no-data value and its list of bad bands."
            )
        if not np.isfinite(self.sum4).all():
            extreme = max(self.minimum.min(), self.maximum.max(), key=abs)
            raise CqmError(
                f"{cube.name} holds {float(extreme)!r}, which is too large for its statistics. If "
                "that marks missing data, give it as nodata."
            )

    @property
    def varies(self) -> Array:
        return np.asarray((self.maximum > self.minimum) & (self.sum2 > 0))

    @property
    def mean(self) -> Array:
        return np.where(self.count > 0, self.center, np.nan)

    @property
    def std(self) -> Array:
        spread = np.sqrt(np.where(self.varies, self.sum2, 0) / np.maximum(self.count, 1))
        return np.where(self.count > 0, spread, np.nan)

    @property
    def skewness(self) -> Array:
        with np.errstate(all="ignore"):
            return np.where(self.varies, self.sum3 / (self.count * self.std**3), np.nan)

    @property
    def kurtosis(self) -> Array:
        with np.errstate(all="ignore"):
            return np.where(self.varies, self.count * self.sum4 / self.sum2**2, np.nan)


def read_moments(values: Source, title: str, index: Array | None = None) -> Moments:
    """The moments of a source of floats, from one pass. `index` holds (y, x) region numbers."""
    regions = 1 if index is None else int(index.max()) + 1
    sources = [values] if index is None else [values, ArraySource(index[None])]
    return fold_tiles(partial(_tile_moments, regions), Moments.__add__, sources, title=title)


def _tile_moments(
    regions: int, region: Region, padded: Region, values: Array, *index: Array
) -> Moments:
    return Moments.of(values, region_of_pixels(values, *index), regions)


def region_of_pixels(values: Array, index: Array | None = None) -> Array:
    """The region number of each pixel of (band, y, x) values; 0 where there are no regions."""
    return np.zeros(values[0].size, np.int32) if index is None else index.astype(np.int32).ravel()


def by_pixel(values: Array) -> Array:
    """(band, y, x) values in the one layout that the kernels are compiled for."""
    flat = np.ascontiguousarray(values).reshape(len(values), -1)
    flat.setflags(write=False)
    return flat


@kernel
def _sum_moments(values: Array, region: Array, moments: Array) -> None:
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


def nan_mean(values: Array, axis: int) -> Array:
    """The mean without NaN, and NaN where there is nothing else."""
    valid = ~np.isnan(values)
    counts = valid.sum(axis=axis)
    return np.asarray(values.sum(axis, float, where=valid) / np.where(counts, counts, np.nan))


def nan_median(values: Array, axis: int) -> Array:
    """The median without NaN. NumPy's is slow, and warns where all values are NaN."""
    ranked = np.sort(values, axis=axis)
    counts = np.count_nonzero(~np.isnan(ranked), axis=axis, keepdims=True)
    low, high = (
        np.take_along_axis(ranked, each // 2, axis)
        for each in ((counts - 1).clip(0), counts.clip(max=2 * ranked.shape[axis] - 1))
    )
    return np.asarray(np.squeeze((low + high) / 2, axis))
