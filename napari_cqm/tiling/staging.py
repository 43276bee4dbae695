"""Copies of sources whose chunks are too large to read a tile at a time.

A large cube with one compressed page or one dask chunk for each band would otherwise be decoded
once for every tile, or held in memory whole.
"""

import math
import uuid
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from functools import partial, reduce
from typing import Any

import numpy as np
from dask.task_spec import Task

from napari_cqm.scratch import scratch_space
from napari_cqm.sources import Array, ArraySource, DaskSource, RawSource, Region, Shape, Source
from napari_cqm.sources.arrays import with_dask_inputs
from napari_cqm.sources.base import NO_COPIES, SCRATCH_COPIES, Copies
from napari_cqm.sources.cache import fits_in_memory, memory_limit
from napari_cqm.sources.regions import (
    bounding_box,
    intersection,
    shape_of,
    tile_shape,
    whole,
    within,
)
from napari_cqm.tiling.scheduler import run_graph, stays_in_process

# Decoding each voxel more often than this costs more than a copy does.
_MAX_AMPLIFICATION = 3
# A pass that decodes this fraction of a file copies all of it, for later passes too.
_LASTING_FRACTION = 1 / 8
_SHARED: ContextVar[Copies] = ContextVar("copies", default=NO_COPIES)


class _LeafFootprint:
    """The part of a leaf that some sources need: its bounding box, and the chunks in it."""

    def __init__(self, leaf: Source, regions: Sequence[Region]) -> None:
        self.box = reduce(bounding_box, regions)
        corners = {
            tuple(part.start for part in chunk): chunk
            for region in regions
            for chunk in leaf.chunks(region)
        }
        self.chunks = list(corners.values())
        self.box_bytes = math.prod(shape_of(self.box)) * leaf.dtype.itemsize
        self.chunk_bytes = sum(math.prod(shape_of(c)) for c in self.chunks) * leaf.dtype.itemsize


def stage(source: Source, tile: Shape | None = None) -> None:
    """Make lasting scratch copies of the files that are too slow to read in such tiles."""
    for leaf in _slow_leaves([source], tile or tile_shape(source.shape)):
        if not leaf.editable:
            _make_lasting_copy(leaf)


def copies_for_pass(sources: Sequence[Source], tile: Shape) -> Copies:
    """The temporary copies that a pass should read. It may also make lasting ones."""
    shared = _SHARED.get()
    if not (slow := [leaf for leaf in _slow_leaves(sources, tile) if leaf not in shared]):
        return shared
    footprints, chosen = _footprints(sources), []
    for leaf in filter(footprints.__contains__, slow):
        needed = footprints[leaf]
        if not leaf.editable and needed.chunk_bytes >= _LASTING_FRACTION * leaf.nbytes:
            _make_lasting_copy(leaf)
        elif not isinstance(leaf, DaskSource) or not _streams(leaf, needed):
            chosen.append(leaf)
    # dask arrays with steps in common are computed together, so that those run once.
    steps = {step for leaf in chosen if isinstance(leaf, DaskSource) for step in leaf.steps}
    chosen += [
        leaf
        for leaf in footprints
        if isinstance(leaf, DaskSource) and leaf not in shared and steps.intersection(leaf.steps)
    ]
    return {**shared, **_copy({leaf: footprints[leaf] for leaf in chosen})}


@contextmanager
def computed_once(sources: Sequence[Source]) -> Iterator[None]:
    """Let the passes inside share one computation of the dask arrays behind these sources.

    An array that is too large for memory and that streams well is computed by each pass instead.
    """
    copies = shared = _SHARED.get()
    leaves = [leaf for source in sources for leaf in source.leaves()]
    if any(isinstance(leaf, DaskSource) for leaf in leaves) and stays_in_process():
        arrays: dict[Source, _LeafFootprint] = {
            leaf: needed
            for leaf, needed in _footprints(sources).items()
            if isinstance(leaf, DaskSource) and leaf not in shared
        }
        small = all(fits_in_memory(needed.box_bytes) for needed in arrays.values())
        if small or not all(_streams(leaf, needed) for leaf, needed in arrays.items()):
            copies = {**shared, **_copy(arrays)}
    with sharing(copies):
        yield


@contextmanager
def sharing(copies: Copies) -> Iterator[None]:
    """Let the passes inside read these copies, instead of making their own."""
    token = _SHARED.set(copies)
    try:
        yield
    finally:
        _SHARED.reset(token)


def _slow_leaves(sources: Sequence[Source], tile: Shape) -> list[Source]:
    leaves = dict.fromkeys(leaf for source in sources for leaf in source.leaves())
    slow = [
        leaf
        for leaf in leaves
        if leaf not in SCRATCH_COPIES
        and (isinstance(leaf, DaskSource) or leaf.read_amplification(tile) > _MAX_AMPLIFICATION)
    ]
    # Small ones are cached whole, unless they would evict each other on every tile.
    if sum(leaf.nbytes for leaf in slow if fits_in_memory(leaf.nbytes)) <= memory_limit():
        slow = [leaf for leaf in slow if not fits_in_memory(leaf.nbytes)]
    return slow if slow and stays_in_process() else []


def _streams(leaf: Source, needed: _LeafFootprint) -> bool:
    """Whether one row of chunks fits in memory. Tiles move down the image, and so hold as much."""
    rows = len({chunk[1].start for chunk in needed.chunks})
    return fits_in_memory(needed.chunk_bytes / rows)


def _footprints(sources: Sequence[Source]) -> dict[Source, _LeafFootprint]:
    regions = defaultdict(list)
    for source in sources:
        for leaf, region in source.leaf_regions(whole(source.shape)):
            regions[leaf].append(region)
    return {leaf: _LeafFootprint(leaf, parts) for leaf, parts in regions.items()}


def _make_lasting_copy(leaf: Source) -> None:
    everything = {leaf: _LeafFootprint(leaf, [whole(leaf.shape)])}
    SCRATCH_COPIES[leaf] = _copy(everything, on_disk=True)[leaf][0]


def _copy(footprints: Mapping[Source, _LeafFootprint], *, on_disk: bool = False) -> Copies:
    """Copy each footprint, to memory or to a scratch file, all in one graph."""
    copies: dict[Source, tuple[Source, Region]] = {}
    graph: dict[Any, Any] = {}
    name = f"copy-{uuid.uuid4().hex}"
    with ExitStack() as files:
        for leaf, needed in footprints.items():
            copy: Source
            if fits_in_memory(needed.box_bytes) and not on_disk:
                values = np.zeros(shape_of(needed.box), leaf.dtype)
                copy, write = ArraySource(values), partial(_assign, values)
            else:
                scratch = files.enter_context(scratch_space(needed.box_bytes))
                with scratch.path.open("wb") as file:
                    file.truncate(needed.box_bytes)
                copy = RawSource(scratch.path, shape_of(needed.box), leaf.dtype)
                write = partial(copy.write)
                scratch.keep_for(copy)
            copies[leaf] = copy, needed.box
            for chunk in needed.chunks:
                key, part = (name, len(graph)), intersection(chunk, needed.box)
                graph[key] = Task(key, partial(write, within(part, needed.box)), leaf.task(part))
        if keys := list(graph):
            run_graph(with_dask_inputs(graph, list(footprints)), keys, keys, "Reading")
    return copies


def _assign(array: Array, region: Region, values: Array) -> None:
    array[region] = values
