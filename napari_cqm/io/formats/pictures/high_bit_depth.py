"""PGM, PPM and JPEG 2000 files whose values Pillow would stretch, shift or cut to 8 bits."""

import re
import struct
from pathlib import Path

import numpy as np

from napari_cqm.cube import BIT_DEPTH
from napari_cqm.io.conventions.metadata import FileMetadata, ReadResult
from napari_cqm.io.files import limits
from napari_cqm.io.files.paths import first_bytes
from napari_cqm.io.files.stored import Box, RawArray, StoredArray
from napari_cqm.sources import Array

_NETPBM = re.compile(rb"P([2356])" + rb"(?:\s|#[^\r\n]*[\r\n])+(\d+)" * 3 + rb"\s")
_LONGEST_NETPBM_HEADER = 2**16
# Two markers, a length and a profile; the far and near corners; tiles; the components.
_JPEG2000_SIZE = struct.Struct(">8x4I16xHB")


def describe(path: Path) -> ReadResult | None:
    """The picture from its header alone, or None if Pillow gives its values as stored."""
    start = first_bytes(path, _LONGEST_NETPBM_HEADER)
    if header := _NETPBM.match(start):
        return _netpbm(path, header)
    return _jpeg2000(path) if start[4:8] == b"jP  " else None


def _found(array: StoredArray, white: int | None) -> ReadResult:
    limits.check_unpacked(array.nbytes, str(array.path))
    rgb = array.shape[2:] == (3,) and white is not None
    declared = FileMetadata(data_range=white, range_origin=BIT_DEPTH, rgb=rgb)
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
    return _found(stored(path, shape, dtype, header.end()), white)


def _jpeg2000(path: Path) -> ReadResult | None:
    with path.open("rb") as file:
        while True:
            start = file.tell()
            length, kind = struct.unpack(">I4s", file.read(8))
            if length == 1:
                (length,) = struct.unpack(">Q", file.read(8))
            if kind == b"jp2c":
                break
            if length < 8:
                raise ValueError("it holds no image")
            file.seek(start + length)
        right, bottom, left, top, planes, depth = _JPEG2000_SIZE.unpack(
            file.read(_JPEG2000_SIZE.size)
        )
    signed, bits = depth >> 7, (depth & 0x7F) + 1
    if bits == 8 and not signed and planes <= 4:
        return None
    shape = (bottom - top, right - left, *((planes,) if planes > 1 else ()))
    dtype = f"{'i' if signed else 'u'}{1 if bits <= 8 else 2 if bits <= 16 else 4}"
    return _found(_Jpeg2000Array(path, shape, dtype, shape), None if signed else 2**bits - 1)


class _TextArray(StoredArray):
    def __init__(self, path: Path, shape: tuple[int, ...], dtype: str, offset: int) -> None:
        super().__init__(path, shape, dtype, shape)
        self._offset = offset

    def _read(self, box: Box) -> Array:
        numbers = re.sub(rb"#[^\r\n]*", b"", self.path.read_bytes()[self._offset :]).split()
        return np.array(list(map(int, numbers)), self.dtype).reshape(self.shape)[box]


class _Jpeg2000Array(StoredArray):
    def _read(self, box: Box) -> Array:
        import imagecodecs

        values = imagecodecs.jpeg2k_decode(self.path.read_bytes(), planar=False)
        if values.shape != self.shape:
            raise ValueError(f"it unpacks to the shape {values.shape}, not {self.shape}")
        return np.asarray(values[box], self.dtype)
