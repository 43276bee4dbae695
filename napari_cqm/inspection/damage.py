"""Where a result finds the most damage."""

import numbers
from typing import NamedTuple

import numpy as np

from napari_cqm.errors import CqmError
from napari_cqm.inspection.overlay import Overlay
from napari_cqm.inspection.spectra import read_spectrum
from napari_cqm.measures.result import Result
from napari_cqm.monitor import current_monitor
from napari_cqm.sources import Array, source_of

_SPOTS_ACROSS = 20
_LEAST_SPACING = 4
_BINS = 64


class Spot(NamedTuple):
    y: int
    x: int
    #: The band that suffers most there, or None if none stands out.
    band: int | None
    #: The map's value.
    value: float


def worst_spots(result: Result, *, count: int = 20) -> list[Spot]:
    """The most damaged places of a result's map, worst first, as (y, x, band, value).

    Each spot is the worst pixel that is more than a twentieth of the image's shorter side (and at
    least 4 pixels) from the earlier ones, along y or x. Its band is the worst of the result's
    volume there or, without a volume, the one where the two cubes differ most. NaN pixels and
    those at the map's best value are never spots, so a flat map has none.

    Examples
    --------
    >>> import napari_cqm as cqm
    >>> reference = np.full((3, 20, 20), 0.5)
    >>> test = reference.copy()
    >>> test[2, 5, 7] = 0.125
    >>> worst_spots(cqm.mae(reference, test))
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
    damage = _as_damage(result, result.map)
    best = np.fmin.reduce(damage, axis=None)
    damage[np.isnan(damage)] = -np.inf
    reach = max(min(damage.shape) // _SPOTS_ACROSS, _LEAST_SPACING)
    spots: list[Spot] = []
    while len(spots) < count:
        current_monitor().check()
        y, x = map(int, np.unravel_index(damage.argmax(), damage.shape))
        if not damage[y, x] > best:
            break
        spots.append(Spot(y, x, _worst_band(result, y, x), float(result.map[y, x])))
        damage[max(y - reach, 0) : y + reach + 1, max(x - reach, 0) : x + reach + 1] = -np.inf
    return spots


def damage_is_low(result: Result) -> bool:
    """Whether the low values of a result's map are the bad ones."""
    from napari_cqm.measures.table import MEASURES

    row = MEASURES.get(result.name)
    if row is None or row.map_higher_is_better is None:
        return result.higher_is_better
    return row.map_higher_is_better


def map_unit(result: Result) -> str:
    """The score's unit, unless the map holds another quantity."""
    return result.unit if damage_is_low(result) == result.higher_is_better else ""


def map_histogram(values: Array) -> tuple[Array, Array]:
    """The counts and the bin edges of a map's finite values."""
    finite = values[np.isfinite(values)]
    low, high = (np.float64(finite.min()), np.float64(finite.max())) if finite.size else (0.0, 1.0)
    if low == high:
        margin = max(abs(low), 1) / 2
        low, high = low - margin, high + margin
    # Edges in float64 stay apart where the values are only a few float32 steps from each other.
    return np.histogram(finite, np.linspace(low, high, _BINS + 1))


def _as_damage(result: Result, values: Array) -> Array:
    """A copy in which higher is worse."""
    return -values if damage_is_low(result) else values.copy()


def _worst_band(result: Result, y: int, x: int) -> int | None:
    if result.volume is not None:
        region = slice(0, result.volume.shape[0]), slice(y, y + 1), slice(x, x + 1)
        damage = _as_damage(result, source_of(result.volume).read(region).ravel())
    elif result.reference is not None and result.test is not None:
        pair = Overlay([result.reference, result.test])
        reference, test = (read_spectrum(cube, y, x) for cube in pair.cubes)
        damage = np.abs(test * pair.gains[1] - reference)
    else:
        return None
    return int(np.nanargmax(damage)) if np.fmax.reduce(damage) > np.fmin.reduce(damage) else None
