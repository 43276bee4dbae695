"""Faults of single pixels, values and bands, which no smooth model describes."""

from dataclasses import dataclass

import numpy as np

from napari_cqm.inspection.diagnosis.sample import mean_square
from napari_cqm.sources import Array

_MIN_CLIPPED = 8
# With fewer bands, one value in all of them may be an ordinary gray.
_BANDS_FOR_ANY_LEVEL = 8
# How many times the usual squared error a defect's must be.
_STUCK, _CLIPPED, _BAD_BAND = 9, 9, 9
_MIN_BAND_SHARE = 0.02


@dataclass(frozen=True)
class Defects:
    #: (tile, y, x): pixels that hold one wrong value in every band.
    stuck: Array
    #: (band, tile, y, x): values held at the test's "low" or "high" end, where that happens.
    clipped: dict[str, Array]
    #: All of these, (band, tile, y, x).
    voxels: Array


def find_defects(test: Array, predicted: Array) -> Defects:
    """Where the test holds a fixed value, far from the one that is predicted."""
    pixels = 1, 2, 3
    lows, highs = (way.reduce(test, pixels, keepdims=True) for way in (np.fmin, np.fmax))
    # A band that holds one value throughout is dead, not clipped.
    varied = lows < highs
    ends = {"low": (test == lows) & varied, "high": (test == highs) & varied}
    error = test - predicted
    cut = {"low": ends["low"] & (error > 0), "high": ends["high"] & (error < 0)}
    stuck = _stuck(test, error, ends["low"] | ends["high"], cut["low"] | cut["high"])
    voxels, clipped = np.broadcast_to(stuck, test.shape), {}
    for end, pile in ends.items():
        if np.count_nonzero(cut[end]) < _MIN_CLIPPED:
            continue
        pile &= ~stuck & (np.count_nonzero(pile, pixels, keepdims=True) >= _MIN_CLIPPED)
        beyond = pile & cut[end]
        if np.count_nonzero(beyond) < _MIN_CLIPPED:
            continue
        lost, others = np.square(error[beyond]), np.nansum(np.square(error[pile & ~beyond]))
        # Coarse rounding also piles values up, but errs both ways and by no more than elsewhere.
        if lost.sum() > 4 * others and lost.mean() > _CLIPPED * mean_square(error[~pile]):
            clipped[end], voxels = beyond, voxels | beyond
    return Defects(stuck, clipped, voxels)


def _stuck(test: Array, error: Array, extreme: Array, cut: Array) -> Array:
    flat: Array = np.fmin.reduce(test) == np.fmax.reduce(test)
    if len(test) < _BANDS_FOR_ANY_LEVEL:
        flat &= extreme.all(axis=0)
    if not flat.any():
        return flat
    squares = np.nansum(np.where(cut, 0, error) ** 2, axis=0)
    others = squares[~flat & ~np.isnan(error).all(axis=0)]
    if len(others) < np.count_nonzero(flat):
        return np.zeros_like(flat)
    usual = np.percentile(others, 75)
    return np.asarray(flat & (squares > _STUCK * usual) & ~cut.any(axis=0))


def worse_bands(squares: Array) -> set[int]:
    """The bands far above those on both sides, given each one's squares over the whole error."""
    found = set()
    for band in np.flatnonzero(squares > _MIN_BAND_SHARE) if len(squares) > 2 else ():
        # The better of two neighbors, as bad bands come in pairs too.
        sides = squares[max(band - 2, 0) : band], squares[band + 1 : band + 3]
        if squares[band] > _BAD_BAND * max(side.min() for side in sides if len(side)):
            found.add(int(band))
    return found
