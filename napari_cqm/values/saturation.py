"""Finding the level at which a sensor clips, from the pile-up of values at each band's top."""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from napari_cqm.cube import Cube
from napari_cqm.metadata.camera import camera_setting
from napari_cqm.sources import Array, Region
from napari_cqm.tiling import fold_tiles
from napari_cqm.values.validity import valid_source

# The top counts of 8- to 16-bit sensors, also where they are stored in the high bits of 16.
_FULL_SCALES = {(2**bits - 1) << shift for bits in range(8, 17) for shift in (0, 16 - bits)}
# A pile-up has this many voxels, and this many times those of each of the next few values.
_MIN_PILE, _PILE_RATIO, _NEXT_VALUES = 5, 3, 3
# A signal that is clipped also comes this near to its top.
_NEAR_TOP = 0.98


class Peaks(NamedTuple):
    """The top of each band's histogram. Every field has one value per band."""

    top: Array
    #: The number of voxels at `top`, and the most at any of the next lower values.
    count: Array  # type: ignore[assignment]
    next_count: Array
    #: The next lower value, where it was looked for.
    second: Array
    #: The number of voxels at or above the stated ceiling.
    at_ceiling: Array


class Saturation(NamedTuple):
    """Where one cube is clipped. Both fields have one value per band."""

    #: Infinite for a band that has no known limit.
    levels: Array
    counts: Array

    @property
    def level(self) -> float | None:
        """The level that most clipped voxels have, or else the lowest that is known."""
        level = self.levels[self.counts.argmax()] if self.counts.any() else self.levels.min()
        return float(level) if level < math.inf else None


def find_saturation(cubes: Sequence[Cube], level: float | None = None) -> list[Saturation]:
    """The saturation of cubes from one camera, each read once. `level` replaces the search."""
    ceilings = [stated_ceiling(cube, level) for cube in cubes]
    peaks = [read_peaks(*each) for each in zip(cubes, ceilings, strict=True)]
    if level is not None:
        return [Saturation(a, b.at_ceiling) for a, b in zip(ceilings, peaks, strict=True)]
    return saturation_of(peaks, ceilings)


def read_peaks(cube: Cube, ceiling: Array) -> Peaks:
    """The peaks of a whole cube."""
    function, title = partial(_tile_peaks, ceiling), "Looking for saturation"
    return fold_tiles(function, merge_peaks, [valid_source(cube)], title=title)


def stated_ceiling(cube: Cube, level: float | None = None) -> Array:
    """Each band's ceiling: `level`, or else the file's, or else infinity."""
    stated = camera_setting(cube.metadata, "ceiling", cube.shape[0])
    known = stated.values if stated and stated.certain else math.inf
    return np.broadcast_to(known if level is None else level, cube.shape[:1]).astype(float)


def band_peaks(values: Array, ceiling: Array) -> Peaks:
    """The peaks of a (band, y, x) block of floats with NaN at invalid voxels."""
    tops = np.fmax.reduce(values, axis=(1, 2), initial=-np.inf)
    counts = np.array(
        [np.count_nonzero(band == top) for band, top in zip(values, tops, strict=True)]
    )
    # A top that is too rare to be a pile-up here must not add up to one over many tiles.
    peaks = Peaks(
        tops.astype(float), counts, counts.copy(), np.full(len(tops), -np.inf), 0 * counts
    )
    for index in np.flatnonzero(counts > 2):
        band, level, lower = _near_top(values[index]), tops[index], []
        for _ in range(_NEXT_VALUES):
            level = band.max(where=band < level, initial=-np.inf)
            lower.append((level, np.count_nonzero(band == level)))
        peaks.second[index], peaks.next_count[index] = lower[0][0], max(n for _, n in lower)
    for index in np.flatnonzero(tops >= ceiling):
        peaks.at_ceiling[index] = np.count_nonzero(values[index] >= ceiling[index])
    return peaks


def _near_top(band: Array) -> Array:
    """A part of the band that has all of its top value and of the `_NEXT_VALUES` below that."""
    some = band.flat[:: band.size // 500 + 1]
    levels = np.unique(some[~np.isnan(some)])
    return band[band >= levels[-_NEXT_VALUES - 1]] if len(levels) > _NEXT_VALUES else band


def merge_peaks(first: Peaks, second: Peaks) -> Peaks:
    """The peaks of two blocks together."""
    top = np.maximum(first.top, second.top)
    ours, theirs = first.top == top, second.top == top
    return Peaks(
        top,
        ours * first.count + theirs * second.count,
        ours * first.next_count + theirs * second.next_count,
        np.maximum(
            np.where(ours, first.second, first.top), np.where(theirs, second.second, second.top)
        ),
        first.at_ceiling + second.at_ceiling,
    )


def saturation_of(peaks: Sequence[Peaks], ceilings: Sequence[Array]) -> list[Saturation]:
    """Each cube's saturation. A level that one band or cube shows holds for all below it."""
    found = {float(level) for each in peaks for level in each.top[_piles_up(each)]}
    if (highest := max(each.top.max() for each in peaks)) in _FULL_SCALES:
        found.add(float(highest))
    known = np.array([*sorted(found), math.inf])
    results = []
    for each, ceiling in zip(peaks, ceilings, strict=True):
        levels = known[np.searchsorted(known, each.top)]
        counts = np.where(each.top >= ceiling, each.at_ceiling, each.count * (each.top == levels))
        results.append(Saturation(np.minimum(levels, ceiling), counts))
    return results


def _piles_up(peaks: Peaks) -> Array:
    tall = (peaks.count >= _MIN_PILE) & (peaks.count > _PILE_RATIO * peaks.next_count)
    tall &= (peaks.second > -np.inf) & (peaks.top > 0)
    # A glint leaps to the top, but in several bands. A flat patch or a stuck pixel does neither.
    whole = peaks.top == np.round(peaks.top)
    shared = whole & ((peaks.top[:, None] == peaks.top[tall]).sum(axis=1) > 1)
    # In 8 bits, noise is under one count, so any bright patch piles up at the top of its band.
    top, second = (np.where(tall, each, n) for each, n in ((peaks.top, 1), (peaks.second, 0)))
    steps = top / (top - second)
    coarse = (steps < 255) & np.isclose(steps, steps.round()) & (top < 255)
    near = second >= _NEAR_TOP * top
    return np.asarray(tall & np.where(coarse, shared & (top == peaks.top.max()), shared | near))


def _tile_peaks(ceiling: Array, region: Region, padded: Region, values: Array) -> Peaks:
    return band_peaks(values, ceiling)
