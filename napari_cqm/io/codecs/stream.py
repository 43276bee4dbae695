"""What a codec is asked for, and the pieces that codecs build their bytes from."""

import struct
from collections.abc import Iterator
from typing import Any, NamedTuple

import imagecodecs
import numpy as np
import numpy.typing as npt

from napari_cqm.sources import Array

_ZSTD_LEVEL = 9


class Precision(NamedTuple):
    """How finely to code, in the cube's own units."""

    #: The codec loses about as much as rounding to multiples of this would.
    step: float
    #: Whether no value may be off by more than half a step.
    bounded: bool = False
    #: Whether the values are whole numbers, which a step of 1 keeps exactly.
    whole: bool = False

    @property
    def lossless(self) -> bool:
        return self.bounded and self.step <= self.whole


class Grid(NamedTuple):
    """Values as ``offset + unit * level``."""

    offset: float
    unit: float

    @classmethod
    def over(cls, values: Array, unit: float, top: int) -> "Grid":
        """Levels from 0, which are `unit` apart unless they would then run past `top`."""
        low = float(values.min())
        return cls(low, max(unit, (float(values.max()) - low) / top))

    @classmethod
    def read(cls, data: bytes) -> tuple["Grid", bytes]:
        return cls(*struct.unpack_from("<2d", data)), data[16:]

    def __bytes__(self) -> bytes:
        return struct.pack("<2d", *self)

    def levels(self, values: Array, dtype: npt.DTypeLike) -> Array:
        levels = np.empty(values.shape, dtype)
        for level, plane in zip(levels, values, strict=True):
            exact = (plane.astype(np.float64) - self.offset) / self.unit
            level[:] = exact if levels.dtype.kind == "f" else np.rint(exact)
        return levels

    def planes(self, levels: Array) -> Iterator[Array]:
        return (self.offset + self.unit * plane.astype(np.float64) for plane in levels)


def joined(*parts: bytes | bytearray) -> bytes:
    """The parts, each after its length."""
    return b"".join(piece for part in parts for piece in (struct.pack("<I", len(part)), part))


def split(data: bytes) -> Iterator[bytes]:
    """The parts that `joined` was given."""
    end = 0
    while end < len(data):
        start = end + 4
        end = start + struct.unpack_from("<I", data, end)[0]
        yield data[start:end]


def packed(values: Array) -> bytes:
    """Zstandard of all the values' lowest bytes, then of their next ones, and so on."""
    if not values.size:
        return b""
    little = np.ascontiguousarray(values, values.dtype.newbyteorder("<")).reshape(-1, 1)
    return bytes(imagecodecs.zstd_encode(little.view(np.uint8).T.tobytes(), _ZSTD_LEVEL))


def unpacked(data: bytes, dtype: npt.DTypeLike) -> Array:
    little: np.dtype[Any] = np.dtype(dtype).newbyteorder("<")
    planes = np.frombuffer(imagecodecs.zstd_decode(data) if data else b"", np.uint8)
    return planes.reshape(little.itemsize, -1).T.copy().view(little).ravel()


def stacked(planes: Array) -> Array:
    """The bands one under another, as one gray picture."""
    return planes.reshape(-1, planes.shape[2])
