"""Reading part of a TIFF whose values are compressed or scattered."""

import itertools
import math
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from napari_cqm.io.files import NotACubeError
from napari_cqm.io.stored import Box, StoredArray, check_length
from napari_cqm.sources import Array


class TiffPages(StoredArray):
    """Pages of strips or tiles. A read decodes only those that it touches."""

    def __init__(self, path: Path, pages: list[Any], shape: tuple[int, ...]) -> None:
        key = pages[0].keyframe
        planes, depth, height, width, samples = key.shaped
        if depth > 1 or len(pages) * math.prod(key.shaped) != math.prod(shape):
            raise ValueError(f"its pages do not make up its shape, {shape}")
        if key.compression not in tifffile.TIFF.DECOMPRESSORS:
            raise ValueError(f"its compression, {key.compression!r}, is not supported")
        rows = key.tilelength if key.is_tiled else min(key.rowsperstrip, height)
        self._segment = (rows, key.tilewidth if key.is_tiled else width)
        self._counts = (planes, math.ceil(height / rows), math.ceil(width / self._segment[1]))
        self._full_shape = (len(pages) * planes, height, width, samples)
        self._places = _places(path, shape, self._full_shape)
        grain = [(1, *self._segment, samples)[place] for place in self._places]
        super().__init__(path, shape, key.dtype, tuple(grain))
        self._pages = [self._locate(page) for page in pages]
        self.paths = tuple({path, *(page[0].path for page in self._pages)})
        self._fill = key.nodata

    def _locate(self, page: Any) -> tuple["_Decoder", Array, Array]:
        handle = page.parent.filehandle
        offsets, counts = np.array(page.dataoffsets), np.array(page.databytecounts)
        if not len(offsets) == len(counts) >= math.prod(self._counts):
            raise ValueError("some of its strips or tiles are missing")
        check_length(Path(handle.path), handle.size, int((offsets + counts).max()))
        return _Decoder(Path(handle.path), page.keyframe), offsets, counts

    def _read(self, box: Box) -> Array:
        wanted = [slice(0, size) for size in self._full_shape]
        for place, part, size in zip(self._places, box, self.shape, strict=True):
            if size > 1:
                wanted[place] = part
        planes, rows, columns, samples = wanted
        values = np.full([part.stop - part.start for part in wanted], self._fill, self.dtype)
        height, width = self._segment
        segments = list(
            itertools.product(
                range(rows.start // height, math.ceil(rows.stop / height)),
                range(columns.start // width, math.ceil(columns.stop / width)),
            )
        )
        for plane in range(planes.start, planes.stop):
            decoder, offsets, counts = self._pages[plane // self._counts[0]]
            with decoder.path.open("rb") as file:
                for row, column in segments:
                    index = int(
                        np.ravel_multi_index((plane % self._counts[0], row, column), self._counts)
                    )
                    # GDAL leaves out the tiles that hold nothing.
                    if counts[index]:
                        file.seek(offsets[index])
                        segment = decoder(file.read(counts[index]), index)
                        into_y, from_y = _overlap(rows, row * height, height)
                        into_x, from_x = _overlap(columns, column * width, width)
                        values[plane - planes.start, into_y, into_x] = segment[
                            from_y, from_x, samples
                        ]
        return values.reshape([part.stop - part.start for part in box])


def _places(path: Path, shape: tuple[int, ...], full_shape: tuple[int, ...]) -> list[int]:
    """For each axis, which of (plane, y, x, sample) it is."""
    long_places = [place for place, size in enumerate(full_shape) if size > 1]
    long_sizes = [size for size in shape if size > 1]
    if long_sizes != [full_shape[place] for place in long_places]:
        raise NotACubeError(
            f"{path} has shape {shape}, more axes than a cube. Save one cube from it."
        )
    remaining = iter(long_places)
    return [next(remaining) if size > 1 else 0 for size in shape]


def _overlap(wanted: slice, start: int, size: int) -> tuple[slice, slice]:
    low, high = max(wanted.start, start), min(wanted.stop, start + size)
    return slice(low - wanted.start, high - wanted.start), slice(low - start, high - start)


class _Decoder:
    """tifffile's decoder for one kind of page. It is looked up again after pickling."""

    def __init__(self, path: Path, page: Any) -> None:
        self.path, self._offset, self._tables = path, page.offset, page.jpegtables
        self._decode = page.decode

    def __call__(self, data: bytes, index: int) -> Array:
        if self._decode is None:
            with tifffile.TiffFile(self.path) as file:
                file.filehandle.seek(self._offset)
                self._decode = tifffile.TiffPage(file, index=0).decode
        segment: Array = self._decode(data, index, jpegtables=self._tables)[0][0]
        return segment

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_decode": None}
