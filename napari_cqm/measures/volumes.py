"""A measure's value at every voxel, computed only when it is looked at."""

from collections.abc import Callable
from functools import partial

import dask.array as da
import numpy as np

from napari_cqm.sources import Array, DerivedSource, Region, Shape, to_dask
from napari_cqm.tiling.pair import Pair
from napari_cqm.tiling.pair_tile import PairTile, TileMaker


def lazy_volume(
    pair: Pair, function: Callable[[PairTile], Array], halo: Shape = (0, 0, 0)
) -> da.Array:
    """``function(tile)`` over the pair. It must be picklable; `halo` is its reach by axis."""
    source = DerivedSource(
        partial(_on_region, function, TileMaker.of(pair)),
        [pair.reference.source, pair.test.source],
        np.float32,
        halo=halo,
    )
    return to_dask(source, by_band=True)


def _on_region(
    function: Callable[[PairTile], Array],
    make_tile: TileMaker,
    wanted: Region,
    given: Region,
    *values: Array,
) -> Array:
    return function(make_tile(wanted, given, *values))
