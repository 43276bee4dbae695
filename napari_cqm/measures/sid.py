"""The spectral information divergence."""

import numpy as np

from napari_cqm.measures.core.dark_pixels import MIN_BRIGHTNESS
from napari_cqm.measures.core.run import DataRange, measure_one
from napari_cqm.measures.core.spec import Measure, Outcome, batches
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
        reference, test = tile.reference[tile.core], tile.test[tile.core]
        bands, height, width = reference.shape
        values, by_band, floored = np.empty((height, width)), np.zeros(bands), 0
        selected = tile.selected & ~self.dark.left_out(tile)
        for rows in batches(height, bands * width):
            (p, p_total), (q, q_total) = _fractions(reference[:, rows]), _fractions(test[:, rows])
            defined = (p_total > 0) & (q_total > 0)
            counted = defined & selected[rows]
            low = (p < self.floor) | (q < self.floor)
            if tile.has_nan:
                low &= ~np.isnan(reference[:, rows])
            floored += int(np.count_nonzero(low & counted))
            # An invalid voxel is at the floor in both, and so adds nothing.
            p, q = np.maximum(p, self.floor, out=p), np.maximum(q, self.floor, out=q)
            terms = (p - q) * np.log(p / q)
            values[rows] = np.where(defined, terms.sum(axis=0), np.nan)
            by_band += np.einsum("byx,yx->b", terms, counted.astype(float))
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


def _fractions(spectra: Array) -> tuple[Array, Array]:
    """Each band's fraction of its spectrum (0 if negative or invalid), and the totals."""
    fractions = np.fmax(spectra, 0, dtype=np.float64)
    totals = fractions.sum(axis=0)
    fractions /= np.where(totals > 0, totals, 1)
    return fractions, totals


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
