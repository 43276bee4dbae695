"""The spatial correlation of each band."""

import math
from dataclasses import dataclass

import numpy as np

from napari_cqm.compiled import inlined, kernel
from napari_cqm.compiled.blocks import Block, block_of, row_of, sum_lanes
from napari_cqm.compiled.vectors import (
    FLOATS,
    load_until,
    prefetch,
    splat,
    start_of,
    unless_nan,
    where,
)
from napari_cqm.measures.core.run import DataRange, measure_one
from napari_cqm.measures.core.spec import Calculation, Measure, Outcome
from napari_cqm.pairs.tile import PairTile
from napari_cqm.results.result import Result
from napari_cqm.sources import Array
from napari_cqm.tiling.sums import Totals, mean_of
from napari_cqm.typing import CubeLike, MaskLike


def cc(
    reference: CubeLike,
    test: CubeLike,
    *,
    mask: MaskLike | None = None,
    data_range: DataRange = None,
    maps: bool = True,
) -> Result:
    """The correlation coefficient, band by band; 1 is identical.

    It is the mean over bands of Pearson's ``cov / (σ σ')`` across pixels, and so is blind to each
    band's gain and offset.

    Parameters
    ----------
    {parameters}

    Returns
    -------
    Result
        The score. `per_band` holds each band's correlation. There is no map.

    Notes
    -----
    A band that is constant in both cubes scores 1, and a band that is constant in only one scores
    0. ``details["constant_bands"]`` counts both kinds.

    Examples
    --------
    >>> import napari_cqm as cqm
    >>> cqm.cc([[1.0, 2.0, 3.0]], [[1.0, 3.0, 2.0]]).score
    0.5
    """
    return measure_one(CC, reference, test, mask, data_range, maps)


def subtract_mean(values: Array, axis: int) -> tuple[Array, Array]:
    """Float64 values less their mean along an axis, with 0 for NaN; and that mean.

    Constant values give exactly 0, which subtracting a rounded mean would not.
    """
    level = np.nan_to_num(np.fmax.reduce(values, axis, keepdims=True, initial=np.nan))
    steps = np.subtract(values, level, dtype=np.float64)
    invalid = np.isnan(steps)
    if not invalid.any():
        shift = steps.sum(axis, keepdims=True) / max(steps.shape[axis], 1)
        steps -= shift
    else:
        steps[invalid] = 0
        shift = steps.sum(axis, keepdims=True) / np.maximum((~invalid).sum(axis, keepdims=True), 1)
        steps -= shift
        steps[invalid] = 0
    return steps, (level + shift).squeeze(axis)


def correlation(product: Array, first: Array, second: Array) -> Array:
    """``product / sqrt(first · second)``: 1 where both sums of squares are 0, and 0 for one."""
    # Scaling by a power of two is exact, and keeps the product of the sums from overflowing.
    exponent = -np.frexp(np.maximum(first, second))[1]
    product, first, second = (np.ldexp(each, exponent) for each in (product, first, second))
    lengths = np.sqrt(first * second)
    both_flat = np.asarray((first == 0) & (second == 0), float)
    return np.asarray(np.clip(np.divide(product, lengths, both_flat, where=lengths != 0), -1, 1))


@dataclass(frozen=True)
class _Comoments:
    """Each band's moments. They add up about their means, as raw sums would lose a small spread."""

    count: Array
    #: (2, band), for the reference and the test cube: one of its values, and its mean less that.
    origins: Array
    shifts: Array
    #: (3, band): the centered sums of ab, a² and b².
    products: Array

    def __add__(self, other: "_Comoments") -> "_Comoments":
        count, origins = self.count + other.count, np.where(self.count, self.origins, other.origins)
        fraction = other.count / np.maximum(count, 1)
        step = (other.origins - origins) + other.shifts - self.shifts
        between = step[[0, 0, 1]] * step[[1, 0, 1]] * (self.count * fraction)
        products = self.products + other.products + between
        return _Comoments(count, origins, self.shifts + step * fraction, products)

    def __radd__(self, nothing: int) -> "_Comoments":
        return self


class _Cc(Calculation):
    uses_range = False
    convention = "Pearson's, across pixels, mean over bands"

    def on_tile(self, tile: PairTile) -> Totals:
        cubes = block_of(tile.reference[tile.core]), block_of(tile.test[tile.core])
        sums, weights = np.zeros((len(tile.reference), 7)), tile.selected[None].astype(np.float32)
        _add_products(cubes, block_of(weights), sums)
        count = tile.valid_pixels(tile.selected)
        origins, totals, products = np.split(sums.T, [2, 4])
        shifts = totals / np.maximum(count, 1)
        products = products - totals[[0, 0, 1]] * shifts[[1, 0, 1]]
        return Totals({"moments": _Comoments(count, origins, shifts, products)})

    def finish(self, totals: Totals) -> Outcome:
        moments = totals.sums["moments"]
        seen = moments.count > 0
        per_band = np.where(seen, correlation(*moments.products), np.nan)
        constant = seen & (moments.products[1:] == 0).any(axis=0)
        score = mean_of(per_band[seen].sum(), seen.sum())
        return Outcome(score, per_band, {"constant_bands": int(constant.sum())})


@inlined
def _first_valid(values: Block, band: int, weights: Block) -> tuple[int, int]:
    """The (y, x) of a band's first value that is not NaN and has weight, or (-1, -1).

    Differences from such a value are exactly 0 for a constant, and lose no digits to an offset.
    """
    for y in range(weights.height):
        for x in range(weights.width):
            if row_of(weights, 0, y)[x] > 0 and not math.isnan(row_of(values, band, y)[x]):
                return y, x
    return -1, -1


@kernel
def _add_products(cubes: tuple[Block, Block], weights: Block, out: Array) -> None:
    """Fill (band, 7): an origin for each cube, and from those, the sums of a, b, ab, a² and b²."""
    (reference, test), width = cubes, weights.width
    for band in range(reference.bands):
        top, left = _first_valid(reference, band, weights)
        if top < 0:
            continue
        sums = out[band]
        sums[0], sums[1] = row_of(reference, band, top)[left], row_of(test, band, top)[left]
        a_origin, b_origin = splat(start_of(out), sums[0]), splat(start_of(out), sums[1])
        a_sum = b_sum = ab = aa = bb = zero = splat(a_origin, 0)
        for y in range(weights.height):
            a_row, b_row = row_of(reference, band, y), row_of(test, band, y)
            for x in range(0, width, FLOATS):
                prefetch(row_of(reference, band, y + 1), x)
                prefetch(row_of(test, band, y + 1), x)
                a, b = load_until(a_row, x, width), load_until(b_row, x, width)
                counted = unless_nan(a, load_until(row_of(weights, 0, y), x, width), zero) > 0
                a, b = where(counted, a - a_origin, 0), where(counted, b - b_origin, 0)
                a_sum, b_sum = a_sum + a, b_sum + b
                ab, aa, bb = ab + a * b, aa + a * a, bb + b * b
        sums[2], sums[3] = sum_lanes(a_sum), sum_lanes(b_sum)
        sums[4], sums[5], sums[6] = sum_lanes(ab), sum_lanes(aa), sum_lanes(bb)


CC = Measure(
    cc,
    _Cc,
    title="CC",
    group="Structure",
    summary="The correlation of each band across pixels; blind to gain and offset.",
    higher_is_better=True,
    best=1.0,
    citation="The usual definition",
)
