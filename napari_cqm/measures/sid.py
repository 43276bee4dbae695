"""The spectral information divergence."""

import math
from typing import Any

import numpy as np

from napari_cqm.compiled import inlined, kernel
from napari_cqm.compiled.blocks import Block, aligned_zeros, block_of, round_up, row_of, sum_lanes
from napari_cqm.compiled.elementary import log_ratio
from napari_cqm.compiled.vectors import (
    FLOATS,
    load,
    load_until,
    maximum,
    minimum,
    prefetch,
    splat,
    store,
    where,
)
from napari_cqm.measures.core.dark_pixels import MIN_BRIGHTNESS
from napari_cqm.measures.core.run import DataRange, measure_one
from napari_cqm.measures.core.spec import Measure, Outcome
from napari_cqm.measures.sam import ShapeCalculation
from napari_cqm.options import Option
from napari_cqm.pairs.pair import Pair
from napari_cqm.pairs.tile import PairTile
from napari_cqm.results.result import Result
from napari_cqm.sources import Array
from napari_cqm.tiling.sums import Totals, mean_of
from napari_cqm.typing import CubeLike, MaskLike


def sid(
    reference: CubeLike,
    test: CubeLike,
    *,
    floor: float = 1e-12,
    min_brightness: float = 0.0,
    mask: MaskLike | None = None,
    data_range: DataRange = None,
    maps: bool = True,
) -> Result:
    """The spectral information divergence, in nats; 0 is identical.

    A pixel's divergence is ``Σ (p - q) ln(p / q)``, where p and q are each band's fraction of the
    sum of its spectrum.

    Parameters
    ----------
    {parameters}

    Returns
    -------
    Result
        The mean of `map`, which holds each pixel's divergence. `per_band` holds each band's part of
        the score, and ``details["max"]`` is the largest divergence.

    Notes
    -----
    Negative values count as 0, and a fraction under `floor` is raised to it. If
    ``details["floored_voxels"]`` is not 0, the score depends on `floor`, so report it.

    A pixel where either spectrum has nothing above 0 is NaN in the map, left out of the score, and
    counted in ``details["zero_spectra"]``.

    Examples
    --------
    >>> import napari_cqm as cqm
    >>> round(cqm.sid([[[1.0]], [[1.0]]], [[[1.0]], [[3.0]]]).score, 4)
    0.2747
    """
    return measure_one(
        SID, reference, test, mask, data_range, maps, floor=floor, min_brightness=min_brightness
    )


class _Sid(ShapeCalculation):
    def __init__(self, pair: Pair, *, floor: float, min_brightness: float) -> None:
        self.floor = floor
        super().__init__(
            pair, f"natural logarithm, fractions of at least {floor:g}", min_brightness
        )

    def on_tile(self, tile: PairTile) -> Totals:
        cubes = block_of(tile.reference[tile.core]), block_of(tile.test[tile.core])
        height, width = tile.selected.shape
        # The map, and the pixels that are selected.
        planes = aligned_zeros((2, height, round_up(width, FLOATS)), np.float64)
        planes[1, :, :width] = tile.selected & ~self.dark.left_out(tile)
        rows, by_band = aligned_zeros((1, 3, planes.shape[2]), float), np.zeros(len(tile.reference))
        floor = max(self.floor, np.finfo(float).tiny * 8)
        floored = int(_divergences(cubes, floor, block_of(planes), block_of(rows), by_band))
        values = planes[0, :, :width]
        totals = self._tile_totals(values, tile)
        seen = tile.valid_pixels(tile.selected & ~np.isnan(values))
        totals.sums |= {"bands": by_band, "seen": seen, "floored": floored}
        return totals

    def _has_signal(self, spectra: Array) -> Array:
        return np.asarray((spectra > 0).any(axis=0))

    def finish(self, totals: Totals) -> Outcome:
        outcome, sums = super().finish(totals), totals.sums
        outcome.per_band = mean_of(sums["bands"], np.where(sums["seen"] > 0, sums["count"], 0))
        outcome.details["floored_voxels"] = sums["floored"]
        return outcome


@kernel
def _divergences(
    cubes: tuple[Block, Block], floor: float, planes: Block, rows: Block, by_band: Array
) -> float:
    """Fill the map and each band's sum, and count the voxels that were raised to the floor."""
    (reference, test), width = cubes, cubes[0].width
    a_scales, b_scales, weights = row_of(rows, 0, 0), row_of(rows, 0, 1), row_of(rows, 0, 2)
    floored = zero = splat(weights, 0)
    for y in range(reference.height):
        out = row_of(planes, 0, y)
        _sum_positive(reference, y, a_scales)
        _sum_positive(test, y, b_scales)
        for x in range(0, width, FLOATS):
            a, b = load(a_scales, x), load(b_scales, x)
            store(out, x, where(minimum(a, b) > 0, 0, math.nan))
            store(weights, x, where(minimum(a, b) > 0, load(row_of(planes, 1, y), x), 0))
            store(a_scales, x, where(a > 0, 1 / a, 0))
            store(b_scales, x, where(b > 0, 1 / b, 0))
        for band in range(reference.bands):
            total = zero
            for x in range(0, width, FLOATS):
                prefetch(row_of(reference, band, y + 1), x)
                prefetch(row_of(test, band, y + 1), x)
                p = load_until(row_of(reference, band, y), x, width) * load(a_scales, x)
                q = load_until(row_of(test, band, y), x, width) * load(b_scales, x)
                floored = floored + where(minimum(p, q) < floor, load(weights, x), 0)
                # An invalid voxel is at the floor in both, and so adds nothing.
                p, q = maximum(p, zero + floor), maximum(q, zero + floor)
                term = (p - q) * log_ratio(p, q)
                store(out, x, load(out, x) + term)
                total = total + term * load(weights, x)
            by_band[band] += sum_lanes(total)
    return sum_lanes(floored)


@inlined
def _sum_positive(cube: Block, y: int, sums: Any) -> None:
    zero = splat(sums, 0)
    for band in range(cube.bands):
        for x in range(0, cube.width, FLOATS):
            values = maximum(load_until(row_of(cube, band, y), x, cube.width), zero)
            store(sums, x, values + load(sums, x) if band else values)


SID = Measure(
    sid,
    _Sid,
    title="SID",
    group="Spectral shape",
    summary="How far the two spectra of a pixel diverge as distributions; dark bands weigh most.",
    higher_is_better=False,
    best=0.0,
    citation="The usual definition",
    options=(
        Option(
            "floor",
            "Smallest fraction",
            "A band's fraction of its spectrum is raised to this, as log 0 is infinite.",
            minimum=0,
            maximum=1e-3,
            exclusive=True,
            advanced=True,
        ),
        MIN_BRIGHTNESS,
    ),
)
