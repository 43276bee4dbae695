"""Q2n: the universal quality index of whole spectra, taken as hypercomplex numbers."""

import math
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from napari_cqm.compiled import inlined, kernel
from napari_cqm.compiled.blocks import (
    Block,
    aligned_zeros,
    block_of,
    round_up,
    row_of,
    sum_lanes,
    transpose,
)
from napari_cqm.compiled.vectors import (
    FLOATS,
    advance,
    load,
    load_until,
    prefetch,
    splat,
    start_of,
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
# The pixels whose products are added at once.
_RUN = 128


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


class _Buffers(NamedTuple):
    """Scratch arrays. Bands and pixels are padded with zeros to whole vectors."""

    centered: tuple[Block, Block]  # (block, band, pixel) of each cube: values less their means
    moments: Array  # (cube, block, band, 3): count, mean and centered sum of squares
    spectra: Array  # (_RUN, FLOATS): some bands of the test, pixel by pixel
    products: Array  # (band, band)
    gains: Array  # (cube, band)
    covariance: Array  # (part)


def _block_indices(pair: list[Array], side: int) -> Array:
    """The index of each block of two (band, y, x) arrays that hold whole blocks."""
    bands, height, width = pair[0].shape
    indices, depth = np.empty((height // side, width // side)), round_up(bands, FLOATS)
    # Without the extra vector, bands would be a multiple of 4 KiB apart, in the same cache sets.
    pixels = round_up(side * side, FLOATS) + FLOATS
    batch = min(max(_BATCH_VOXELS // (depth * pixels), 1), width // side)
    centered = aligned_zeros((2, batch, depth, pixels), np.float64)
    parts, signs = _product_table(bands)
    work = _Buffers(
        (block_of(centered[0]), block_of(centered[1])),
        np.empty((2, batch, bands, 3)),
        aligned_zeros((_RUN, FLOATS), np.float64),
        aligned_zeros((depth, depth), np.float64),
        np.empty((2, bands)),
        np.empty(parts),
    )
    _score_blocks((block_of(pair[0]), block_of(pair[1])), side, signs, work, indices)
    return indices


@kernel
def _score_blocks(
    cubes: tuple[Block, Block], side: int, signs: Array, work: _Buffers, out: Array
) -> None:
    (rows, columns), batch = out.shape, work.centered[0].bands
    for row in range(rows):
        for first in range(0, columns, batch):
            count = min(batch, columns - first)
            for cube in range(2):
                box = row * side, first * side, side, count
                _center_blocks(cubes[cube], box, work.centered[cube], work.moments[cube])
            for block in range(count):
                _multiply_bands(block, len(signs), side * side, work)
                out[row, first + block] = _index(block, signs, work)


@inlined
def _center_blocks(
    values: Block, box: tuple[int, int, int, int], out: Block, moments: Array
) -> None:
    """Center `count` blocks that lie side by side, and find their moments."""
    top, left, side, count = box
    for band in range(values.bands):
        for block in range(count):
            start, target = left + block * side, row_of(out, block, band)
            # What follows the last pixel counts as invalid.
            store(target, side * side, splat(target, math.nan))
            for y in range(side):
                row = advance(row_of(values, band, top + y), start)
                for x in range(0, side, FLOATS):
                    prefetch(row_of(values, band + 1, top + y), start + x)
                    store_until(advance(target, y * side), x, side, load_until(row, x, side))
            found = moments[block, band]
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


@inlined
def _multiply_bands(block: int, bands: int, pixels: int, work: _Buffers) -> None:
    """Sum the products of each band of the reference with each of the test, over a block.

    BLAS would start threads of its own, which fight with dask's.
    """
    (a, b), spectra, depth = work.centered, start_of(work.spectra), len(work.products)
    step, zero = a.width, splat(spectra, 0)
    for first in range(0, pixels, _RUN):
        run = min(_RUN, pixels - first)
        for j in range(0, bands, FLOATS):
            for x in range(0, run, FLOATS):
                square = advance(row_of(b, block, j), first + x)
                transpose(square, step, None, advance(spectra, x * FLOATS), FLOATS)
            # Four bands at once share their loads, and keep enough sums under way.
            for i in range(0, bands, 4):
                values, sums = advance(row_of(a, block, i), first), (zero, zero, zero, zero)
                for x in range(run):
                    spectrum = load(spectra, x * FLOATS)
                    sums = (
                        sums[0] + spectrum * values[x],
                        sums[1] + spectrum * values[step + x],
                        sums[2] + spectrum * values[2 * step + x],
                        sums[3] + spectrum * values[3 * step + x],
                    )
                for index in range(4):
                    row = advance(start_of(work.products), (i + index) * depth)
                    store(row, j, sums[index] + (load(row, j) if first else zero))


@inlined
def _index(block: int, signs: Array, work: _Buffers) -> float:
    """A block's index, from its moments and products."""
    gains, covariance = work.gains, work.covariance
    bands, parts = len(signs), len(covariance)
    # The reference's means are all 1 once scaled, and so are both cubes' in the added bands.
    norm, variance, valid, same_means = float(parts - bands), 0.0, False, True
    for band in range(bands):
        a, b = work.moments[0, block, band], work.moments[1, block, band]
        std = math.sqrt(a[2] / max(a[0] - 1, 1)) or _TINY
        # The original leaves a test band unscaled where the reference's mean is 0.
        test_std = std if a[1] else 1.0
        gains[0, band], gains[1, band] = 1 / std, 1 / test_std
        mean = (b[1] - a[1]) / test_std + 1
        norm += mean * mean
        variance += a[2] / (std * std) + b[2] / (test_std * test_std)
        valid, same_means = valid or a[0] > 0, same_means and a[1] == b[1]
    if not valid:
        return math.nan
    # Rounding must not take identical blocks away from 1.
    if same_means and _are_equal(work.centered[0], work.centered[1], block):
        return 1.0
    for part in range(parts):
        covariance[part] = 0
    for i in range(bands):
        for j in range(bands):
            covariance[i ^ j] += signs[i, j] * work.products[i, j] * gains[0, i] * gains[1, j]
    squares = 0.0
    for part in range(parts):
        squares += covariance[part] * covariance[part]
    structure = 2 * math.sqrt(squares) / variance if variance > 0 else 1.0
    return structure * 2 * math.sqrt(parts * norm) / (parts + norm)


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
