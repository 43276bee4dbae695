"""Writing ENVI files."""

import json
import re
import textwrap
import unicodedata
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any
from urllib.parse import quote

import numpy as np

from napari_cqm.cube import Cube
from napari_cqm.errors import CqmError, suppress_notes
from napari_cqm.io.conventions.record import make_record, saved_metadata
from napari_cqm.io.files.paths import same_name
from napari_cqm.io.files.tile_writer import write_raw
from napari_cqm.io.formats import ENVI
from napari_cqm.io.formats.envi.files import data_beside, has_data_suffix, header_beside
from napari_cqm.io.formats.envi.header import (
    DATA_TYPES,
    INTERLEAVES,
    KNOWN_FIELDS,
    RECORD_FIELD,
    TEXT_FIELDS,
    header_layout,
    read_fields,
)
from napari_cqm.metadata import position
from napari_cqm.metadata.bands import ENVI_GAIN_KEYS
from napari_cqm.metadata.data_range import RangeOrigin
from napari_cqm.text import list_of

# ENVI has no codes for these types, so their values go into the next larger one.
_WIDER = {"b1": "u1", "i1": "i2", "f2": "f4"}
_LINE_WIDTH = 96


def targets(path: Path) -> list[Path]:
    """The data file and the header, named so that no other file's header changes."""
    if path.suffix.lower() != ".hdr":
        header = header_beside(path) or path.with_suffix(".hdr")
        others = [file for file in _described_by(header) if not same_name(file, path)]
        return [path, path.with_name(f"{path.name}.hdr") if others else header]
    if Path(path.stem).suffix.lower() in set(ENVI.suffixes) - {".hdr"}:
        return [path.with_suffix(""), path]
    old = _described_by(path)
    # A header that is replaced keeps its data file's name, or two files would fit it afterwards.
    kept = path.exists() and len(old) == 1 and old[0].suffix.lower() != ".gz"
    data = old[0] if kept else path.with_suffix(".img")
    if names := [file.name for file in old if not same_name(file, data)]:
        raise CqmError(
            f"Cannot write {path}: it would also be the header of {list_of(names)}. Choose "
            "another name."
        )
    if (owner := header_beside(data)) and owner.name.lower() != path.name.lower():
        raise CqmError(
            f"Cannot write {path}: {data.name} belongs to {owner.name}. Choose another name."
        )
    return [data, path]


def _described_by(header: Path) -> list[Path]:
    """The files that could be a header's data, by their suffix or else by their exact size."""
    files = data_beside(header)
    if usual := [file for file in files if has_data_suffix(file, header)]:
        return usual
    try:
        with suppress_notes():
            length = header_layout(read_fields(header), str(header)).length
    except CqmError:
        return []
    return [file for file in files if file.stat().st_size == length]


def write(cube: Cube, paths: list[Path]) -> None:
    data, header = paths
    suffix = data.suffix.lower()[1:]
    interleave = suffix if suffix in INTERLEAVES else "bsq"
    kind = _WIDER.get(cube.dtype.str[1:], cube.dtype.str[1:])
    bands, lines, samples = cube.shape
    fields = {
        "samples": samples,
        "lines": lines,
        "bands": bands,
        "header offset": 0,
        "file type": "ENVI Standard",
        "data type": next(code for code, known in DATA_TYPES.items() if known == kind),
        "interleave": interleave,
        "byte order": 0,
    } | _metadata_fields(cube)
    text = "".join(f"{key} = {value}\n" for key, value in fields.items())
    header.write_bytes(f"ENVI\n{text}".encode("ascii"))
    write_raw(cube, data, np.dtype(f"<{kind}"), order=INTERLEAVES[interleave])


def _metadata_fields(cube: Cube) -> dict[str, str]:
    metadata = saved_metadata(cube)
    info = position.map_info(metadata)
    written = {key: metadata[key] for key in ("coordinate_system",) if key in metadata}
    written |= {"map_info": info} if info else {}
    position.warn_of_loss(
        metadata, "ENVI", place=bool(info), projection=position.has_projection(written)
    )
    metadata |= written
    fields = {"description": f"{{{_as_text(cube.name)}}}"}
    for field, key in TEXT_FIELDS.items():
        if key in metadata:
            fields[field] = f"{{{_as_text(metadata[key])}}}"
    if cube.wavelengths is not None:
        fields |= {"wavelength units": "Nanometers", "wavelength": _numbers(cube.wavelengths)}
    gains = {field: metadata[key] for field, key in ENVI_GAIN_KEYS.items() if key in metadata}
    # A gain to radiance must not come back as a scale factor of reflectance.
    if cube.data_range is not None and not (gains and cube.range_origin == RangeOrigin.GAIN):
        fields["reflectance scale factor"] = _number(cube.data_range)
    if cube.nodata is not None:
        fields["data ignore value"] = _number(cube.nodata)
    if not cube.good_bands.all():
        fields["bbl"] = _numbers(cube.good_bands)
    if not gains and "gains" in metadata:
        gains = {
            "data gain values": metadata["gains"],
            "data offset values": metadata.get("offsets"),
        }
    lists = {"fwhm": metadata.get("fwhm"), **gains}
    fields |= {field: _numbers(values) for field, values in lists.items() if values is not None}
    if "band_names" in metadata:
        names = (_as_text(name).replace(",", " ").lstrip("; ") for name in metadata["band_names"])
        fields["band names"] = "{\n" + ",\n".join(f" {name or '-'}" for name in names) + "}"
    others = metadata.get("header")
    for key, value in others.items() if isinstance(others, Mapping) else ():
        if re.fullmatch(r"[a-z][a-z0-9 ]*", str(key)) and key not in KNOWN_FIELDS:
            text = _as_text(value)
            fields[key] = f"{{{text}}}" if "," in text else text
    return fields | {RECORD_FIELD: _record(cube, fields)}


def _record(cube: Cube, fields: dict[str, str]) -> str:
    """The record of what ENVI's fields cannot hold. It omits the rest, so that edits count."""
    record = make_record(cube)
    kept = ["version", "name", "rgb", "metadata", "guessed_range", "notes"]
    kept += ["range_from", "data_range"] if cube.range_origin == RangeOrigin.BIT_DEPTH else []
    record = {key: record[key] for key in kept if key in record}
    metadata = record["metadata"]
    for key in ("fwhm", "gains", "offsets", *ENVI_GAIN_KEYS.values()):
        metadata.pop(key, None)
    for field, key in TEXT_FIELDS.items():
        if key in metadata and fields[field] == f"{{{metadata[key]}}}":
            del metadata[key]
    text = quote(json.dumps(record, separators=(",", ":")), safe='"[]:,+/()')
    lines = (text[start : start + _LINE_WIDTH] for start in range(0, len(text), _LINE_WIDTH))
    return "{\n " + "\n ".join(lines) + "}"


def _as_text(value: Any) -> str:
    """One line of ASCII without braces, so that no reader can parse it as more fields."""
    letters = unicodedata.normalize("NFKD", str(value).replace("µ", "u"))
    plain = "".join(letter for letter in letters if not unicodedata.combining(letter))
    return re.sub(r"[^ -~]", "?", " ".join(plain.split())).replace("{", "(").replace("}", ")")


def _number(value: float) -> str:
    return repr(float(value)).removesuffix(".0")


def _numbers(values: Iterable[float]) -> str:
    lines = textwrap.wrap(", ".join(map(_number, values)), _LINE_WIDTH, break_on_hyphens=False)
    return "{\n " + "\n ".join(lines) + "}"
