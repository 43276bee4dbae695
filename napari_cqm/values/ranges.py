"""The value that stands for 1, in a cube and in a pair."""

import math
import weakref
from enum import IntEnum
from functools import partial
from typing import NamedTuple

import numpy as np

from napari_cqm.cube import BIT_DEPTH, Cube
from napari_cqm.errors import warn
from napari_cqm.notes import Note
from napari_cqm.sources import Array, Region, Shape
from napari_cqm.tiling.passes import map_tiles
from napari_cqm.values.fill import Fill, find_fill, sample_grid
from napari_cqm.values.validity import valid_source

LARGEST_VALUE = "the largest valid value"
# A guess that lies this near the other range may just come from a darker or brighter copy.
_NEAR_GUESS = 10


class Basis(IntEnum):
    """How far a range can be trusted, least first."""

    GUESS = 0
    BIT_DEPTH = 1
    DECLARED = 2


class ValueRange(NamedTuple):
    value: float
    #: Where the value came from, in words that follow "from".
    origin: str
    basis: Basis = Basis.DECLARED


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
    if stated := _stated_range(cube):
        return stated
    guess = _GUESSES.get(cube) or _guessed_range(cube)
    if cube.source.unchanging:
        _GUESSES[cube] = guess
    return guess


def range_owner(cube: Cube) -> Cube:
    """The cube that this one inherits its range from, or itself."""
    while cube.data_range is None and cube.parent is not None:
        cube = cube.parent
    return cube


def pair_ranges(reference: Cube, test: Cube) -> tuple[ValueRange, ValueRange]:
    """The range of each of two cubes that have one shape.

    A bit depth or a guess leaves two readings: the stored values are on one scale, or each is a
    share of its own range. The means decide, whichever cube comes first.
    """
    first = value_range(reference)
    owners = range_owner(reference), range_owner(test)
    alike = (owners[0].dtype.kind == "f") == (owners[1].dtype.kind == "f")
    if owners[0] is owners[1] or (alike and not any(map(_stated_range, owners))):
        return first, first
    second = value_range(test)
    weakest = min(first.basis, second.basis)
    if weakest == Basis.DECLARED or first.value == second.value:
        return first, second
    if weakest > Basis.GUESS or ratio(first.value, second.value) > _NEAR_GUESS:
        ours, theirs = _magnitudes(reference, test)
        if ratio(ours / first.value, theirs / second.value) < ratio(ours, theirs):
            _warn_of_guessed_scale({reference: first, test: second})
            return first._replace(origin=f"{first.origin}; each cube has its own range"), second
    shared = first
    if weakest == first.basis == second.basis == Basis.BIT_DEPTH:
        shared = min(first, second)
    elif second.basis > first.basis:
        shared = second._replace(origin=f"{second.origin}, for {test.name}")
    shared = ValueRange(shared.value, f"{shared.origin}; the cubes are on one scale", weakest)
    return shared, shared


def ratio(one: float, other: float) -> float:
    """How many times the larger of two sizes is the smaller."""
    low, high = sorted((one, other))
    return 1.0 if low == high else high / low if low else math.inf


def extent_of(cube: Cube) -> Extent:
    """This reads the cube once."""
    title = f"Finding the range of {cube.name}"
    tiles = map_tiles(partial(_extent, cube.shape), [valid_source(cube)], title=title)
    lows, highs, samples = zip(*(extent for _, extent in tiles), strict=True)
    return Extent(min(lows), max(highs), np.concatenate(samples, axis=1))


def _extent(shape: Shape, wanted: Region, given: Region, values: Array) -> Extent:
    return Extent(
        float(np.fmin.reduce(values, axis=None, initial=np.inf)),
        float(np.fmax.reduce(values, axis=None, initial=-np.inf)),
        values[:, *sample_grid(wanted, shape)].copy().reshape(len(values), -1),
    )


def _stated_range(cube: Cube) -> ValueRange | None:
    if cube.data_range is not None:
        basis = Basis.BIT_DEPTH if cube.range_origin == BIT_DEPTH else Basis.DECLARED
        return ValueRange(cube.data_range, cube.range_origin, basis)
    return ValueRange(255.0, "the uint8 type", Basis.BIT_DEPTH) if cube.dtype == np.uint8 else None


def _guessed_range(cube: Cube) -> ValueRange:
    extent = extent_of(cube)
    if cube.dtype.kind == "f":
        if -1.1 <= extent.low < -0.5 and extent.high <= 1.1 and not extent.fill(zeros=False):
            return ValueRange(2.0, "float values that run from -1 to 1", Basis.GUESS)
        if 0.25 < extent.high <= 2:
            return ValueRange(1.0, "float values that look like reflectance", Basis.GUESS)
    if extent.high > 0:
        return ValueRange(extent.high, LARGEST_VALUE, Basis.GUESS)
    return ValueRange(1.0, "the default, as no value is above 0", Basis.GUESS)


def _magnitudes(reference: Cube, test: Cube) -> tuple[float, float]:
    """Each cube's sum of absolute values, over the voxels that are valid in both."""
    sources = [valid_source(reference), valid_source(test)]
    tiles = map_tiles(_sum_magnitudes, sources, title="Comparing the scales")
    first, second = np.sum([sums for _, sums in tiles], axis=0)
    return float(first), float(second)


def _sum_magnitudes(wanted: Region, given: Region, *pair: Array) -> list[float]:
    valid = ~(np.isnan(pair[0]) | np.isnan(pair[1]))
    return [float(np.abs(values).sum(dtype=float, where=valid)) for values in pair]


def _warn_of_guessed_scale(ranges: dict[Cube, ValueRange]) -> None:
    for cube, found in ranges.items():
        if found.origin == LARGEST_VALUE:
            problem = (
                f"{cube.name} is in other units than the cube that it is compared with, and "
                f"declares no range. Its largest value, {found.value:g}, was taken for 1."
            )
            warn(Note(problem, "Give its true data_range.", argument="data_range"))
