"""Q2n: the universal quality index of whole spectra, taken as hypercomplex numbers."""

import itertools
from functools import cache
from typing import Any

import numpy as np

from napari_cqm.measures.cc import subtract_mean
from napari_cqm.measures.core.run import DataRange, measure_one
from napari_cqm.measures.core.spec import Calculation, Measure, Outcome
from napari_cqm.options import Option
from napari_cqm.pairs.pair import Pair
from napari_cqm.pairs.tile import PairTile
from napari_cqm.results.result import Result
from napari_cqm.sources import Array
from napari_cqm.tiling.sums import Totals, mean_of
from napari_cqm.typing import CubeLike, MaskLike

# The standard deviation that the original gives a flat band.
_TINY = 2.0**-52


def q2n(
    reference: CubeLike,
    test: CubeLike,
    *,
    block: int = 32,
    mask: MaskLike | None = None,
    data_range: DataRange = None,
    maps: bool = True,
) -> Result:
    """The hypercomplex quality index of pansharpening, also called Q4 or Q8; 1 is identical.

    The image is cut into blocks. In each, every band of both cubes is scaled so that the
    reference has a mean and a standard deviation of 1, and each spectrum is a hypercomplex number.
    With their covariance c, variances σ² and means μ::

        Q2n = 2 |c| / (σ² + σ'²) · 2 |μ| |μ'| / (|μ|² + |μ'|²)

    Parameters
    ----------
    {parameters}

    Returns
    -------
    Result
        The mean over blocks. `map` gives each pixel the value of its block.

    Notes
    -----
    It follows the DLPan toolbox, but rounds no values; ``compare(..., protocol="dlpan")`` does.
    The last blocks are filled by mirroring, and bands of zeros are added up to a power of two.
    The first factor is 1 where both blocks are flat. The index is not symmetric, and flat or dark
    blocks count in full. Under a mask, a block counts by the fraction of it that is selected.

    References
    ----------
    {citation}

    Examples
    --------
    >>> import numpy as np, napari_cqm as cqm
    >>> cube = np.random.default_rng(0).random((4, 32, 32))
    >>> cqm.q2n(cube, cube).score, round(cqm.q2n(cube, cube + 0.1).score, 2)
    (1.0, 0.96)
    """
    return measure_one(Q2N, reference, test, mask, data_range, maps, block=block)


class _Q2n(Calculation):
    uses_range = False

    def __init__(self, pair: Pair, *, block: int) -> None:
        self.block, self.halo, self.image_shape = block, block - 1, pair.reference.shape[1:]
        self.convention = f"{block} x {block} blocks that do not overlap"

    def on_tile(self, tile: PairTile) -> Totals:
        indices, weights = np.empty((2, *tile.selected.shape))
        down, across = (self._blocks(tile, axis) for axis in (1, 2))
        for (rows, into_y, height), (columns, into_x, width) in itertools.product(down, across):
            pair = (values[:, rows][:, :, columns] for values in (tile.reference, tile.test))
            indices[into_y, into_x] = _index(*(each.reshape(len(each), -1) for each in pair))
            weights[into_y, into_x] = 1 / (height * width)
        counted = tile.selected & ~np.isnan(indices)
        # Summing what is lost keeps the score of identical cubes at exactly 1.
        sums = {"loss": ((1 - indices) * weights)[counted].sum(), "blocks": weights[counted].sum()}
        return Totals(sums, map=np.where(tile.valid_bands > 0, indices, np.nan))

    def finish(self, totals: Totals) -> Outcome:
        return Outcome(1 - mean_of(totals.sums["loss"], totals.sums["blocks"]))

    def _blocks(self, tile: PairTile, axis: int) -> list[tuple[Any, slice, int]]:
        """Each block along an axis: its place in the arrays and in the map, and its own size."""
        region, size = tile.region[axis], self.image_shape[axis - 1]
        blocks = []
        for start in range(region.start - region.start % self.block, region.stop, self.block):
            places = np.arange(start, start + self.block) % (2 * size)
            places = np.minimum(places, 2 * size - 1 - places) - tile.padded[axis].start
            in_map = slice(max(start - region.start, 0), start + self.block - region.start)
            own = min(self.block, size - start)
            # Only a mirrored block needs its places listed, which is slow.
            blocks.append(
                (slice(places[0], places[-1] + 1) if own == self.block else places, in_map, own)
            )
        return blocks


def _index(reference: Array, test: Array) -> float:
    """The index of one (band, pixel) block."""
    counts = np.count_nonzero(~np.isnan(reference), axis=1)
    if not counts.any():
        return np.nan
    if np.array_equal(reference, test, equal_nan=True):
        return 1.0
    (x, mean), (y, test_mean) = subtract_mean(reference, 1), subtract_mean(test, 1)
    deviation = np.sqrt((x * x).sum(axis=1) / np.maximum(counts - 1, 1))
    deviation[deviation == 0] = _TINY
    # The original leaves a test band unscaled where the reference's mean is 0.
    test_scale = np.where(mean == 0, 1, deviation)
    x, y = x / deviation[:, None], y / test_scale[:, None]
    parts, places, signs = _product_table(len(reference))
    # The reference's means are all 1 by now, and so are both cubes' in the added bands.
    squares = (((test_mean - mean) / test_scale + 1) ** 2).sum() + parts - len(reference)
    luminance = 2 * np.sqrt(parts * squares) / (parts + squares)
    variance = (x * x).sum() + (y * y).sum()
    if not variance:
        return float(luminance)
    covariance = np.bincount(places.ravel(), (signs * (x @ y.T)).ravel())
    return float(2 * np.linalg.norm(covariance) / variance * luminance)


@cache
def _product_table(bands: int) -> tuple[int, Array, Array]:
    """How many parts the numbers have, and the part and sign that each pair of bands adds to."""
    signs, conjugate = np.ones((1, 1), np.int8), np.ones(1, np.int8)
    while len(signs) < bands:
        down = conjugate[:, None]
        signs = np.block(
            [[signs, down * conjugate * signs], [down * signs.T, -conjugate * signs.T]]
        )
        conjugate = np.append(conjugate, np.full_like(conjugate, -1))
    numbers = np.arange(bands)
    return len(signs), numbers[:, None] ^ numbers, (signs * conjugate)[:bands, :bands]


Q2N = Measure(
    q2n,
    _Q2n,
    title="Q2n",
    group="Structure",
    summary="Correlation, brightness and contrast of whole spectra, block by block.",
    higher_is_better=True,
    best=1.0,
    citation="Garzelli and Nencini (2009), as the DLPan toolbox computes it",
    options=(
        Option("block", "Block", "A block's side, in pixels.", "int", minimum=2, maximum=128),
    ),
)
