"""Sources that mark every kind of missing data with one fill value."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from napari_cqm.sources.base import Source
from napari_cqm.sources.derived import DerivedSource
from napari_cqm.sources.indexing import Index
from napari_cqm.sources.regions import Array, Region
from napari_cqm.sources.views import PickedBands, SlicedSource


@dataclass(frozen=True)
class Missing:
    """The ways in which stored values can be marked as missing."""

    #: No-data values, which count in any band.
    values: tuple[float, ...] = ()
    #: One no-data value for each band; NaN for a band that has none.
    by_band: tuple[float, ...] = ()
    valid_range: tuple[float, float] = (-math.inf, math.inf)
    #: Sources that are 0 where data is missing, with one band or with all.
    masks: tuple[Source, ...] = ()


class MaskedSource(DerivedSource):
    """`stored`, with `fill` at each missing voxel, so that the engine needs one no-data value.

    Integers become floats only where no integer is free to be the fill.
    """

    def __init__(self, stored: Source, missing: Missing) -> None:
        self.stored, self.missing = stored, missing
        self.fill = _free_value(missing, stored.dtype)
        dtype = np.result_type(np.float32, stored.dtype) if math.isnan(self.fill) else stored.dtype
        function = partial(_fill_missing, replace(missing, masks=()), self.fill, dtype)
        super().__init__(function, [stored, *missing.masks], dtype)


def split_missing(source: Source) -> tuple[Source, Missing]:
    """The stored values behind a source, and what marks the missing ones."""
    if isinstance(source, MaskedSource):
        return source.stored, source.missing
    return source, Missing()


def slice_source(source: Source, key: Index) -> Source:
    """``source[bands, rows, columns]``, whose rules for missing data can still be changed.

    `bands` is a slice or an array of indices.
    """
    bands, rows, columns = key
    if isinstance(source, MaskedSource):
        missing = source.missing
        masks = tuple(
            slice_source(mask, key if mask.shape[0] > 1 else (slice(None), rows, columns))
            for mask in missing.masks
        )
        by_band = tuple(np.array(missing.by_band)[bands].tolist()) if missing.by_band else ()
        missing = replace(missing, by_band=by_band, masks=masks)
        return MaskedSource(slice_source(source.stored, key), missing)
    if isinstance(bands, slice) and abs(bands.step or 1) == 1:
        return SlicedSource(source, (bands, rows, columns))
    picked = PickedBands(source, np.arange(source.shape[0])[bands])
    return SlicedSource(picked, (slice(None), rows, columns))


def spectrum_mask(source: Source, spectrum: Array) -> Source:
    """A mask that is 0 at the pixels that hold exactly this spectrum. NaN matches any value."""
    return DerivedSource(partial(_differs, spectrum), [source], bool, bands=1)


def storable(values: tuple[float, ...], dtype: np.dtype[Any]) -> Array:
    """Those of the values that the type can hold. A float takes the nearest one."""
    if dtype.kind == "f":
        with np.errstate(over="ignore"):
            return np.array(values, dtype)
    low, high = type_limits(dtype)
    whole = [value for value in values if math.isfinite(value) and value == int(value)]
    # The largest 64-bit integers have no float of their own, and round up.
    return np.array([min(int(v), int(high)) for v in whole if low <= v <= float(high)], dtype)


def type_limits(dtype: np.dtype[Any]) -> tuple[float, float]:
    """The smallest and the largest value of a type."""
    if dtype.kind in "iu":
        return np.iinfo(dtype).min, np.iinfo(dtype).max
    return (0, 1) if dtype.kind == "b" else (-math.inf, math.inf)


def _free_value(missing: Missing, dtype: np.dtype[Any]) -> float:
    low, high = missing.valid_range
    outside = [limit for limit in type_limits(dtype) if not low <= limit <= high]
    candidates = (*missing.values, *(outside if dtype.kind in "iu" else ()))
    return next((float(each) for each in candidates if storable((each,), dtype).size), math.nan)


def _fill_missing(
    missing: Missing,
    fill: float,
    dtype: np.dtype[Any],
    region: Region,
    padded: Region,
    stored: Array,
    *masks: Array,
) -> Array:
    invalid = np.isin(stored, storable(missing.values, stored.dtype))
    with np.errstate(over="ignore"):
        if missing.by_band:
            invalid |= stored == np.array(missing.by_band, dtype)[region[0], None, None]
        if missing.valid_range != Missing.valid_range:
            invalid |= (stored < missing.valid_range[0]) | (stored > missing.valid_range[1])
    for mask in masks:
        invalid |= mask == 0
    return np.where(invalid, storable((fill,), dtype)[0], stored.astype(dtype, copy=False))


def _differs(spectrum: Array, region: Region, padded: Region, values: Array) -> Array:
    known = ~np.isnan(spectrum)
    expected = spectrum[known].astype(np.result_type(np.float32, values.dtype))
    return np.asarray((values[known] != expected[:, None, None]).any(axis=0, keepdims=True))
