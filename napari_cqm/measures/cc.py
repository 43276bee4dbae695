"""The spatial correlation of each band."""

from dataclasses import dataclass

import numpy as np

from napari_cqm.measures.core.run import DataRange, measure_one
from napari_cqm.measures.core.spec import Calculation, Measure, Outcome, batches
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
    #: (2, band): of the reference and the test cube.
    means: Array
    #: (3, band): the centered sums of ab, a² and b².
    products: Array

    def __add__(self, other: "_Comoments") -> "_Comoments":
        count = self.count + other.count
        fraction, step = other.count / np.maximum(count, 1), other.means - self.means
        between = step[[0, 0, 1]] * step[[1, 0, 1]] * (self.count * fraction)
        return _Comoments(
            count, self.means + step * fraction, self.products + other.products + between
        )

    def __radd__(self, nothing: int) -> "_Comoments":
        return self


class _Cc(Calculation):
    uses_range = False
    convention = "Pearson's, across pixels, mean over bands"

    def on_tile(self, tile: PairTile) -> Totals:
        cubes = tile.reference[tile.core], tile.test[tile.core]
        bands, everywhere = len(cubes[0]), tile.selected.all()
        means, products = np.empty((2, bands)), np.empty((3, bands))
        for part in batches(bands, tile.selected.size):
            rows = (cube[part].reshape(-1, tile.selected.size) for cube in cubes)
            (a, means[0, part]), (b, means[1, part]) = (
                subtract_mean(row if everywhere else row.compress(tile.selected.ravel(), axis=1), 1)
                for row in rows
            )
            products[:, part] = (a * b).sum(axis=1), (a * a).sum(axis=1), (b * b).sum(axis=1)
        return Totals({"moments": _Comoments(tile.valid_pixels(tile.selected), means, products)})

    def finish(self, totals: Totals) -> Outcome:
        moments = totals.sums["moments"]
        seen = moments.count > 0
        per_band = np.where(seen, correlation(*moments.products), np.nan)
        constant = seen & (moments.products[1:] == 0).any(axis=0)
        score = mean_of(per_band[seen].sum(), seen.sum())
        return Outcome(score, per_band, {"constant_bands": int(constant.sum())})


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
