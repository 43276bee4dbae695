"""The base class of sources."""

import math
import weakref
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from pathlib import Path
from types import MappingProxyType
from typing import Any, Final, TypeAlias

import numpy as np
import numpy.typing as npt
from dask.task_spec import Task

from napari_cqm.sources.cache import CACHE, fits_in_memory
from napari_cqm.sources.regions import (
    Array,
    Region,
    Shape,
    blocks,
    intersection,
    shape_of,
    tile_shape,
    tile_voxels,
    whole,
    within,
)

#: Temporary copies for tasks to read in place of their originals, each with the region it covers.
Copies: TypeAlias = Mapping["Source", tuple["Source", Region]]
NO_COPIES: Copies = MappingProxyType({})
#: Uncompressed copies that last as long as their originals. `tiling.stage` makes them.
SCRATCH_COPIES: "weakref.WeakKeyDictionary[Source, Source]" = weakref.WeakKeyDictionary()


class Source(ABC):
    """A (band, y, x) array that is read a region at a time. A subclass implements `_read`.

    A source never changes once it is made. It is pickled into tasks, so it holds paths and numbers,
    never an open file or a memory map.

    Parameters
    ----------
    chunk_shape
        The smallest block that can be decoded: a compressed page, strip or chunk.
    bands_together
        Whether reading one band costs about as much as reading all of them.
    paths
        The files or folders that the values come from, so that saving over them can be refused.
    editable
        Whether the stored values can change without our noticing.
    """

    def __init__(
        self,
        shape: Shape,
        dtype: npt.DTypeLike,
        *,
        chunk_shape: Shape = (1, 1, 1),
        bands_together: bool = False,
        paths: tuple[Path, ...] = (),
        editable: bool = False,
    ) -> None:
        self.shape: Final[Shape] = (int(shape[0]), int(shape[1]), int(shape[2]))
        self.dtype: Final[np.dtype[Any]] = np.dtype(dtype).newbyteorder("=")
        self.chunk_shape: Final = chunk_shape
        self.bands_together: Final = bands_together
        self.paths: Final = paths
        self.editable: Final = editable

    @abstractmethod
    def _read(self, region: Region) -> Array:
        """The region's values as (band, y, x), in any byte order and with any strides."""

    def read(self, region: Region | None = None) -> Array:
        """The values in a region, or all of them. Callers must not write to the result."""
        region = region or whole(self.shape)
        if (copy := SCRATCH_COPIES.get(self)) is not None:
            return copy.read(region)
        decoded = CACHE.get(self, "whole")
        if decoded is None and self._is_worth_caching(region):
            decoded = CACHE.compute(self, "whole", self._read_whole)
        return np.asarray(self._read(region), self.dtype) if decoded is None else decoded[region]

    def task(self, region: Region, copies: Copies = NO_COPIES) -> Any:
        """A dask task that gives the region's values."""
        if self in copies:
            copy, covered = copies[self]
            if intersection(region, covered) == region:
                return copy.task(within(region, covered))
        return self._task(region, copies)

    def _task(self, region: Region, copies: Copies) -> Any:
        return Task(None, self.read, region)

    def release(self) -> None:
        """Drop the decoded values that are kept in memory or in a scratch file."""
        CACHE.drop(self)
        SCRATCH_COPIES.pop(self, None)

    def leaves(self) -> Iterator["Source"]:
        """The stored sources that this one is computed from, or itself."""
        yield self

    def leaf_regions(self, region: Region) -> Iterator[tuple["Source", Region]]:
        """The parts of its leaves that reading a region needs."""
        for leaf in self.leaves():
            yield leaf, region if leaf is self else whole(leaf.shape)

    def chunks(self, region: Region) -> list[Region]:
        """Blocks of whole chunks, each of about a tile's size or more, that touch the region."""
        bands, rows, columns = self.chunk_shape
        count = max(tile_voxels() // math.prod(self.chunk_shape), 1)
        width = min(columns * count, self.shape[2])
        rows *= max(tile_voxels() // math.prod((bands, rows, width)), 1)
        return blocks(self.shape, (bands, rows, width), region)

    @property
    def unchanging(self) -> bool:
        """Whether facts about the values stay true, and so may be cached."""
        return not any(leaf.editable for leaf in self.leaves())

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize

    def read_amplification(self, shape: Shape) -> float:
        """How many voxels are decoded for each one needed, in reading a block of this shape."""
        return math.prod(
            max(min(chunk, size) / needed, 1)
            for chunk, needed, size in zip(self.chunk_shape, shape, self.shape, strict=True)
        )

    def bands_held(self) -> int:
        """How many bands may be in memory while one is read."""
        return self.shape[0] if self.bands_together else 1

    def band_chunk(self) -> Shape:
        """The shape of the chunks in which to read one band."""
        _, height, width = self.shape
        if (held := self.bands_held()) > 1 and next(self.leaves()) is not self:
            return 1, tile_shape((held, height, width))[1], width
        return 1, min(max(tile_voxels() // width, self.chunk_shape[1]), height), width

    def _read_whole(self) -> Array:
        return np.asarray(self._read(whole(self.shape)), self.dtype)

    def _is_worth_caching(self, region: Region) -> bool:
        needed = shape_of(region)
        if self.editable or max(needed[0], self.chunk_shape[0]) < self.shape[0]:
            return False
        return self.read_amplification(needed) > 1 and fits_in_memory(self.nbytes)

    def __deepcopy__(self, memo: object) -> "Source":
        return self
