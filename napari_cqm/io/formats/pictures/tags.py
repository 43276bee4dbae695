"""The color space, orientation and position that each picture format declares."""

import io
import struct
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, BinaryIO

from napari_cqm.io.conventions.color import (
    ADOBE_CHROMATICITIES,
    SRGB_CHROMATICITIES,
    ColorSpace,
    cmyk_space,
    gamma_space,
    icc_space,
    warn_not_applied,
)
from napari_cqm.io.files.limits import HEADER_BYTES
from napari_cqm.io.files.paths import first_bytes

ORIENTATION = 274
_EXIF_DIRECTORY, _INTEROPERABILITY = 0x8769, 0xA005
_GEOJP2 = bytes.fromhex("b14bf8bd083d4b43a5ae8cd7d5a6ce03")
_BMP_PROFILE = struct.Struct("<14xI52x4s52xII")
_GIF_PROFILE = b"!\xff\x0bICCRGBG1012"


def png_chunks(path: Path) -> dict[bytes, bytes]:
    """The chunks that Pillow skips or finds only by decoding the image, and IEND."""
    chunks = {}
    with path.open("rb") as file:
        file.seek(8)
        while b"IEND" not in chunks and len(header := file.read(8)) == 8:
            length, kind = struct.unpack(">I4s", header)
            end = file.tell() + length + 4
            if kind in (b"eXIf", b"cICP", b"tRNS", b"IEND"):
                chunks[kind] = file.read(min(length, HEADER_BYTES))
            file.seek(end)
    return chunks


def jp2_boxes(file: BinaryIO) -> Iterator[tuple[bytes, int]]:
    """The type and content length of each box, with the file positioned at its content."""
    while len(header := file.read(8)) == 8:
        length, kind = struct.unpack(">I4s", header)
        size = struct.unpack(">Q", file.read(8))[0] - 16 if length == 1 else length - 8
        start = file.tell()
        yield kind, size
        if size < 0:
            return
        file.seek(start + size)


def jp2_position(path: Path) -> dict[str, Any]:
    """GeoJP2 keeps the position in a GeoTIFF of one pixel."""
    with path.open("rb") as file:
        for kind, size in jp2_boxes(file):
            if kind == b"uuid" and 16 < size < HEADER_BYTES and file.read(16) == _GEOJP2:
                import tifffile

                from napari_cqm.io.formats.tiff.metadata import geotiff_entry

                with suppress(ValueError), tifffile.TiffFile(io.BytesIO(file.read(size - 16))) as t:
                    return geotiff_entry(t.pages.first.tags)
    return {}


def is_irreversible(path: Path) -> bool:
    """Whether a JPEG 2000 file uses the lossy wavelet, by the last field of its COD segment."""
    codestream = first_bytes(path, 2**20).partition(b"\xff\x4f\xff\x51")[2]
    after_size = codestream[int.from_bytes(codestream[:2]) :]
    return after_size.partition(b"\xff\x52")[2][11:12] == b"\0"


def read_exif(image: Any, chunks: dict[bytes, bytes]) -> Any:
    from PIL import Image

    if b"eXIf" in chunks:
        image.info["exif"] = chunks[b"eXIf"]
    try:
        # A PNG's own method would decode the image.
        return Image.Image.getexif(image)
    except (SyntaxError, ValueError, struct.error):
        return Image.Exif()


def color_space(image: Any, path: Path, channels: int) -> ColorSpace | None:
    """The space that the picture declares, or None if that is sRGB or cannot be applied."""
    info, origin = image.info, str(path)
    chunks = png_chunks(path) if image.format == "PNG" else {}
    profile = info.get("icc_profile") or _embedded_profile(image.format, path)
    if channels == 4:
        return cmyk_space(profile, origin)
    if profile:
        return icc_space(profile, channels, origin)
    if codes := chunks.get(b"cICP"):
        if tuple(codes) != (1, 13, 0, 1):
            warn_not_applied(origin, f"the color space cICP {'/'.join(map(str, codes))}")
        return None
    if "srgb" not in info and (info.get("gamma") or "chromaticity" in info):
        gamma = 1 / (info.get("gamma") or 1 / 2.2)
        return gamma_space(gamma, info.get("chromaticity", SRGB_CHROMATICITIES), channels, origin)
    exif = read_exif(image, chunks)
    # Cameras mark Adobe RGB in EXIF alone.
    has_index = _INTEROPERABILITY in exif.get_ifd(_EXIF_DIRECTORY)
    if has_index and exif.get_ifd(_INTEROPERABILITY).get(1) == "R03":
        return gamma_space(563 / 256, ADOBE_CHROMATICITIES, channels, origin)
    return None


def _embedded_profile(kind: str, path: Path) -> bytes | None:
    """The ICC profile of the formats in which Pillow does not look for one."""
    if kind == "BMP":
        header = first_bytes(path, _BMP_PROFILE.size).ljust(_BMP_PROFILE.size, b"\0")
        length, space, start, size = _BMP_PROFILE.unpack(header)
        if length >= 124 and space == b"DEBM":
            return path.read_bytes()[14 + start :][:size]
    elif kind == "GIF":
        blocks, parts = io.BytesIO(path.read_bytes().partition(_GIF_PROFILE)[2]), []
        while part := blocks.read(int.from_bytes(blocks.read(1))):
            parts.append(part)
        return b"".join(parts)
    elif kind == "JPEG2000":
        return _jp2_profile(path)
    return None


def _jp2_profile(path: Path) -> bytes | None:
    with path.open("rb") as file:
        size = next((size for kind, size in jp2_boxes(file) if kind == b"jp2h"), 0)
        header = io.BytesIO(file.read(min(max(size, 0), HEADER_BYTES)))
    for kind, size in jp2_boxes(header):
        if kind == b"colr" and header.read(3)[:1] in (b"\2", b"\3"):
            return header.read(size - 3)
    return None
