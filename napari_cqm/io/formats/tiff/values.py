"""Decoding TIFF values: ImageJ's calibration, MinIsWhite and color spaces."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import tifffile

from napari_cqm.errors import warn
from napari_cqm.io.conventions import color
from napari_cqm.io.conventions.metadata import ReadResult
from napari_cqm.notes import Note
from napari_cqm.sources import Array

_KINDS = tifffile.PHOTOMETRIC
_SIGNED_16_BITS = (-32768.0, 1.0)
_POLYNOMIALS = range(4)
_EXPONENTIAL, _POWER, _LOGARITHM, _RODBARD, _UNCALIBRATED = 4, 5, 6, 7, 20


def value_decoder(file: Any, page: Any, origin: str) -> Callable[[Array], Array] | None:
    """The function that decodes stored values, or None if they need no decoding."""
    if file.is_imagej:
        # In ImageJ, MinIsWhite only inverts the display.
        return _imagej_calibration(file.imagej_metadata or {}, page.dtype, origin)
    if page.photometric != _KINDS.MINISWHITE or "PhotometricInterpretation" not in page.tags:
        return None
    if page.dtype == bool:
        # tifffile marks every Boolean array so, and reads it back as it was.
        return None if "tifffile" in page.software else np.logical_not
    if page.dtype.kind == "u":
        return partial(np.subtract, page.dtype.type(2**page.bitspersample - 1))
    problem = f"{origin} is marked MinIsWhite, but {page.dtype} has no black."
    warn(Note(problem, "It is read as stored.", kind="calibration"))
    return None


def color_space(page: Any, found: ReadResult, *, decoded_as_rgb: bool) -> color.ColorSpace | None:
    """The space of a picture's channels, or None if they are sRGB or are kept as stored."""
    origin, profile = str(found.array.path), page.iccprofile
    kind = _KINDS.RGB if decoded_as_rgb else page.photometric
    channels = math.prod(found.array.shape) // (page.imagelength * page.imagewidth)
    is_counts = page.dtype.kind == "u" and page.bitspersample in (8, 16)
    if kind in (_KINDS.CIELAB, _KINDS.ICCLAB) and channels == 3 and is_counts:
        return color.lab_space(page.bitspersample, signed=kind == _KINDS.CIELAB)
    is_cmyk = kind == _KINDS.SEPARATED and page.tags.valueof("InkSet", 1) == 1
    if is_cmyk and channels == 4 and is_counts:
        return color.cmyk_space(profile, origin)
    if kind == _KINDS.YCBCR and channels == 3 and is_counts:
        top = 2**page.bitspersample - 1
        luma = _rationals(page, "YCbCrCoefficients") or (0.299, 0.587, 0.114)
        limits = _rationals(page, "ReferenceBlackWhite") or (0, top, *(top // 2 + 1, top) * 2)
        rgb = color.icc_space(profile, 3, origin) if profile else None
        return color.ycbcr_space(luma, limits, page.bitspersample, rgb)
    if not (found.declared.rgb and channels == 3):
        if kind not in (_KINDS.MINISBLACK, _KINDS.MINISWHITE, _KINDS.RGB, _KINDS.PALETTE):
            color.warn_not_applied(origin, f"the color space {getattr(kind, 'name', kind)}")
        elif profile and channels == 1:
            color.icc_space(profile, 1, origin)
        return None
    if profile:
        return color.icc_space(profile, 3, origin)
    if "TransferFunction" in page.tags:
        color.warn_not_applied(origin, "a transfer function")
    elif primaries := _rationals(page, "PrimaryChromaticities"):
        white = _rationals(page, "WhitePoint") or color.SRGB_CHROMATICITIES[:2]
        return color.gamma_space(2.2, (*white, *primaries), 3, origin)
    return None


def _rationals(page: Any, name: str) -> tuple[float, ...]:
    numbers = np.ravel(page.tags.valueof(name, ()))
    return tuple((numbers[::2] / numbers[1::2]).tolist()) if numbers[1::2].all() else ()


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
    problem = (
        f"{origin} has an unsupported ImageJ calibration (cf={function}), so its values are read "
        "as stored."
    )
    warn(Note(problem, "Convert it to 32 bits in ImageJ to apply it.", kind="calibration"))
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
