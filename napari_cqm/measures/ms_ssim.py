"""Multi-scale structural similarity."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from napari_cqm.compiled import kernel
from napari_cqm.compiled.blocks import Block, block_of, row_of
from napari_cqm.compiled.elementary import power_float32
from napari_cqm.compiled.vectors import (
    FLOATS,
    advance,
    load_until,
    prefetch,
    start_of,
    store_until,
    where,
)
from napari_cqm.errors import CqmError
from napari_cqm.measures.core.run import DataRange, measure_one
from napari_cqm.measures.core.spec import Calculation, Measure, Outcome
from napari_cqm.measures.core.volume_sums import volume_sums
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
        y, x = (
            _Axis(size, range(padded.start, padded.stop), np.arange(region.start, region.stop))
            for size, padded, region in zip(
                self.image_shape, tile.padded[1:], tile.region[1:], strict=True
            )
        )
        level, losses, counts, volumes = tile, [], [], []
        # A cell counts by its selected pixels, so cells that two tiles share add up.
        pixels = tile.selected.astype(float)
        for scale in range(len(self.exponents)):
            if scale:
                pixels = _sum_cells(pixels, y, x)
                level, y, x = _halve(level, y, x)
            window = _FULL if scale == len(self.exponents) - 1 else _CONTRAST_STRUCTURE
            terms = window.volume(level)
            weights = pixels * level.inside_border(_RADIUS, _RADIUS, (y.size, x.size))
            count = np.full(len(terms), weights.sum())
            if level.has_nan:
                count = np.tensordot(~np.isnan(terms), weights)
            losses.append(count - volume_sums(terms, weights)[0])
            counts.append(count)
            volumes.append((terms, y, x))
        sums = {"loss": np.array(losses), "count": np.array(counts)}
        return Totals(sums, map=self._map(volumes, tile) if tile.maps else None)

    def _map(self, volumes: list[tuple[Array, _Axis, _Axis]], tile: PairTile) -> Array:
        """The mean over bands of the product of the scales' terms. It overwrites the terms."""
        coarser = np.ones((len(tile.reference), 0, 0), np.float32)
        for (terms, y, x), exponent in zip(volumes[::-1], self.exponents[::-1], strict=True):
            line = np.ones(terms.shape[2] + 2, np.float32)
            _multiply_scale(block_of(terms), exponent, block_of(coarser), (y.phase, x.phase), line)
            coarser = terms
        return np.asarray(mean_of(volume_sums(coarser, tile.selected)[1], tile.valid_bands))

    def finish(self, totals: Totals) -> Outcome:
        means = 1 - mean_of(totals.sums["loss"], totals.sums["count"])
        per_band = np.prod(np.maximum(means, 0) ** self.exponents[:, None], axis=0)
        return Outcome(mean_of(np.nansum(per_band), np.isfinite(per_band).sum()), per_band)


def _halve(tile: PairTile, y: _Axis, x: _Axis) -> tuple[PairTile, _Axis, _Axis]:
    """The tile with the valid voxels of each 2 x 2 cell averaged."""
    (y, top, rows), (x, left, columns) = y.halve(), x.halve()
    arrays = []
    for values in (tile.reference, tile.test):
        if top or left:
            values = np.pad(values, ((0, 0), (top, 0), (left, 0)))
        values = values[:, rows, columns]
        if tile.has_nan:
            corners = [values[:, row::2, column::2] for row in (0, 1) for column in (0, 1)]
            valid = np.sum(~np.isnan(corners), axis=0)
            arrays.append(
                mean_of(np.nansum(corners, axis=0), valid).astype(values.dtype, order="C")
            )
        else:
            arrays.append(np.empty((len(values), len(y.padded), len(x.padded)), values.dtype))
            _average_cells(block_of(values), block_of(arrays[-1]))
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
    return (
        PairTile(arrays[0], arrays[1], tile.data_range, region, padded, selected, summaries),
        y,
        x,
    )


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
            upper, lower = row_of(values, band, 2 * y), row_of(values, band, 2 * y + 1)
            row = row_of(out, band, y)
            for x in range(0, values.width, 16):
                prefetch(row_of(values, band, 2 * y + 4), x)
                prefetch(row_of(values, band, 2 * y + 5), x)
            for x in range(out.width):
                total = upper[2 * x] + upper[2 * x + 1] + lower[2 * x] + lower[2 * x + 1]
                row[x] = total * np.float32(0.25)


@kernel
def _multiply_scale(
    terms: Block, exponent: float, coarser: Block, corner: tuple[int, int], line: Array
) -> None:
    """Replace each term by ``max(term, 0)^exponent``, times its coarser cell if there is one."""
    width, factors = terms.width, advance(start_of(line), corner[1])
    for band in range(terms.bands):
        for y in range(terms.height):
            if coarser.width and (y == 0 or (y + corner[0]) % 2 == 0):
                cells = row_of(coarser, band, (y + corner[0]) // 2)
                for x in range(coarser.width):
                    line[2 * x] = line[2 * x + 1] = cells[x]
            row = row_of(terms, band, y)
            for x in range(0, width, FLOATS):
                term = load_until(row, x, width)
                power = where(term > 0, power_float32(where(term > 0, term, 1), exponent), 0 * term)
                store_until(row, x, width, power * load_until(factors, x, width))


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
