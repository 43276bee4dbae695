"""The exact median of more values than fit in memory."""

from collections.abc import Callable, Iterator

import numpy as np

from napari_cqm.sources import Array

_SAMPLE = 4096
_HALF_BITS = 16
_BINS = 2**_HALF_BITS


def median(parts: Callable[[], Iterator[Array]]) -> float:
    """The median of all the flat arrays that ``parts()`` gives: float32, and none below 0."""
    walk = parts()
    first = next(walk)
    return _of_array(first) if next(walk, None) is None else _by_counting(parts)


def _of_array(values: Array) -> float:
    """Several times as fast as np.median, as only the values near a sample's median are ordered."""
    if not values.size:
        return float("nan")
    ranks = np.array([values.size - 1, values.size]) // 2
    sample = np.sort(values[:: values.size // _SAMPLE | 1])
    low, high = (sample[int(share * sample.size)] for share in (0.47, 0.53))
    above = values >= low
    near = values.compress(above & (values <= high))
    near_ranks = ranks - (values.size - np.count_nonzero(above))
    if near_ranks[0] >= 0 and near_ranks[1] < near.size:
        values, ranks = near, near_ranks
    return float(np.partition(values, ranks)[ranks].mean(dtype=float))


def _by_counting(parts: Callable[[], Iterator[Array]]) -> float:
    """Such floats sort as their bits do, so one walk finds the high bits and one the low."""

    def bits() -> Iterator[Array]:
        # The absolute value makes -0.0 an ordinary zero.
        return (np.abs(part).view(np.uint32) for part in parts())

    counts = np.zeros(_BINS, np.int64)
    for part in bits():
        counts += np.bincount(part >> _HALF_BITS, minlength=_BINS)
    up_to = counts.cumsum()
    if not up_to[-1]:
        return float("nan")
    ranks = np.array([up_to[-1] - 1, up_to[-1]]) // 2
    highs = np.searchsorted(up_to, ranks, "right").tolist()
    low_counts = {high: np.zeros(_BINS, np.int64) for high in highs}
    for part in bits():
        for high, found in low_counts.items():
            found += np.bincount(part[part >> _HALF_BITS == high] & _BINS - 1, minlength=_BINS)
    middle = [
        high * _BINS + np.searchsorted(low_counts[high].cumsum(), rank, "right")
        for high, rank in zip(highs, ranks - (up_to - counts)[highs], strict=True)
    ]
    return float(np.array(middle, np.uint32).view(np.float32).mean(dtype=float))
