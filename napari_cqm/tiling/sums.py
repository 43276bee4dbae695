"""What a measure gives for a tile, and how tiles add up."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from napari_cqm.sources import Array
from napari_cqm.tiling.maps import strips


@dataclass
class Partial:
    """A measure's figures for one tile."""

    #: Numbers or float64 arrays over the selected pixels, which add up across tiles.
    sums: dict[str, Any]
    #: Numbers or arrays whose largest value across tiles is kept.
    maxima: dict[str, Any] = field(default_factory=dict)
    #: The map over all the measured pixels, selected or not, with NaN where nothing is valid.
    map: Array | None = None
    #: (..., y, x) arrays that the measure needs whole in order to finish, maps wanted or not.
    planes: dict[str, Array] = field(default_factory=dict)


@dataclass(frozen=True)
class Totals:
    """A measure's figures for the whole image, or for one region of it."""

    sums: Mapping[str, Any]
    maxima: Mapping[str, Any]
    #: They may be too large for memory; see `mosaic`.
    planes: Mapping[str, Array]
    #: The pixels that enter the score, (y, x); None for all of them.
    mask: Array | None
    #: For one region, its label. `mask` is then the image of all the labels.
    label: int | None = None

    def counted(self, plane: Array) -> Iterator[Array]:
        """The values of a (y, x) plane that enter the score and are not NaN, a strip at a time."""
        for _, (values, *mask) in strips(plane, *([] if self.mask is None else [self.mask])):
            if mask:
                values = values[mask[0] if self.label is None else mask[0] == self.label]
            yield _without_nan(values.ravel())


def added(partials: Iterable[Partial]) -> Partial:
    """The sums and maxima of several tiles."""
    whole = Partial({})
    for partial in partials:
        for key, value in partial.sums.items():
            whole.sums[key] = whole.sums.get(key, 0) + value
        for key, value in partial.maxima.items():
            whole.maxima[key] = np.fmax(whole.maxima.get(key, -np.inf), value)
    return whole


def mean_of(total: Any, count: Any) -> Any:
    """``total / count`` in float64, with NaN where nothing was counted."""
    total, count = np.broadcast_arrays(np.asarray(total, float), count)
    mean = np.divide(total, count, out=np.full(total.shape, np.nan), where=count > 0)
    return mean if mean.ndim else float(mean)


def counted_values(values: Array, selected: Array) -> Array:
    """The selected values of a map that are not NaN, flat."""
    return _without_nan(values.ravel() if selected.all() else values[selected])


def _without_nan(values: Array) -> Array:
    return values[~np.isnan(values)] if np.isnan(values.min(initial=0)) else values


def pixel_partial(values: Array, selected: Array) -> Partial:
    """The figures of a measure whose score is the mean of a map: "total" and "count"."""
    counted = counted_values(values, selected)
    sums = {"total": counted.sum(dtype=np.float64), "count": counted.size}
    return Partial(sums, {"largest": counted.max(initial=-np.inf)}, values)
