"""Image-sized arrays, such as maps: assembling them from tiles, and reading them in strips.

Those too large for memory are `np.memmap`s of scratch files.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from contextlib import ExitStack, nullcontext
from functools import partial
from typing import IO, Any, Self

import dask.config
import numpy as np

from napari_cqm.scratch import scratch_space
from napari_cqm.sources import Array, ArraySource, Region, Source
from napari_cqm.sources.cache import memory_limit
from napari_cqm.sources.mapped import in_memory, is_mapped
from napari_cqm.sources.regions import bytes_in, tile_voxels
from napari_cqm.tiling.passes import map_tiles
from napari_cqm.tiling.scheduler import active_client, serially

_ALIGNMENT = 64


class Mosaic:
    """(..., y, x) arrays that are filled a tile at a time, inside a `with` block.

    All are in memory if together they take at most half the memory limit, and otherwise none is.
    """

    def __init__(self, image_shape: tuple[int, ...], *, on_disk: bool = False) -> None:
        self._image_shape, self._on_disk = image_shape, on_disk
        self._arrays: dict[Hashable, Array] = {}
        #: The file of each array on disk, and its offset there.
        self._places: dict[Hashable, tuple[IO[bytes], int]] = {}
        self._files = ExitStack()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *failure: Any) -> None:
        # A traceback may keep this object alive long after a failure.
        self._arrays, self._places = {}, {}
        self._files.__exit__(*failure)

    def put(self, region: Region, pieces: Mapping[Any, Array]) -> None:
        """Copy a tile's pieces into place. Every tile must give the same keys."""
        if not self._arrays:
            self._allocate(pieces)
        for key in self._arrays:
            if key in self._places:
                self._write(key, region, pieces[key])
            else:
                self._arrays[key][..., region[1], region[2]] = pieces[key]

    def arrays(self) -> dict[Any, Array]:
        """The arrays, which outlive the block."""
        return dict(self._arrays)

    def _allocate(self, pieces: Mapping[Any, Array]) -> None:
        shapes = {key: (*piece.shape[:-2], *self._image_shape) for key, piece in pieces.items()}
        sizes = {key: math.prod(shapes[key]) * piece.itemsize for key, piece in pieces.items()}
        limit = dask.config.get("napari_cqm.map-memory", memory_limit() // 2)
        if sum(sizes.values()) <= bytes_in(limit) and not self._on_disk:
            self._arrays = {key: np.empty(shapes[key], pieces[key].dtype) for key in pieces}
            return
        # A memory map holds a file descriptor, so maps share one. Stacks of planes, which are
        # dropped sooner, get another.
        groups = defaultdict(list)
        for key, shape in shapes.items():
            groups[len(shape)].append(key)
        for keys in groups.values():
            steps = [sizes[key] + -sizes[key] % _ALIGNMENT for key in keys]
            scratch = self._files.enter_context(scratch_space(sum(sizes.values())))
            file = self._files.enter_context(scratch.path.open("w+b", buffering=0))
            file.truncate(sum(steps))
            content = np.memmap(file, np.uint8, "r+")
            scratch.keep_for(content.base)
            for index, key in enumerate(keys):
                start = sum(steps[:index])
                values = content[start : start + sizes[key]].view(pieces[key].dtype)
                self._arrays[key], self._places[key] = values.reshape(shapes[key]), (file, start)

    def _write(self, key: Hashable, region: Region, piece: Array) -> None:
        """Plain writes report a full disk as an error, where the mapping would kill the process."""
        (file, start), dtype = self._places[key], self._arrays[key].dtype
        height, width = self._image_shape
        planes = np.ascontiguousarray(piece, dtype).reshape(-1, *piece.shape[-2:])
        for index, plane in enumerate(planes):
            runs = plane.reshape(1, -1) if plane.shape[1] == width else plane
            for row, run in enumerate(runs, index * height + region[1].start):
                file.seek(start + (row * width + region[2].start) * dtype.itemsize)
                left = run.view(np.uint8).data
                while left.nbytes:
                    left = left[file.write(left) :]


def stitch_tiles(
    function: Callable[..., Array], sources: Sequence[Source], **options: Any
) -> Array:
    """Like `map_tiles`, for a function that gives (..., y, x) pieces of one array."""
    with Mosaic(sources[0].shape[1:]) as mosaic:

        def place(result: Any) -> None:
            mosaic.put(result[0], {"values": result[1]})

        map_tiles(partial(_with_region, function), sources, on_result=place, **options)
        return mosaic.arrays()["values"]


def _with_region(function: Callable[..., Array], region: Region, *rest: Any) -> Any:
    return region, function(region, *rest)


def strips(*arrays: Array, multiple: int = 1) -> Iterator[tuple[slice, list[Array]]]:
    """(rows, values of each) down (..., y, x) arrays. Callers must not write to the values.

    Every strip but the last has a multiple of `multiple` rows.
    """
    height, width = arrays[0].shape[-2:]
    step = max(tile_voxels() // max(width * multiple, 1), 1) * multiple
    for start in range(0, height, step):
        rows = slice(start, min(start + step, height))
        yield rows, [in_memory(array[..., rows, :]) for array in arrays]


def pad_map(values: Array, margins: tuple[int, int]) -> Array:
    """A (y, x) map with NaN before and after it along both axes. It is on disk if the map is."""
    height, width = (size + sum(margins) for size in values.shape)
    with Mosaic((height, width), on_disk=is_mapped(values)) as mosaic:
        for rows, (part,) in strips(values):
            above, below = margins[0] * (rows.start == 0), margins[1] * (rows.stop == len(values))
            piece = np.pad(part, [(above, below), margins], constant_values=np.nan)
            top = rows.start + margins[0] - above
            region = slice(0, 1), slice(top, top + len(piece)), slice(0, width)
            mosaic.put(region, {"values": piece})
        return mosaic.arrays()["values"]


def pixelwise(function: Callable[..., Array], *arrays: Array) -> Array:
    """``function(*arrays)``, a strip at a time, for one that treats each pixel by itself."""
    height, width = arrays[0].shape[-2:]
    with Mosaic((height, width)) as mosaic:
        for rows, values in strips(*arrays):
            mosaic.put((slice(0, 1), rows, slice(0, width)), {"values": function(*values)})
        return mosaic.arrays()["values"]


def filter_planes(function: Callable[..., Array], planes: Array, **options: Any) -> Array:
    """`stitch_tiles` over (plane, y, x) values that a pass has put together."""
    # A cluster's workers do not see a scratch file, and its graph would hold all of it.
    with serially() if is_mapped(planes) and active_client() else nullcontext():
        return stitch_tiles(function, [ArraySource(planes)], **options)
