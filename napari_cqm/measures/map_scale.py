"""Which way a map's values run, and the span of them that shows damage best."""

import numpy as np

from napari_cqm.measures.result import Result
from napari_cqm.sources import Array

_SAMPLE_PIXELS = 2**20
_DAMAGE_PERCENTILE = 99


def damage_is_low(result: Result) -> bool:
    """Whether the low values of a result's map are the bad ones."""
    from napari_cqm.measures.table import MEASURES

    row = MEASURES.get(result.name)
    if row is None or row.map_higher_is_better is None:
        return result.higher_is_better
    return row.map_higher_is_better


def damage_limits(values: Array | None, low_is_bad: bool) -> tuple[float, float]:
    """From the best value to the worst but for outliers, however close together those lie."""
    if values is None:
        return 0.0, 1.0
    finite = values[np.isfinite(values)]
    if not finite.size:
        return 0.0, 1.0
    low, high = float(finite.min()), float(finite.max())
    sample = finite[:: max(finite.size // _SAMPLE_PIXELS, 1)]
    cut = float(
        np.percentile(sample, 100 - _DAMAGE_PERCENTILE if low_is_bad else _DAMAGE_PERCENTILE)
    )
    if low == high:
        return (low - 1, high) if low_is_bad else (low, high + 1)
    # Damage in under one pixel in a hundred leaves the percentile at the best value.
    if low_is_bad:
        return (cut if cut < high else low), high
    return low, (cut if cut > low else high)
