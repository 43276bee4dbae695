"""The worst spots of a result's map, and summaries of maps."""

import itertools
import numbers
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from napari_cqm.errors import CqmError
from napari_cqm.inspection.spectra import read_spectrum
from napari_cqm.progress import current_monitor
from napari_cqm.results.result import Result, damage_is_low, finite_range, finite_values
from napari_cqm.sources import Array
from napari_cqm.tiling.maps import strips

_SPOTS_ACROSS = 20
_MIN_SPACING = 4
_BINS = 64


class Spot(NamedTuple):
    """A local extreme of an error map."""

    #: The pixel's row.
    y: int
    #: The pixel's column.
    x: int
    #: The band with the largest error there, or None if none stands out.
    band: int | None
    #: The map's value.
    value: float


def worst_spots(result: Result, *, count: int = 20) -> list[Spot]:
    """The most damaged places of a result's map, worst first.

    Each spot is the worst pixel that is more than a twentieth of the image's shorter side (and at
    least 4 pixels) from the earlier ones, along y or x. Its band is the one in which the two cubes
    differ most there. Pixels outside the result's mask or regions, NaN pixels and those at the
    map's best value are never spots, so a flat map has none. Between two captures the worst
    spots are mostly noise; `find_changes` suits those.

    Parameters
    ----------
    result
        One measure's result, with its map.
    count
        The maximum number of spots.

    Returns
    -------
    list of Spot
        Named tuples of (y, x, band, value). ``pandas.DataFrame(spots)`` makes a table of them.

    Examples
    --------
    >>> import numpy as np, napari_cqm as cqm
    >>> reference = np.full((3, 20, 20), 0.5)
    >>> test = reference.copy()
    >>> test[2, 5, 7] = 0.125
    >>> cqm.worst_spots(cqm.mae(reference, test))
    [Spot(y=5, x=7, band=2, value=0.125)]
    """
    if not isinstance(result, Result):
        raise CqmError("worst_spots takes one measure's result, such as results['ssim3d'].")
    if result.map is None:
        raise CqmError(
            f"This {result.title} result has no map. Leave maps=True, or use a measure with one."
        )
    if not isinstance(count, numbers.Integral) or count < 1:
        raise CqmError(f"count must be a whole number above 0, not {count!r}.")
    search = _SpotSearch(result.map, result.parameters.get("mask"), damage_is_low(result))
    return [
        Spot(y, x, _worst_band(result, y, x), float(result.map[y, x]))
        for y, x in itertools.islice(search.pixels(), int(count))
    ]


class _SpotSearch:
    """Non-maximum suppression. It keeps only each row's worst value, as maps may exceed memory."""

    def __init__(self, values: Array, mask: Array | None, low_is_bad: bool) -> None:
        self._planes = [values] if mask is None else [values, mask]
        self._sign = -1 if low_is_bad else 1
        self._radius = max(min(values.shape) // _SPOTS_ACROSS, _MIN_SPACING)
        self._found: list[tuple[int, int]] = []

    def pixels(self) -> Iterator[tuple[int, int]]:
        values = self._planes[0]
        best = np.fmin.reduce(
            [np.fmin.reduce(self._sign * part, axis=None) for _, (part,) in strips(values)]
        )
        worst, changed = np.empty(len(values)), slice(0, len(values))
        while True:
            worst[changed] = np.concatenate([part.max(axis=1) for part in self._damage(changed)])
            y = int(worst.argmax())
            if not worst[y] > best:
                return
            self._found.append((y, int(next(self._damage(slice(y, y + 1))).argmax())))
            yield self._found[-1]
            changed = self._neighborhood(y)

    def _damage(self, rows: slice) -> Iterator[Array]:
        """Strips of these rows, with -inf where no further spot may lie."""
        for strip, (values, *mask) in strips(*(plane[rows] for plane in self._planes)):
            current_monitor().check()
            damage = np.fmax(self._sign * values, -np.inf)
            if mask:
                damage[~mask[0]] = -np.inf
            for y, x in self._found:
                damage[
                    self._neighborhood(y - rows.start - strip.start), self._neighborhood(x)
                ] = -np.inf
            yield damage

    def _neighborhood(self, index: int) -> slice:
        return slice(max(index - self._radius, 0), max(index + self._radius + 1, 0))


def worst_of_blocks(values: Array, step: int, low_is_bad: bool = False) -> Array:
    """A smaller map, with the worst value of each square of `step` pixels."""
    worse = np.fmin if low_is_bad else np.fmax
    reduced = []
    for _, (part,) in strips(values, multiple=step):
        for axis, size in enumerate(part.shape):
            part = worse.reduceat(part, np.arange(0, size, step), axis)
        reduced.append(part)
    return np.concatenate(reduced)


def is_uniform(values: Array) -> bool:
    """Whether all of a map's values but NaN are equal."""
    low = high = np.nan
    for _, (part,) in strips(values):
        low, high = (
            np.fmin.reduce(part, None, initial=low),
            np.fmax.reduce(part, None, initial=high),
        )
        if low < high:
            return False
    return True


def map_unit(result: Result) -> str:
    """The score's unit, unless the map holds another quantity."""
    return result.unit if damage_is_low(result) == result.higher_is_better else ""


def map_histogram(values: Array) -> tuple[Array, Array]:
    """The counts and the bin edges of a map's finite values."""
    low, high, count = finite_range(values)
    if not count:
        low, high = 0.0, 1.0
    if low == high:
        margin = max(abs(low), 1) / 2
        low, high = low - margin, high + margin
    # Edges in float64 stay apart where the values are only a few float32 steps from each other.
    edges = np.linspace(low, high, _BINS + 1)
    return np.sum([np.histogram(part, edges)[0] for part in finite_values(values)], axis=0), edges


def _worst_band(result: Result, y: int, x: int) -> int | None:
    if result.reference is None or result.test is None:
        return None
    reference, test = (read_spectrum(cube, y, x) for cube in (result.reference, result.test))
    if len(reference) != len(test):
        return None
    # The ranges that the measure used, which the caller may have given or the values implied.
    reference_range, test_range = np.broadcast_to(result.parameters.get("data_range", 1), 2)
    errors = np.abs(test * (reference_range / test_range) - reference)
    return int(np.nanargmax(errors)) if np.fmax.reduce(errors) > np.fmin.reduce(errors) else None
