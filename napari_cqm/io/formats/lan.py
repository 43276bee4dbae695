"""ERDAS LAN: a 128-byte header, then the bands interleaved by line."""

import struct
from pathlib import Path

from napari_cqm.errors import CqmError, warn
from napari_cqm.io.conventions.metadata import ReadResult
from napari_cqm.io.conventions.sidecars import add_sidecar_position
from napari_cqm.io.files.paths import first_bytes
from napari_cqm.io.files.stored import RawArray, check_length
from napari_cqm.notes import Note

_HEADER_BYTES = 128
_TYPES = {0: "u1", 2: "i2"}
_FOUR_BITS = 1


def read(path: Path, variable: str | None) -> ReadResult:
    header = first_bytes(path, _HEADER_BYTES)
    check_length(path, len(header), _HEADER_BYTES)
    length = path.stat().st_size
    # Nothing states the byte order, but the wrong one gives impossible sizes.
    layouts = [layout for order in "<>" if (layout := _layout(header, order))]
    if not layouts:
        raise CqmError(f"{path} has an ERDAS LAN header with impossible sizes or an unknown type.")
    order, packing, shape = min(layouts, key=lambda layout: layout[2][0] * layout[2][1])
    if packing == _FOUR_BITS:
        raise CqmError(f"{path} holds 4-bit values, which cannot be read. Export it with 8 bits.")
    array = RawArray(path, shape, order + _TYPES[packing], _HEADER_BYTES)
    # Files are padded to whole blocks of 512 bytes.
    if length >= _HEADER_BYTES + array.nbytes + 512:
        warn(Note(f"{path} is longer than its header says. The rest is ignored.", kind="file_size"))
    found = ReadResult(array, axes=(1, 0, 2), fixed=True)
    add_sidecar_position(found.declared, path)
    return found


def _layout(header: bytes, order: str) -> tuple[str, int, tuple[int, int, int]] | None:
    # Before version 7.4, the sizes were floats.
    sizes = "ii" if header.startswith(b"HEAD74") else "ff"
    packing, bands, width, height = struct.unpack_from(f"{order}hh6x{sizes}", header, 6)
    if packing in (*_TYPES, _FOUR_BITS) and all(1 <= n < 2**31 for n in (bands, width, height)):
        return order, packing, (int(height), bands, int(width))
    return None
