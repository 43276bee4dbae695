"""Sources whose values are computed from other sources when they are read."""

import math
from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple, cast

import numpy as np
import numpy.typing as npt
from dask.task_spec import Task

from napari_cqm.sources.base import Copies, Source
from napari_cqm.sources.regions import (
    Array,
    Region,
    Shape,
    shape_of,
    tile_shape,
    tile_voxels,
    with_halo,
)

# A piece may read this many tiles' worth of voxels.
_TILES_PER_PIECE = 2
# A split that leaves more than this fraction to read mostly repeats the halo.
_USEFUL_SPLIT = 0.8


class RegionPlan(NamedTuple):
    """A region's values are `function` of the values of `inputs`. It must be picklable."""

    function: Callable[..., Array]
    inputs: Sequence[tuple[Source, Region]]


class ComputedSource(Source):
    """A subclass implements `plan`, from which both direct reads and dask tasks follow."""

    def __init__(
        self,
        parents: Sequence[Source],
        shape: Shape,
        dtype: npt.DTypeLike,
        *,
        bands_together: bool | None = None,
        paths: tuple[Path, ...] = (),
    ) -> None:
        if bands_together is None:
            bands_together = any(parent.bands_together for parent in parents)
        paths = (*(path for parent in parents for path in parent.paths), *paths)
        super().__init__(shape, dtype, bands_together=bands_together, paths=paths)
        self._parents = tuple(parents)

    @abstractmethod
    def plan(self, region: Region) -> RegionPlan:
        """How to compute a region."""

    def _read(self, region: Region) -> Array:
        function, inputs = self.plan(region)
        return function(*(source.read(part) for source, part in inputs))

    def _task(self, region: Region, copies: Copies) -> Any:
        function, inputs = self.plan(region)
        tasks = [source.task(part, copies) for source, part in inputs]
        return Task(None, partial(_call_as, self.dtype, function), *tasks)

    def leaves(self) -> Iterator[Source]:
        for parent in self._parents:
            yield from parent.leaves()

    def leaf_regions(self, region: Region) -> Iterator[tuple[Source, Region]]:
        for source, part in self.plan(region).inputs:
            yield from source.leaf_regions(part)

    def _plan_parts(self, region: Region, axis: int, count: int) -> RegionPlan:
        """Compute the region in `count` parts along an axis."""
        edges = np.linspace(region[axis].start, region[axis].stop, count + 1).astype(int).tolist()
        parts = [(*region[:axis], slice(*ends), *region[axis + 1 :]) for ends in pairwise(edges)]
        return RegionPlan(
            partial(_concatenate, axis), [(self, cast(Region, part)) for part in parts]
        )


class DerivedSource(ComputedSource):
    """The result of ``function(region, padded, *values)``.

    `padded` is `region` plus the halo, clipped to the cube, and `values` holds each parent over it.
    The function returns the values of `region` alone. It must be picklable and must not write to
    its inputs. A parent with a single band is passed whole along that axis.

    Parameters
    ----------
    bands
        The result's band count, if it is computed from whole spectra.
    paths
        Files that went into `function`, besides those of the parents.
    """

    def __init__(
        self,
        function: Callable[..., Array],
        parents: Sequence[Source],
        dtype: npt.DTypeLike,
        *,
        halo: Shape = (0, 0, 0),
        bands: int | None = None,
        bands_together: bool | None = None,
        paths: tuple[Path, ...] = (),
    ) -> None:
        if bands_together is None and (bands or halo[0]):
            bands_together = True
        shape = (bands or parents[0].shape[0], *parents[0].shape[1:])
        super().__init__(parents, shape, dtype, bands_together=bands_together, paths=paths)
        self._function = function
        self._halo = halo
        self._whole_spectra = bands is not None

    def plan(self, region: Region) -> RegionPlan:
        bands, height, _ = shape_of(region)
        # One band needs many, which stay in the processor's cache if taken a strip at a time.
        if self._halo[0] and bands == 1 and (strips := round(height / self.band_chunk()[1])) > 1:
            return self._plan_parts(region, 1, strips)
        padded = self._padded_region(region)
        inputs = [
            (parent, (slice(0, 1), *padded[1:]) if parent.shape[0] == 1 else padded)
            for parent in self._parents
        ]
        return RegionPlan(partial(self._function, region, padded), inputs)

    def bands_held(self) -> int:
        bands = self._parents[0].shape[0]
        if self._whole_spectra:
            return super().bands_held()
        return min(sum(parent.bands_held() + 2 * self._halo[0] for parent in self._parents), bands)

    def band_chunk(self) -> Shape:
        if not (halo := max(self._halo[1:])):
            return super().band_chunk()
        return 1, *tile_shape((self.bands_held(), *self.shape[1:]), halo)[1:]

    def _padded_region(self, region: Region) -> Region:
        shape = self._parents[0].shape
        bands, rows, columns = with_halo(region, self._halo, shape)
        return slice(0, shape[0]) if self._whole_spectra else bands, rows, columns


class PiecewiseSource(ComputedSource):
    """A source that halves a region until the input of each piece is about a tile."""

    @abstractmethod
    def _input_voxels(self, region: Region) -> int:
        """How many voxels are read to compute the region."""

    @abstractmethod
    def _plan_piece(self, region: Region) -> RegionPlan: ...

    def plan(self, region: Region) -> RegionPlan:
        if (needed := self._input_voxels(region)) > _TILES_PER_PIECE * tile_voxels():
            axes = [axis for axis, size in enumerate(shape_of(region)) if size > 1]
            halves = [self._plan_parts(region, axis, 2) for axis in axes]
            costs = [max(self._input_voxels(part) for _, part in each.inputs) for each in halves]
            if costs and min(costs) <= _USEFUL_SPLIT * needed:
                return halves[costs.index(min(costs))]
        return self._plan_piece(region)


class InPieces(PiecewiseSource):
    """A computed source with a halo, in pieces.

    A tile of 2,000 bands is a few rows high, so a wide blur would read many times its size; and
    one band of a PCA reconstruction needs the whole cube.
    """

    def __init__(self, inner: Source, halo: Shape) -> None:
        super().__init__([inner], inner.shape, inner.dtype)
        self._halo = halo

    def _plan_piece(self, region: Region) -> RegionPlan:
        return RegionPlan(np.asarray, [(self._parents[0], region)])

    def _input_voxels(self, region: Region) -> int:
        return math.prod(shape_of(with_halo(region, self._halo, self.shape)))


def _call_as(dtype: np.dtype[Any], function: Callable[..., Array], *values: Array) -> Array:
    return np.asarray(function(*values), dtype)


def _concatenate(axis: int, *parts: Array) -> Array:
    return np.concatenate(parts, axis)
