"""One pass over one or more sources, a tile at a time."""

import math
import os
import tempfile
import threading
import uuid
import weakref
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import dask.array as da
from dask.task_spec import Task, TaskRef

from napari_cqm.sources import Array, DaskSource, RawSource, Region, Shape, Source
from napari_cqm.sources.arrays import dask_inputs
from napari_cqm.sources.base import KEEP_IN_MEMORY_BYTES, scratch_errors, scratch_folder
from napari_cqm.sources.regions import blocks, grown, tile_shape, tile_voxels
from napari_cqm.tiling.scheduler import run_graph, stays_in_process

T = TypeVar("T")

# Decoding each voxel more often than this costs more than a scratch copy does.
_TOLERABLE_WASTE = 3
# Measures need planes of scratch however few the bands. So a tile of more pixels than is harmless
# is sized as if it had this many.
_LEAST_BANDS, _HARMLESS_PIXELS = 8, 2**19
_STAGING = threading.RLock()


def map_tiles(
    function: Callable[..., T],
    sources: Sequence[Source],
    *,
    title: str,
    halo: int = 0,
    tile: Shape | None = None,
    threads: int | None = None,
    on_result: Callable[[T], T] | None = None,
) -> list[tuple[Region, T]]:
    """Call ``function(wanted, given, *values)`` on every tile, and list (wanted, result).

    Tiles hold whole spectra unless `tile` sets their shape. `values` has each source over `given`,
    which is `wanted` plus a spatial halo as far as the image reaches. The sources share their
    height and width. The function must be picklable and must not write to its inputs. `threads`
    takes the place of dask's number, for tiles that need much memory. `on_result` is
    `run_graph`'s `on_step`.
    """
    regions, graph, keys = _tile_graph(function, sources, halo, tile)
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


def stage(source: Source, tile: Shape | None = None) -> None:
    """Copy to scratch files what is stored in blocks too coarse to read a tile at a time.

    A large cube kept as one compressed page or one dask chunk a band would otherwise be decoded
    once for every tile, or held in memory whole. The copy lasts as long as its source, so values
    that could be edited meanwhile are left to each pass.
    """
    tile = tile or tile_shape(source.shape)
    for leaf in source.leaves():
        if not leaf.editable and leaf.staged is None and _is_too_coarse(leaf, tile):
            leaf.staged = _scratch_copy(leaf)


@contextmanager
def _staged_once(sources: Sequence[Source], tile: Shape) -> Iterator[None]:
    """Copy coarse editable values for the tasks that are made inside the block, and no others."""
    leaves = {leaf for source in sources for leaf in source.leaves() if leaf.editable}
    coarse = [leaf for leaf in leaves if _is_too_coarse(leaf, tile)]
    with _STAGING if coarse else nullcontext():
        try:
            for leaf in coarse:
                leaf.staged = _scratch_copy(leaf)
            yield
        finally:
            for leaf in coarse:
                leaf.staged = None


def _is_too_coarse(leaf: Source, tile: Shape) -> bool:
    if leaf.nbytes <= KEEP_IN_MEMORY_BYTES or not stays_in_process():
        return False
    if isinstance(leaf, DaskSource):
        # Tiles move down the image, so a whole row of chunks is alive at once.
        return leaf.nbytes * leaf.grain[1] / leaf.shape[1] > KEEP_IN_MEMORY_BYTES
    return leaf.waste(tile) > _TOLERABLE_WASTE


def _scratch_copy(leaf: Source) -> Source:
    with scratch_errors(leaf.nbytes):
        handle, name = tempfile.mkstemp(prefix="napari-cqm-", suffix=".raw", dir=scratch_folder())
        copy = RawSource(Path(name), leaf.shape, leaf.dtype)
        remove = weakref.finalize(copy, Path(name).unlink, missing_ok=True)
        try:
            with os.fdopen(handle, "wb") as file:
                file.truncate(leaf.nbytes)
            regions = leaf.chunks() if isinstance(leaf, DaskSource) else _whole_grains(leaf)
            graph, keys = _graph(partial(_write, copy), [leaf], regions, 0)
            run_graph(graph, keys, keys, "Unpacking to a scratch file")
        except BaseException:
            remove()
            raise
    return copy


def _whole_grains(leaf: Source) -> list[Region]:
    bands, rows, columns = leaf.grain
    width = min(columns * max(tile_voxels() // math.prod(leaf.grain), 1), leaf.shape[2])
    rows *= max(tile_voxels() // math.prod((bands, rows, width)), 1)
    return blocks(leaf.shape, (bands, rows, width))


def _write(copy: RawSource, wanted: Region, given: Region, values: Array) -> None:
    copy.write(wanted, values)


def _discard(result: object) -> None:
    return None


def _tile_graph(
    function: Callable[..., Any], sources: Sequence[Source], halo: int, tile: Shape | None
) -> tuple[list[Region], dict[Any, Any], list[Any]]:
    shape = sources[0].shape
    deepest = max(leaf.shape[0] for source in sources for leaf in (source, *source.leaves()))
    deepest = max(deepest, min(_LEAST_BANDS, tile_voxels() // _HARMLESS_PIXELS))
    tile = tile or (shape[0], *tile_shape((deepest, *shape[1:]), halo)[1:])
    for source in sources:
        stage(source, tile)
    regions = blocks(shape, tile)
    with _staged_once(sources, tile):
        return regions, *_graph(function, sources, regions, halo)


def _graph(
    function: Callable[..., Any], sources: Sequence[Source], regions: list[Region], halo: int
) -> tuple[dict[Any, Any], list[Any]]:
    graph: dict[Any, Any] = {}
    for array in dask_inputs(list(sources)):
        graph.update(da.optimize(array.dask, array.__dask_keys__()))
    shape, name = sources[0].shape, f"tile-{uuid.uuid4().hex}"
    keys = [(name, index) for index in range(len(regions))]
    for key, wanted in zip(keys, regions, strict=True):
        given = grown(wanted, (0, halo, halo), shape)
        inputs = [
            source.task(given if source.shape == shape else (slice(0, source.shape[0]), *given[1:]))
            for source in sources
        ]
        graph[key] = Task(key, partial(function, wanted, given), *inputs)
    return graph, keys
