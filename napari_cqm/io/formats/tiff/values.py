"""Decoding TIFF values: ImageJ's calibration, and MinIsWhite."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import tifffile

from napari_cqm.errors import warn
from napari_cqm.sources import Array

_SIGNED_16_BITS = (-32768.0, 1.0)
_POLYNOMIALS = range(4)
_EXPONENTIAL, _POWER, _LOGARITHM, _RODBARD, _UNCALIBRATED = 4, 5, 6, 7, 20


def value_decoder(file: Any, page: Any, origin: str) -> Callable[[Array], Array] | None:
    """The function that decodes stored values, or None if they need no decoding."""
    if file.is_imagej:
        # In ImageJ, MinIsWhite only inverts the display.
        return _imagej_calibration(file.imagej_metadata or {}, page.dtype, origin)
    if (
        page.photometric != tifffile.PHOTOMETRIC.MINISWHITE
        or "PhotometricInterpretation" not in page.tags
    ):
        return None
    if page.dtype == bool:
        # tifffile marks every Boolean array so, and reads it back as it was.
        return None if "tifffile" in page.software else np.logical_not
    if page.dtype.kind == "u":
        return partial(np.subtract, page.dtype.type(2**page.bitspersample - 1))
    warn(f"{origin} is marked MinIsWhite, but {page.dtype} has no black. It is read as stored.")
    return None


def _imagej_calibration(
    metadata: dict[str, Any], dtype: np.dtype[Any], origin: str
) -> Callable[[Array], Array] | None:
    function = metadata.get("cf", _UNCALIBRATED)
    if function == _UNCALIBRATED or dtype.kind == "f":
        return None
    coefficients = tuple(float(metadata[f"c{i}"]) for i in range(5) if f"c{i}" in metadata)
    if function == 0 and coefficients == _SIGNED_16_BITS and dtype == np.uint16:
        return _as_signed
    needed = function + 2 if function in _POLYNOMIALS else 4 if function == _RODBARD else 2
    if function in range(_RODBARD + 1) and len(coefficients) >= needed:
        return partial(_apply_calibration, function, coefficients[:needed])
    warn(
        f"{origin} has an ImageJ calibration of a kind that cannot be applied (cf={function}), so "
        "its values are read as stored. Convert it to 32 bits in ImageJ for the calibrated ones."
    )
    return None


def _as_signed(values: Array) -> Array:
    return np.asarray(values.astype(np.int32) - 32768, np.int16)


def _apply_calibration(function: int, coefficients: tuple[float, ...], values: Array) -> Array:
    x, (a, b, *rest) = values.astype(float), coefficients
    with np.errstate(all="ignore"):
        if function in _POLYNOMIALS:
            true = np.polynomial.polynomial.polyval(x, coefficients)
        elif function == _EXPONENTIAL:
            true = a * np.exp(b * x)
        elif function == _POWER:
            true = a * x**b
        elif function == _LOGARITHM:
            true = a * np.log(b * x)
        else:
            true = rest[1] + (a - rest[1]) / (1 + (x / rest[0]) ** b)
        return np.asarray(true, np.float32)
