"""Coded blocks: a codec's stream with a header, error corrections and exact values."""

import ctypes
import math
import os
import struct
import sys
import threading
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from napari_cqm.errors import CqmError
from napari_cqm.io.codecs.jpeg2000 import MAX_MAGNITUDE, from_codestream, to_codestream
from napari_cqm.io.codecs.stream import (
    Precision,
    join_parts,
    pack,
    split_parts,
    stack_bands,
    unpack,
)
from napari_cqm.io.codecs.table import Codec, available_codecs
from napari_cqm.sources import Array, Shape
from napari_cqm.values.validity import fill_from_nearest

_HEADER = struct.Struct("<5I2s?4d")
# Up to this many values outside the error bound are cheaper to store than to correct.
_FEW_OUTLIERS = 200
# The step stays a little under twice the bound, as the result is rounded to its float type.
_FLOAT_MARGIN = 1 - 2**-10
#: The codecs square values and divide by their span, so lossy coding has limits on both.
LARGEST_VALUE, SMALLEST_SPAN = 1e100, 1e-100
# Steps beyond these multiples of a block's span gain nothing, and would overflow.
_FINEST_STEP, _COARSEST_STEP = 2**-44, 2**8
_MALLOC_TRIM = getattr(ctypes.CDLL(None), "malloc_trim", None) if sys.platform == "linux" else None
_TRIMMED_FROM_VOXELS = 2**22


class _OneAtATime:
    """A block takes hundreds of MB while it is coded. JPEG 2000 has threads of its own."""

    def __init__(self) -> None:
        self.reset()
        if hasattr(os, "register_at_fork"):
            # The thread that held the lock does not exist in the child.
            os.register_at_fork(after_in_child=self.reset)

    def reset(self) -> None:
        self.lock = threading.Lock()

    @contextmanager
    def turn(self, voxels: int) -> Iterator[None]:
        with self.lock:
            yield
            # glibc keeps what a thread has freed for that thread, which adds up over the threads.
            if voxels >= _TRIMMED_FROM_VOXELS and _MALLOC_TRIM:
                _MALLOC_TRIM(ctypes.c_size_t(0))


WORKING = _OneAtATime()


class NotExactError(CqmError):
    """The codec cannot keep these values exactly."""


class Header(NamedTuple):
    bands: int
    rows: int
    columns: int
    #: Where the block lies in its cube.
    top: int
    left: int
    #: The kind and size of the values, such as b"u2".
    type_code: bytes
    #: Whether the values are whole numbers, which those of a float type can be too.
    whole: bool
    low: float
    high: float
    #: No valid value may decode to this. NaN if there is none.
    nodata: float
    #: The quantization step of the corrections.
    step: float

    @property
    def dtype(self) -> np.dtype[Any]:
        return np.dtype(self.type_code.decode())


def encode_block(
    codec: Codec,
    values: Array,
    invalid: Array,
    *,
    saturated: Array | None = None,
    corner: tuple[int, int] = (0, 0),
    nodata: float | None = None,
    step: float = 0.0,
    max_error: float | None = None,
) -> bytes:
    """Code with a quantization step, within a maximum error, or both.

    Invalid and saturated voxels are kept exactly.
    """
    used = np.asarray(~invalid.all(axis=(1, 2)))
    # Gaps would be edges, which cost bits.
    filled = fill_from_nearest(values[used], invalid[used])
    low, high = (float(filled.min()), float(filled.max())) if used.any() else (0.0, 0.0)
    span, exact = high - low, invalid
    if saturated is not None and saturated.any():
        exact = invalid | saturated
        # Decoding clips to this, so that no other voxel becomes saturated.
        high = float(filled.max(where=~exact[used], initial=filled.min()))
    precision = Precision(min(step, span * _COARSEST_STEP), whole=values.dtype.kind != "f")
    bound = precision
    if max_error is not None and low < high:
        bound = _precision_within(min(max_error, span), filled, span, codec)
        if bound.lossless or not 0 < step < bound.step * codec.bounded_step:
            precision = bound
    code = values.dtype.str[1:].encode()
    marker = math.nan if nodata is None else nodata
    facts = code, bound.whole, low, high, marker, bound.step
    header = Header._make((*values.shape, *corner, *facts))
    varies = low < high and (precision.lossless or span > SMALLEST_SPAN**1.5)
    stream, corrections = codec.encode(filled, precision) if varies else b"", b""
    if max_error is not None:
        decoded = _decode_stream(codec, header, len(filled), stream)
        outliers = _out_of_bound(filled, decoded, max_error) & ~exact[used]
        if varies and bound.step and outliers.sum() > _FEW_OUTLIERS:
            corrections = _corrections(filled, decoded, outliers, bound.step)
            decoded = _apply_corrections(header, decoded, corrections)
            outliers = _out_of_bound(filled, decoded, max_error)
        exact = exact.copy()
        exact[used] |= outliers
    body = _HEADER.pack(*header) + join_parts(
        _flags(~used), stream, corrections, _flags(exact), pack(values[exact])
    )
    return struct.pack("<I", zlib.crc32(body)) + body


def read_header(data: bytes) -> Header:
    """The block's header, if its checksum holds."""
    if len(data) < 4 + _HEADER.size or struct.pack("<I", zlib.crc32(data[4:])) != data[:4]:
        raise ValueError("its checksum does not match")
    return Header(*_HEADER.unpack_from(data, 4))


def decode_block(codec: Codec, data: bytes) -> Array:
    header = read_header(data)
    unused, stream, corrections, exact, exact_values = split_parts(data[4 + _HEADER.size :])
    used = ~_read_flags(unused, header[:1])
    decoded = _decode_stream(codec, header, int(used.sum()), stream)
    values = np.zeros(header[:3], header.dtype)
    values[used] = _apply_corrections(header, decoded, corrections) if corrections else decoded
    if exact:
        values[_read_flags(exact, header[:3])] = unpack(exact_values, header.dtype)
    return values


def _precision_within(max_error: float, values: Array, span: float, codec: Codec) -> Precision:
    if values.dtype.kind != "f":
        return Precision(2 * math.floor(max_error) + 1, bounded=True, whole=True)
    if max_error < 0.5 and float(np.abs(values).max()) <= 2**24 and not (values % 1).any():
        return Precision(1, bounded=True, whole=True)
    if max_error == 0 and values.dtype.name not in codec.exact_floats:
        able = [each.name for each in available_codecs() if values.dtype.name in each.exact_floats]
        raise NotExactError(
            f"{codec.name} cannot keep {values.dtype.name} fractions exactly; "
            f"{' and '.join(able) or 'no installed codec'} can."
        )
    step = max_error and max(2 * max_error * _FLOAT_MARGIN, span * _FINEST_STEP)
    return Precision(step, bounded=True)


def _decode_stream(codec: Codec, header: Header, bands: int, stream: bytes) -> Array:
    shape: Shape = (bands, header.rows, header.columns)
    planes = codec.decode(stream, shape) if stream else np.full((bands, 1, 1), header.low)
    return _as_stored(header, planes, np.empty(shape, header.dtype))


@np.errstate(invalid="ignore")
def _as_stored(header: Header, planes: Iterable[Array], values: Array) -> Array:
    """Fill `values` with the planes: within the block's range, rounded, and never no-data."""
    whole = header.whole
    for stored, plane in zip(values, planes, strict=True):
        stored[:] = np.clip(np.rint(plane) if whole else plane, header.low, header.high)
        if header.low < header.nodata < header.high:
            hit = stored == header.nodata
            stored[hit] = stored[hit] + 1 if whole else np.nextafter(stored[hit], np.inf)
    return values


@np.errstate(over="ignore")
def _out_of_bound(values: Array, decoded: Array, max_error: float) -> Array:
    outliers = np.empty(values.shape, bool)
    for band, plane in enumerate(values):
        wide = plane.astype(np.float64)
        outliers[band] = ~(np.abs(wide - decoded[band]) <= max_error)
        if values.dtype.kind != "f":
            # float64 cannot tell such integers apart.
            outliers[band] |= np.abs(wide) >= 2**53
    return outliers


def _corrections(values: Array, decoded: Array, outliers: Array, step: float) -> bytes:
    levels = np.zeros(values.shape, np.int32)
    for band, where in enumerate(outliers):
        errors = values[band][where].astype(np.float64) - decoded[band][where]
        levels[band][where] = np.rint(errors / step).clip(-MAX_MAGNITUDE, MAX_MAGNITUDE)
    return to_codestream(stack_bands(levels)[None], wavelet=False)


def _apply_corrections(header: Header, decoded: Array, corrections: bytes) -> Array:
    levels = from_codestream(corrections, decoded.shape[1:])
    planes = (
        plane + header.step * level.astype(np.float64)
        for plane, level in zip(decoded, levels, strict=True)
    )
    return _as_stored(header, planes, decoded)


def _flags(flags: Array) -> bytes:
    return pack(np.packbits(flags, axis=-1)) if flags.any() else b""


def _read_flags(data: bytes, shape: tuple[int, ...]) -> Array:
    if not data:
        return np.zeros(shape, bool)
    rows = unpack(data, np.uint8).reshape(*shape[:-1], -1)
    return np.unpackbits(rows, axis=-1, count=shape[-1]).view(bool)
