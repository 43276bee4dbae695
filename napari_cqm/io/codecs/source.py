"""A cube's coded blocks, which are decoded when they are read."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import numpy.typing as npt
from dask.task_spec import Task

from napari_cqm.errors import CqmError
from napari_cqm.io.codecs.block import WORKING, decode_block, read_header
from napari_cqm.io.codecs.table import CODECS
from napari_cqm.io.files.checksums import checksum
from napari_cqm.io.files.stored import Stamp
from napari_cqm.sources import Array, Region, Shape, Source
from napari_cqm.sources.base import Copies
from napari_cqm.sources.regions import within

_BLOCK_VOXELS = 2**23
# Up to this many pixels, a larger block codes better. Beyond it, it mostly takes more memory.
_ENOUGH_PIXELS = 2**16
# SPERR counts a side in 16 bits.
_SMALLEST_SIDE, _LONGEST_SIDE = 32, 2**15
#: The smallest block of this many bands is four times the usual size.
MOST_BANDS = 2**15


def block_shape(shape: Shape) -> Shape:
    """Whole spectra in near-square blocks of even size. It depends on nothing but the shape."""
    bands, height, width = shape
    pixels = min(_BLOCK_VOXELS // bands, max(_ENOUGH_PIXELS, _BLOCK_VOXELS // 4 // bands))
    pixels = max(pixels, _SMALLEST_SIDE**2)
    columns = _even_part(width, min(max(math.isqrt(pixels), pixels // height), _LONGEST_SIDE))
    return bands, _even_part(height, min(pixels // columns, _LONGEST_SIDE)), columns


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
        checksums: Mapping[tuple[int, int], str] | None = None,
    ) -> None:
        paths = (store.path.parent,) if store else paths
        super().__init__(shape, dtype, chunk_shape=block, bands_together=shape[0] > 1, paths=paths)
        self.codec, self.blocks, self.store, self._checksums = codec, blocks, store, checksums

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
            if self._checksums and self._checksums.get(corner) != checksum(data):
                raise ValueError("it is not the block that was saved there")
        except (OSError, ValueError) as error:
            raise self._damage_error(corner, error) from error
        return data

    def read(self, region: Region | None = None) -> Array:
        if self.store:
            self.store.check()
        return super().read(region)

    def __getstate__(self) -> dict[str, Any]:
        # Scratch files go with this object, so a pickle takes their bytes along.
        if self.store:
            return vars(self)
        return vars(self) | {"blocks": {corner: self.block_bytes(corner) for corner in self.blocks}}

    def _task(self, region: Region, copies: Copies) -> Any:
        return Task(None, _TaskReader(self), region)

    def _is_worth_caching(self, region: Region) -> bool:
        is_block = region == self._region_of(corner := (region[1].start, region[2].start))
        return not (is_block and corner in self.blocks) and super()._is_worth_caching(region)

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
        with WORKING.turn(math.prod(self.chunk_shape)):
            data = self.block_bytes(corner)
            try:
                return decode_block(CODECS[self.codec], data)
            except (RuntimeError, ValueError) as error:
                raise self._damage_error(corner, error) from error

    def _region_of(self, corner: tuple[int, int]) -> Region:
        (top, left), (bands, rows, columns) = corner, self.chunk_shape
        return (
            slice(0, bands),
            slice(top, min(top + rows, self.shape[1])),
            slice(left, min(left + columns, self.shape[2])),
        )

    def _damage_error(self, corner: tuple[int, int], error: Exception) -> CqmError:
        held = self.blocks[corner]
        cause = error.strerror if isinstance(error, OSError) else error
        return CqmError(
            f"The coded block {held if isinstance(held, Path) else corner} is damaged: {cause}. "
            "Restore it from a copy, or compress the original again."
        )


class _TaskReader:
    """A source's `read`, for a task. It is pickled with the paths of scratch files."""

    def __init__(self, source: CodedSource) -> None:
        self._source = source

    def __call__(self, region: Region) -> Array:
        return self._source.read(region)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self._source)

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._source = object.__new__(CodedSource)
        vars(self._source).update(state)


def release(source: Source) -> None:
    """Let go of a coded source's decoded values, which would add up over a series of cubes."""
    if isinstance(source, CodedSource):
        source.release()
