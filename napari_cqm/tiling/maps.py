"""Arrays as large as the image, such as maps: how they are put together, and how they are walked.

Those too large for memory are `np.memmap`s of scratch files. The files have no name, so they go
with the last reference to their array, or with the process however it ends.
"""

import math
import shutil
import tempfile
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from functools import partial
from typing import IO, Any, Self

import dask.config
import numpy as np

from napari_cqm.sources import Array, Region, Source
from napari_cqm.sources.base import scratch_errors, scratch_folder
from napari_cqm.sources.mapped import in_memory, is_mapped
from napari_cqm.sources.regions import bytes_in, tile_voxels
from napari_cqm.tiling.passes import map_tiles

_DEFAULT_MAP_MEMORY = "256 MiB"


class Mosaic:
    """(..., y, x) arrays that are filled a tile at a time, inside a `with` block.

    They share one budget: all are in memory if they fit in it together, and otherwise none is.
    """

    def __init__(self, image_shape: tuple[int, ...], *, on_disk: bool = False) -> None:
        self._image_shape, self._on_disk = image_shape, on_disk
        self._arrays: dict[Hashable, Array] = {}
        self._files: dict[Hashable, _ScratchFile] = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        # A traceback may keep this object alive long after a failure.
        for scratch in self._files.values():
            scratch.file.close()
        self._arrays, self._files = {}, {}

    def put(self, region: Region, pieces: Mapping[Any, Array]) -> None:
        """Copy a tile's pieces into place. Every tile must give the same keys."""
        if not (self._arrays or self._files):
            self._allocate(pieces)
        _, rows, columns = region
        for key, array in self._arrays.items():
            array[..., rows, columns] = pieces[key]
        for key, scratch in self._files.items():
            scratch.write(rows, columns, pieces[key])

    def finished(self) -> dict[Any, Array]:
        """The arrays, which outlive the block."""
        return self._arrays | {key: scratch.as_array() for key, scratch in self._files.items()}

    def _allocate(self, pieces: Mapping[Any, Array]) -> None:
        shapes = {key: (*piece.shape[:-2], *self._image_shape) for key, piece in pieces.items()}
        size = sum(math.prod(shapes[key]) * piece.itemsize for key, piece in pieces.items())
        budget = bytes_in(dask.config.get("napari_cqm.map-memory", _DEFAULT_MAP_MEMORY))
        if size <= budget and not self._on_disk:
            self._arrays = {key: np.empty(shapes[key], pieces[key].dtype) for key in pieces}
            return
        with scratch_errors(size):
            # Said now, not when most of the work is done.
            if (free := shutil.disk_usage(scratch_folder()).free) < size:
                raise OSError(f"only {free / 1e9:.1f} GB is free")
            for key, piece in pieces.items():
                self._files[key] = _ScratchFile(shapes[key], piece.dtype)


class _ScratchFile:
    def __init__(self, shape: tuple[int, ...], dtype: np.dtype[Any]) -> None:
        self._shape, self._dtype = shape, dtype
        self._bytes = math.prod(shape) * dtype.itemsize
        self.file: IO[bytes] = tempfile.TemporaryFile(  # noqa: SIM115 - the mosaic closes it
            buffering=0, prefix="napari-cqm-", dir=scratch_folder()
        )

    def write(self, rows: slice, columns: slice, piece: Array) -> None:
        height, width = self._shape[-2:]
        planes = np.ascontiguousarray(piece, self._dtype).reshape(-1, *piece.shape[-2:])
        # Plain writes report a full disk as an error, where a mapping would kill the process.
        with scratch_errors(self._bytes):
            for index, plane in enumerate(planes):
                runs = plane.reshape(1, -1) if plane.shape[1] == width else plane
                for row, run in enumerate(runs, index * height + rows.start):
                    self.file.seek((row * width + columns.start) * self._dtype.itemsize)
                    left = run.view(np.uint8).data
                    while left.nbytes:
                        left = left[self.file.write(left) :]

    def as_array(self) -> Array:
        with scratch_errors(self._bytes):
            return np.memmap(self.file, self._dtype, "r+", shape=self._shape)


def stitched(function: Callable[..., Array], sources: Sequence[Source], **options: Any) -> Array:
    """Like `map_tiles`, for a function that gives (..., y, x) pieces of one array."""
    with Mosaic(sources[0].shape[1:]) as mosaic:

        def place(result: Any) -> None:
            mosaic.put(result[0], {"values": result[1]})

        map_tiles(partial(_with_region, function), sources, on_result=place, **options)
        return mosaic.finished()["values"]


def _with_region(function: Callable[..., Array], wanted: Region, *rest: Any) -> Any:
    return wanted, function(wanted, *rest)


def strips(*arrays: Array, multiple: int = 1) -> Iterator[tuple[slice, list[Array]]]:
    """(rows, values of each) down (..., y, x) arrays. Callers must not write to the values.

    Every strip but the last has a multiple of `multiple` rows.
    """
    height, width = arrays[0].shape[-2:]
    step = max(tile_voxels() // max(width * multiple, 1), 1) * multiple
    for start in range(0, height, step):
        rows = slice(start, min(start + step, height))
        yield rows, [in_memory(array[..., rows, :]) for array in arrays]


def padded(values: Array, margins: tuple[int, int]) -> Array:
    """A (y, x) map with NaN before and after it along both axes. It is on disk if the map is."""
    height, width = (size + sum(margins) for size in values.shape)
    with Mosaic((height, width), on_disk=is_mapped(values)) as mosaic:
        for rows, (part,) in strips(values):
            above, below = margins[0] * (rows.start == 0), margins[1] * (rows.stop == len(values))
            piece = np.pad(part, [(above, below), margins], constant_values=np.nan)
            top = rows.start + margins[0] - above
            region = slice(0, 1), slice(top, top + len(piece)), slice(0, width)
            mosaic.put(region, {"values": piece})
        return mosaic.finished()["values"]


def pixelwise(function: Callable[..., Array], *arrays: Array) -> Array:
    """``function(*arrays)``, a strip at a time, for one that treats each pixel by itself."""
    height, width = arrays[0].shape[-2:]
    with Mosaic((height, width)) as mosaic:
        for rows, values in strips(*arrays):
            mosaic.put((slice(0, 1), rows, slice(0, width)), {"values": function(*values)})
        return mosaic.finished()["values"]
