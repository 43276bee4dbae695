"""Classic NetCDF, with 32-bit offsets, 64-bit offsets or 64-bit data.

SciPy's reader knows only the first two and holds the file open, so the header is read here.
"""

import math
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from napari_cqm.io.conventions.attributes import shared_attributes
from napari_cqm.io.conventions.cf import declared_dtype, with_default_fill
from napari_cqm.io.conventions.coordinates import Variable
from napari_cqm.io.conventions.metadata import ReadResult
from napari_cqm.io.conventions.variables import find_cube
from napari_cqm.io.files import limits
from napari_cqm.io.files.stored import RawArray, StackedArray, StoredArray

_TYPES = dict(enumerate(["i1", "S1", "i2", "i4", "f4", "f8", "u1", "u2", "u4", "i8", "u8"], 1))


class _Entry(NamedTuple):
    name: str
    #: Each axis's name and length. The record axis, which can grow, has length 0.
    dimensions: list[tuple[str, int]]
    attributes: dict[str, Any]
    dtype: np.dtype[Any]
    offset: int

    @property
    def has_records(self) -> bool:
        return bool(self.dimensions) and self.dimensions[0][1] == 0

    @property
    def record_bytes(self) -> int:
        return math.prod(size for _, size in self.dimensions[1:]) * self.dtype.itemsize


def read(path: Path, variable: str | None) -> ReadResult:
    with path.open("rb") as file:
        header = _Header(file)
        records = header.count()
        dimensions = [(header.name(), header.count()) for _ in header.items()]
        shared = shared_attributes(header.attributes())
        entries = [header.entry(dimensions) for _ in header.items()]
    # Record variables are interleaved, each padded to four bytes unless there is only one.
    sizes = [entry.record_bytes for entry in entries if entry.has_records]
    stride = sizes[0] if len(sizes) == 1 else sum(size + -size % 4 for size in sizes)
    variables = []
    for entry in entries:
        shape = tuple(size or records for _, size in entry.dimensions)
        if entry.dtype.kind == "S":
            variables.append(Variable(entry.name, shape, "text", attributes=entry.attributes))
            continue
        attributes = (shared if len(shape) > 1 else {}) | entry.attributes
        attributes = with_default_fill(attributes, entry.dtype)
        opener = partial(_array, path, entry, shape or (1,), stride)
        names = [name for name, _ in entry.dimensions]
        variables.append(Variable(entry.name, shape, entry.dtype.name, opener, attributes, names))
    return find_cube(path, variables, variable)


def _array(path: Path, entry: _Entry, shape: tuple[int, ...], stride: int) -> StoredArray:
    dtype = declared_dtype(entry.dtype, entry.attributes)
    if not entry.has_records or shape[0] == 1 or stride == entry.record_bytes:
        return RawArray(path, shape, dtype, entry.offset)
    if shape[0] > limits.BANDS:
        raise ValueError(f"it claims {shape[0]:,} records")
    offsets = range(entry.offset, entry.offset + shape[0] * stride, stride)
    return StackedArray([RawArray(path, shape[1:] or (1,), dtype, offset) for offset in offsets])


class _Header:
    """A cursor that moves through the header."""

    def __init__(self, file: BinaryIO) -> None:
        self._file = file
        version = self._take(4)[3]
        self._count_bytes = 8 if version == 5 else 4
        self._offset_bytes = 4 if version == 1 else 8

    def count(self) -> int:
        return self._number(self._count_bytes)

    def items(self) -> range:
        """The items of a list, which begins with a tag and their number."""
        self._take(4)
        return range(self.count())

    def name(self) -> str:
        return self._take(self.count()).decode(errors="replace")

    def attributes(self) -> dict[str, Any]:
        return {self.name(): self._values() for _ in self.items()}

    def entry(self, dimensions: list[tuple[str, int]]) -> _Entry:
        name = self.name()
        own = [dimensions[self.count()] for _ in range(self.count())]
        attributes, dtype = self.attributes(), self._dtype()
        self.count()  # The size, which overflows for large variables.
        return _Entry(name, own, attributes, dtype, self._number(self._offset_bytes))

    def _values(self) -> Any:
        dtype = self._dtype()
        content = self._take(self.count() * dtype.itemsize)
        if dtype.kind == "S":
            return content.rstrip(b"\0")
        return np.frombuffer(content, dtype).astype(dtype.newbyteorder("="))

    def _dtype(self) -> np.dtype[Any]:
        code = self._number(4)
        if code not in _TYPES:
            raise ValueError(f"its header names the unknown type {code}")
        return np.dtype(f">{_TYPES[code]}")

    def _number(self, size: int) -> int:
        return int.from_bytes(self._take(size), "big")

    def _take(self, size: int) -> bytes:
        padded = size + -size % 4
        if padded > limits.HEADER_BYTES or len(content := self._file.read(padded)) < padded:
            raise ValueError("its header ends early")
        return content[:size]
