"""Q2n: the universal quality index of whole spectra, taken as hypercomplex numbers."""

import itertools
import math
from functools import cache
from typing import Any

import numpy as np

from napari_cqm.compiled import inlined, kernel
from napari_cqm.compiled.blocks import Block, aligned_zeros, block_of, round_up, row_of, sum_lanes
from napari_cqm.compiled.vectors import (
    FLOATS,
    advance,
    load,
    load_until,
    prefetch,
    splat,
    store,
    store_until,
    unless_nan,
)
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
    rows, columns, pixels = height // side, width // side, side * side
    step = min(max(_BATCH_VOXELS // (bands * pixels), 1), columns)
    # Bands a multiple of 4 KiB apart would all fall in the same cache sets.
    centered = aligned_zeros((2, step, bands, round_up(pixels, FLOATS) + FLOATS), np.float64)
    first, second = centered[0, ..., :pixels], centered[1, ..., :pixels].swapaxes(1, 2)
    cubes, scratch = tuple(map(block_of, pair)), tuple(map(block_of, centered))
    moments, indices = np.empty((2, step, bands, 3)), np.empty((rows, columns))
    parts, signs = _product_table(bands)
    buffers = np.empty((2, bands)), np.empty(parts)
    for row, column in itertools.product(range(rows), range(0, columns, step)):
        count = min(step, columns - column)
        _center_blocks(cubes, (row * side, column * side), side, count, scratch, moments)
        products = first[:count] @ second[:count]
        _score_blocks(scratch, moments, products, signs, buffers, indices[row, column:])
    return indices


@kernel
def _center_blocks(
    cubes: Any, corner: tuple[int, int], side: int, count: int, out: Any, moments: Array
) -> None:
    """Fill each cube's (block, band, pixel) `out` with a row of blocks less their means.

    `moments` is (cube, block, band, 3): the count, the mean and the centered sum of squares.
    """
    for cube in range(2):
        values = cubes[cube]
        for band in range(values.bands):
            for block in range(count):
                left, target = corner[1] + block * side, row_of(out[cube], block, band)
                # What follows the last pixel counts as invalid.
                store(target, side * side, splat(target, math.nan))
                for y in range(side):
                    row = advance(row_of(values, band, corner[0] + y), left)
                    for x in range(0, side, FLOATS):
                        prefetch(row_of(values, band + 1, corner[0] + y), left + x)
                        store_until(advance(target, y * side), x, side, load_until(row, x, side))
                found = moments[cube, block, band]
                found[0], found[1], found[2] = _center(target, side * side)


@inlined
def _center(values: Any, size: int) -> tuple[float, float, float]:
    """Subtract the mean, and put 0 for NaN. Give the count, the mean and the sum of squares."""
    # Differences from a valid value are exactly 0 in a flat block, and lose no digits to an offset.
    origin = 0.0
    for x in range(size):
        if not math.isnan(values[x]):
            origin = values[x]
            break
    count = total = squares = zero = splat(values, 0)
    for x in range(0, size, FLOATS):
        step = load(values, x) - origin
        count = count + unless_nan(step, splat(values, 1), zero)
        total = total + unless_nan(step, step, zero)
    shift = sum_lanes(total) / max(sum_lanes(count), 1)
    for x in range(0, size, FLOATS):
        step = load(values, x) - origin - shift
        step = unless_nan(step, step, zero)
        squares = squares + step * step
        store(values, x, step)
    return sum_lanes(count), origin + shift, sum_lanes(squares)


@kernel
def _score_blocks(
    centered: Any, moments: Array, products: Array, signs: Array, buffers: Any, out: Array
) -> None:
    """Each block's index, from its moments and its (band, band) products."""
    (gains, covariance), bands = buffers, len(signs)
    parts = len(covariance)
    for block in range(len(products)):
        # The reference's means are all 1 once scaled, and so are both cubes' in the added bands.
        norm, variance, valid, same = float(parts - bands), 0.0, False, True
        for band in range(bands):
            a, b = moments[0, block, band], moments[1, block, band]
            std = math.sqrt(a[2] / max(a[0] - 1, 1)) or _TINY
            # The original leaves a test band unscaled where the reference's mean is 0.
            test_std = std if a[1] else 1.0
            gains[0, band], gains[1, band] = 1 / std, 1 / test_std
            mean = (b[1] - a[1]) / test_std + 1
            norm += mean * mean
            variance += a[2] / (std * std) + b[2] / (test_std * test_std)
            valid, same = valid or a[0] > 0, same and a[1] == b[1]
        for part in range(parts):
            covariance[part] = 0
        for i in range(bands):
            for j in range(bands):
                covariance[i ^ j] += signs[i, j] * products[block, i, j] * gains[0, i] * gains[1, j]
        squares = 0.0
        for part in range(parts):
            squares += covariance[part] * covariance[part]
        structure = 2 * math.sqrt(squares) / variance if variance > 0 else 1.0
        out[block] = structure * 2 * math.sqrt(parts * norm) / (parts + norm)
        if not valid:
            out[block] = math.nan
        elif same and _are_equal(centered[0], centered[1], block):
            # Rounding must not take identical blocks away from 1.
            out[block] = 1


@inlined
def _are_equal(first: Block, second: Block, block: int) -> bool:
    for band in range(first.height):
        a, b = row_of(first, block, band), row_of(second, block, band)
        for x in range(first.width - FLOATS):
            if a[x] != b[x]:
                return False
    return True


@cache
def _product_table(bands: int) -> tuple[int, Array]:
    """How many parts the numbers have, and the sign with which bands i and j add to part i ^ j."""
    signs, conjugate = np.ones((1, 1), np.int8), np.ones(1, np.int8)
    while len(signs) < bands:
        down = conjugate[:, None]
        signs = np.block(
            [[signs, down * conjugate * signs], [down * signs.T, -conjugate * signs.T]]
        )
        conjugate = np.append(conjugate, np.full_like(conjugate, -1))
    return len(signs), (signs * conjugate)[:bands, :bands].copy()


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
