"""Passes over one or more sources, a tile at a time."""

import uuid
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeVar

from dask.task_spec import Task, TaskRef

from napari_cqm.sources import Region, Shape, Source
from napari_cqm.sources.arrays import with_dask_inputs
from napari_cqm.sources.regions import blocks, tile_shape, tile_voxels, with_halo
from napari_cqm.tiling.scheduler import run_graph
from napari_cqm.tiling.staging import copies_for_pass

T = TypeVar("T")

# Measures allocate several planes for a tile, however few bands it has. So a tile of over
# _FREE_PIXELS pixels is sized as if it had _MIN_BANDS bands.
_MIN_BANDS, _FREE_PIXELS = 8, 2**19


def map_tiles(
    function: Callable[..., T],
    sources: Sequence[Source],
    *,
    title: str,
    halo: int = 0,
    tile: Shape | None = None,
    part: Sequence[int] | None = None,
    threads: int | None = None,
    on_result: Callable[[T], T] | None = None,
) -> list[tuple[Region, T]]:
    """Call ``function(region, padded, *values)`` on every tile, and list (region, result).

    `padded` is `region` plus a spatial halo, clipped to the image, and `values` has each source
    over it. The sources share their height and width. The function must be picklable and must not
    write to its inputs.

    Tiles hold whole spectra unless `tile` sets their shape. `part` picks some by their numbers.
    `threads` overrides dask's number of workers, for tiles that need much memory. `on_result` is
    `run_graph`'s `on_step`.
    """
    regions, graph, keys = _tile_graph(function, sources, halo, tile, part)
    return list(zip(regions, run_graph(graph, keys, keys, title, on_result, threads), strict=True))


def fold_tiles(
    function: Callable[..., T],
    combine: Callable[[T, T], T],
    sources: Sequence[Source],
    *,
    title: str,
    halo: int = 0,
) -> T:
    """Like `map_tiles`, but results are combined as they come, always in the same order."""
    _, graph, level = _tile_graph(function, sources, halo, None)
    token = uuid.uuid4().hex
    # Progress waits on these, as waiting on the tiles would keep all their results alive.
    steps = [(f"done-{token}", index) for index in range(len(level))]
    for step, key in zip(steps, level, strict=True):
        graph[step] = Task(step, _discard, TaskRef(key))
    while len(level) > 1:
        merged: list[Any] = []
        for first, second in zip(level[::2], level[1::2], strict=False):
            key = (f"combine-{token}", len(graph))
            graph[key] = Task(key, combine, TaskRef(first), TaskRef(second))
            merged.append(key)
        level = merged + level[2 * len(merged) :]
    result: T = run_graph(graph, level, steps, title)[0]
    return result


def _discard(result: object) -> None:
    return None


def _tile_graph(
    function: Callable[..., Any],
    sources: Sequence[Source],
    halo: int,
    tile: Shape | None,
    part: Sequence[int] | None = None,
) -> tuple[list[Region], dict[Any, Any], list[Any]]:
    shape = sources[0].shape
    deepest = max(leaf.shape[0] for source in sources for leaf in (source, *source.leaves()))
    deepest = max(deepest, min(_MIN_BANDS, tile_voxels() // _FREE_PIXELS))
    tile = tile or (shape[0], *tile_shape((deepest, *shape[1:]), halo)[1:])
    regions, copies = blocks(shape, tile), copies_for_pass(sources, tile)
    regions = regions if part is None else [regions[index] for index in part]
    name, graph = f"tile-{uuid.uuid4().hex}", {}
    for index, region in enumerate(regions):
        padded = with_halo(region, (0, halo, halo), shape)
        inputs = [
            source.task(
                padded if source.shape == shape else (slice(0, source.shape[0]), *padded[1:]),
                copies,
            )
            for source in sources
        ]
        graph[name, index] = Task((name, index), partial(function, region, padded), *inputs)
    return regions, with_dask_inputs(graph, sources), list(graph)
