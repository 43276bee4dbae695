"""Q2n: the universal quality index of whole spectra, taken as hypercomplex numbers."""

import itertools
from functools import cache

import numpy as np

from napari_cqm.compiled import kernel
from napari_cqm.compiled.blocks import Block, block_of, row_of, sum_lanes
from napari_cqm.compiled.vectors import (
    FLOATS,
    advance,
    load_until,
    prefetch,
    splat,
    store_until,
    unless_nan,
    where,
)
from napari_cqm.measures.cc import first_valid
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
# Blocks are scored in batches of about this many voxels, which stay in the cache.
_BATCH_VOXELS = 2**18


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
        (rows, y, heights), (columns, x, widths) = (self._blocks(tile, axis) for axis in (1, 2))
        pair = [_take(_take(values, rows, 1), columns, 2) for values in (tile.reference, tile.test)]
        indices = _block_indices(pair, self.block)[y][:, x]
        weights = 1 / (heights[y, None] * widths[x])
        counted = tile.selected & ~np.isnan(indices)
        # Summing what is lost keeps the score of identical cubes at exactly 1.
        sums = {"loss": ((1 - indices) * weights)[counted].sum(), "blocks": weights[counted].sum()}
        return Totals(sums, map=np.where(tile.valid_bands > 0, indices, np.nan))

    def finish(self, totals: Totals) -> Outcome:
        return Outcome(1 - mean_of(totals.sums["loss"], totals.sums["blocks"]))

    def _blocks(self, tile: PairTile, axis: int) -> tuple[Array, Array, Array]:
        """Along an axis: the blocks' indices in the arrays, each pixel's block, and their sizes."""
        region, size = tile.region[axis], self.image_shape[axis - 1]
        starts = np.arange(region.start - region.start % self.block, region.stop, self.block)
        indices = np.arange(starts[0], starts[-1] + self.block) % (2 * size)
        indices = np.minimum(indices, 2 * size - 1 - indices) - tile.padded[axis].start
        blocks = (np.arange(region.start, region.stop) - starts[0]) // self.block
        return indices, blocks, np.minimum(self.block, size - starts)


def _take(values: Array, indices: Array, axis: int) -> Array:
    """Only mirrored blocks need a copy."""
    if indices[-1] - indices[0] == len(indices) - 1:
        return values[*[slice(None)] * axis, indices[0] : indices[-1] + 1]
    return values.take(indices, axis)


def _block_indices(pair: list[Array], side: int) -> Array:
    """The index of each block of two (band, y, x) arrays that hold whole blocks."""
    bands, height, width = pair[0].shape
    rows, columns = height // side, width // side
    step = min(max(_BATCH_VOXELS // (bands * side * side), 1), columns)
    centered, ones = np.empty((2, step, bands, side * side)), np.ones((1, side, side), np.float32)
    indices = np.empty((rows, columns))
    for row, first in itertools.product(range(rows), range(0, columns, step)):
        count = min(step, columns - first)
        box = np.s_[:, row * side : (row + 1) * side, first * side : (first + count) * side]
        moments = np.zeros((2, count, bands, 3))
        for values, out, found in zip(pair, centered[:, :count], moments, strict=True):
            _center_blocks(block_of(values[box]), block_of(ones), block_of(out), found)
        products = centered[0, :count] @ centered[1, :count].swapaxes(1, 2)
        counts, means, squares = np.moveaxis(moments, -1, 0)
        batch = _index(counts, means, squares, products)
        # Rounding must not take identical blocks away from 1.
        for block in np.flatnonzero((moments[0] == moments[1]).all(axis=(1, 2)) & ~np.isnan(batch)):
            if np.array_equal(centered[0, block], centered[1, block]):
                batch[block] = 1
        indices[row, first : first + count] = batch
    return indices


@kernel
def _center_blocks(values: Block, ones: Block, out: Block, moments: Array) -> None:
    """Fill (block, band, pixel) `out` with a row of blocks less their means, and 0 for NaN.

    `moments` is (block, band, 3): the count, the mean and the centered sum of squares.
    """
    side = ones.width
    for band in range(values.bands):
        for block in range(out.bands):
            left, target = block * side, row_of(out, block, band)
            top, first = first_valid(values, band, ones, left)
            origin = np.float64(row_of(values, band, top)[first]) if top >= 0 else 0.0
            count = total = squares = zero = splat(target, 0)
            for y in range(side):
                row = advance(row_of(values, band, y), left)
                for x in range(0, side, FLOATS):
                    prefetch(row_of(values, band + 1, y), left + x)
                    step = load_until(row, x, side) - origin
                    valid = unless_nan(step, load_until(row_of(ones, 0, 0), x, side), zero)
                    count, total = count + valid, total + where(valid > 0, step, 0)
            shift = sum_lanes(total) / max(sum_lanes(count), 1)
            for y in range(side):
                row = advance(row_of(values, band, y), left)
                for x in range(0, side, FLOATS):
                    step = load_until(row, x, side) - origin - shift
                    step = unless_nan(step, step, zero) * load_until(row_of(ones, 0, 0), x, side)
                    squares = squares + step * step
                    store_until(advance(target, y * side), x, side, step)
            found = moments[block, band]
            found[0], found[1], found[2] = sum_lanes(count), origin + shift, sum_lanes(squares)


def _index(counts: Array, means: Array, squares: Array, products: Array) -> Array:
    """Each block's index, from (cube, block, band) moments and (block, band, band) products."""
    bands = products.shape[1]
    std = np.sqrt(squares[0] / np.maximum(counts[0] - 1, 1))
    std[std == 0] = _TINY
    # The original leaves a test band unscaled where the reference's mean is 0.
    test_scale = np.where(means[0] == 0, 1, std)
    parts, places, signs = _product_table(bands)
    # The reference's means are all 1 by now, and so are both cubes' in the added bands.
    norms = (((means[1] - means[0]) / test_scale + 1) ** 2).sum(axis=1) + parts - bands
    luminance = 2 * np.sqrt(parts * norms) / (parts + norms)
    variance = (squares[0] / std**2 + squares[1] / test_scale**2).sum(axis=1)
    terms = signs * products / std[:, :, None] / test_scale[:, None]
    covariance = np.array([np.bincount(places.ravel(), each.ravel(), parts) for each in terms])
    structure = np.where(variance > 0, mean_of(2 * np.linalg.norm(covariance, axis=1), variance), 1)
    return np.where(counts[0].any(axis=1), structure * luminance, np.nan)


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
