"""The blockwise distortion measure for multispectral images."""

from typing import Any

import numpy as np

from napari_cqm.compiled.blocks import aligned_zeros, block_of, round_up
from napari_cqm.compiled.vectors import BYTES
from napari_cqm.errors import CqmError
from napari_cqm.measures._bdmm_kernels import (
    PATCH_HEIGHT,
    PATCH_WIDTH,
    PLANE,
    WINDOWS,
    BdmmBuffers,
    BdmmOutput,
    block_errors,
)
from napari_cqm.measures.core.run import DataRange, measure_one
from napari_cqm.measures.core.spec import Calculation, Measure, Outcome
from napari_cqm.options import POSITIVE, Option
from napari_cqm.pairs.pair import Pair
from napari_cqm.pairs.tile import PairTile
from napari_cqm.results.result import Result
from napari_cqm.sources import Array
from napari_cqm.tiling.sums import Totals, mean_of
from napari_cqm.typing import CubeLike, MaskLike

_TERMS = ("contrast", "structure", "quantization")


def bdmm(
    reference: CubeLike,
    test: CubeLike,
    *,
    weights: tuple[float, float, float] = (0.45, 0.30, 0.25),
    scales: tuple[float, float, float] = (3.0, 32.0, 32.0),
    mask: MaskLike | None = None,
    data_range: DataRange = None,
    maps: bool = True,
) -> Result:
    """The blockwise distortion measure for multispectral images; 1 is identical.

    Values are scaled to 0..255. In the 3 x 3 x 3 block around each voxel, σ is the population
    standard deviation, G the edge response along each axis, and Q the number of distinct values
    after rounding to whole levels::

        contrast      (σ - σ')² / max(1, σ)
        structure     mean |G - G'| / max(1, σ)
        quantization  (Q - Q')²
        score         Σ weight · (1 - min(1, E / scale)), with E each error's mean over blocks

    Parameters
    ----------
    {parameters}

    Returns
    -------
    Result
        The score. `map` and `per_band` apply its formula to the means of one pixel or one band.
        `details` has the three means E as ``contrast``, ``structure`` and ``quantization``, and the
        number of ``blocks``.

    Notes
    -----
    A block with an invalid voxel is left out.

    The default weights and scales are not from Kalenova (2009), which gives none. The three means
    need no constants, so report them too.

    References
    ----------
    {citation}

    Examples
    --------
    >>> import numpy as np, napari_cqm as cqm
    >>> ramp = np.linspace(0, 1, 4 * 8 * 8).reshape(4, 8, 8)
    >>> cqm.bdmm(ramp, ramp).score
    1.0
    """
    return measure_one(
        BDMM, reference, test, mask, data_range, maps, weights=weights, scales=scales
    )


class _Bdmm(Calculation):
    halo = 1

    def __init__(
        self, pair: Pair, *, weights: tuple[float, ...], scales: tuple[float, ...]
    ) -> None:
        if not any(weights):
            raise CqmError("bdmm: at least one of the weights must be above 0.")
        self.weights, self.scales = np.divide(weights, sum(weights)), scales
        self.convention = f"range {pair.data_range:g} as 255 levels"

    def on_tile(self, tile: PairTile) -> Totals:
        dtype = tile.reference.dtype
        height, width = tile.selected.shape
        plane_shape = height, round_up(width, BYTES)
        out = BdmmOutput(
            aligned_zeros(plane_shape, np.float64),
            aligned_zeros((4 * tile.maps, *plane_shape), np.float64),
            np.zeros((4, len(tile.reference))),
        )
        out.selected[:, :width] = tile.selected
        work = BdmmBuffers(
            aligned_zeros((PLANE,), dtype),
            aligned_zeros((2, 3, WINDOWS), dtype),
            aligned_zeros((2, 3, PLANE), np.uint8),
            aligned_zeros((2, 3, 3, PATCH_HEIGHT, PATCH_WIDTH), np.uint8),
            aligned_zeros((2, PATCH_WIDTH), np.uint8),
            aligned_zeros((PATCH_WIDTH,), dtype),
        )
        _, rows, columns = tile.core
        box = rows.start, rows.stop, columns.start, columns.stop
        block_errors(
            (block_of(tile.reference), block_of(tile.test)), box, tile.data_range, work, out
        )
        values = self._score(out.pixel_sums[:, :, :width]) if tile.maps else None
        return Totals({"bands": out.band_sums}, map=values)

    def finish(self, totals: Totals) -> Outcome:
        by_band = totals.sums["bands"]
        overall = by_band.sum(axis=1)
        details = {term: mean_of(overall[index], overall[3]) for index, term in enumerate(_TERMS)}
        return Outcome(
            self._score(overall), self._score(by_band), details | {"blocks": int(overall[3])}
        )

    def _score(self, sums: Array) -> Any:
        """Eq. 2.36 from the three sums and the count along the first axis."""
        per_block = mean_of(1, sums[3])
        terms = zip(sums[:3], self.weights, self.scales, strict=True)
        return 1 - sum(
            weight * np.minimum(total * per_block / scale, 1) for total, weight, scale in terms
        )


BDMM = Measure(
    bdmm,
    _Bdmm,
    title="BDMM",
    group="Structure",
    summary="How well contrast, edges and gray levels survive in 3 x 3 x 3 blocks.",
    higher_is_better=True,
    best=1.0,
    citation="Kaarna et al., as given by Kalenova (2009), Eqs. 2.32-2.37",
    options=(
        Option(
            "weights",
            "Weights",
            "The weights of contrast, structure and quantization; they are divided by their sum.",
            minimum=0,
            count=3,
        ),
        Option(
            "scales",
            "Scales",
            "The contrast, structure and quantization errors that count as the worst.",
            count=3,
            **POSITIVE,
        ),
    ),
)
