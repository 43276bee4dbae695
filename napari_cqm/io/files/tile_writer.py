"""Writing values tile by tile, in the process that computes each tile."""

import math
import shutil
import zlib
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from napari_cqm.cube import Cube
from napari_cqm.errors import CqmError
from napari_cqm.io.files.limits import describe_bytes
from napari_cqm.progress import current_monitor, progress
from napari_cqm.sources import Array, RawSource, Region, Shape, Source
from napari_cqm.sources.regions import tile_voxels
from napari_cqm.tiling import map_tiles
from napari_cqm.tiling.scheduler import active_client

T = TypeVar("T")
_NOT_SHARED = (
    "What the cluster's workers wrote is not in the target's folder, so nothing was saved or "
    "replaced. Save to a folder that every worker shares, or save without the cluster."
)


def write_raw(
    cube: Cube, path: Path, dtype: np.dtype[Any], *, order: str = "byx", offset: int = 0
) -> None:
    """Write the values into a file from `offset` on, keeping its other bytes."""
    target = RawSource(path, cube.shape, dtype, order=order, offset=offset)
    free = shutil.disk_usage(path.parent).free
    # Some network drives report no room at all, whatever they have.
    if 0 < free < target.nbytes:
        raise CqmError(
            f"Cannot write {path.name}: it needs {describe_bytes(target.nbytes)}, and the disk "
            f"has {describe_bytes(free)} free."
        )
    with path.open("ab") as file:
        file.truncate(max(file.tell(), offset + target.nbytes))
    tile = band_tile(cube.source) if order == "byx" else None
    write_tiles(cube.source, target.write, target.read, dtype, f"Saving {cube.name}", tile)


def write_tiles(
    source: Source,
    write: Callable[[Region, Array], T],
    read: Callable[[Region], Array],
    dtype: np.dtype[Any],
    title: str,
    tile: Shape | None,
) -> list[T]:
    """Call `write` on each tile. What a cluster's workers wrote is read back and checked."""
    on_cluster = active_client() is not None
    function = partial(_write_tile, write, dtype if on_cluster else None)
    try:
        tiles = map_tiles(function, [source], title=title, tile=tile)
    except FileNotFoundError as error:
        if on_cluster:
            raise CqmError(_NOT_SHARED) from error
        raise
    if on_cluster:
        with progress("Checking what was saved", len(tiles)) as advance:
            for region, (checksum, _) in tiles:
                current_monitor().check()
                if _checksum(read(region), dtype) != checksum:
                    raise CqmError(_NOT_SHARED)
                advance()
    return [result for _, (_, result) in tiles]


def band_tile(source: Source) -> Shape | None:
    """Tiles of whole stored blocks, for a source kept band by band; else None for whole spectra."""
    if source.bands_together or next(source.leaves()) is not source:
        return None
    _, height, width = source.shape
    bands, rows, _ = source.chunk_shape
    rows = min(rows * max(tile_voxels() // math.prod((bands, rows, width)), 1), height)
    return bands * max(tile_voxels() // math.prod((bands, rows, width)), 1), rows, width


def _write_tile(
    write: Callable[[Region, Array], T],
    dtype: np.dtype[Any] | None,
    region: Region,
    padded: Region,
    values: Array,
) -> tuple[int | None, T]:
    return None if dtype is None else _checksum(values, dtype), write(region, values)


def _checksum(values: Array, dtype: np.dtype[Any]) -> int:
    return zlib.crc32(np.ascontiguousarray(values, dtype).view(np.uint8).data)
