"""PGM, PPM, JPEG and JPEG 2000 files that Pillow would refuse, rescale or cut to 8 bits."""

import re
import struct
from pathlib import Path

import numpy as np

from napari_cqm.io.conventions.alpha import add_alpha, is_mostly_opaque_or_clear
from napari_cqm.io.conventions.metadata import FileMetadata, ReadResult
from napari_cqm.io.files import limits
from napari_cqm.io.files.paths import first_bytes
from napari_cqm.io.files.stored import Box, ChannelSubset, RawArray, StoredArray
from napari_cqm.io.formats.pictures.tags import jp2_boxes
from napari_cqm.metadata.data_range import RangeOrigin
from napari_cqm.sources import Array

_NETPBM = re.compile(rb"P([2356])" + rb"(?:\s|#[^\r\n]*[\r\n])+(\d+)" * 3 + rb"\s")
_LONGEST_NETPBM_HEADER = 2**16
_CODESTREAM = b"\xff\x4f\xff\x51"
_JPEG_FRAMES, _LOSSLESS_FRAME = (0xC0, 0xC1, 0xC2, 0xC3, 0xC9, 0xCA), 0xC3
# Two markers, a length and a profile; the far and near corners; tiles; the components.
_JPEG2000_SIZE = struct.Struct(">8x4I16xHB")


def describe_deep_picture(path: Path) -> ReadResult | None:
    """The picture from its header alone, or None if Pillow gives its values as stored."""
    start = first_bytes(path, _LONGEST_NETPBM_HEADER)
    if header := _NETPBM.match(start):
        return _netpbm(path, header)
    if start[:2] == b"\xff\xd8":
        return _jpeg(path)
    return _jpeg2000(path) if start[4:8] == b"jP  " or start[:4] == _CODESTREAM else None


def _read_result(array: StoredArray, white: int | None) -> ReadResult:
    limits.check_unpacked(array.nbytes, str(array.path))
    rgb = array.shape[2:] == (3,) and white is not None
    declared = FileMetadata(data_range=white, range_origin=RangeOrigin.BIT_DEPTH, rgb=rgb)
    return ReadResult(
        array, declared, (2, 0, 1) if len(array.shape) == 3 else (None, 0, 1), fixed=True
    )


def _netpbm(path: Path, header: re.Match[bytes]) -> ReadResult | None:
    kind, width, height, white = map(int, header.groups())
    if white == 255 or not 0 < white < 2**16:
        return None
    shape = (height, width, 3) if kind in (3, 6) else (height, width)
    dtype = ">u2" if white > 255 else "u1"
    stored = RawArray if kind in (5, 6) else _TextArray
    return _read_result(stored(path, shape, dtype, header.end()), white)


def _jpeg(path: Path) -> ReadResult | None:
    with path.open("rb") as file:
        file.seek(2)
        while len(segment := file.read(4)) == 4 and segment[0] == 0xFF:
            if segment[1] in _JPEG_FRAMES:
                bits, height, width, planes = struct.unpack(">BHHB", file.read(6))
                if bits == 8:
                    return None
                shape = (height, width, *((planes,) if planes > 1 else ()))
                array = _DecodedArray(path, shape, "u1" if bits < 8 else "u2", shape)
                found = _read_result(array, 2**bits - 1)
                found.declared.lossy = segment[1] != _LOSSLESS_FRAME
                return found
            file.seek(max(int.from_bytes(segment[2:]) - 2, 0), 1)
    return None


def _jpeg2000(path: Path) -> ReadResult | None:
    channel_types = b""
    with path.open("rb") as file:
        for kind, size in () if first_bytes(path, 4) == _CODESTREAM else jp2_boxes(file):
            if kind == b"jp2h":
                channel_types = file.read(min(size, limits.HEADER_BYTES)).partition(b"cdef")[2]
            elif kind == b"jp2c":
                break
        right, bottom, left, top, planes, depth = _JPEG2000_SIZE.unpack(
            file.read(_JPEG2000_SIZE.size)
        )
    signed, bits = depth >> 7, (depth & 0x7F) + 1
    # Each entry is a channel's index, type and color. Types 1 and 2 are opacity.
    count = int.from_bytes(channel_types[:2])
    entries = struct.iter_unpack(">3H", channel_types[2 : 2 + 6 * count])
    has_alpha = planes in (2, 4) and any(i == planes - 1 and k in (1, 2) for i, k, _ in entries)
    if bits == 8 and not signed and (planes in (1, 3) or has_alpha):
        return None
    shape = (bottom - top, right - left, *((planes,) if planes > 1 else ()))
    dtype = f"{'i' if signed else 'u'}{1 if bits <= 8 else 2 if bits <= 16 else 4}"
    array, white = _DecodedArray(path, shape, dtype, shape), None if signed else 2**bits - 1
    alpha = ChannelSubset(array, 2, [planes - 1]).source((2, 0, 1)) if planes in (2, 4) else None
    # Some encoders write RGBA without marking the alpha.
    if not (alpha and (has_alpha or (planes == 4 and is_mostly_opaque_or_clear(alpha)))):
        return _read_result(array, white)
    found = _read_result(ChannelSubset(array, 2, list(range(planes - 1))), white)
    add_alpha(found.declared, alpha, str(path))
    return found


class _TextArray(StoredArray):
    def __init__(self, path: Path, shape: tuple[int, ...], dtype: str, offset: int) -> None:
        super().__init__(path, shape, dtype, shape)
        self._offset = offset

    def _read(self, box: Box) -> Array:
        numbers = re.sub(rb"#[^\r\n]*", b"", self.path.read_bytes()[self._offset :]).split()
        return np.array(list(map(int, numbers)), self.dtype).reshape(self.shape)[box]


class _DecodedArray(StoredArray):
    def _read(self, box: Box) -> Array:
        import imagecodecs

        data = self.path.read_bytes()
        if data[:2] == b"\xff\xd8":
            values = imagecodecs.jpeg_decode(data)
        else:
            # OpenJPEG applies a color profile by itself.
            values = imagecodecs.jpeg2k_decode(data, planar=False)
        if values.shape != self.shape:
            raise ValueError(f"it unpacks to the shape {values.shape}, not {self.shape}")
        return np.asarray(values[box], self.dtype)
