"""Downsampled sources, in which each pixel stands for a block of `step` x `step` pixels."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from napari_cqm.sources.arrays import ArraySource
from napari_cqm.sources.base import Source
from napari_cqm.sources.derived import RegionPlan
from napari_cqm.sources.masked import MaskedSource, slice_source, split_missing
from napari_cqm.sources.raw import RawSource
from napari_cqm.sources.regions import Array, Region, shape_of
from napari_cqm.sources.views import View


def subsample(source: Source, step: int) -> Source:
    """The first pixel of each block."""
    stored, missing = split_missing(source)
    if missing.masks:
        return slice_source(source, (slice(None), slice(None, None, step), slice(None, None, step)))
    if stored is not source:
        return MaskedSource(subsample(stored, step), missing)
    return _Subsampled(source, step, _first)


def subsamples_cheaply(source: Source) -> bool:
    """Whether `subsample` leaves the other rows unread."""
    stored, missing = split_missing(source)
    return isinstance(stored, (ArraySource, RawSource)) and not missing.masks


def downsample_worst(source: Source, step: int, *, low_is_bad: bool) -> Source:
    """The worst value of each block, or NaN if it has no other. `step` is a power of two."""
    return _Downsampled(source, step, partial(_reduce_blocks, np.fmin if low_is_bad else np.fmax))


def downsample_mean(source: Source, step: int, nodata: float | None) -> Source:
    """The mean of each block's valid pixels, in the source's type. `step` is a power of two."""
    return _Downsampled(source, step, partial(_mean, nodata))


def in_pieces(source: Source) -> Source:
    """The same values. However large a region is, it is read about a tile at a time."""
    return source if isinstance(source, _Downsampled) else _Downsampled(source, 1, _first)


class _Downsampled(View):
    """The last blocks along each axis may be smaller."""

    def __init__(self, parent: Source, step: int, reduce: Callable[[int, Array], Array]) -> None:
        bands, height, width = parent.shape
        shape = bands, math.ceil(height / step), math.ceil(width / step)
        super().__init__(parent, shape, parent.dtype)
        self._step, self._reduce = step, reduce
        _, rows, columns = stored_block(parent)
        if (held := parent.bands_held()) == bands:
            # It may be computed from more bands than it has, as a color is.
            held = max(held, *(leaf.shape[0] for leaf in parent.leaves()))
        self._least = held, rows, columns
        self.block = 1, math.ceil(rows / step), math.ceil(columns / step)

    def _box(self, region: Region) -> Region:
        rows, columns = (
            slice(part.start * self._step, min(part.stop * self._step, size))
            for part, size in zip(region[1:], self._parent.shape[1:], strict=True)
        )
        return region[0], rows, columns

    def _maker(self, region: Region) -> Callable[[Array], Array]:
        return partial(self._reduce, self._step)

    def _input_voxels(self, region: Region) -> int:
        # Half of a compressed page costs as much as all of it, and so is not worth a split.
        return math.prod(map(max, shape_of(self._box(region)), self._least))


class _Subsampled(_Downsampled):
    def plan(self, region: Region) -> RegionPlan:
        if isinstance(self._parent, RawSource):
            return RegionPlan(
                partial(self._parent.read_subsampled, self._box(region), self._step), []
            )
        return super().plan(region)


def stored_block(source: Source) -> tuple[int, ...]:
    """Roughly the smallest block that can be read without decoding more."""
    if isinstance(source, _Downsampled):
        return source.block
    shapes = [leaf.chunk_shape for leaf in source.leaves()]
    return tuple(np.minimum(np.max(shapes, axis=0), source.shape).tolist())


def _first(step: int, values: Array) -> Array:
    # A view would keep the skipped pixels in memory.
    return values if step == 1 else values[:, ::step, ::step].copy()


def _reduce_blocks(combine: np.ufunc, step: int, values: Array) -> Array:
    """Each block's values combined by repeated halving. Rows go first, as they are contiguous."""
    for axis in (1, 2):
        before = (slice(None),) * axis
        for _ in range(step.bit_length() - 1):
            odd = values[*before, 1::2]
            values = values[*before, ::2].copy()
            paired = values[*before, : odd.shape[axis]]
            combine(paired, odd, out=paired)
    return values


def _mean(nodata: float | None, step: int, values: Array) -> Array:
    valid = np.isfinite(values)
    fill: Any = np.nan if nodata is None else nodata
    if nodata is not None:
        with np.errstate(over="ignore"):
            valid &= values != nodata
    terms = np.where(valid, values, values.dtype.type(0)) / np.float32(step**2)
    counts = _reduce_blocks(np.add, step, valid.astype(np.float32))
    means = _reduce_blocks(np.add, step, terms) * (step**2 / np.maximum(counts, 1))
    means = means if values.dtype.kind == "f" else np.rint(means)
    with np.errstate(over="ignore", invalid="ignore"):
        return np.where(counts > 0, means, fill).astype(values.dtype)
