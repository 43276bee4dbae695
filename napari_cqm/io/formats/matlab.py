"""MATLAB files. Version 7.3 is HDF5; this module reads the earlier ones (v5, v6, v7).

SciPy can only load a variable whole, so the elements are indexed here and read lazily.
"""

import itertools
import math
import struct
import zlib
from collections.abc import Iterator
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from napari_cqm.errors import CqmError
from napari_cqm.io.conventions.coordinates import Variable
from napari_cqm.io.conventions.metadata import ReadResult
from napari_cqm.io.conventions.variables import element_name, find_cube
from napari_cqm.io.files import limits
from napari_cqm.io.files.compressed import BEST_DEFLATE_RATIO, PIECE_BYTES, CompressedArray
from napari_cqm.io.files.paths import first_bytes
from napari_cqm.io.files.stored import RawArray, StoredArray, check_length

_HEADER_BYTES = 128
_MATRIX, _COMPRESSED = 14, 15
_TYPES = {
    1: "i1",
    2: "u1",
    3: "i2",
    4: "u2",
    5: "i4",
    6: "u4",
    7: "f4",
    9: "f8",
    12: "i8",
    13: "u8",
}
_CELL, _STRUCT, _CHAR, _NUMERIC = 1, 2, 4, range(6, 16)
_OTHER_CLASSES = {_CELL: "cell", _STRUCT: "struct", _CHAR: "text", 5: "sparse"}
_IS_COMPLEX, _IS_LOGICAL = 0x800, 0x200
_DEEPEST_NESTING = 8
_LONGEST_FIELD = 2**20


def read(path: Path, variable: str | None) -> ReadResult:
    header = first_bytes(path, _HEADER_BYTES)
    check_length(path, len(header), _HEADER_BYTES)
    order = "<" if header[-2:] == b"IM" else ">"
    if struct.unpack(f"{order}H", header[-4:-2])[0] == 0x200:
        from napari_cqm.io.formats.hdf5 import reader as hdf5

        return hdf5.read(path, variable)
    variables: list[Variable] = []
    position, length = _HEADER_BYTES, path.stat().st_size
    with path.open("rb") as file:
        while position + 8 <= length:
            file.seek(position)
            kind, size = struct.unpack(f"{order}II", file.read(8))
            if kind not in (_MATRIX, _COMPRESSED):
                break
            check_length(path, length, position + 8 + size)
            with closing(_Element(path, order, position, size, kind == _COMPRESSED)) as element:
                variables += element.variables()
            if len(variables) > limits.VARIABLES:
                raise CqmError(f"{path} has more than {limits.VARIABLES:,} variables, the limit.")
            position += 8 + size
    return find_cube(path, variables, variable, usual_axis=-1)


def _pieces(path: Path, start: int, size: int, piece: int = PIECE_BYTES) -> Iterator[bytes]:
    decoder = zlib.decompressobj()
    with path.open("rb") as file:
        file.seek(start)
        while not decoder.eof:
            packed = decoder.unconsumed_tail
            if not packed:
                packed = file.read(min(piece, start + size - file.tell()))
            unpacked = decoder.decompress(packed, piece)
            if not packed and not unpacked:
                return
            yield unpacked


class _Element:
    """A forward-only cursor in one top-level element, which decompresses as it moves."""

    def __init__(self, path: Path, order: str, start: int, size: int, packed: bool) -> None:
        self._path, self._order, self._start, self._size = path, order, start, size
        self._stream: Any = _pieces(path, start + 8, size, 2**16) if packed else path.open("rb")
        self._packed = packed
        #: Counted from the start of the unpacked stream, or else of the file.
        self._position = 0 if packed else start
        self._buffer, self._buffer_start = b"", 0

    def close(self) -> None:
        self._stream.close()

    def variables(self, field: str = "", within: tuple[int, ...] = ()) -> Iterator[Variable]:
        """The matrix at the cursor, or those in it if it is a struct or a cell.

        `within` has the number of elements in each struct or cell around it.
        """
        _, size, _ = self._tag()
        end = self._position + size
        if size:
            flags = self._numbers("u4")[0]
            kind = flags & 0xFF
            if kind in _NUMERIC or kind in _OTHER_CLASSES:
                shape = tuple(self._numbers("i4"))
                name = self._field()[1].decode("latin-1")
                if min(shape) < 0:
                    raise ValueError(f"a variable has the shape {shape}")
                # MATLAB keeps its objects' internal data in an unnamed variable.
                if field or name:
                    yield from self._contents(field or name, shape, flags, within)
        self._position = end

    def _contents(
        self, name: str, shape: tuple[int, ...], flags: int, within: tuple[int, ...]
    ) -> Iterator[Variable]:
        kind, count = flags & 0xFF, math.prod(shape)
        within = (*within, count)
        searched = 0 < math.prod(within) <= limits.ELEMENTS and len(within) <= _DEEPEST_NESTING
        if kind in _NUMERIC and not flags & _IS_COMPLEX:
            code, size, _ = self._tag()
            # MATLAB stores whole numbers in the smallest type that holds them.
            dtype = np.dtype(self._order + _TYPES.get(code, "V1"))
            if code not in _TYPES or size != count * dtype.itemsize:
                raise ValueError(f"the values of {name} do not fit its shape")
            label = "bool" if flags & _IS_LOGICAL else dtype.name
            yield Variable(name, shape, label, partial(self._array, shape, dtype, self._position))
        elif kind == _CELL and searched:
            yield Variable(name, shape, "cell")
            for index in range(count):
                yield from self.variables(element_name(name, index, count), within)
        elif kind == _STRUCT and searched:
            width = self._numbers("i4")[0]
            names = self._field()[1]
            for index, start in itertools.product(
                range(count), range(0, len(names), max(width, 1))
            ):
                field = names[start : start + width].split(b"\0")[0].decode("latin-1")
                yield from self.variables(element_name(name, index, count, field), within)
        elif kind == _CHAR and 0 < count == shape[-1] < 2**16:
            code, letters = self._field()
            wide = "utf-16-le" if self._order == "<" else "utf-16-be"
            text = letters.decode(wide if code in (4, 17) else "utf-8", "replace")
            yield Variable(name, shape, "text", text=text)
        else:
            yield Variable(name, shape, _OTHER_CLASSES.get(kind, "complex"))

    def _array(self, shape: tuple[int, ...], dtype: np.dtype[Any], offset: int) -> StoredArray:
        if not self._packed:
            return RawArray(self._path, shape, dtype, offset, fortran=True)
        pieces = partial(_pieces, self._path, self._start + 8, self._size)
        array = CompressedArray(self._path, pieces, shape, dtype, offset, fortran=True)
        if array.nbytes > self._size * BEST_DEFLATE_RATIO:
            check_length(self._path, self._size, array.nbytes)
        return array

    def _tag(self) -> tuple[int, int, int]:
        """A field's type, size and padded size."""
        (first,) = struct.unpack(f"{self._order}I", self._take(4))
        if first >> 16:
            return first & 0xFFFF, first >> 16, 4
        (size,) = struct.unpack(f"{self._order}I", self._take(4))
        return first, size, size + -size % 8

    def _field(self) -> tuple[int, bytes]:
        code, size, room = self._tag()
        if size > _LONGEST_FIELD:
            raise ValueError("a variable's description is impossibly long")
        content = self._take(size)
        self._position += room - size
        return code, content

    def _numbers(self, kind: str) -> list[int]:
        numbers: list[int] = np.frombuffer(self._field()[1], self._order + kind).tolist()
        return numbers

    def _take(self, count: int) -> bytes:
        start, self._position = self._position, self._position + count
        if self._packed:
            while self._buffer_start + len(self._buffer) < self._position:
                if (piece := next(self._stream, None)) is None:
                    break
                passed = min(max(start - self._buffer_start, 0), len(self._buffer))
                self._buffer = self._buffer[passed:] + piece
                self._buffer_start += passed
            content = self._buffer[start - self._buffer_start :][:count]
        else:
            self._stream.seek(start)
            content = self._stream.read(count)
        if len(content) < count:
            raise ValueError("a variable ends early")
        return content
