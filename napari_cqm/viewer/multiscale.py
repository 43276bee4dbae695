"""Pyramids as the data of napari's multiscale layers."""

import math
from collections.abc import Sequence
from typing import Any

import dask.array as da
import numpy as np
import numpy.typing as npt
from numpy.lib.mixins import NDArrayOperatorsMixin

from napari_cqm.rendering.tile_cache import TILE_SIDE
from napari_cqm.sources import Array, Source
from napari_cqm.viewer.compat import MultiScaleData


class Level:
    """A source with a layer's axes. Slicing it reads nothing, and `np.asarray` reads the slice.

    napari takes the visible region of every band before it picks one. A dask array would build a
    task for each of those chunks at each move.
    """

    #: On the first level, the array that a plain layer would hold. It is what gets measured.
    plain_array: Any = None

    def __init__(
        self, source: Source, axes: Sequence[int], picked: Sequence[range] | None = None
    ) -> None:
        """`axes` names the source's axis for each of ours; `picked` has a range for each of its."""
        self._source, self._axes = source, tuple(axes)
        self._picked = tuple(picked or map(range, source.shape))
        self.shape = tuple(len(self._picked[axis]) for axis in axes)
        self.dtype, self.ndim, self.size = source.dtype, len(axes), math.prod(self.shape)
        # napari asks for whole chunks, so a small move needs no new slice.
        self.chunks = tuple(TILE_SIDE if axis else 1 for axis in axes)

    def __getitem__(self, key: Any) -> Any:
        parts = key if isinstance(key, tuple) else (key,)
        if len(parts) > self.ndim or not all(
            isinstance(p, (slice, int, np.integer)) for p in parts
        ):
            return da.from_array(self, name=False, fancy=False)[key]
        picked, axes = list(self._picked), list(self._axes)
        for axis, part in zip(self._axes, parts, strict=False):
            kept = picked[axis][part]
            if isinstance(kept, int):
                axes.remove(axis)
                kept = range(kept, kept + 1)
            picked[axis] = kept
        level = Level(self._source, axes, picked)
        return level if axes else np.asarray(level)[()]

    def __array__(self, dtype: npt.DTypeLike | None = None, copy: bool | None = None) -> Array:
        if not self.size:
            return np.empty(self.shape, dtype or self.dtype)
        box: Any = tuple(slice(min(p[0], p[-1]), max(p[0], p[-1]) + 1) for p in self._picked)
        values = self._source.read(box)[tuple(slice(None, None, p.step) for p in self._picked)]
        ordered = np.moveaxis(values, self._axes, range(self.ndim))
        return np.array(ordered.reshape(self.shape), dtype, copy=copy)

    def __len__(self) -> int:
        return self.shape[0]

    def __repr__(self) -> str:
        return f"<Level {self.shape}, {self.dtype}>"


class Pyramid(NDArrayOperatorsMixin, MultiScaleData):
    """Levels as a layer's data, with the axes of `plain`, which has the first level's values.

    As napari requires, it is a sequence of levels: a single integer picks one. In every other way
    it acts as `plain`, so that code need not know whether a layer is large.
    """

    def __init__(self, sources: Sequence[Source], plain: Any, *, rgb: bool = False) -> None:
        axes = (1, 2, 0) if rgb else (0, 1, 2)[-plain.ndim :]
        self._levels = [Level(source, axes) for source in sources]
        self._levels[0].plain_array = self._plain = plain
        if MultiScaleData is not Sequence:
            super().__init__(self._levels)

    @property
    def shapes(self) -> tuple[tuple[int, ...], ...]:
        return tuple(level.shape for level in self._levels)

    def __len__(self) -> int:
        return len(self._levels)

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, (int, np.integer)):
            return self._levels[key]
        return self._plain[_unwrap(key)]

    def __setitem__(self, key: Any, values: Any) -> None:
        self._plain[_unwrap(key)] = _unwrap(values)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self._plain, name)

    def __array__(self, dtype: npt.DTypeLike | None = None, copy: bool | None = None) -> Array:
        # napari's gives the last level, which its own writers would then save as the image.
        return np.array(self._plain, dtype, copy=copy or None)

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **keywords: Any) -> Any:
        keywords = {name: _unwrap(value) for name, value in keywords.items()}
        return getattr(ufunc, method)(*_unwrap(inputs), **keywords)

    def __deepcopy__(self, memo: object) -> "Pyramid":
        return self


def _unwrap(value: Any) -> Any:
    if isinstance(value, tuple):
        return tuple(map(_unwrap, value))
    return value._plain if isinstance(value, Pyramid) else value
