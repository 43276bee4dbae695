"""A cube's coded blocks, which are decoded when they are read."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import numpy.typing as npt

from napari_cqm.errors import CqmError
from napari_cqm.io.codecs.block import WORKING, decode_block, read_header
from napari_cqm.io.codecs.table import CODECS
from napari_cqm.io.files.stored import Stamp
from napari_cqm.sources import Array, Region, Shape, Source
from napari_cqm.sources.regions import within

_BLOCK_VOXELS = 2**23
_SMALLEST_SIDE, _LARGEST_SIDE = 32, 2048


def block_shape(shape: Shape) -> Shape:
    """Whole spectra in near-square blocks of even size. It depends on nothing but the shape."""
    bands, height, width = shape
    pixels = min(max(_BLOCK_VOXELS // bands, _SMALLEST_SIDE**2), _LARGEST_SIDE**2)
    columns = _even_part(width, max(math.isqrt(pixels), pixels // height))
    return bands, _even_part(height, pixels // columns), columns


def _even_part(size: int, most: int) -> int:
    return math.ceil(size / math.ceil(size / most))


class CodedSource(Source):
    """`blocks` holds the bytes of each block, or the file that has them, under its (top, left)."""

    def __init__(
        self,
        codec: str,
        shape: Shape,
        dtype: npt.DTypeLike,
        block: Shape,
        blocks: Mapping[tuple[int, int], bytes | Path],
        store: Stamp | None = None,
        paths: tuple[Path, ...] = (),
    ) -> None:
        paths = (store.path.parent,) if store else paths
        super().__init__(shape, dtype, chunk_shape=block, bands_together=shape[0] > 1, paths=paths)
        self.codec, self.blocks, self._store = codec, blocks, store

    @property
    def coded_bytes(self) -> int:
        held = self.blocks.values()
        return sum(each.stat().st_size if isinstance(each, Path) else len(each) for each in held)

    def block_bytes(self, corner: tuple[int, int]) -> bytes:
        """The bytes of a block, if they are sound and belong there."""
        held = self.blocks[corner]
        try:
            data = held.read_bytes() if isinstance(held, Path) else held
            header = read_header(data)
            shape = tuple(part.stop - part.start for part in self._region_of(corner))
            if header[:5] != (*shape, *corner) or header.dtype != self.dtype:
                raise ValueError("it belongs to another place or cube")
        except (OSError, ValueError) as error:
            raise self._damaged(corner, error) from error
        return data

    def read(self, region: Region | None = None) -> Array:
        if self._store:
            self._store.check()
        return super().read(region)

    def _read(self, region: Region) -> Array:
        values = np.empty([part.stop - part.start for part in region], self.dtype)
        for corner in self.blocks:
            block = self._region_of(corner)
            shared: Any = tuple(
                slice(max(one.start, other.start), min(one.stop, other.stop))
                for one, other in zip(block, region, strict=True)
            )
            if all(part.start < part.stop for part in shared):
                values[within(shared, region)] = self._decode(corner)[within(shared, block)]
        return values

    def _decode(self, corner: tuple[int, int]) -> Array:
        with WORKING:
            data = self.block_bytes(corner)
            try:
                return decode_block(CODECS[self.codec], data)
            except (RuntimeError, ValueError) as error:
                raise self._damaged(corner, error) from error

    def _region_of(self, corner: tuple[int, int]) -> Region:
        (top, left), (bands, rows, columns) = corner, self.chunk_shape
        return (
            slice(0, bands),
            slice(top, min(top + rows, self.shape[1])),
            slice(left, min(left + columns, self.shape[2])),
        )

    def _damaged(self, corner: tuple[int, int], error: Exception) -> CqmError:
        held = self.blocks[corner]
        cause = error.strerror if isinstance(error, OSError) else error
        return CqmError(
            f"The coded block {held if isinstance(held, Path) else corner} is damaged: {cause}. "
            "Restore it from a copy, or compress the original again."
        )


def release(source: Source) -> None:
    """Let go of a coded source's decoded values, which would add up over a series of cubes."""
    if isinstance(source, CodedSource):
        source.release()
