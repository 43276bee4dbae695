"""The checksums that a saved file carries for its chunks and its description.

They guard against accidents, not against forgery. See docs/stored-formats.md.
"""

import json
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from napari_cqm.notes import Note

VERSION = 1
#: The field of the saved record that says that the file has checksums, so that their loss shows.
MARK = "checksums"
DIGITS = 8
LOST = "its checksums are damaged, or were dropped by a program that rewrote it"


def checksum(data: bytes | bytearray) -> str:
    """The CRC-32, in hexadecimal digits."""
    return f"{zlib.crc32(data):0{DIGITS}x}"


def json_checksum(value: Any) -> str:
    """The checksum of a JSON value, whatever its spacing and the order of its keys."""
    return checksum(json.dumps(value, sort_keys=True, separators=(",", ":")).encode())


def nth_checksum(digits: str, index: int) -> str:
    return digits[index * DIGITS : (index + 1) * DIGITS]


def seal(fields: Mapping[str, Any]) -> dict[str, Any]:
    """A file's checksums, with a version and a checksum of their own."""
    versioned = {"version": VERSION, **fields}
    return versioned | {"crc32": json_checksum(versioned)}


def unseal(sealed: Any) -> dict[str, Any] | None:
    """The inverse of `seal`; None if they are absent, damaged or of an unknown version."""
    fields = dict(sealed) if isinstance(sealed, Mapping) else {}
    is_sound = fields.pop("crc32", None) == json_checksum(fields)
    return fields if is_sound and fields.get("version") == VERSION else None


def changed_description(path: Path, sidecar: str = "") -> Note:
    cause = f"overrode it with {sidecar}" if sidecar else "edited it, or it is damaged"
    problem = f"The description of {path} has changed since it was saved: another program {cause}."
    advice = "It is used as it stands. Check its wavelengths, range, no-data value and position."
    return Note(problem, advice, kind="changed_description")


def changed_values(path: Path) -> Note:
    problem = f"Some values of {path} have changed since it was saved."
    advice = "Unless another program was meant to edit them, restore it from a copy."
    return Note(problem, advice, kind="changed_values")


def lost_checksums(path: Path) -> Note:
    problem = (
        f"{path} was saved with checksums, which can no longer be read: another program rewrote "
        "it, or it is damaged."
    )
    return Note(problem, "Its values and description are not checked.", kind="lost_checksums")
