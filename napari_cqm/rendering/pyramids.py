"""Large images as pyramids: the image, then successively smaller lazy copies of it.

Levels are only for display. A cube's keep one pixel of each block, and a map's keep the worst.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from napari_cqm.cube import Cube, replace_cube
from napari_cqm.io.open import stored_levels
from napari_cqm.metadata.history import low_is_bad_in
from napari_cqm.rendering.palettes import Palette, as_bytes
from napari_cqm.rendering.pictures import paint
from napari_cqm.rendering.thumbnails import reduced_shape
from napari_cqm.rendering.tile_cache import CachedSource
from napari_cqm.sources import Array, ArraySource, DerivedSource, Region, Source
from napari_cqm.sources.reduced import downsample_worst, subsample, subsamples_cheaply
from napari_cqm.sources.views import PickedBands
from napari_cqm.values import valid_source

#: From this many pixels on, a cube or a picture gets a pyramid.
LARGE_PIXELS = 2**24
#: A map gets one sooner, since a screen that shows it whole would skip its bad pixels.
LARGE_MAP_PIXELS = 2**21
#: The maximum texture size of some GPUs.
LONGEST_SIDE = 8192
#: The last level fits in a square of this side.
SMALLEST_SIDE = 256
#: Where reducing takes every pixel, levels below this size are made from the first of them.
OVERVIEW_PIXELS = 2**23


def is_large(image_shape: Sequence[int], *, is_map: bool = False) -> bool:
    """Whether an image is better shown as a pyramid."""
    most = LARGE_MAP_PIXELS if is_map else LARGE_PIXELS
    too_much = math.prod(image_shape) > most or max(image_shape) > LONGEST_SIDE
    return too_much and _can_be_halved(image_shape)


def cube_levels(cube: Cube) -> list[Source]:
    """The stored values at each level. The levels that the cube's file has are used."""
    if (low_is_bad := low_is_bad_in(cube.metadata)) is not None:
        return map_levels(cube.source, low_is_bad=low_is_bad)
    stored = stored_levels(cube)
    if not subsamples_cheaply(cube.source):
        return _cached_levels(cube.source, subsample, stored)
    levels = _levels(cube.source, subsample, stored)
    # An array is as quick as a cache, and its owner may write to it.
    return levels if isinstance(cube.source, ArraySource) else list(map(CachedSource, levels))


def map_levels(source: Source, *, low_is_bad: bool, keep: bool = True) -> list[Source]:
    """A map or a volume at each level, with the worst value of each block."""
    return _cached_levels(source, partial(downsample_worst, low_is_bad=low_is_bad), keep=keep)


def color_levels(cube: Cube, palette: Palette) -> list[Source]:
    """The cube's picture at each level, as three bands of uint8.

    If a small level would take the whole cube, that pass is made now, and the result is kept.
    """
    stored = stored_levels(cube)
    if stored or subsamples_cheaply(cube.source):
        levels = _levels(cube.source, subsample, stored)
        return [CachedSource(_paint(cube, level, palette), together=True) for level in levels]
    step = _overview_step(cube.shape[1:])
    overview = np.moveaxis(as_bytes(paint(cube, palette, step)), -1, 0)
    levels = _levels(cube.source, subsample)[: step.bit_length() - 1]
    finer = [CachedSource(_paint(cube, level, palette), together=True) for level in levels]
    return [*finer, *_levels(ArraySource(overview), subsample)]


def _levels(
    source: Source, reduce: Callable[[Source, int], Source], stored: Sequence[Source] = ()
) -> list[Source]:
    """Halve the source until it is small. A stored level stands in for one of about its size."""
    levels, base, step, waiting = [source], source, 1, list(stored)
    while _can_be_halved(levels[-1].shape[1:]):
        step *= 2
        level = reduce(base, step)
        if waiting and 1.5 * waiting[0].shape[1] > level.shape[1]:
            level = base = waiting.pop(0)
            step = 1
        levels.append(level)
    return levels


def _cached_levels(
    source: Source,
    reduce: Callable[[Source, int], Source],
    stored: Sequence[Source] = (),
    *,
    keep: bool = True,
) -> list[Source]:
    """Like `_levels`, where one pass over the source should serve all the small levels."""
    cached = partial(CachedSource, keep=keep)
    levels: list[Source] = []
    for level in _levels(source, reduce, stored):
        levels.append(cached(level))
        if math.prod(level.shape[1:]) <= OVERVIEW_PIXELS and level is not source:
            break
    smaller = [level for level in stored if level.shape[1] < levels[-1].shape[1]]
    return [*levels, *map(cached, _levels(levels[-1], reduce, smaller)[1:])]


def _can_be_halved(image_shape: Sequence[int]) -> bool:
    # napari never turns to a level that is one pixel wide.
    return max(image_shape) > SMALLEST_SIDE and min(image_shape) > 2


def _overview_step(image_shape: Sequence[int]) -> int:
    step = 1
    while math.prod(shape := reduced_shape(image_shape, step)) > OVERVIEW_PIXELS:
        if not _can_be_halved(shape):
            break
        step *= 2
    return step


def _paint(cube: Cube, level: Source, palette: Palette) -> Source:
    values = PickedBands(valid_source(replace_cube(cube, source=level)), palette.bands)
    return DerivedSource(partial(_colors, palette), [values], np.uint8, bands=3)


def _colors(palette: Palette, region: Region, padded: Region, values: Array) -> Array:
    return np.moveaxis(as_bytes(palette(values)), -1, 0)[region[0]]
