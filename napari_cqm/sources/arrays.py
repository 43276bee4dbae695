"""NumPy and dask arrays as sources, and sources as dask arrays."""

import bisect
import itertools
import sys
import uuid
import weakref
from collections.abc import Iterable, Sequence
from functools import cache, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeGuard, cast

import numpy as np
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import DataNode, Task, TaskRef

from napari_cqm.errors import CqmError
from napari_cqm.sources.base import Copies, Source
from napari_cqm.sources.mapped import in_memory
from napari_cqm.sources.regions import (
    Array,
    Region,
    Shape,
    blocks,
    intersection,
    shape_of,
    tile_shape,
    within,
)

if TYPE_CHECKING:
    import dask.array as da

# Lets `source_of` see through the dask arrays that `to_dask` made, whatever their chunks.
_SOURCES_BY_DASK_NAME: weakref.WeakValueDictionary[str, Source] = weakref.WeakValueDictionary()
# The names of the arrays that `to_srgb` has returned.
_PICTURES: set[str] = set()


class ArraySource(Source):
    """A NumPy array. It is not copied, and a memory map is read without keeping its pages."""

    def __init__(
        self, array: Array, *, editable: bool | None = None, paths: tuple[Path, ...] = ()
    ) -> None:
        mapped_file = getattr(array, "filename", None)
        paths += (Path(mapped_file),) if mapped_file else ()
        editable = _is_editable(array) if editable is None else editable
        super().__init__(cast(Shape, array.shape), array.dtype, paths=paths, editable=editable)
        self._array = array

    def _read(self, region: Region) -> Array:
        return in_memory(self._array[region])

    def _task(self, region: Region, copies: Copies) -> Any:
        # A view costs nothing here, and a cluster is sent this region alone.
        return Task(None, partial(in_memory, dtype=self.dtype), DataNode(None, self._array[region]))


def _is_editable(array: Array) -> bool:
    # A read-only view or mapping still shows what is written through its owner.
    while isinstance(array, np.ndarray) and not array.flags.writeable and array.base is not None:
        array = array.base
    return array.flags.writeable if isinstance(array, np.ndarray) else not isinstance(array, bytes)


class DaskSource(Source):
    """A user's dask array. Its chunks join our graphs, so each is computed once in a pass."""

    def __init__(self, array: "da.Array") -> None:
        super().__init__(
            array.shape,
            array.dtype,
            chunk_shape=cast(Shape, array.chunksize),
            bands_together=array.numblocks[0] == 1,
            # It may read a Zarr store, a memory map or an array that its owner writes to.
            editable=True,
        )
        self.array = array
        self._edges = [[0, *itertools.accumulate(sizes)] for sizes in array.chunks]

    @property
    def steps(self) -> Iterable[str]:
        """The names of the layers in its graph."""
        return list(self.array.dask.layers)

    def chunks(self, region: Region) -> list[Region]:
        return [self._chunk(index) for index in self._chunk_indices(region)]

    def _read(self, region: Region) -> Array:
        return np.asarray(self.array[region].compute())

    def _task(self, region: Region, copies: Copies) -> Any:
        indices = self._chunk_indices(region)
        assemble = partial(_assemble, self.dtype, region, [self._chunk(i) for i in indices])
        return Task(None, assemble, *(TaskRef((self.array.name, *index)) for index in indices))

    def _chunk_indices(self, region: Region) -> list[tuple[int, ...]]:
        touched = [
            range(bisect.bisect_right(edges, part.start) - 1, bisect.bisect_left(edges, part.stop))
            for edges, part in zip(self._edges, region, strict=True)
        ]
        return list(itertools.product(*touched))

    def _chunk(self, index: tuple[int, ...]) -> Region:
        parts = zip(self._edges, index, strict=True)
        return cast(Region, tuple(slice(edges[i], edges[i + 1]) for edges, i in parts))


def _assemble(dtype: np.dtype[Any], region: Region, places: list[Region], *chunks: Any) -> Array:
    if len(chunks) == 1:
        return np.asarray(chunks[0], dtype)[within(region, places[0])]
    values = np.empty(shape_of(region), dtype)
    for place, chunk in zip(places, chunks, strict=True):
        shared = intersection(place, region)
        values[within(shared, region)] = chunk[within(shared, place)]
    return values


class _Indexable:
    """A source with NumPy's indexing, so that dask can narrow a read to a slice."""

    ndim = 3

    def __init__(self, source: Source) -> None:
        self.source, self.shape, self.dtype = source, source.shape, source.dtype

    def __getitem__(self, key: Any) -> Array:
        key = key if isinstance(key, tuple) else (key,)
        parts = [part for part in key if part is not None]
        parts += [slice(None)] * (3 - len(parts))
        picked = [np.arange(size)[part] for size, part in zip(self.shape, parts, strict=True)]
        if not all(indices.size for indices in picked):
            return np.asarray(np.broadcast_to(self.dtype.type(0), self.shape)[key])
        region = tuple(slice(int(indices.min()), int(indices.max()) + 1) for indices in picked)
        inside = iter(
            slice(None, None, part.step) if isinstance(part, slice) else indices - span.start
            for part, indices, span in zip(parts, picked, region, strict=True)
        )
        relative = tuple(None if part is None else next(inside) for part in key)
        return np.asarray(self.source.read(cast(Region, region))[relative])


@cache
def _read_only_type() -> Any:
    import dask.array as da

    class ReadOnlyArray(da.Array):
        """A dask array that refuses changes in place. Arrays computed from it are ordinary ones."""

        _locked = False

        def __setattr__(self, name: str, value: Any) -> None:
            # Item assignment and out= both replace the graph, and set these first.
            if self._locked and name in ("_meta", "dask"):
                raise CqmError(
                    "A cube's data is read-only. Edit data = cube.data.copy(), and pass that to "
                    "as_cube."
                )
            super().__setattr__(name, value)

    return ReadOnlyArray


def is_dask_array(value: object) -> TypeGuard["da.Array"]:
    """Check without importing dask.array, which takes a third of a short command's time."""
    return isinstance(value, getattr(sys.modules.get("dask.array"), "Array", ()))


def read_only(array: "da.Array") -> "da.Array":
    """The same array, for an owner that would not notice if it were changed in place."""
    locked = _read_only_type()(array.dask, array.name, array.chunks, meta=array._meta)
    locked._locked = True
    # What keeps its source alive may be tied to the original.
    weakref.finalize(locked, id, array)
    return cast("da.Array", locked)


def source_of(array: Any) -> Source:
    """A source for a (band, y, x) NumPy, dask, zarr or HDF5 array."""
    if isinstance(array, np.ndarray):
        return ArraySource(array)
    if not is_dask_array(array):
        import dask.array as da

        return DaskSource(da.from_array(array, name=False))
    return _SOURCES_BY_DASK_NAME.get(array.name) or DaskSource(array)


def to_dask(source: Source, *, by_band: bool = False) -> "da.Array":
    """The source as a dask array.

    Chunks follow the way the values are stored or computed. With `by_band`, each chunk has one
    band, which suits a viewer.
    """
    import dask.array as da

    if isinstance(source, DaskSource):
        return source.array
    together = source.bands_together and not by_band
    chunks = tile_shape(source.shape) if together else source.band_chunk()
    name = f"cube-{uuid.uuid4().hex}"
    meta = np.empty((0, 0, 0), source.dtype)
    inputs = dask_inputs([source])
    if inputs:
        layer: dict[Any, Any] = {}
        for region in blocks(source.shape, chunks):
            key = (name, *(part.start // size for part, size in zip(region, chunks, strict=True)))
            layer[key] = Task(key, np.asarray, source.task(region))
        graph = HighLevelGraph.from_collections(name, layer, dependencies=cast(Any, inputs))
        array = da.Array(graph, name, chunks, meta=meta, shape=source.shape)
        # The graph does not hold the source itself, so the array has to.
        weakref.finalize(array, id, source)
    else:
        array = da.from_array(_Indexable(source), chunks, name=name, meta=meta)
    _SOURCES_BY_DASK_NAME[array.name] = source
    return array


def dask_inputs(sources: Sequence[Source]) -> "list[da.Array]":
    """The dask arrays whose chunks the sources' tasks refer to."""
    leaves = (leaf for source in sources for leaf in source.leaves())
    return [leaf.array for leaf in leaves if isinstance(leaf, DaskSource)]


def with_dask_inputs(graph: dict[Any, Any], sources: Sequence[Source]) -> dict[Any, Any]:
    """A graph of the sources' tasks, plus the tasks of the dask chunks that they refer to."""
    if not (arrays := dask_inputs(sources)):
        return graph
    import dask.array as da

    keys = list({key for task in graph.values() for key in task.dependencies} - graph.keys())
    # Optimized apart, two arrays would each get their own copy of the steps that they share.
    merged = HighLevelGraph.merge(*(array.dask for array in arrays))
    return {**da.optimize(merged, keys), **graph} if keys else graph


def mark_as_picture(array: "da.Array") -> "da.Array":
    """Remember that this (y, x, 3) array is an sRGB picture."""
    _PICTURES.add(array.name)
    return array


def is_picture(array: object) -> bool:
    return is_dask_array(array) and array.name in _PICTURES
