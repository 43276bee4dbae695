"""Uncompressed values in a file, in any axis order."""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import numpy.typing as npt

from napari_cqm.errors import CqmError
from napari_cqm.sources.base import Source
from napari_cqm.sources.mapped import WINDOW_BYTES
from napari_cqm.sources.regions import Array, Region, Shape, shape_of

# From this length on, a read for each contiguous run of bytes is faster than a memory map.
_LONG_RUN_BYTES = 16 * 2**10


class RawSource(Source):
    """A block of a file that holds every voxel, uncompressed.

    `order` names the axes from slowest to fastest on disk: "byx" is BSQ, "ybx" BIL, "yxb" BIP.
    `dtype` carries the file's byte order. `paths` lists the file with its header, if it has one.
    """

    def __init__(
        self,
        path: Path,
        shape: Shape,
        dtype: npt.DTypeLike,
        *,
        order: str = "byx",
        offset: int = 0,
        paths: tuple[Path, ...] = (),
    ) -> None:
        self.path = path.absolute()
        super().__init__(shape, dtype, bands_together=order[-1] == "b", paths=paths or (self.path,))
        self._stored_dtype: np.dtype[Any] = np.dtype(dtype)
        self._axes = tuple("byx".index(letter) for letter in order)
        self._stored_shape = tuple(self.shape[axis] for axis in self._axes)
        self._offset = offset

    def _read(self, region: Region) -> Array:
        box = self._in_stored_order(region)
        values = np.empty(shape_of(box), self._stored_dtype)
        try:
            with self.path.open("rb", buffering=0) as file:
                if os.fstat(file.fileno()).st_size < self._offset + self.nbytes:
                    raise CqmError(f"{self.path} has shrunk since it was opened. Open it again.")
                if self._has_long_runs(box):
                    runs = list(self._runs(box, values))
                    _prefetch(file, runs)
                    for position, run in runs:
                        file.seek(position)
                        _read_into(file, run)
                else:
                    for part, window in self._windows(file, box):
                        values[part] = window
        except OSError as error:
            raise CqmError(f"Cannot read {self.path}: {error.strerror or error}.") from error
        return values.transpose(np.argsort(self._axes))

    def read_subsampled(self, region: Region, step: int) -> Array:
        """Every `step`-th row and column of a region. The rows between them are not touched."""
        bands, rows, columns = region
        # This makes the checks of a plain read.
        self._read((slice(0, 1), slice(0, 1), slice(0, 1)))
        tops = range(rows.start, rows.stop, step)
        count, _, width = shape_of(region)
        values = np.empty((count, len(tops), math.ceil(width / step)), self.dtype)
        row_bytes = width * self.dtype.itemsize * (self.shape[0] if self.bands_together else count)
        at_once = max(WINDOW_BYTES // max(row_bytes, count * _LONG_RUN_BYTES), 1)
        for first in range(0, len(tops), at_once):
            part = tops[first : first + at_once]
            mapped = np.memmap(self.path, self._stored_dtype, "r", self._offset, self._stored_shape)
            picked = (
                bands,
                slice(part[0], part[-1] + 1, step),
                slice(columns.start, columns.stop, step),
            )
            values[:, first : first + at_once] = mapped.transpose(np.argsort(self._axes))[picked]
        return values

    def bands_held(self) -> int:
        # Interleaved bands are skipped, a window at a time.
        return 1

    def write(self, region: Region, values: Array) -> None:
        """Put (band, y, x) values into the file, which must already have its full size."""
        box = self._in_stored_order(region)
        stored = np.ascontiguousarray(values.transpose(self._axes), self._stored_dtype)
        # Plain writes report a full disk as an error, where a mapping would kill the process.
        with self.path.open("r+b") as file:
            for position, run in self._runs(box, stored):
                file.seek(position)
                file.write(run)

    def _in_stored_order(self, region: Region) -> Region:
        first, second, third = self._axes
        return region[first], region[second], region[third]

    def _position(self, plane: Any, row: Any, column: int = 0) -> Any:
        _, rows, columns = self._stored_shape
        return self._offset + ((plane * rows + row) * columns + column) * self.dtype.itemsize

    def _run_axes(self, box: Region) -> int:
        """How many of the fastest axes make one contiguous run of bytes."""
        size = shape_of(box)
        if size[2] < self._stored_shape[2]:
            return 1
        return 2 if size[1] < self._stored_shape[1] else 3

    def _has_long_runs(self, box: Region) -> bool:
        size, run_axes = shape_of(box), self._run_axes(box)
        run_bytes = math.prod(size[-run_axes:]) * self.dtype.itemsize
        # A spectrum is one short run in each plane; mapping whole planes for it would be slow.
        return run_bytes >= _LONG_RUN_BYTES or run_axes > 1 or size[1] == 1

    def _runs(self, box: Region, values: Array) -> Iterator[tuple[int, memoryview]]:
        if not values.size:
            return
        size, run_axes = shape_of(box), self._run_axes(box)
        planes = np.arange(size[0] if run_axes < 3 else 1, dtype=np.int64)[:, None] + box[0].start
        rows = np.arange(size[1] if run_axes < 2 else 1, dtype=np.int64) + box[1].start
        positions = self._position(planes, rows, box[2].start).ravel().tolist()
        content = values.reshape(-1).view(np.uint8).data
        length = len(content) // len(positions)
        for index, position in enumerate(positions):
            yield position, content[index * length : (index + 1) * length]

    def _windows(self, file: BinaryIO, box: Region) -> Iterator[tuple[tuple[slice, slice], Array]]:
        planes, rows, columns = box
        _, height, width = self._stored_shape
        rows_at_once = max(WINDOW_BYTES // (width * self.dtype.itemsize), 1)
        planes_at_once = max(rows_at_once // height, 1)
        for plane in range(planes.start, planes.stop, planes_at_once):
            plane_count = min(planes_at_once, planes.stop - plane)
            for row in range(rows.start, rows.stop, rows_at_once):
                row_count = min(rows_at_once, rows.stop - row)
                span = ((plane_count - 1) * height + row_count, width)
                mapped = np.memmap(file, self._stored_dtype, "r", self._position(plane, row), span)
                window = np.lib.stride_tricks.as_strided(
                    mapped,
                    (plane_count, row_count, width),
                    (height * mapped.strides[0], *mapped.strides),
                )
                part = (
                    slice(plane - planes.start, plane - planes.start + plane_count),
                    slice(row - rows.start, row - rows.start + row_count),
                )
                yield part, window[:, :, columns]


def _prefetch(file: BinaryIO, runs: list[tuple[int, memoryview]]) -> None:
    """Have the disk fetch a spectrum's scattered values together, not one after another."""
    if len(runs) > 1 and runs[0][1].nbytes < _LONG_RUN_BYTES and hasattr(os, "posix_fadvise"):
        with suppress(OSError):
            for position, run in runs:
                os.posix_fadvise(file.fileno(), position, run.nbytes, os.POSIX_FADV_WILLNEED)


def _read_into(file: Any, run: memoryview) -> None:
    while run.nbytes:
        count = file.readinto(run)
        if not count:
            raise OSError("the file ends early")
        run = run[count:]
