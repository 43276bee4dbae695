"""Metadata from named attributes: HDF5's, NetCDF's, Zarr's, or a layer's metadata."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from napari_cqm.io.conventions.metadata import FileMetadata, as_floats
from napari_cqm.io.text.encodings import decode_text
from napari_cqm.metadata.data_range import RangeOrigin

WAVELENGTH_NAME = re.compile(
    r"(?!good|bad|valid|use|num|min|max|nwave)"
    r"\w*(wavelength|wavenumber)s?(nm|um|3d|list|vec(tor)?|array|values|centers?|centres?)?"
    r"|bandcent(er|re)s?|(c?wls?|wvln?s?|wv|wavs?|wave(len)?s?|lambdas?|lam)(nm|um)?"
)
_NODATA_NAMES = ("dataignorevalue", "nodata", "nodatavalue", "fillvalue", "missingvalue")
_SHARED = re.compile(r"(good)?wavelength|fwhm|bbl|dataignorevalue|reflectancescalefactor|mapinfo")
#: The key of `Cube.metadata` that holds a file's other texts, such as its acquisition time.
TAGS = "tags"
_TIME = re.compile(
    r"(start|end|stop)_?(time|date)|timecoverage|acqui\w*(time|date)|(date|time)\w*acqui"
    r"|(sensing|capture|observation|flight)\w*(time|date)|(date|time|datetime|timestamp)$"
)
# These describe one file's storage or bands, and would be false of the next.
_STORAGE_TAG = re.compile(
    r"nodatavalues|areaorpoint|band\d+$|netcdf|statistics|compression|interleave|layout|overview"
    r"|maxzerror|lerc|jxl|webp|jpegq|nbits|colorinterp|(source)?(icc|primaries|whitepoint)"
)
_TEXTS = {
    "mapinfo": "map_info",
    "coordinatesystemstring": "coordinate_system",
    "description": "description",
}


def plain_name(name: object) -> str:
    """A name without case, spaces or punctuation."""
    return re.sub(r"[^a-z0-9]", "", str(name).lower())


def text_of(value: Any) -> str | None:
    """The text in a string, in bytes, or in an array of one of those."""
    if isinstance(value, (np.ndarray, list)) and np.size(value) == 1:
        value = np.ravel(value)[0]
    if isinstance(value, bytes):
        return decode_text(value)[0]
    return str(value) if isinstance(value, str) else None


def attribute_metadata(attributes: Mapping[str, Any]) -> FileMetadata:
    """The metadata in attributes that have conventional names."""
    plain = {plain_name(key): value for key, value in attributes.items() if value is not None}

    def first(*names: str) -> Any:
        return next((numbers_of(plain[name]) for name in names if name in plain), None)

    def text(*names: str) -> str:
        return next(filter(None, (text_of(plain.get(name)) for name in names)), "")

    fills = [value for name in _NODATA_NAMES if (value := first(name)) is not None]
    declared = FileMetadata(
        unit=text("wavelengthunits", "wavelengthunit", "wavelengthsunits", "wavelengthsunit"),
        fwhm=first("fwhm"),
        fwhm_unit=text("fwhmunits", "fwhmunit"),
        good_bands=first("bbl", "goodbands", "goodwavelengths"),
        data_range=first("datarange", "reflectancescalefactor"),
        range_origin=RangeOrigin.SCALE_FACTOR,
        nodata=[each for value in fills for each in np.ravel(value).tolist()] or None,
        gains=first("scalefactor"),
        offsets=first("addoffset"),
        extra={key: text(name) for name, key in _TEXTS.items() if text(name)},
    )
    times = {str(k): text_of(v) for k, v in attributes.items() if _TIME.match(plain_name(k))}
    if times := {name: time for name, time in times.items() if time}:
        declared.extra[TAGS] = times
    if names := list(filter(WAVELENGTH_NAME.fullmatch, plain)):
        # A list outranks a single number, such as a laser's wavelength.
        name = min(names, key=lambda name: (np.size(first(name)) < 2, name_rank(name)))
        declared.wavelengths, declared.unit = first(name), declared.unit or unit_in_name(name)
    if isinstance(plain.get("bandnames"), (list, tuple, np.ndarray)):
        declared.band_names = [text_of(name) or "" for name in plain["bandnames"]]
    # NetCDF multiplies by its scale_factor; NEON divides by its Scale_Factor.
    scale = None if declared.gains is None else as_floats(declared.gains)
    least = 100 if "scale_factor" in attributes else 2
    if scale is not None and len(scale) == 1 and scale[0] >= least and declared.offsets is None:
        declared.data_range, declared.gains = scale[0], None
    return declared


def shared_attributes(attributes: Mapping[str, Any]) -> dict[str, Any]:
    """The group attributes that its arrays inherit."""
    return {
        key: value
        for key, value in attributes.items()
        if _SHARED.match(plain_name(key)) or _TIME.match(plain_name(key))
    }


def is_plain_tag(name: str, text: str) -> bool:
    """Whether a file's named text says nothing that we read, and so stays true of a copy."""
    declared = attribute_metadata({name: text})
    declared.extra.pop(TAGS, None)
    is_read = declared != FileMetadata(range_origin=declared.range_origin)
    return name.isprintable() and not is_read and not _STORAGE_TAG.match(plain_name(name))


def name_rank(name: str) -> int:
    """The priority of a name for wavelengths, lowest first: wavelength, x_wavelength, lambda."""
    return 0 if name.startswith("wavelength") else 1 if "wavelength" in name else 2


def unit_in_name(name: str) -> str:
    found = re.search(r"wavenumber|(nm|um)$", name)
    return found[0] if found else ""


def numbers_of(value: Any) -> Any:
    """An attribute's value, with a list in text split into its items."""
    text = text_of(value)
    return value if text is None else re.findall(r"[^\s,;\[\]{}()]+", text) or None
