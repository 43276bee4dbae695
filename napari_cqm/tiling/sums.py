"""A measure's sums, and how those of tiles add up."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from napari_cqm.sources import Array
from napari_cqm.tiling.maps import strips

_HALF_BITS = 16
_BINS, _SIGN = 2**_HALF_BITS, np.uint32(2**31)


@dataclass
class Totals:
    """A measure's sums and arrays over a tile, a labeled region or the whole image."""

    #: Numbers or float64 arrays over the selected pixels, which add up across tiles.
    sums: dict[str, Any]
    #: Numbers or arrays whose largest value across tiles is kept.
    maxima: dict[str, Any] = field(default_factory=dict)
    #: The map over all pixels, selected or not, with NaN where nothing is valid.
    map: Array | None = None
    #: (..., y, x) arrays that the measure needs whole in order to finish. They may be on disk.
    planes: dict[str, Array] = field(default_factory=dict)
    #: The pass fills in the rest. First, the (y, x) pixels that enter the score; None for all.
    mask: Array | None = None
    #: For one region, its label. `mask` is then the image of all the labels.
    label: int | None = None
    regions: dict[int, "Totals"] = field(default_factory=dict)

    def selected_values(self, plane: Array) -> Iterator[Array]:
        """The values of a (y, x) plane that enter the score and are not NaN, a strip at a time."""
        return (
            selected_values(values, chosen) for _, values, chosen in self.selected_strips(plane)
        )

    def selected_strips(self, plane: Array) -> Iterator[tuple[slice, Array, Array]]:
        """Each strip's rows, its values, and which of those enter the score and are not NaN."""
        for rows, (values, *mask) in strips(plane, *([] if self.mask is None else [self.mask])):
            selected = ~np.isnan(values)
            if mask:
                selected &= mask[0] if self.label is None else mask[0] == self.label
            yield rows, values, selected


def add_totals(parts: Iterable[Totals]) -> Totals:
    """The sums and maxima of several tiles."""
    whole = Totals({})
    for part in parts:
        for key, value in part.sums.items():
            whole.sums[key] = whole.sums.get(key, 0) + value
        for key, value in part.maxima.items():
            whole.maxima[key] = np.fmax(whole.maxima.get(key, -np.inf), value)
    return whole


def mean_of(total: Any, count: Any) -> Any:
    """``total / count`` in float64, with NaN where nothing was counted."""
    total, count = np.broadcast_arrays(np.asarray(total, float), count)
    mean = np.divide(total, count, out=np.full(total.shape, np.nan), where=count > 0)
    return mean if mean.ndim else float(mean)


def selected_values(values: Array, selected: Array) -> Array:
    """The selected values of a map that are not NaN, flat."""
    return _without_nan(values.ravel() if selected.all() else values[selected])


def _without_nan(values: Array) -> Array:
    return values[~np.isnan(values)] if np.isnan(values.min(initial=0)) else values


def mean_totals(values: Array, selected: Array) -> Totals:
    """The totals of a measure whose score is the mean of a map: "total" and "count"."""
    counted = selected_values(values, selected)
    sums = {"total": counted.sum(dtype=np.float64), "count": counted.size}
    return Totals(sums, {"largest": counted.max(initial=-np.inf)}, values)


def quantile_bounds(parts: Callable[[], Iterator[Array]], fraction: float) -> tuple[float, float]:
    """The values just below and above a quantile of all the flat float32 arrays of ``parts()``.

    Floats can be sorted by their bits, so one pass finds the high bits and another the low.
    """

    def keys() -> Iterator[Array]:
        return (_flip_negatives(part.view(np.int32)).view(np.uint32) ^ _SIGN for part in parts())

    counts = np.zeros(_BINS, np.int64)
    for part in keys():
        counts += np.bincount(part >> _HALF_BITS, minlength=_BINS)
    up_to = counts.cumsum()
    if not up_to[-1]:
        return math.nan, math.nan
    place = fraction * (up_to[-1] - 1)
    ranks = np.array([math.floor(place), math.ceil(place)])
    highs = np.searchsorted(up_to, ranks, "right").tolist()
    low_counts = {high: np.zeros(_BINS, np.int64) for high in highs}
    for part in keys():
        for high, found in low_counts.items():
            found += np.bincount(part[part >> _HALF_BITS == high] & _BINS - 1, minlength=_BINS)
    both = [
        high * _BINS + np.searchsorted(low_counts[high].cumsum(), rank, "right")
        for high, rank in zip(highs, ranks - (up_to - counts)[highs], strict=True)
    ]
    below, above = _flip_negatives((np.array(both, np.uint32) ^ _SIGN).view(np.int32)).view("f4")
    return float(below), float(above)


def _flip_negatives(bits: Array) -> Array:
    """Between the bits of float32 values and int32 numbers in the same order."""
    return np.asarray(bits ^ ((bits >> 31) & 0x7FFFFFFF))
