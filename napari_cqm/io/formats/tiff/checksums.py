"""The checksums of a coded TIFF, which are kept in a private tag."""

import json
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import tifffile

from napari_cqm.errors import suppress_notes
from napari_cqm.io.files import checksums
from napari_cqm.io.files.checksums import DIGITS, checksum, nth_checksum
from napari_cqm.progress import current_monitor, progress

TAG = 65301
_ROOM_FOR_FIELDS = 200
_SIDECARS = ("{name}.aux.xml", "{name}.hdr", "{stem}.hdr", "{stem}.tfw", "{name}w", "{stem}.wld")


class TileChecksums(NamedTuple):
    #: It is empty if the checksums are lost.
    digits: str
    #: Whether anything but the tiles has changed since.
    edited: bool

    def holds(self, index: int, data: bytes) -> bool:
        return nth_checksum(self.digits, index) == checksum(data)


def empty_tag(tiles: int) -> tuple[Any, ...]:
    """The tag as tifffile takes it, with room for `add_checksums`."""
    return TAG, "s", 0, "{}".ljust(tiles * DIGITS + _ROOM_FOR_FIELDS), True


def add_checksums(path: Path) -> None:
    with tifffile.TiffFile(path) as file:
        page = file.pages.first
        start, digits = page.tags[TAG].valueoffset, "".join(map(checksum, _tiles(file)))
        fields = {"size": file.filehandle.size, "header": min(page.dataoffsets), "tiles": digits}
        length = len(_text(fields | {"description": "0" * DIGITS}))
        fields["description"] = _header_checksum(file, min(page.dataoffsets), length)
    with path.open("r+b") as target:
        target.seek(start)
        target.write(_text(fields))


def _text(fields: dict[str, Any]) -> bytes:
    return json.dumps(checksums.seal(fields), separators=(",", ":")).encode()


def read_checksums(file: Any) -> TileChecksums | None:
    """The checksums of an open file, or None if it never had any."""
    page, fields = file.pages.first, None
    text = page.tags.valueof(TAG)
    with suppress(ValueError, TypeError):
        fields = checksums.unseal(json.loads(text))
    if fields is None:
        return TileChecksums("", True) if _is_marked(page.description) else None
    header = _header_checksum(file, fields["header"], len(text.rstrip()))
    edited = (header, file.filehandle.size) != (fields["description"], fields["size"])
    return TileChecksums(fields["tiles"], edited)


def overriding_sidecars(file: Any) -> str:
    """The names of the files beside it, if they change how it opens. Statistics do not."""
    path = Path(file.filehandle.path)
    if (mask := Path(f"{path}.msk")).is_file():
        return mask.name
    names = [each.format(name=path.name, stem=path.stem) for each in _SIDECARS]
    if not (found := [name for name in names if path.with_name(name).is_file()]):
        return ""
    from napari_cqm.io.formats.tiff.metadata import tiff_metadata

    with suppress_notes():
        own, merged = (tiff_metadata(file, file.series[0], "", sidecars=s) for s in (False, True))
    return "" if repr(own) == repr(merged) else " or ".join(found)


def _is_marked(description: str) -> bool:
    with suppress(ValueError, TypeError, KeyError):
        return checksums.MARK in json.loads(description)["napari_cqm"]
    return False


def _header_checksum(file: Any, size: int, text_length: int) -> str:
    """Of all that comes before the tiles, except the text of the checksums."""
    start = file.pages.first.tags[TAG].valueoffset
    file.filehandle.seek(0)
    header = file.filehandle.read(size)
    return checksum(header[:start] + header[start + text_length :])


def _tiles(file: Any) -> Iterator[bytes]:
    page, handle = file.pages.first, file.filehandle
    with progress("Reading the checksums", len(page.dataoffsets)) as advance:
        for offset, count in zip(page.dataoffsets, page.databytecounts, strict=True):
            current_monitor().check()
            handle.seek(offset)
            yield handle.read(min(count, handle.size))
            advance()


def find_faults(path: Path) -> list[str] | None:
    """What differs from the checksums, as clauses; None if the file has none."""
    with tifffile.TiffFile(path) as file:
        if not file.pages:
            raise ValueError("it holds no image")
        if (saved := read_checksums(file)) is None:
            return None
        if not saved.digits:
            return [checksums.LOST]
        tiles = enumerate(_tiles(file))
        faults = [f"its tile {i} has changed" for i, data in tiles if not saved.holds(i, data)]
        if saved.edited:
            return ["its description has changed", *faults]
        if names := overriding_sidecars(file):
            return [f"its description is overridden by {names}", *faults]
    return faults
