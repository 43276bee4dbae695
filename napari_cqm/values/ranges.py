"""The data range of a cube, and of each cube in a pair."""

import math
import weakref
from functools import partial
from typing import NamedTuple

import numpy as np

from napari_cqm.cube import Cube
from napari_cqm.errors import warn
from napari_cqm.metadata.data_range import Basis, RangeOrigin, ValueRange
from napari_cqm.notes import Note
from napari_cqm.sources import Array, Region, Shape, Source
from napari_cqm.tiling.passes import map_tiles
from napari_cqm.values.fill import Fill, find_fill, sample_grid
from napari_cqm.values.validity import valid_source

#: Floats whose largest value is above this, and at most 2, have a range of 1.
DARKEST_REFLECTANCE = 0.02
# A guess within this factor of the other range may just come from a darker or brighter copy.
_NEAR_GUESS = 10


class PairRanges(NamedTuple):
    reference: ValueRange
    test: ValueRange
    #: How the means settled two different ranges, to follow the origin in a message.
    remark: str = ""


class Extent(NamedTuple):
    """A cube's valid values: the lowest, the highest, and a (band, pixel) sample."""

    low: float
    high: float
    sample: Array

    def fill(self, *, zeros: bool) -> Fill | None:
        return find_fill(self.sample, (self.low, self.high), zeros=zeros)


_GUESSES: weakref.WeakKeyDictionary[Cube, ValueRange] = weakref.WeakKeyDictionary()


def value_range(cube: Cube) -> ValueRange:
    """The cube's range. Where nothing declares it, this reads the cube once."""
    cube = range_owner(cube)
    if stated := stated_range(cube):
        return stated
    guess = cube.guessed_range or _GUESSES.get(cube) or _guess_range(cube)
    if cube.source.unchanging:
        _GUESSES[cube] = guess
    return guess


def range_owner(cube: Cube) -> Cube:
    """The cube that this one inherits its range from, or itself."""
    while cube.data_range is None and cube.parent is not None:
        cube = cube.parent
    return cube


def pair_ranges(reference: Cube, test: Cube) -> PairRanges:
    """The range of each of two cubes that have one shape.

    If either is a bit depth or a guess, the stored values may be on one scale, or each cube's may
    be fractions of its own range. The reading under which the means agree better is taken.
    """
    first = value_range(reference)
    owners = range_owner(reference), range_owner(test)
    alike = (owners[0].dtype.kind == "f") == (owners[1].dtype.kind == "f")
    if owners[0] is owners[1] or (alike and not any(map(stated_range, owners))):
        return PairRanges(first, first)
    second = value_range(test)
    weakest = min(first.basis, second.basis)
    if weakest == Basis.DECLARED or first.value == second.value:
        return PairRanges(first, second)
    if weakest > Basis.GUESS or ratio(first.value, second.value) > _NEAR_GUESS:
        ours, theirs = _magnitudes(reference, test)
        if ratio(ours / first.value, theirs / second.value) < ratio(ours, theirs):
            _warn_of_guessed_scale({reference: first, test: second})
            return PairRanges(first, second, "; each cube has its own range")
    shared, remark = first, "; the cubes are on one scale"
    if weakest == first.basis == second.basis == Basis.BIT_DEPTH:
        shared = min(first, second)
    elif second.basis > first.basis:
        shared, remark = second, f", for {test.name}{remark}"
    return PairRanges(shared, shared, remark)


def range_sources(reference: Cube, test: Cube) -> list[Source]:
    """What `pair_ranges` may read, with the cubes themselves; nothing if it reads nothing."""
    owner = range_owner(reference)
    first, second = stated_range(owner), stated_range(range_owner(test))
    if first is None:
        return [reference.source, test.source, owner.source]
    settled = second and (
        first.value == second.value or first.basis == second.basis == Basis.DECLARED
    )
    return [] if settled else [reference.source, test.source]


def ratio(one: float, other: float) -> float:
    """How many times the larger of two sizes is the smaller."""
    low, high = sorted((one, other))
    return 1.0 if low == high else high / low if low else math.inf


def extent_of(cube: Cube) -> Extent:
    """The extent of the valid values, from one pass."""
    title = f"Finding the range of {cube.name}"
    tiles = map_tiles(partial(_extent, cube.shape), [valid_source(cube)], title=title)
    lows, highs, samples = zip(*(extent for _, extent in tiles), strict=True)
    return Extent(min(lows), max(highs), np.concatenate(samples, axis=1))


def _extent(shape: Shape, region: Region, padded: Region, values: Array) -> Extent:
    return Extent(
        float(np.fmin.reduce(values, axis=None, initial=np.inf)),
        float(np.fmax.reduce(values, axis=None, initial=-np.inf)),
        values[:, *sample_grid(region, shape)].copy().reshape(len(values), -1),
    )


def stated_range(cube: Cube) -> ValueRange | None:
    """The range that the cube itself declares or that its type implies, if any."""
    if cube.data_range is not None:
        return ValueRange(cube.data_range, cube.range_origin)
    return ValueRange(255.0, RangeOrigin.UINT8) if cube.dtype == np.uint8 else None


def _guess_range(cube: Cube) -> ValueRange:
    extent = extent_of(cube)
    if cube.dtype.kind == "f":
        if -1.1 <= extent.low < -0.5 and extent.high <= 1.1 and not extent.fill(zeros=False):
            return ValueRange(2.0, RangeOrigin.SIGNED_FLOATS)
        if DARKEST_REFLECTANCE < extent.high <= 2:
            return ValueRange(1.0, RangeOrigin.REFLECTANCE)
    if extent.high > 0:
        return ValueRange(extent.high, RangeOrigin.LARGEST_VALUE)
    return ValueRange(1.0, RangeOrigin.DEFAULT)


def _magnitudes(reference: Cube, test: Cube) -> tuple[float, float]:
    """Each cube's sum of absolute values, over the voxels that are valid in both."""
    sources = [valid_source(reference), valid_source(test)]
    tiles = map_tiles(_sum_magnitudes, sources, title="Comparing the scales")
    first, second = np.sum([sums for _, sums in tiles], axis=0)
    return float(first), float(second)


def _sum_magnitudes(region: Region, padded: Region, *pair: Array) -> list[float]:
    valid = ~(np.isnan(pair[0]) | np.isnan(pair[1]))
    return [float(np.abs(values).sum(dtype=float, where=valid)) for values in pair]


def _warn_of_guessed_scale(ranges: dict[Cube, ValueRange]) -> None:
    for cube, found in ranges.items():
        if found.origin is RangeOrigin.LARGEST_VALUE:
            problem = (
                f"{cube.name} has different units from the other cube, and "
                f"declares no range. Its largest value, {found.value:g}, was used as its range."
            )
            warn(
                Note(
                    problem,
                    "Give its true data_range.",
                    kind="guessed_range",
                    argument="data_range",
                )
            )
