"""The spectral angle mapper."""

import numpy as np

from napari_cqm.compiled.blocks import block_of
from napari_cqm.measures import _spectral_kernels
from napari_cqm.measures.core.dark_pixels import MIN_BRIGHTNESS, DarkPixels
from napari_cqm.measures.core.run import DataRange, measure_one
from napari_cqm.measures.core.spec import Calculation, Measure, Outcome, left_out_notes
from napari_cqm.measures.spectral_geometry import geometry, geometry_request
from napari_cqm.options import Option
from napari_cqm.pairs.pair import Pair
from napari_cqm.pairs.tile import PairTile
from napari_cqm.pairs.tile_sums import SumRequest
from napari_cqm.results.result import Result
from napari_cqm.sources import Array
from napari_cqm.tiling.sums import Totals, mean_of, mean_totals
from napari_cqm.typing import CubeLike, MaskLike


def sam(
    reference: CubeLike,
    test: CubeLike,
    *,
    radians: bool = False,
    epsilon: float = 0.0,
    min_brightness: float = 0.0,
    mask: MaskLike | None = None,
    data_range: DataRange = None,
    maps: bool = True,
) -> Result:
    """The spectral angle mapper, in degrees by default; 0 is identical.

    The angle between a pixel's unit spectra u and v is ``acos(u · v)``. It is computed as
    ``2 asin(‖u - v‖ / 2)``, which stays exact near 0.

    Parameters
    ----------
    {parameters}

    Returns
    -------
    Result
        The mean of `map`, which holds each pixel's angle. ``details["max"]`` is the largest.

    Notes
    -----
    A pixel where either spectrum is zero has no angle. It is NaN in the map, left out of the score,
    and counted in ``details["zero_spectra"]``.

    With `epsilon` the cosine is ``(x · y + ε) / ((‖x‖ + ε) (‖y‖ + ε))``, as some scripts have it,
    and every pixel counts. A cosine above 1 gives 0, and is counted in
    ``details["undefined_angles"]``.

    Examples
    --------
    >>> import napari_cqm as cqm
    >>> round(cqm.sam([[[1.0]], [[0.0]]], [[[1.0]], [[1.0]]]).score, 9)
    45.0
    """
    options = {"radians": radians, "epsilon": epsilon, "min_brightness": min_brightness}
    return measure_one(SAM, reference, test, mask, data_range, maps, **options)


class ShapeCalculation(Calculation):
    """A measure of spectral shape, which is undefined for a spectrum of zeros."""

    needs_spectra = True

    def __init__(self, pair: Pair, convention: str, min_brightness: float) -> None:
        self.dark = DarkPixels(min_brightness, np.ones(pair.reference.shape[0]), 0)
        self.convention, self.advice = convention + self.dark.convention, self.dark.advice
        self.uses_range = bool(min_brightness)
        self._request = geometry_request(self.dark.weights, pair.data_range)

    def sum_request(self, maps: bool) -> SumRequest:
        return self._request

    def finish(self, totals: Totals) -> Outcome:
        sums = totals.sums
        details = {
            "max": float(totals.maxima["largest"]) if sums["count"] else np.nan,
            "zero_spectra": int(sums["valid"] - sums["count"] - sums.get("left_out", 0)),
        }
        outcome = Outcome(mean_of(sums["total"], sums["count"]), details=details)
        outcome.skipped = sums["lost"] / max(sums["lost"] + sums["count"], 1)
        outcome.notes = left_out_notes(
            int(details["zero_spectra"]), "pixel", "with a zero spectrum"
        )
        return self.dark.add_notes(outcome, totals)

    def _has_signal(self, spectra: Array) -> Array:
        """Which (band, pixel) spectra the measure is defined for."""
        return np.asarray((np.abs(spectra) > 0).any(axis=0))

    def _tile_totals(self, values: Array, tile: PairTile) -> Totals:
        dark = self.dark.apply(tile, values)
        totals = mean_totals(values, tile.selected)
        valid = tile.selected & (tile.valid_bands > 0) if tile.has_nan else tile.selected
        totals.sums |= dark | {"valid": np.count_nonzero(valid), "lost": 0}
        if totals.sums["count"] < totals.sums["valid"]:
            undefined = valid & np.isnan(values) & ~self.dark.left_out(tile)
            spectra = tile.reference[tile.core][:, undefined]
            totals.sums["lost"] = np.count_nonzero(self._has_signal(spectra))
        return totals


class _Sam(ShapeCalculation):
    def __init__(self, pair: Pair, *, radians: bool, epsilon: float, min_brightness: float) -> None:
        self.unit, self.epsilon = "radians" if radians else "degrees", epsilon
        self.stacks_along = None if epsilon else "rows"
        self.per_radian = 1 if radians else 180 / np.pi
        ending = f", epsilon {epsilon:g}" if epsilon else ""
        super().__init__(pair, f"{self.unit}, mean over pixels{ending}", min_brightness)

    def on_tile(self, tile: PairTile) -> Totals:
        return self._with_epsilon(tile) if self.epsilon else self._exact(tile)

    def finish(self, totals: Totals) -> Outcome:
        outcome = super().finish(totals)
        if self.epsilon:
            outcome.details["undefined_angles"] = int(totals.sums["undefined"])
        return outcome

    def _with_epsilon(self, tile: PairTile) -> Totals:
        norms = geometry(tile, np.ones(len(tile.reference)))
        lengths = (np.sqrt(norms.reference) + self.epsilon) * (np.sqrt(norms.test) + self.epsilon)
        cosine = (norms.dot + self.epsilon) / lengths
        totals = self._tile_totals(np.arccos(np.clip(cosine, -1, 1)) * self.per_radian, tile)
        totals.sums["undefined"] = np.count_nonzero(tile.selected & (cosine > 1))
        return totals

    def _exact(self, tile: PairTile) -> Totals:
        norms, angles = geometry(tile, self.dark.weights), np.empty((1, *tile.selected.shape))
        _spectral_kernels.angles(
            (block_of(tile.reference[tile.core]), block_of(tile.test[tile.core])),
            1 / tile.data_range,
            tuple(block_of(each[None]) for each in (norms.reference, norms.test, norms.difference)),
            block_of(angles),
        )
        return self._tile_totals(
            angles[0] if self.unit == "degrees" else np.radians(angles[0]), tile
        )


SAM = Measure(
    sam,
    _Sam,
    title="SAM",
    group="Spectral shape",
    summary="The mean angle between the two spectra of a pixel; blind to brightness.",
    higher_is_better=False,
    best=0.0,
    citation="The usual definition",
    unit="degrees",
    options=(
        Option("radians", "Radians", "Give the angle in radians.", "bool", advanced=True),
        Option(
            "epsilon",
            "Epsilon",
            "Added to the dot product and to each length.",
            minimum=0,
            advanced=True,
        ),
        MIN_BRIGHTNESS,
    ),
)
