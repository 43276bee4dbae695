"""Reading a memory-mapped array without keeping its pages, which count as resident memory."""

import mmap
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.lib.array_utils import byte_bounds

from napari_cqm.sources.regions import Array

#: How much of a file is mapped into memory at a time.
WINDOW_BYTES = 16 * 2**20
# Touching one page may bring in its neighbors, up to a huge page.
_NEIGHBORS_BYTES = 2 * 2**20


def is_mapped(array: Array) -> bool:
    """Whether the array maps a file, so that its pages can be dropped without loss."""
    return _whole_mapping(array) is not None


def in_memory(view: Array, dtype: Any = None) -> Array:
    """The values as a plain array: a copy if they are memory-mapped, or else the view."""
    mapping = _whole_mapping(view)
    if mapping is None or not view.size:
        return np.asarray(view, dtype)
    values = np.empty_like(view, dtype, subok=False)
    _copy(np.asarray(view), values, mapping)
    return values


def _whole_mapping(array: Any) -> mmap.mmap | None:
    while isinstance(array, np.ndarray) and isinstance(array.base, np.ndarray):
        array = array.base
    # The edits of a copy-on-write mapping live in its pages alone.
    if isinstance(array, np.memmap) and isinstance(array.base, mmap.mmap) and array.mode != "c":
        return array.base
    return None


def _copy(view: Array, values: Array, mapping: mmap.mmap) -> None:
    low, high = byte_bounds(view)
    if high - low > WINDOW_BYTES:
        axis = int(np.argmax(np.abs(view.strides) * (np.array(view.shape) > 1)))
        halves = (np.array_split(each, 2, axis) for each in (view, values))
        for part, target in zip(*halves, strict=True):
            _copy(part, target, mapping)
        return
    values[...] = view
    # Windows has no such call, and takes the pages back when it needs them.
    if hasattr(mmap, "MADV_DONTNEED"):
        origin = byte_bounds(np.frombuffer(mapping, np.uint8))[0]
        start = max((low - origin) // _NEIGHBORS_BYTES - 1, 0) * _NEIGHBORS_BYTES
        with suppress(OSError):
            mapping.madvise(mmap.MADV_DONTNEED, start, high - origin + _NEIGHBORS_BYTES - start)
