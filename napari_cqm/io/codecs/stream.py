"""Quantization and byte packing that the codecs share."""

import struct
from collections.abc import Iterator
from typing import Any, NamedTuple

import imagecodecs
import numpy as np
import numpy.typing as npt

from napari_cqm.sources import Array

_ZSTD_LEVEL = 9


class Precision(NamedTuple):
    """The precision to code with, in the cube's units."""

    #: The codec's error is about that of quantizing with this step.
    step: float
    #: Whether no value may be off by more than half a step.
    bounded: bool = False
    #: Whether the values are whole numbers, which a step of 1 keeps exactly.
    whole: bool = False

    @property
    def lossless(self) -> bool:
        return self.bounded and self.step <= self.whole


class Quantizer(NamedTuple):
    """A uniform quantizer, with values at ``offset + unit * level``."""

    offset: float
    unit: float

    @classmethod
    def over(cls, values: Array, unit: float, top: int) -> "Quantizer":
        """A quantizer for these values with the step `unit`, or more if levels would pass `top`."""
        low = float(values.min())
        return cls(low, max(unit, (float(values.max()) - low) / top))

    @classmethod
    def read(cls, data: bytes) -> tuple["Quantizer", bytes]:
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


def join_parts(*parts: bytes | bytearray) -> bytes:
    """Concatenate the parts, each prefixed with its length."""
    return b"".join(piece for part in parts for piece in (struct.pack("<I", len(part)), part))


def split_parts(data: bytes) -> Iterator[bytes]:
    """The inverse of `join_parts`."""
    end = 0
    while end < len(data):
        start = end + 4
        end = start + struct.unpack_from("<I", data, end)[0]
        yield data[start:end]


def pack(values: Array) -> bytes:
    """Shuffle the values' bytes, lowest first, and compress them with Zstandard."""
    if not values.size:
        return b""
    little = np.ascontiguousarray(values, values.dtype.newbyteorder("<")).reshape(-1, 1)
    return bytes(imagecodecs.zstd_encode(little.view(np.uint8).T.tobytes(), _ZSTD_LEVEL))


def unpack(data: bytes, dtype: npt.DTypeLike) -> Array:
    little: np.dtype[Any] = np.dtype(dtype).newbyteorder("<")
    planes = np.frombuffer(imagecodecs.zstd_decode(data) if data else b"", np.uint8)
    return planes.reshape(little.itemsize, -1).T.copy().view(little).ravel()


def stack_bands(planes: Array) -> Array:
    """Stack the bands vertically into one gray image."""
    return planes.reshape(-1, planes.shape[2])
