"""Writing uncompressed values tile by tile, in the process that computes each tile."""

import math
import shutil
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from napari_cqm.cube import Cube
from napari_cqm.errors import CqmError
from napari_cqm.io.files.limits import describe_bytes
from napari_cqm.sources import Array, RawSource, Region, Shape, Source
from napari_cqm.sources.regions import tile_voxels
from napari_cqm.tiling import map_tiles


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
    map_tiles(partial(_write, target), [cube.source], title=f"Saving {cube.name}", tile=tile)


def band_tile(source: Source) -> Shape | None:
    """Tiles of whole stored blocks, for a source kept band by band; else None for whole spectra."""
    if source.bands_together or next(source.leaves()) is not source:
        return None
    _, height, width = source.shape
    bands, rows, _ = source.chunk_shape
    rows = min(rows * max(tile_voxels() // math.prod((bands, rows, width)), 1), height)
    return bands * max(tile_voxels() // math.prod((bands, rows, width)), 1), rows, width


def _write(target: RawSource, wanted: Region, given: Region, values: Array) -> None:
    target.write(wanted, values)
