"""Applying no-data values, valid ranges, masks and bad bands to a cube."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from napari_cqm.cube import Cube, replace_cube
from napari_cqm.errors import CqmError
from napari_cqm.metadata.data_range import RangeOrigin
from napari_cqm.notes import Note
from napari_cqm.sources.masked import (
    MaskedSource,
    Missing,
    spectrum_mask,
    split_missing,
    type_limits,
)
from napari_cqm.values.ranges import extent_of

# The limits of float32 and float64, and NetCDF's fill, which headers give to a few digits.
_EXTREME_FILLS = (3.4028234663852886e38, 1.7976931348623157e308, 9.969209968386869e36)


def with_missing(cube: Cube, missing: Missing) -> Cube:
    """The cube with these missing-data rules in place of its own."""
    stored, _ = split_missing(cube.source)
    values = _with_rounding_variants(missing.values, stored.dtype)
    low, high = type_limits(stored.dtype)
    if missing.valid_range[0] <= low and missing.valid_range[1] >= high:
        missing = replace(missing, valid_range=Missing.valid_range)
    if len(values) < 2 and missing == Missing(missing.values):
        return replace_cube(cube, source=stored, nodata=values[0] if values else None)
    source = MaskedSource(stored, replace(missing, values=values))
    cube = replace_cube(
        cube, source=source, nodata=None if math.isnan(source.fill) else source.fill
    )
    if stored.dtype == np.uint8 != source.dtype and cube.data_range is None:
        return replace_cube(cube, data_range=255, range_origin=RangeOrigin.BIT_DEPTH)
    return cube


def with_more_missing(cube: Cube, more: Missing) -> Cube:
    """The cube with these rules added. A source has its own if it is another cube's `data`."""
    if not isinstance(cube.source, MaskedSource):
        return cube if more == Missing() and cube.nodata is None else with_missing(cube, more)
    own, fill = cube.source.missing, cube.source.fill
    if more == Missing():
        return replace_cube(cube, nodata=None if math.isnan(fill) else fill)
    (low, high), (other_low, other_high) = own.valid_range, more.valid_range
    span = max(low, other_low), min(high, other_high)
    both = Missing(
        own.values + more.values, more.by_band or own.by_band, span, own.masks + more.masks
    )
    return with_missing(cube, both)


def with_bad_bands(cube: Cube, bad_bands: Any) -> Cube:
    """The cube with these bands marked as bad too. False clears every mark."""
    if bad_bands is None:
        return cube
    count = cube.shape[0]
    good = np.ones(count, bool) if bad_bands is False else cube.good_bands.copy()
    marks = np.atleast_1d(list(bad_bands) if isinstance(bad_bands, (set, frozenset)) else bad_bands)
    if bad_bands is not False and marks.size:
        are_flags = marks.dtype == bool and marks.shape == (count,)
        are_numbers = marks.dtype.kind in "iu" and ((marks >= -count) & (marks < count)).all()
        if not (are_flags or are_numbers):
            problem = f"The bad bands of {cube.name} must be band numbers from 0 to {count - 1}."
            raise CqmError(Note(problem, argument="bad_bands"))
        good[marks] = False
    if not good.any():
        raise CqmError(Note(f"That marks every band of {cube.name} as bad.", argument="bad_bands"))
    return replace_cube(cube, good_bands=good)


def with_nodata(cube: Cube, nodata: Any) -> Cube:
    """The cube with the caller's no-data: a value, a list of them, or "auto"."""
    stored, missing = split_missing(cube.source)
    if isinstance(nodata, str) and nodata.lower() == "auto":
        fill = extent_of(cube).fill(zeros=True)
        if fill is None:
            return cube
        if fill.spectrum is None:
            return with_nodata(cube, [*cube.nodata_values, fill.value])
        masks = (*missing.masks, spectrum_mask(stored, fill.spectrum))
        return with_missing(cube, replace(missing, values=cube.nodata_values, masks=masks))
    try:
        values = tuple(float(value) for value in np.ravel(np.asarray(nodata)))
    except (TypeError, ValueError):
        problem = (
            f"The nodata value of {cube.name} must be a number, a list of numbers or 'auto', not "
            f"{nodata!r}."
        )
        raise CqmError(Note(problem, argument="nodata")) from None
    return with_missing(cube, replace(missing, values=values, by_band=()))


def _with_rounding_variants(values: tuple[float, ...], dtype: np.dtype[Any]) -> tuple[float, ...]:
    """The no-data values, and the exact ones that a header may have rounded them from."""
    finite = [value for value in values if math.isfinite(value)]
    variants = []
    for value in finite if dtype.kind == "f" else ():
        near = [fill for fill in _EXTREME_FILLS if math.isclose(abs(value), fill, rel_tol=1e-3)]
        with np.errstate(over="ignore"):
            # Values that were once float32 keep its rounding of the fill.
            rounded = float(np.float32(value))
            near += [abs(rounded)] if math.isclose(value, rounded, rel_tol=1e-6) else []
            signed = [math.copysign(each, value) for each in near]
            variants += [variant for variant in signed if dtype.type(variant) != dtype.type(value)]
    return tuple(dict.fromkeys([*finite, *variants])) or values[:1]
