"""Color differences pixel by pixel."""

from dataclasses import replace
from typing import Any

import numpy as np

from napari_cqm.color.cie import Illuminant
from napari_cqm.color.differences import JUST_NOTICEABLE, METHODS, WEIGHTED_METHODS, Formula
from napari_cqm.measures.color.colorimetry import LIGHT_OPTIONS, ColorCalculation
from napari_cqm.measures.core.run import DataRange, measure_one
from napari_cqm.measures.core.spec import COLOR, Measure, Outcome
from napari_cqm.options import POSITIVE, Option
from napari_cqm.pairs.pair import Pair
from napari_cqm.pairs.tile import PairTile
from napari_cqm.results.result import Result
from napari_cqm.text import percent
from napari_cqm.tiling.sums import Totals, mean_of, mean_totals
from napari_cqm.typing import CubeLike, MaskLike


def delta_e(
    reference: CubeLike,
    test: CubeLike,
    *,
    method: str = "ciede2000",
    lightness_weight: float = 1.0,
    chroma_weight: float = 1.0,
    illuminant: Illuminant = "D65",
    observer: str | int = "1931",
    mask: MaskLike | None = None,
    data_range: DataRange = None,
    maps: bool = True,
) -> Result:
    """The mean color difference ΔE in CIELAB; 0 is identical.

    Spectra are reflectances, with `data_range` as a perfect white. An RGB picture is sRGB. The
    formula is one of::

        ciede2000   CIEDE2000, with all three parametric factors 1
        cie76       sqrt(ΔL*² + Δa*² + Δb*²)
        cie94       CIE94, with the graphic-arts constants
        cmc         CMC(l:c), with l = lightness_weight and c = chroma_weight
        bfd         BFD(l:c), likewise

    Parameters
    ----------
    {parameters}

    Returns
    -------
    Result
        The mean of `map`, which holds each pixel's ΔE. ``details["max"]`` is the largest. For
        CIEDE2000, ``details["visible_fraction"]`` is the fraction of the pixels that are above 1.

    Notes
    -----
    CIE94 and CMC are not symmetric: the reference is their standard.

    A pixel's invalid bands are interpolated from its valid ones. An RGB pixel needs all three.

    References
    ----------
    {citation}

    Examples
    --------
    >>> import numpy as np, napari_cqm as cqm
    >>> white, gray = np.full((2, 2, 3), 255, np.uint8), np.full((2, 2, 3), 119, np.uint8)
    >>> round(cqm.delta_e(white, gray, method="cie76").score, 1)
    50.0
    """
    return measure_one(
        DELTA_E,
        reference,
        test,
        mask,
        data_range,
        maps,
        method=method,
        lightness_weight=lightness_weight,
        chroma_weight=chroma_weight,
        illuminant=illuminant,
        observer=observer,
    )


def delta_ie(
    reference: CubeLike,
    test: CubeLike,
    *,
    threshold: float = 2.3,
    illuminant: Illuminant = "D65",
    observer: str | int = "1931",
    mask: MaskLike | None = None,
    data_range: DataRange = None,
    maps: bool = True,
) -> Result:
    """The mean color difference that is large enough to see, ΔIE; 0 is identical.

    It is ``Σ ΔE · [ΔE > threshold] / N``, with CIE76 differences. N counts every valid pixel, also
    those below the threshold. Values become colors as in `delta_e`.

    Parameters
    ----------
    {parameters}

    Returns
    -------
    Result
        The mean of `map`, which holds each pixel's ΔE, or 0 where that is not above the threshold.
        `details` has the ``max``, and the ``visible_fraction`` of pixels above the threshold.

    References
    ----------
    {citation}

    Examples
    --------
    >>> import numpy as np, napari_cqm as cqm
    >>> gray = np.full((2, 2, 3), 128, np.uint8)
    >>> cqm.delta_ie(gray, gray + 2).score, round(cqm.delta_ie(gray, gray + 20).score, 2)
    (0.0, 7.73)
    """
    return measure_one(
        DELTA_IE,
        reference,
        test,
        mask,
        data_range,
        maps,
        threshold=threshold,
        illuminant=illuminant,
        observer=observer,
    )


def describe_visibility(result: Result) -> str:
    """What an eye would see, for a result of `delta_e` with CIEDE2000; otherwise nothing."""
    if result.name != "delta_e" or (fraction := result.details.get("visible_fraction")) is None:
        return ""
    limit = f"{JUST_NOTICEABLE:g} in CIEDE2000"
    if not fraction:
        return f"No pixel's color differs visibly: none is above {limit}."
    return (
        f"Side by side, {percent(fraction)} of the pixels differ visibly in color (above {limit})."
    )


def mean_difference(totals: Totals, **details: float) -> Outcome:
    """The outcome of a measure whose tiles gave `mean_totals`."""
    score = mean_of(totals.sums["total"], totals.sums["count"])
    return Outcome(score, details={"max": float(totals.maxima["largest"]), **details})


class _DeltaE(ColorCalculation):
    def __init__(
        self,
        pair: Pair,
        *,
        method: str,
        lightness_weight: float,
        chroma_weight: float,
        **light: Any,
    ) -> None:
        self.formula = Formula(method, lightness_weight, chroma_weight)
        super().__init__(pair, str(self.formula), **light)

    def on_tile(self, tile: PairTile) -> Totals:
        differences = self.formula(*self.colors.lab(tile))
        totals = mean_totals(differences, tile.selected)
        totals.sums["visible"] = np.count_nonzero((differences > JUST_NOTICEABLE) & tile.selected)
        return totals

    def finish(self, totals: Totals) -> Outcome:
        if self.formula.method != "ciede2000":
            return mean_difference(totals)
        fraction = mean_of(totals.sums["visible"], totals.sums["count"])
        return mean_difference(totals, visible_fraction=fraction)


class _DeltaIe(ColorCalculation):
    def __init__(self, pair: Pair, *, threshold: float, **light: Any) -> None:
        super().__init__(pair, f"CIE76 above {threshold:g}", **light)
        self.threshold = threshold

    def on_tile(self, tile: PairTile) -> Totals:
        differences = Formula("cie76")(*self.colors.lab(tile))
        visible = differences > self.threshold
        # Multiplying keeps NaN.
        totals = mean_totals(differences * visible, tile.selected)
        totals.sums["visible"] = np.count_nonzero(visible & tile.selected)
        return totals

    def finish(self, totals: Totals) -> Outcome:
        fraction = mean_of(totals.sums["visible"], totals.sums["count"])
        return mean_difference(totals, visible_fraction=fraction)


_LIGHTNESS_WEIGHT = Option(
    "lightness_weight",
    "Lightness weight l",
    "The divisor of lightness differences: 2 gives the CMC(2:1) of the textile trade.",
    only_with=("method", WEIGHTED_METHODS),
    **POSITIVE,
)
FORMULA_OPTIONS = (
    Option("method", "Formula", "The color difference formula.", "choice", METHODS),
    _LIGHTNESS_WEIGHT,
    replace(
        _LIGHTNESS_WEIGHT,
        name="chroma_weight",
        label="Chroma weight c",
        help="The divisor of chroma differences.",
    ),
)

DELTA_E = Measure(
    delta_e,
    _DeltaE,
    title="ΔE",
    group="Color",
    summary="How far the color of each pixel has moved; about 1 is just visible side by side.",
    higher_is_better=False,
    best=0.0,
    citation="CIE and others, as given by Kalenova (2009), Eqs. 2.3-2.20",
    needs=(COLOR,),
    variant="method",
    options=(*FORMULA_OPTIONS, *LIGHT_OPTIONS),
)
DELTA_IE = Measure(
    delta_ie,
    _DeltaIe,
    title="ΔIE",
    group="Color",
    summary="The mean color difference, counting only differences large enough to see.",
    higher_is_better=False,
    best=0.0,
    citation="Hassan, Perceived Quality Assessment of Color Images, Eq. 7",
    needs=(COLOR,),
    options=(
        Option("threshold", "Threshold", "The just noticeable CIE76 difference.", minimum=0),
        *LIGHT_OPTIONS,
    ),
)
