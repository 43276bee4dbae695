"""Valid voxels: those that are finite, not no-data and not in a bad band."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from napari_cqm.cube import Cube
from napari_cqm.sources import Array, DerivedSource, Region, Source


def float_dtype(*dtypes: np.dtype[Any]) -> np.dtype[Any]:
    """The smaller of float32 and float64 that holds values of these types."""
    narrow = np.result_type(np.float32, *dtypes) == np.float32
    return np.dtype(np.float32 if narrow else np.float64)


@dataclass(frozen=True)
class Validity:
    """A cube's rules for invalid voxels, small enough to pickle into every task."""

    nodata: float | None
    good_bands: Array

    @classmethod
    def of(cls, cube: Cube) -> "Validity":
        nodata = cube.nodata
        if nodata is not None and cube.dtype.kind == "f":
            # A header's -9999.9 means the nearest value of the stored type.
            with np.errstate(over="ignore"):
                nodata = float(cube.dtype.type(nodata))
        return cls(nodata, cube.good_bands)

    def invalid(self, values: Array, bands: slice) -> Array:
        """True at the invalid voxels of stored `values`, which hold these bands."""
        is_float = values.dtype.kind == "f"
        invalid: Array = ~np.isfinite(values) if is_float else np.zeros_like(values, bool)
        if self.nodata is not None:
            invalid |= values == self.nodata
        invalid[~self.good_bands[bands]] = True
        return invalid

    def floats(self, values: Array, bands: slice) -> Array:
        """The values as floats with NaN at invalid voxels; `values` itself if it is so already."""
        return with_nan(values, self.invalid(values, bands))


def with_nan(values: Array, invalid: Array) -> Array:
    """The values as floats with NaN where `invalid` is true."""
    floats = values.astype(float_dtype(values.dtype), copy=False)
    return np.where(invalid, floats.dtype.type(np.nan), floats) if invalid.any() else floats


def fill_from_nearest(planes: Array, invalid: Array) -> Array:
    """Give each invalid value that of the nearest valid one in its plane, in place."""
    from scipy.ndimage import distance_transform_edt

    known, nearest = np.empty(0), ()
    for plane, gaps in zip(planes, invalid, strict=True):
        if gaps.any():
            if not np.array_equal(gaps, known):
                found = distance_transform_edt(gaps, return_distances=False, return_indices=True)
                known, nearest = gaps, tuple(found[:, gaps])
            plane[gaps] = plane[nearest]
    return planes


def valid_source(cube: Cube) -> Source:
    """The cube in its stored units as floats, with NaN at every invalid voxel."""
    return DerivedSource(
        partial(_floats, Validity.of(cube)), [cube.source], float_dtype(cube.dtype)
    )


def _floats(validity: Validity, region: Region, padded: Region, values: Array) -> Array:
    return validity.floats(values, padded[0])
