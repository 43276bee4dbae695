"""Multi-scale structural similarity."""

import math
from dataclasses import replace
from itertools import zip_longest
from typing import Any, NamedTuple

import numpy as np

from napari_cqm.compiled import inlined, kernel
from napari_cqm.compiled.blocks import Block, block_of, round_up, row_of
from napari_cqm.compiled.elementary import exp2_float32, log2_float32
from napari_cqm.compiled.vectors import (
    FLOATS,
    add_pairs,
    load,
    load_until,
    narrow,
    prefetch,
    splat,
    start_of,
    store,
    store_until,
    unless_nan,
    where,
    widen,
)
from napari_cqm.errors import CqmError
from napari_cqm.measures._ssim_kernels import SsimBuffers
from napari_cqm.measures.core.run import DataRange, measure_one
from napari_cqm.measures.core.spec import Calculation, Measure, Outcome
from napari_cqm.measures.ssim_window import SsimWindow, gaussian_taps
from napari_cqm.notes import Note
from napari_cqm.options import Option
from napari_cqm.pairs.pair import Pair
from napari_cqm.pairs.tile import PairTile
from napari_cqm.results.result import Result
from napari_cqm.sources import Array
from napari_cqm.sources.regions import shape_of
from napari_cqm.tiling.sums import Totals, mean_of
from napari_cqm.typing import CubeLike, MaskLike

_EXPONENTS = np.array([0.0448, 0.2856, 0.3001, 0.2363, 0.1333])
_RADIUS = 5
_FULL = SsimWindow(gaussian_taps(2 * _RADIUS + 1, 1.5), np.ones(1), 0.01**2, 0.03**2)
# So large a C1 makes the luminance term 1.
_CONTRAST_STRUCTURE = replace(_FULL, c1=1e12)
# Bands are scored in batches of about this many voxels, which stay in the cache.
_BATCH_VOXELS = 2**20
# log2 of the smallest float32 with all its digits.
_LEAST_LOG = -126


def ms_ssim(
    reference: CubeLike,
    test: CubeLike,
    *,
    scales: int = 5,
    mask: MaskLike | None = None,
    data_range: DataRange = None,
    maps: bool = True,
) -> Result:
    """Multi-scale structural similarity, band by band; 1 is identical.

    Each scale has half the size of the one before. With the terms of `ssim`, averaged over the
    image at each scale::

        MS-SSIM = (c s)₁^0.0448 · (c s)₂^0.2856 · (c s)₃^0.3001 · (c s)₄^0.2363 · (l c s)₅^0.1333

    Parameters
    ----------
    {parameters}

    Returns
    -------
    Result
        The mean of `per_band`. `map` is the same product at each pixel, averaged over bands, so
        its mean is near the score but not equal to it.

    Notes
    -----
    It follows pytorch-msssim: only whole windows count, a negative mean becomes 0, and an odd side
    gets zeros in front before it is halved. Five scales need more than 160 pixels on each side.
    With fewer scales, the first exponents are used and scaled to the same sum.

    References
    ----------
    {citation}

    Examples
    --------
    >>> import napari_cqm as cqm
    >>> cube = cqm.sample_cube()
    >>> round(cqm.ms_ssim(cube, cqm.sample_cube("still_life_pca2")).score, 2)
    0.97
    """
    return measure_one(MS_SSIM, reference, test, mask, data_range, maps, scales=scales)


class _Axis(NamedTuple):
    """One axis of a tile at one scale, in that scale's cells."""

    #: The image's size, and the cells that the tile's arrays hold.
    size: int
    padded: range
    #: The cell that each measured pixel lies in.
    cells: Array

    @property
    def region(self) -> slice:
        return slice(int(self.cells[0]), int(self.cells[-1]) + 1)

    @property
    def phase(self) -> int:
        """1 if the first measured cell is the second of the two that make a coarser one."""
        return int(self.cells[0] + self.size % 2) % 2

    def halve(self) -> tuple["_Axis", int, slice]:
        """The next scale, the zeros to put in front of the arrays, and the part to average."""
        shift = self.size % 2
        zeros = shift if self.padded.start == 0 else 0
        start, stop = self.padded.start + shift - zeros, self.padded.stop + shift
        padded = range((start + 1) // 2, stop // 2)
        axis = _Axis((self.size + shift) // 2, padded, (self.cells + shift) // 2)
        return axis, zeros, slice(start % 2, start % 2 + 2 * len(padded))


class _Scale(NamedTuple):
    """One scale of a tile. Every batch reuses its arrays, as fresh memory is slow to come by."""

    y: _Axis
    x: _Axis
    exponent: float
    #: How many selected pixels each cell holds, or 0 where it has no whole window.
    weights: Array
    window: SsimWindow
    tile: PairTile
    buffers: SsimBuffers
    terms: Array


class _Logs(NamedTuple):
    """For the map: how a scale's terms become log2 of their product with all coarser ones."""

    wanted: bool
    exponent: float
    #: The logarithms of the next scale, which may be empty, and the phase of each axis.
    coarser: Block
    phases: tuple[int, int]
    #: Room for a row of those, with each one twice. It is 0 at first.
    line: Array


class _MsSsim(Calculation):
    def __init__(self, pair: Pair, *, scales: int) -> None:
        self.image_shape, cell = pair.reference.shape[1:], 2 ** (scales - 1)
        if min(self.image_shape) <= 2 * _RADIUS * cell:
            problem = (
                f"MS-SSIM at {scales} scales needs more than {2 * _RADIUS * cell} pixels on each "
                f"side, and {pair.reference.name} has {min(self.image_shape)}."
            )
            raise CqmError(Note(problem, "Use fewer scales, or ssim.", argument="scales"))
        self.exponents = _EXPONENTS[:scales] * _EXPONENTS.sum() / _EXPONENTS[:scales].sum()
        self.halo = (_RADIUS + 1) * cell - 1
        self.convention = f"{scales} scales, band by band, range {pair.data_range:g}"

    def on_tile(self, tile: PairTile) -> Totals:
        bands, height, width = shape_of(tile.region)
        step = min(max(_BATCH_VOXELS // (height * width), 1), bands)
        scales = self._scales(_take_bands(tile, slice(0, step)))
        sums = np.zeros((len(scales), bands, 2, FLOATS))
        products = np.zeros((height * tile.maps, round_up(width, FLOATS)))
        for start in range(0, bands, step):
            batch = slice(start, min(start + step, bands))
            volumes = _score_scales(_take_bands(tile, batch), scales)
            _add_scales(volumes, scales, sums[:, batch], products)
        means = mean_of(products[:, :width], tile.valid_bands) if tile.maps else None
        losses, counts = sums.sum(axis=3).transpose(2, 0, 1)
        return Totals({"loss": losses, "count": counts}, map=means)

    def _scales(self, tile: PairTile) -> list[_Scale]:
        y, x = (
            _Axis(size, range(padded.start, padded.stop), np.arange(region.start, region.stop))
            for size, padded, region in zip(
                self.image_shape, tile.padded[1:], tile.region[1:], strict=True
            )
        )
        scales: list[_Scale] = []
        # A cell counts by its selected pixels, so cells that two tiles share add up.
        pixels = tile.selected.astype(np.float32)
        # One large allocation is kept for the next tile, where several small ones are handed back.
        unused = np.empty(len(self.exponents) * math.prod(shape_of(tile.region)), np.float32)
        for exponent in self.exponents:
            if scales:
                pixels = _sum_cells(pixels, y, x)
                tile, y, x = _empty_half(tile, y, x)
            weights = pixels * tile.inside_border(_RADIUS, _RADIUS, (y.size, x.size))
            shape = shape_of(tile.region)
            terms, unused = np.split(unused, [math.prod(shape)])
            window = _FULL if len(scales) == len(self.exponents) - 1 else _CONTRAST_STRUCTURE
            scales.append(
                _Scale(
                    y,
                    x,
                    exponent,
                    weights,
                    window,
                    tile,
                    window.buffers(tile),
                    terms.reshape(shape),
                )
            )
        return scales

    def finish(self, totals: Totals) -> Outcome:
        means = 1 - mean_of(totals.sums["loss"], totals.sums["count"])
        per_band = np.prod(np.maximum(means, 0) ** self.exponents[:, None], axis=0)
        return Outcome(mean_of(np.nansum(per_band), np.isfinite(per_band).sum()), per_band)


def _score_scales(tile: PairTile, scales: list[_Scale]) -> list[Array]:
    """Each scale's terms for a batch of bands."""
    bands, volumes = slice(0, len(tile.reference)), []
    for scale, coarser in zip_longest(scales, scales[1:]):
        volumes.append(scale.terms[bands])
        scale.window.fill_volume(tile, scale.buffers, volumes[-1])
        if coarser:
            half = _take_bands(coarser.tile, bands)
            _halve(tile, scale.y, scale.x, half)
            tile = half
    return volumes


def _add_scales(volumes: list[Array], scales: list[_Scale], sums: Array, products: Array) -> None:
    """Add to each scale's `sums`, and to each pixel's sum over bands of the scales' product.

    `products` has rows of whole vectors, or no rows if no map is wanted. The terms are overwritten.
    """
    coarser, line = block_of(volumes[0][:, :0, :0]), np.zeros(products.shape[1] + 2, np.float32)
    for index, scale in reversed(list(enumerate(scales))):
        terms, phases = block_of(volumes[index]), (scale.y.phase, scale.x.phase)
        logs = _Logs(len(products) > 0, scale.exponent, coarser, phases, line)
        _add_terms(terms, scale.weights, sums[index], logs, products[:0] if index else products)
        coarser = terms


def _take_bands(tile: PairTile, bands: slice) -> PairTile:
    return replace(
        tile,
        reference=tile.reference[bands],
        test=tile.test[bands],
        region=(bands, *tile.region[1:]),
        padded=(bands, *tile.padded[1:]),
    )


def _halve(tile: PairTile, y: _Axis, x: _Axis, out: PairTile) -> None:
    """Average the valid voxels of each 2 x 2 cell."""
    (_, top, rows), (_, left, columns) = y.halve(), x.halve()
    for values, means in ((tile.reference, out.reference), (tile.test, out.test)):
        if top or left:
            values = np.pad(values, ((0, 0), (top, 0), (left, 0)))
        _average_cells(block_of(values[:, rows, columns]), block_of(means))


def _empty_half(tile: PairTile, y: _Axis, x: _Axis) -> tuple[PairTile, _Axis, _Axis]:
    """The tile at the next scale, for `_halve` to fill, and its axes."""
    (y, top, _), (x, left, _) = y.halve(), x.halve()
    shape = 2, len(tile.reference), len(y.padded), len(x.padded)
    reference, test = np.empty(shape, tile.reference.dtype)
    region = tile.region[0], y.region, x.region
    padded = (
        tile.padded[0],
        slice(y.padded.start, y.padded.stop),
        slice(x.padded.start, x.padded.stop),
    )
    selected = np.ones(shape_of(region)[1:], bool)
    # Means stay within the old extremes, or between those and the padding's 0.
    summaries = tile.summaries
    if top or left:
        first, second = (s._replace(low=min(s.low, 0), high=max(s.high, 0)) for s in summaries)
        summaries = first, second
    return PairTile(reference, test, tile.data_range, region, padded, selected, summaries), y, x


def _sum_cells(values: Array, y: _Axis, x: _Axis) -> Array:
    """The sums of (y, x) values over the cells of the next scale."""
    margins = [
        (a.phase, (a.phase + size) % 2) for a, size in zip((y, x), values.shape, strict=True)
    ]
    values = np.pad(values, margins)
    rows = values[::2] + values[1::2]
    return np.asarray(rows[:, ::2] + rows[:, 1::2])


@kernel
def _average_cells(values: Block, out: Block) -> None:
    for band in range(out.bands):
        for y in range(out.height):
            for x in range(0, out.width, FLOATS):
                left = _add_rows(values, band, 2 * y, 2 * x)
                right = _add_rows(values, band, 2 * y, min(2 * x + FLOATS, values.width))
                means = add_pairs(left[0], right[0]) / add_pairs(left[1], right[1])
                store_until(row_of(out, band, y), x, out.width, means)


@inlined
def _add_rows(values: Block, band: int, top: int, x: int) -> tuple[Any, Any]:
    """The sums and counts of the valid values in two rows, from column `x` on."""
    total = count = zero = splat(row_of(values, band, top), 0)
    for y in range(top, top + 2):
        row = row_of(values, band, y)
        prefetch(row_of(values, band, y + 4), x)
        value = narrow(row, load_until(row, x, values.width))
        total = total + unless_nan(value, value, zero)
        count = count + unless_nan(value, splat(row, 1), zero)
    return total, count


@kernel
def _add_terms(terms: Block, weights: Array, sums: Array, logs: _Logs, products: Array) -> None:
    """Add valid terms' losses and weights to the (band, 2, lane) `sums`, and do the map's part."""
    width = terms.width
    for y in range(terms.height):
        for band in range(terms.bands):
            row, lanes = row_of(terms, band, y), start_of(sums[band])
            loss = count = zero = splat(row, 0)
            for x in range(0, width, FLOATS):
                term = narrow(row, load_until(row, x, width))
                weight = narrow(row, load_until(start_of(weights[y]), x, width))
                loss = loss + unless_nan(term, 1 - term, zero) * weight
                count = count + unless_nan(term, weight, zero)
            store(lanes, 0, load(lanes, 0) + widen(loss))
            store(lanes, FLOATS, load(lanes, FLOATS) + widen(count))
            if logs.wanted:
                _take_logs(terms, band, y, logs)
            if len(products):
                _add_powers(row, width, start_of(products[y]))


@inlined
def _take_logs(terms: Block, band: int, y: int, logs: _Logs) -> None:
    row, upcoming, width = row_of(terms, band, y), row_of(terms, band, y + 1), terms.width
    cells, line = row_of(logs.coarser, band, (y + logs.phases[0]) // 2), start_of(logs.line)
    for x in range(logs.coarser.width):
        line[2 * x] = line[2 * x + 1] = cells[x]
    for x in range(0, width, FLOATS):
        prefetch(upcoming, x)
        term = narrow(row, load_until(row, x, width))
        log = where(term > 0, log2_float32(term) * logs.exponent, -math.inf)
        store_until(row, x, width, log + load(line, logs.phases[1] + x))


@inlined
def _add_powers(row: Any, width: int, sums: Any) -> None:
    for x in range(0, width, FLOATS):
        log = narrow(row, load_until(row, x, width))
        power = where(log > _LEAST_LOG, exp2_float32(log), 0)
        store(sums, x, load(sums, x) + widen(power))


MS_SSIM = Measure(
    ms_ssim,
    _MsSsim,
    title="MS-SSIM",
    group="Structure",
    summary="How well local structure survives in each band, from fine detail to coarse.",
    higher_is_better=True,
    best=1.0,
    citation="Wang, Simoncelli and Bovik (2003)",
    options=(
        Option(
            "scales",
            "Scales",
            "How many sizes of the image to compare.",
            "int",
            minimum=1,
            maximum=5,
        ),
    ),
)
