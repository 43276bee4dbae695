"""The CF conventions for missing and packed values, in NetCDF, HDF5, Zarr and xarray alike."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from napari_cqm.io.conventions.attributes import attribute_metadata, numbers_of, text_of
from napari_cqm.io.conventions.metadata import FileMetadata, as_floats
from napari_cqm.sources import Array
from napari_cqm.sources.masked import Missing, storable, type_limits

Attributes = Mapping[str, Any]

# Bytes have none: every one of their values may be data.
_DEFAULT_FILLS = {
    "i2": -32767,
    "u2": 65535,
    "i4": -2147483647,
    "u4": 4294967295,
    "i8": -9223372036854775806,
    "u8": 18446744073709551614,
    "f4": 9.969209968386869e36,
    "f8": 9.969209968386869e36,
}


def declared_dtype(dtype: np.dtype[Any], attributes: Attributes) -> np.dtype[Any]:
    """Apply `_Unsigned`, with which classic NetCDF marks unsigned values in signed types."""
    unsigned = (text_of(attributes.get("_Unsigned")) or "").lower()
    if unsigned not in ("true", "false"):
        return dtype
    return np.dtype(dtype.str.replace(*("iu" if unsigned == "true" else "ui")))


def with_default_fill(attributes: Attributes, dtype: np.dtype[Any]) -> dict[str, Any]:
    """A NetCDF variable's attributes, with the fill that its type has unless it names one."""
    fill = _DEFAULT_FILLS.get(dtype.str[1:]) if declared_dtype(dtype, attributes) == dtype else None
    return dict(attributes) if fill is None else {"_DefaultFill": fill, **attributes}


def cf_metadata(attributes: Attributes, dtype: np.dtype[Any]) -> FileMetadata:
    """The metadata in CF attributes. `dtype` is the type after `_Unsigned` is applied."""
    declared = attribute_metadata(attributes)
    if "_Unsigned" in attributes and (fills := as_floats(declared.nodata or ())) is not None:
        declared.nodata = _reinterpret_sign(fills, dtype).tolist() or None
    default = () if "_FillValue" in attributes else _numbers(attributes, "_DefaultFill")
    declared.missing = Missing(tuple(default), valid_range=_valid_range(attributes, dtype))
    return declared


def unpack_values(values: Array, attributes: Attributes) -> Array:
    """Apply the scale and offset to a short list, such as a coordinate. Fills become NaN."""
    declared = cf_metadata(attributes, values.dtype)
    stated = as_floats(declared.nodata or ())
    fills = (*(() if stated is None else stated), *declared.missing.values)
    true = np.asarray(as_floats(values))
    true[np.isin(values, storable(fills, values.dtype))] = np.nan
    scale, offset = packing(attributes)
    return true if (scale, offset) == (1, 0) else np.round(true * scale + offset, 12)


def packing(attributes: Attributes) -> tuple[float, float]:
    """The scale and the offset that take stored values to true ones."""
    scale, offset = (_numbers(attributes, key) for key in ("scale_factor", "add_offset"))
    return (scale[0] if scale and scale[0] else 1.0), (offset[0] if offset else 0.0)


def unpacked_attributes(attributes: Attributes, encoding: Attributes) -> dict[str, Any]:
    """The attributes of values that xarray has unpacked by `encoding`, in their new units."""
    scale, offset = packing(encoding)
    stored = declared_dtype(np.dtype(encoding.get("dtype", float)), encoding)
    if (scale, offset) == (1, 0) and "_Unsigned" not in encoding:
        return dict(attributes)
    low, high = _valid_range({**encoding, **attributes}, stored)
    for fill in _numbers(attributes, "_DefaultFill"):
        # It lies at an end of the type, and unpacking may have rounded it.
        margin = max(abs(fill) * 1e-6, 1)
        low, high = (max(low, fill + margin), high) if fill < 0 else (low, min(high, fill - margin))
    slack = 0.5 if stored.kind in "iu" else 0
    limits = sorted([(low - slack) * scale + offset, (high + slack) * scale + offset])
    return {key: value for key, value in attributes.items() if key != "_DefaultFill"} | {
        "valid_range": limits
    }


def _valid_range(attributes: Attributes, dtype: np.dtype[Any]) -> tuple[float, float]:
    both = _numbers(attributes, "valid_range")
    keys = ("valid_range",) if len(both) == 2 else ("valid_min", "valid_max")
    if len(both) != 2:
        low, high = (_numbers(attributes, key) for key in keys)
        both = [low[0] if low else -math.inf, high[0] if high else math.inf]
    limits = np.array(both)
    if "_Unsigned" in attributes:
        limits = _reinterpret_sign(limits, dtype)
    as_given = [np.asarray(attributes[key]).dtype.kind for key in keys if key in attributes]
    if dtype.kind in "iu" and "f" in as_given and packing(attributes) != (1, 0):
        # Float limits on packed integers are true values, unless no stored value could reach them.
        scale, offset = packing(attributes)
        stored = np.sort((limits - offset) / scale)
        if np.abs(stored[np.isfinite(stored)]).max(initial=0) <= 2 * type_limits(dtype)[1]:
            limits = np.round(stored, 2)
    return (float(limits[0]), float(limits[1])) if limits[0] <= limits[1] else Missing.valid_range


def _reinterpret_sign(values: Array, dtype: np.dtype[Any]) -> Array:
    """Wrap numbers that were written with the opposite signedness into the range of `dtype`."""
    if dtype.kind not in "iu":
        return values
    (low, high), span = type_limits(dtype), 2.0 ** (8 * dtype.itemsize)
    return np.where(values < low, values + span, np.where(values > high, values - span, values))


def _numbers(attributes: Attributes, key: str) -> list[float]:
    given = numbers_of(attributes.get(key))
    values = None if given is None else as_floats(given)
    return [] if values is None else list(values.tolist())
