"""Reading part of a TIFF whose values are compressed or scattered."""

import itertools
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from napari_cqm.errors import warn
from napari_cqm.io.conventions.metadata import as_floats
from napari_cqm.io.files.checksums import changed_values
from napari_cqm.io.files.paths import NotACubeError
from napari_cqm.io.files.stored import Box, StoredArray, check_length
from napari_cqm.io.formats.tiff.checksums import TileChecksums
from napari_cqm.io.formats.tiff.metadata import GDAL_NODATA
from napari_cqm.sources import Array
from napari_cqm.sources.masked import storable


class TiffPages(StoredArray):
    """Pages of strips or tiles. A read decodes only those that it touches."""

    checksums: TileChecksums | None = None

    def __init__(self, path: Path, pages: list[Any], shape: tuple[int, ...]) -> None:
        key = pages[0].keyframe
        planes, depth, height, width, samples = key.shaped
        if len(pages) * math.prod(key.shaped) != math.prod(shape):
            raise ValueError(f"its pages do not make up its shape, {shape}")
        if key.compression not in tifffile.TIFF.DECOMPRESSORS:
            raise NotImplementedError(f"its compression is {key.compression!r}")
        if key.predictor not in tifffile.TIFF.UNPREDICTORS:
            raise NotImplementedError(f"its predictor is {key.predictor!r}")
        rows = key.tilelength if key.is_tiled else min(key.rowsperstrip, height)
        self._segment = (rows, key.tilewidth if key.is_tiled else width)
        # A volume's tiles may be several slices deep.
        self._depth, self._slab = depth, key.tiledepth if key.is_tiled else 1
        slabs, across = math.ceil(depth / self._slab), math.ceil(width / self._segment[1])
        self._counts = (planes, slabs, math.ceil(height / rows), across)
        self._full_shape = (len(pages) * planes * depth, height, width, samples)
        self._places = _places(path, shape, self._full_shape)
        chunk_shape = [(self._slab, *self._segment, samples)[place] for place in self._places]
        super().__init__(path, shape, key.dtype, tuple(chunk_shape))
        self._pages = [self._locate(page) for page in pages]
        self.paths = tuple({path, *(page[0].path for page in self._pages)})
        self._fill = _sparse_fill(key)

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
        for plane, page, sample, slices in self._slabs(planes):
            decoder, offsets, counts = self._pages[page]
            slab, first = divmod(slices.start, self._slab)
            into_z = slice(plane - planes.start, plane - planes.start + len(slices))
            with decoder.path.open("rb") as file:
                for row, column in segments:
                    index = int(np.ravel_multi_index((sample, slab, row, column), self._counts))
                    # GDAL leaves out the tiles that hold nothing.
                    if counts[index]:
                        file.seek(offsets[index])
                        self._check(index, data := file.read(counts[index]))
                        segment = decoder(data, index)[first:][: len(slices)]
                        into_y, from_y = _overlap(rows, row * height, height)
                        into_x, from_x = _overlap(columns, column * width, width)
                        values[into_z, into_y, into_x] = segment[:, from_y, from_x, samples]
        return values.reshape([part.stop - part.start for part in box])

    def _check(self, index: int, data: bytes) -> None:
        if (saved := self.checksums) is None or saved.holds(index, data):
            return
        if not saved.edited:
            raise ValueError(f"its tile {index} does not match its checksum")
        # A program that edits a tile changes the header too.
        self.checksums = None
        warn(changed_values(self.path))

    def _slabs(self, planes: slice) -> Iterator[tuple[int, int, int, range]]:
        """For each run of planes that decode together: its first, page, sample and slices."""
        plane = planes.start
        while plane < planes.stop:
            volume, first = divmod(plane, self._depth)
            count = min(self._slab - first % self._slab, self._depth - first, planes.stop - plane)
            page, sample = divmod(volume, self._counts[0])
            yield plane, page, sample, range(first, first + count)
            plane += count


def _sparse_fill(page: Any) -> Any:
    """What GDAL reads in the tiles that a file leaves out: its no-data value, or 0."""
    stated = as_floats(str(page.tags.valueof(GDAL_NODATA, 0)).replace(",", "."))
    return next(iter(storable(() if stated is None else tuple(stated), page.dtype)), 0)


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
        self._lerc = page.compression == tifffile.COMPRESSION.LERC
        self._samples = page.shaped[-1]
        self._width = page.tilewidth if page.is_tiled else page.imagewidth

    def __call__(self, data: bytes, index: int) -> Array:
        """One strip or tile, as (slice, y, x, sample)."""
        if self._lerc:
            return _decode_lerc(data, self._width, self._samples)[None]
        if self._decode is None:
            with tifffile.TiffFile(self.path) as file:
                file.filehandle.seek(self._offset)
                self._decode = tifffile.TiffPage(file, index=0).decode
        segment: Array = self._decode(data, index, jpegtables=self._tables)[0]
        return segment

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_decode": None}


def _decode_lerc(data: bytes, width: int, samples: int) -> Array:
    """(y, x, sample) values. LERC keeps NaN, or an alpha band, in a mask that tifffile drops."""
    import imagecodecs

    values, valid = imagecodecs.lerc_decode(data, masks=True)
    # Samples whose masks differ are kept as planes.
    if valid is not None and valid.ndim == 3:
        values = np.moveaxis(values, 0, -1)
    values = values.reshape(len(values), width, -1)
    if valid is None:
        valid = np.ones(values.shape[:2], bool)
    valid = np.moveaxis(valid, 0, -1) if valid.ndim == 3 else valid[..., None]
    if values.shape[-1] == samples - 1:
        return np.concatenate([values, (valid * 255).astype(values.dtype)], axis=-1)
    return np.asarray(np.where(valid, values, np.nan) if values.dtype.kind == "f" else values)
