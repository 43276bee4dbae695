"""Thumbnails, which keep every `step`-th pixel of every `step`-th row."""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from napari_cqm.sources import Array, Region, Source
from napari_cqm.tiling import map_tiles


def step_for(image_shape: Sequence[int], pixels: int) -> int:
    """The smallest step that leaves at most this many pixels, but at least one."""
    pixels = max(pixels, 1)
    step = max(math.isqrt(math.prod(image_shape) // pixels), 1)
    while math.prod(reduced_shape(image_shape, step)) > pixels:
        step += 1
    return step


def reduced_shape(image_shape: Sequence[int], step: int) -> tuple[int, ...]:
    return tuple(math.ceil(size / step) for size in image_shape)


def reduced_place(tile: Region, step: int) -> tuple[slice, ...]:
    """Where a tile's pixels lie in the reduced image."""
    return tuple(slice(math.ceil(p.start / step), math.ceil(p.stop / step)) for p in tile[1:])


def subsample_tile(values: Array, tile: Region, step: int) -> Array:
    """A view of the pixels that a (band, y, x) tile gives to the reduced image."""
    return values[:, -tile[1].start % step :: step, -tile[2].start % step :: step]


def reduced_copies(source: Source, plans: Sequence[tuple[Array, int]], title: str) -> list[Array]:
    """A (band, y, x) copy for each (band indices, step), all from one pass."""
    copies = [
        np.empty((len(bands), *reduced_shape(source.shape[1:], step)), source.dtype)
        for bands, step in plans
    ]
    for tile, pieces in map_tiles(partial(_pieces, plans), [source], title=title):
        for copy, piece, (_, step) in zip(copies, pieces, plans, strict=True):
            copy[:, *reduced_place(tile, step)] = piece
    return copies


def _pieces(
    plans: Sequence[tuple[Array, int]], region: Region, padded: Region, values: Array
) -> list[Array]:
    return [subsample_tile(values, region, step)[bands] for bands, step in plans]
