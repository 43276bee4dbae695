"""Views of a source: some of its bands, slices of it, or another grid of pixels."""

import math
from abc import abstractmethod
from collections.abc import Callable
from functools import partial
from typing import cast

import numpy as np
import numpy.typing as npt

from napari_cqm.sources.base import Source
from napari_cqm.sources.derived import ComputedSource, PiecewiseSource, RegionPlan
from napari_cqm.sources.regions import Array, Region, Shape, shape_of


class PickedBands(ComputedSource):
    """The bands of `parent` with these indices, in the order given."""

    def __init__(self, parent: Source, bands: Array) -> None:
        super().__init__([parent], (len(bands), *parent.shape[1:]), parent.dtype)
        self._bands = np.asarray(bands)

    def plan(self, region: Region) -> RegionPlan:
        bands = self._bands[region[0]]
        read = np.arange(bands.min(), bands.max() + 1) if self.bands_together else np.unique(bands)
        runs = np.split(read, np.flatnonzero(np.diff(read) > 1) + 1)
        inputs = [
            (self._parents[0], (slice(int(run[0]), int(run[-1]) + 1), *region[1:])) for run in runs
        ]
        return RegionPlan(partial(_pick, np.searchsorted(read, bands)), inputs)


def _pick(order: Array, *runs: Array) -> Array:
    values = runs[0] if len(runs) == 1 else np.concatenate(runs)
    return values if np.array_equal(order, np.arange(len(values))) else values[order]


class View(PiecewiseSource):
    """Another grid of voxels, each region of which is computed from one region of `parent`."""

    def __init__(self, parent: Source, shape: Shape, dtype: npt.DTypeLike) -> None:
        super().__init__([parent], shape, dtype)
        self._parent = parent

    @abstractmethod
    def _box(self, region: Region) -> Region:
        """The parent's region that this one is made from."""

    @abstractmethod
    def _maker(self, region: Region) -> Callable[[Array], Array]:
        """A picklable function from the values of that box to those of the region."""

    def _plan_piece(self, region: Region) -> RegionPlan:
        return RegionPlan(self._maker(region), [(self._parent, self._box(region))])

    def _input_voxels(self, region: Region) -> int:
        return math.prod(shape_of(self._box(region)))


class SlicedSource(View):
    """``parent[bands, rows, columns]``, where the slices may have any step."""

    def __init__(self, parent: Source, slices: tuple[slice, slice, slice]) -> None:
        self._indices = [range(size)[part] for size, part in zip(parent.shape, slices, strict=True)]
        super().__init__(parent, cast(Shape, tuple(map(len, self._indices))), parent.dtype)
        self._steps = tuple(slice(None, None, indices.step) for indices in self._indices)

    def _box(self, region: Region) -> Region:
        spans = [indices[part] for indices, part in zip(self._indices, region, strict=True)]
        return cast(Region, tuple(slice(min(s[0], s[-1]), max(s[0], s[-1]) + 1) for s in spans))

    def _maker(self, region: Region) -> Callable[[Array], Array]:
        return partial(_take_steps, self._steps)

    def plan(self, region: Region) -> RegionPlan:
        skips = any(abs(indices.step) > 1 for indices in self._indices)
        return super().plan(region) if skips else self._plan_piece(region)


class TransposedSource(View):
    """`parent` with its rows and columns swapped."""

    def __init__(self, parent: Source) -> None:
        bands, height, width = parent.shape
        super().__init__(parent, (bands, width, height), parent.dtype)

    def _box(self, region: Region) -> Region:
        return region[0], region[2], region[1]

    def _maker(self, region: Region) -> Callable[[Array], Array]:
        return partial(np.swapaxes, axis1=1, axis2=2)


def _take_steps(steps: tuple[slice, ...], values: Array) -> Array:
    picked = values[steps]
    # A view would keep the skipped voxels in memory.
    return picked if picked.size == values.size else picked.copy()
