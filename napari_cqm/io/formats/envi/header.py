"""Parsing ENVI headers, including the irregular ones that vendors and people write."""

import math
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np

from napari_cqm.errors import CqmError, warn
from napari_cqm.io.conventions.metadata import FileMetadata, as_floats
from napari_cqm.io.conventions.record import Record, read_record
from napari_cqm.io.files.limits import BANDS, HEADER_BYTES
from napari_cqm.io.files.paths import NotACubeError
from napari_cqm.io.formats.envi.camera import header_settings
from napari_cqm.io.text.encodings import read_text
from napari_cqm.io.text.numerals import parse_number
from napari_cqm.io.wavelengths.units import find_unit
from napari_cqm.metadata.bands import ENVI_GAIN_KEYS
from napari_cqm.metadata.camera import CAMERA_SETTINGS, settings_entry
from napari_cqm.metadata.data_range import RangeOrigin
from napari_cqm.metadata.position import geotiff_tags, same_position
from napari_cqm.notes import Note

DATA_TYPES = {1: "u1", 2: "i2", 3: "i4", 4: "f4", 5: "f8", 12: "u2", 13: "u4", 14: "i8", 15: "u8"}
INTERLEAVES = {"bsq": "byx", "bil": "ybx", "bip": "yxb"}
RECORD_FIELD = "napari cqm"
# Not a field: `parse_fields` gathers the comment lines under this name.
_COMMENTS = ";"
#: Fields of free text, and their keys in a cube's metadata.
TEXT_FIELDS = {
    "description": "description",
    "map info": "map_info",
    "coordinate system string": "coordinate_system",
}
_LAYOUT_FIELDS = (
    *("samples", "lines", "bands", "header offset", "data type", "interleave", "byte order"),
    *("file compression", "major frame offsets", "minor frame offsets"),
)
_NUMBER_FIELDS = (
    *("wavelength", "fwhm", "bbl", "data ignore value", "reflectance scale factor"),
    *("data gain values", "data offset values"),
    *("data reflectance gain values", "data reflectance offset values"),
)
#: Every field that is interpreted. The rest go into ``metadata["header"]`` as text.
KNOWN_FIELDS = (
    *_LAYOUT_FIELDS,
    *_NUMBER_FIELDS,
    *TEXT_FIELDS,
    *("file type", "wavelength units", "band names", "data file", RECORD_FIELD, _COMMENTS),
)
_SPELLINGS = {field.replace(" ", ""): field for field in KNOWN_FIELDS} | {
    "wavelengths": "wavelength",
    "wavelengthunit": "wavelength units",
    "badbandlist": "bbl",
}
_NOT_IMAGES = {
    "spectral library": "an ENVI spectral library: a list of spectra",
    "cloud": "a point cloud",
    "meta file": "an ENVI meta file: a list of other files",
    "virtual mosaic": "an ENVI virtual mosaic: a list of other files",
}


@dataclass(frozen=True)
class Layout:
    """The layout of the values in an ENVI data file."""

    #: The axes from slowest to fastest, as letters of "byx", and their sizes.
    order: str
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    offset: int
    compressed: bool

    @property
    def length(self) -> int:
        """The data file's uncompressed size in bytes."""
        return self.offset + math.prod(self.shape) * self.dtype.itemsize


def read_fields(path: Path) -> dict[str, str]:
    """The fields of a header that describes an image."""
    text = read_text(path, limit=HEADER_BYTES, quiet=True)
    if not re.match(r"\s*envi\b", text, re.IGNORECASE):
        _refuse_other_headers(text, path)
    fields = parse_fields(text, str(path))
    for sign, what in _NOT_IMAGES.items():
        if sign in " ".join(fields.get("file type", "").lower().split()):
            raise NotACubeError(f"{path} is {what}, not an image cube.")
    return fields


def parse_fields(text: str, name: str) -> dict[str, str]:
    """Each field's text without its braces, under its name in lower case."""
    fields: dict[str, str] = {}
    lines = text.split("\n")
    comments: list[str] = []
    index = 0
    while index < len(lines):
        key, equals, value = lines[index].partition("=")
        index += 1
        key = " ".join(re.split(r"[\s_-]+", key.lower())).strip()
        if equals and key.startswith(";"):
            comments.append(lines[index - 1])
        if not equals or not key or key.startswith((";", "#", "//")):
            continue
        key = _SPELLINGS.get(key.replace(" ", ""), key)
        value = re.sub(r"^[\"'](?=\{)", "", value.strip())
        if value[:1] in ("", ";") and "".join(lines[index : index + 1]).lstrip().startswith("{"):
            value, index = lines[index].strip(), index + 1
        if value.startswith("{"):
            value, index = _read_braces(key, value[1:], lines, index, name)
        elif key in KNOWN_FIELDS and key not in TEXT_FIELDS:
            value = re.split(r";|#|//", value)[0].strip().strip("\"'")
        if key in _LAYOUT_FIELDS and fields.get(key, value).lower() != value.lower():
            raise CqmError(
                f"{name} gives {key} twice, as {fields[key][:40]!r} and {value[:40]!r}. Delete "
                "the wrong one."
            )
        fields[key] = value
    return fields | ({_COMMENTS: "\n".join(comments)} if comments else {})


def header_layout(fields: dict[str, str], name: str) -> Layout:
    """The layout that the fields describe."""
    sizes = {
        letter: _integer(fields, key, name, least=1)
        for letter, key in zip("xyb", ("samples", "lines", "bands"), strict=True)
    }
    code = _integer(fields, "data type", name)
    if code not in DATA_TYPES:
        cause = "complex numbers; a cube needs real ones" if code in (6, 9) else "an unknown type"
        raise CqmError(f"{name} has data type = {code}, which means {cause}.")
    interleave = fields.get("interleave", "").lower()
    if not interleave and sizes["b"] > 1:
        problem = f"{name} gives no interleave, so bsq was assumed."
        warn(Note(problem, "Add one if the image looks wrong.", kind="interleave"))
    if (order := INTERLEAVES.get(interleave or "bsq")) is None:
        raise CqmError(f"{name} has interleave = {interleave[:40]}; it must be bsq, bil or bip.")
    byte_order = _integer(fields, "byte order", name, default=0)
    if byte_order > 1:
        raise CqmError(f"{name} has byte order = {byte_order}; it must be 0 or 1.")
    for key in ("major frame offsets", "minor frame offsets"):
        if re.search("[1-9]", fields.get(key, "")):
            raise CqmError(f"{name} has {key}, which cannot be read. Export it without them.")
    return Layout(
        order,
        tuple(sizes[letter] for letter in order),
        np.dtype("<>"[byte_order] + DATA_TYPES[code]),
        _integer(fields, "header offset", name, default=0),
        _integer(fields, "file compression", name, default=0) > 0,
    )


def header_metadata(fields: dict[str, str], name: str) -> FileMetadata:
    """The metadata in a header's fields."""
    bands = parse_number(fields.get("bands", ""))

    def numbers(key: str) -> list[str] | None:
        return _number_list(fields.get(key, ""), bands) or None

    unit = fields.get("wavelength units", "")
    if find_unit(unit) is None and find_unit(fields.get("z plot titles", "")) == "wavenumber":
        unit = "wavenumber"
    kind = "data reflectance" if "data reflectance gain values" in fields else "data"
    names = fields.get("band names", "").strip().removesuffix(",")
    declared = FileMetadata(
        wavelengths=numbers("wavelength"),
        unit=unit,
        fwhm=numbers("fwhm"),
        band_names=[" ".join(each.split()) for each in names.split(",")] if names else None,
        good_bands=numbers("bbl"),
        data_range=_scalar(fields, "reflectance scale factor", name),
        range_origin=RangeOrigin.ENVI_SCALE_FACTOR,
        nodata=_scalar(fields, "data ignore value", name),
        gains=numbers(f"{kind} gain values"),
        offsets=numbers(f"{kind} offset values"),
        extra={key: fields[field] for field, key in TEXT_FIELDS.items() if fields.get(field)},
    )
    if others := {key: value for key, value in fields.items() if key not in KNOWN_FIELDS}:
        declared.extra["header"] = others
    for field, key in ENVI_GAIN_KEYS.items():
        values = as_floats(numbers(field) or ())
        if values is not None and len(values) in (1, bands) and np.isfinite(values).all():
            declared.extra[key] = np.resize(values, int(min(bands or 1, BANDS))).tolist()
    text = unquote("".join(fields.get(RECORD_FIELD, "").split()))
    record = read_record(text, name) if text else None
    if record:
        _add_record(declared, record)
    count = int(bands) if bands and 0 < bands <= BANDS else 1
    free_text = f"{fields.get('description', '')}\n{fields.get(_COMMENTS, '')}"
    settings = header_settings(others, free_text, count)
    saved = record.saved.extra.get(CAMERA_SETTINGS) if record else None
    if record and isinstance(saved, dict):
        # The record follows crops and binning, so it wins unless a field was edited since.
        old = record.saved.extra.get("header")
        before = header_settings(old if isinstance(old, dict) else {}, free_text, count)
        edited = {key: each for key, each in settings.items() if each != before.get(key)}
        declared.extra[CAMERA_SETTINGS] = saved | settings_entry(edited).get(CAMERA_SETTINGS, {})
    else:
        declared.extra |= settings_entry(settings)
    return declared


def _add_record(declared: FileMetadata, record: Record) -> None:
    outdated = record.differing_texts(declared, TEXT_FIELDS.values())
    if "map_info" in declared.extra:
        if not same_position(record.saved.extra, declared.extra):
            outdated |= {"geotiff", "map_info"}
    elif "pixel_scale" in geotiff_tags(record.saved.extra):
        # Such a position always had a map info, so somebody has deleted it.
        outdated.add("geotiff")
    record.add_to(declared, outdated)
    if (
        record.saved.range_origin == RangeOrigin.BIT_DEPTH
        and declared.data_range == record.saved.data_range
    ):
        declared.range_origin = RangeOrigin.BIT_DEPTH


def _refuse_other_headers(text: str, path: Path) -> None:
    if re.search(r"(?im)^\s*(nrows|ncols)\s+\d", text):
        raise NotACubeError(
            f"{path} is an ESRI BIL header (NROWS, NCOLS), not an ENVI header. Export the cube as "
            "ENVI or GeoTIFF."
        )
    if re.match(r"\s*ScanDefinition", text):
        raise NotACubeError(f"{path} is the header of an STXM X-ray scan, not an ENVI header.")
    if text.startswith("#?"):
        raise NotACubeError(f"{path} is a Radiance HDR picture, not an ENVI header.")
    if not re.search(r"(?im)^\s*samples\s*=", text):
        raise NotACubeError(
            f"{path} is not an ENVI header: it lacks the word ENVI and the image size."
        )


def _read_braces(key: str, first: str, lines: list[str], index: int, name: str) -> tuple[str, int]:
    """The text up to the closing brace, and the index of the line after it."""
    parts: list[str] = []
    depth, line, first_close = 1, first, None
    while True:
        if key in _NUMBER_FIELDS:
            # A semicolon between two numbers separates them; any other begins a comment.
            line = re.sub(r"(^\s*;|;(?!\s*[-+]?[\d.][\d.,eE+\-\s]*(;|\}|$))|#)[^}]*", "", line)
        elif key == "band names" and line.lstrip().startswith(";"):
            line = ""
        for brace in re.finditer(r"[{}]", line):
            depth += 1 if brace[0] == "{" else -1
            if brace[0] == "}":
                closed = (len(parts), line[: brace.start()], index)
                first_close = closed if depth == 0 else first_close or closed
                if depth == 0:
                    break
        at_end = depth == 0 or index == len(lines)
        # A stray opening brace in a description must not swallow the fields after it.
        if first_close and (at_end or _begins_field(lines[index])):
            count, last, index = first_close
            return "\n".join([*parts[:count], last]).strip(), index
        if at_end or (key in _NUMBER_FIELDS and _begins_field(lines[index])):
            raise CqmError(f"The braces of {key[:40]} in {name} never close. Add the missing }}.")
        parts.append(line)
        line, index = lines[index], index + 1


def _begins_field(line: str) -> bool:
    key, equals, _ = line.partition("=")
    return bool(equals) and re.sub(r"[\s_-]", "", key.lower()) in _SPELLINGS


def _integer(
    fields: dict[str, str], key: str, name: str, least: int = 0, default: int | None = None
) -> int:
    text = fields.get(key, "").rstrip(", ")
    if not text:
        if default is None:
            raise CqmError(f"{name} does not give {key}. Add a line such as: {key} = 1")
        return default
    # 1.024 and 1,024 are refused rather than guessed at.
    match = re.fullmatch(r"\+?([0-9]{1,20})([.,]0*)?", text)
    if match is None or int(match[1]) < least or re.fullmatch(r"[1-9]\d{0,2}[.,]000", text):
        raise CqmError(
            f"{name} has {key} = {text[:40]}; it must be a whole number from {least} up."
        )
    return int(match[1])


def _scalar(fields: dict[str, str], key: str, name: str) -> Any:
    text = fields.get(key, "").rstrip(", ")
    if text.lower() in ("", "none"):
        return None
    point, comma = parse_number(text), parse_number(text, ",")
    if "," in text and None not in (point, comma) and point != comma:
        raise CqmError(f"{name} has {key} = {text}, which is ambiguous. Write it without a comma.")
    return next((value for value in (point, comma) if value is not None), text.split(","))


def _number_list(text: str, count: float | None) -> list[str]:
    text = re.sub(r"[\"']", "", text.replace("−", "-"))
    items = re.findall(r"[^\s,;]+", text)
    # Programs that follow the computer's locale write {400,5, 410,5}.
    with_commas = [item.strip(",") for item in re.findall(r"[^\s;]*[^\s;,][^\s;]*", text)]
    if "." not in text and len(items) != count == len(with_commas):
        return [item.replace(",", ".") for item in with_commas]
    return items
