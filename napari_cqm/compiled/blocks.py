"""Blocks: (band, y, x) float arrays as kernels take them."""

import math
from typing import Any, NamedTuple

import numpy as np

from napari_cqm.compiled.jit import inlined
from napari_cqm.compiled.vectors import FLOATS, advance, deinterleave, lane, pointer_to, store
from napari_cqm.sources import Array

_CACHE_LINE = 64


class Block(NamedTuple):
    """An array whose rows are contiguous, as plain numbers.

    numba compiles again for each layout and for read-only arrays; this has one type for each dtype.
    The array must outlive it.
    """

    address: int
    band_step: int
    row_step: int
    bands: int
    height: int
    width: int
    zero: Any


#: A placeholder for an optional float64 block.
NO_BLOCK = Block(0, 0, 0, 0, 0, 0, np.float64(0))


def block_of(values: Array) -> Block:
    if not has_contiguous_rows(values):
        raise ValueError("A kernel needs aligned, contiguous rows.")
    bands, height, width = values.shape
    band_step, row_step, _ = values.strides
    return Block(
        values.ctypes.data, band_step, row_step, bands, height, width, values.dtype.type(0)
    )


def has_contiguous_rows(values: Array) -> bool:
    no_step = values.shape[2] == 1 or not values.size
    return values.flags.aligned and (no_step or values.strides[2] == values.itemsize)


def aligned_zeros(shape: tuple[int, ...], dtype: Any) -> Array:
    """Zeros that start on a cache line, so that no vector load straddles two."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    spare = np.zeros(size + _CACHE_LINE, np.uint8)
    start = -spare.ctypes.data % _CACHE_LINE
    return np.asarray(spare[start : start + size].view(dtype).reshape(shape))


def round_up(count: int, step: int) -> int:
    return -(-count // step) * step


@inlined
def row_of(block: Block, band: int, y: int) -> Any:
    """A pointer to one row."""
    return pointer_to(block.address + band * block.band_step + y * block.row_step, block.zero)


@inlined
def reflect(index: int, size: int) -> int:
    """The index that a position outside 0..size reflects to, with the edge sample repeated."""
    if 0 <= index < size:
        return index
    index %= 2 * size
    return index if index < size else 2 * size - 1 - index


@inlined
def sum_lanes(vector: Any) -> float:
    """The sum of a float vector's lanes."""
    result = 0.0
    for index in range(FLOATS):
        result += lane(vector, index)
    return result


@inlined
def transpose(source: Any, step: int, order: Any, target: Any, target_step: int) -> None:
    """Transpose a square of FLOATS rows, laid out as for `deinterleave`."""
    for first in range(0, FLOATS, 4):
        columns = deinterleave(advance(source, first), step, order)
        for index in range(4):
            store(target, (first + index) * target_step, columns[index])
