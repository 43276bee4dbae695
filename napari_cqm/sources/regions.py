"""Regions of a cube, and the size of tiles."""

import itertools
import math
from functools import lru_cache
from typing import Any, TypeAlias, cast

import dask.config
import numpy.typing as npt
from dask.utils import parse_bytes

Array: TypeAlias = npt.NDArray[Any]
Shape: TypeAlias = tuple[int, int, int]
#: (band, y, x) slices, each with a start and a stop inside the cube and no step.
Region: TypeAlias = tuple[slice, slice, slice]

_DEFAULT_TILE_SIZE = "16 MiB"
# Widths that are a multiple of this fill the compiled kernels' vectors.
_COLUMN_STEP = 64
_WIDE_HALO = 64
#: A size such as "16 MiB" as a number.
bytes_in = lru_cache(parse_bytes)


def whole(shape: Shape) -> Region:
    """The region that covers everything."""
    return slice(0, shape[0]), slice(0, shape[1]), slice(0, shape[2])


def shape_of(region: Region) -> Shape:
    """The size of a region along each axis."""
    return cast(Shape, tuple(part.stop - part.start for part in region))


def with_halo(region: Region, halo: Shape, shape: Shape) -> Region:
    """The region with its halo, clipped to the cube."""
    return cast(
        Region,
        tuple(
            slice(max(part.start - margin, 0), min(part.stop + margin, size))
            for part, margin, size in zip(region, halo, shape, strict=True)
        ),
    )


def within(region: Region, outer: Region) -> Region:
    """Where `region` lies in an array that holds `outer`."""
    return cast(
        Region,
        tuple(
            slice(part.start - around.start, part.stop - around.start)
            for part, around in zip(region, outer, strict=True)
        ),
    )


def intersection(one: Region, other: Region) -> Region:
    """The part that two regions share. They must overlap for it to be valid."""
    ends = zip(one, other, strict=True)
    return cast(Region, tuple(slice(max(a.start, b.start), min(a.stop, b.stop)) for a, b in ends))


def bounding_box(one: Region, other: Region) -> Region:
    """The smallest region that holds both."""
    ends = zip(one, other, strict=True)
    return cast(Region, tuple(slice(min(a.start, b.start), max(a.stop, b.stop)) for a, b in ends))


def blocks(shape: Shape, block_shape: Shape, touching: Region | None = None) -> list[Region]:
    """Regions of `block_shape` that cover the cube, or those that touch a region, in C order."""
    cuts = [
        [
            slice(start, min(start + step, size))
            for start in range(part.start - part.start % step, part.stop, step)
        ]
        for size, step, part in zip(shape, block_shape, touching or whole(shape), strict=True)
    ]
    return cast(list[Region], list(itertools.product(*cuts)))


def tile_voxels() -> int:
    """How many voxels a tile should hold, counted as float32."""
    size = dask.config.get("napari_cqm.tile-size", _DEFAULT_TILE_SIZE)
    return max(int(bytes_in(size)) // 4, 1)


def tile_shape(shape: Shape, halo: int = 0) -> Shape:
    """The size of tiles that hold whole spectra.

    Full-width strips read fastest, so they are used until the halo would outweigh them.
    """
    bands, height, width = shape
    pixels = max(tile_voxels() // bands, 1)
    if halo > _WIDE_HALO and pixels < (4 * halo) ** 2:
        # The halo would be most of what is read, and a larger tile adds little to that.
        pixels *= 2
    rows, columns = pixels // width, width
    if rows < min(max(8 * halo, 1), height):
        columns = pixels // min(math.isqrt(pixels), height) if halo else pixels
        if columns > _COLUMN_STEP:
            columns -= columns % _COLUMN_STEP
        columns = min(max(columns, 2 * halo, 1), width)
        rows = max(pixels // columns, 2 * halo, 1)
    strips = math.ceil(height / rows)
    return bands, math.ceil(height / strips), columns
