"""The twelve classical similarity metrics of two spectra."""

import numpy as np

from napari_cqm.color.cie import Illuminant
from napari_cqm.measures.cc import correlation, subtract_mean
from napari_cqm.measures.core.dark_pixels import MIN_BRIGHTNESS, DarkPixels
from napari_cqm.measures.core.run import DataRange, measure_one
from napari_cqm.measures.core.spec import Calculation, Measure, Outcome, batches
from napari_cqm.measures.core.weights import WEIGHTING_OPTIONS, Weighting
from napari_cqm.measures.spectral_geometry import Geometry, geometry
from napari_cqm.options import POSITIVE, Option
from napari_cqm.pairs.pair import Pair
from napari_cqm.pairs.tile import PairTile
from napari_cqm.results.result import Result
from napari_cqm.sources import Array
from napari_cqm.tiling.sums import Totals, mean_of, mean_totals
from napari_cqm.typing import CubeLike, MaskLike

METRIC_NAMES = {
    1: "cosine",
    2: "cosine times length ratio",
    3: "cosine over resultant",
    4: "cosine times resultant",
    5: "difference over sum",
    6: "correlation coefficient",
    7: "exponential similarity",
    8: "absolute-value exponent",
    9: "absolute-value reciprocal",
    10: "maximum-minimum",
    11: "arithmetic-mean minimum",
    12: "geometric-mean minimum",
}
_LAST_GEOMETRIC = 5
_EXPONENTIAL_BETA = 0.1


def similarity(
    reference: CubeLike,
    test: CubeLike,
    *,
    metric: int = 1,
    beta: float | None = None,
    weighting: str = "auto",
    illuminant: Illuminant = "D65",
    min_brightness: float = 0.0,
    mask: MaskLike | None = None,
    data_range: DataRange = None,
    maps: bool = True,
) -> Result:
    """One of twelve classical similarities of a pixel's two spectra; 1 is identical.

    a and b are the spectra, weighted as in `sidm`, and θ is the angle between them. a' is a less
    its mean. Sums run over the p valid bands that have any weight::

        1  cos θ                                7   Σ exp(-0.75 (a - b)² / beta²) / p
        2  cos θ · min(‖a‖, ‖b‖) / max(...)     8   exp(-beta Σ|a - b|)
        3  cos θ · (‖a‖ + ‖b‖) / ‖a + b‖        9   1 - beta Σ|a - b|
        4  cos θ · ‖a + b‖ / (‖a‖ + ‖b‖)        10  Σ min(a, b) / Σ max(a, b)
        5  1 - ‖a - b‖ / ‖a + b‖                11  2 Σ min(a, b) / Σ (a + b)
        6  Σ|a'||b'| / (‖a'‖ ‖b'‖)              12  Σ min(a, b) / Σ sqrt(a b)

    Parameters
    ----------
    {parameters}

    Returns
    -------
    Result
        The mean of `map`, which holds each pixel's similarity, clipped to 0..1. `details` has the
        ``weighting`` used and the number of ``ignored_bands``.

    Notes
    -----
    Metrics 10 to 12 take negative values as 0. Where a divisor is 0, the result is 1 if both
    spectra are zero (for metric 6, flat), and otherwise 0.

    References
    ----------
    {citation}

    Examples
    --------
    >>> import numpy as np, napari_cqm as cqm
    >>> gray = np.full((4, 2, 2), 0.5)
    >>> cqm.similarity(gray, gray / 2).score, cqm.similarity(gray, gray / 2, metric=10).score
    (1.0, 0.5)
    """
    return measure_one(
        SIMILARITY,
        reference,
        test,
        mask,
        data_range,
        maps,
        metric=metric,
        beta=beta,
        weighting=weighting,
        illuminant=illuminant,
        min_brightness=min_brightness,
    )


def _from_geometry(metric: int, spectra: Geometry) -> Array:
    """Metrics 1 to 5."""
    if metric == 1:
        return spectra.cosine
    a, b, same = np.sqrt(spectra.reference), np.sqrt(spectra.test), spectra.difference == 0
    if metric == 2:
        return np.asarray(spectra.cosine * _ratio(np.minimum(a, b), np.maximum(a, b), same))
    resultant = np.sqrt(np.maximum(2 * (spectra.reference + spectra.test) - spectra.difference, 0))
    if metric == 5:
        return _ratio(resultant - np.sqrt(spectra.difference), resultant, same)
    ratio = _ratio(a + b, resultant, same) if metric == 3 else _ratio(resultant, a + b, same)
    return np.asarray(spectra.cosine * ratio)


def _from_bands(metric: int, a: Array, b: Array, bands: Array, beta: float | None) -> Array:
    """Metrics 6 to 12 of (band, y, x) spectra, each with `bands` values that are not NaN."""
    if metric == 6:
        a, b = subtract_mean(a, 0)[0], subtract_mean(b, 0)[0]
        return correlation(np.abs(a * b).sum(axis=0), (a * a).sum(axis=0), (b * b).sum(axis=0))
    if metric <= 9:
        # fmax turns an invalid voxel's gap to 0, which adds nothing to either sum.
        gaps = np.fmax(np.abs(a - b), 0)
        if metric == 7:
            lost = np.expm1(np.square(gaps / beta) * -0.75).sum(axis=0)
            return np.asarray(1 + mean_of(lost, bands))
        distance = gaps.sum(axis=0) * (mean_of(1, bands) if beta is None else beta)
        return np.asarray(np.exp(-distance) if metric == 8 else 1 - distance)
    a, b = np.fmax(a, 0), np.fmax(b, 0)
    upper = np.maximum(a, b) if metric == 10 else (a + b) / 2 if metric == 11 else np.sqrt(a * b)
    return _ratio(np.minimum(a, b).sum(axis=0), upper.sum(axis=0), (a == b).all(axis=0))


def _ratio(above: Array, below: Array, same: Array) -> Array:
    return np.asarray(np.divide(above, below, same.astype(float), where=below != 0))


class _Similarity(Calculation):
    def __init__(
        self,
        pair: Pair,
        *,
        metric: int,
        beta: float | None,
        weighting: str,
        illuminant: Illuminant,
        min_brightness: float,
    ) -> None:
        self.metric = metric
        self.beta = _EXPONENTIAL_BETA if beta is None and metric == 7 else beta
        self.weighting = Weighting.of(pair, weighting, illuminant)
        self.settled = {"weighting": self.weighting.kind, "beta": self.beta}
        notes = [f"metric {metric} ({METRIC_NAMES[metric]})", self.weighting.description]
        if metric in (7, 8, 9):
            notes.insert(1, "β = 1/bands" if self.beta is None else f"β = {self.beta:g}")
        self.dark = DarkPixels(min_brightness, self.weighting.weights, 1, metric not in (7, 8, 9))
        self.convention, self.advice = ", ".join(notes) + self.dark.convention, self.dark.advice
        self.needs_spectra = metric in (1, 3, 4, 6)
        self.uses_range = bool(min_brightness) or not self.dark.by_shape

    def on_tile(self, tile: PairTile) -> Totals:
        if self.metric <= _LAST_GEOMETRIC:
            values = _from_geometry(self.metric, geometry(tile, self.weighting.weights))
        else:
            values = self._band_by_band(tile)
        values = np.clip(values, 0, 1)
        dark = self.dark.apply(tile, values)
        totals = mean_totals(values, tile.selected)
        totals.sums |= dark
        return totals

    def _band_by_band(self, tile: PairTile) -> Array:
        cubes = tile.reference[tile.core], tile.test[tile.core]
        used = np.flatnonzero(self.weighting.weights)
        weights = self.weighting.weights[used, None, None] / tile.data_range
        height, width = tile.selected.shape
        values = np.empty((height, width))
        for rows in batches(height, len(used) * width):
            a, b = (cube[used, rows] * weights for cube in cubes)
            bands = (~np.isnan(a)).sum(axis=0) if tile.has_nan else np.array(len(used))
            similarities = _from_bands(self.metric, a, b, bands, self.beta)
            values[rows] = np.where(bands > 0, similarities, np.nan)
        return values

    def finish(self, totals: Totals) -> Outcome:
        score = mean_of(totals.sums["total"], totals.sums["count"])
        return self.dark.add_notes(Outcome(score, details=self.weighting.details), totals)


SIMILARITY = Measure(
    similarity,
    _Similarity,
    title="Similarity",
    group="Spectral shape",
    summary="One of twelve classical similarities of the two spectra of a pixel.",
    higher_is_better=True,
    best=1.0,
    citation="Kalenova (2009), Eqs. 2.38-2.49",
    variant="metric",
    options=(
        Option(
            "metric",
            "Metric",
            "; ".join(f"{number}: {name}" for number, name in METRIC_NAMES.items()) + ".",
            "choice",
            tuple(METRIC_NAMES),
        ),
        Option(
            "beta",
            "Sensitivity β",
            "For metric 7, a smaller value is stricter, and it is 0.1 if unset. For 8 and 9, a "
            "larger value is stricter, and it is 1/bands if unset.",
            only_with=("metric", (7, 8, 9)),
            **POSITIVE,
        ),
        *WEIGHTING_OPTIONS,
        MIN_BRIGHTNESS,
    ),
)
