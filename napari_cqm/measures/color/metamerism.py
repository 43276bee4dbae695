"""The metamerism index: how much of a match is lost when the light changes."""

from dataclasses import replace
from typing import Any

from napari_cqm.color.cie import Illuminant, illuminant_name
from napari_cqm.color.differences import Formula
from napari_cqm.measures.color.colorimetry import ColorCalculation, Colorimetry
from napari_cqm.measures.color.delta_e import FORMULA_OPTIONS, mean_difference
from napari_cqm.measures.core.run import DataRange, measure_one
from napari_cqm.measures.core.spec import ILLUMINANT, OBSERVER, SPECTRA, Measure, Outcome
from napari_cqm.pairs.pair import Pair
from napari_cqm.pairs.tile import PairTile
from napari_cqm.results.result import Result
from napari_cqm.tiling.sums import Totals, mean_totals
from napari_cqm.typing import CubeLike, MaskLike


def metamerism(
    reference: CubeLike,
    test: CubeLike,
    *,
    illuminant: Illuminant = "D65",
    test_illuminant: Illuminant = "A",
    method: str = "ciede2000",
    lightness_weight: float = 1.0,
    chroma_weight: float = 1.0,
    observer: str | int = "1931",
    mask: MaskLike | None = None,
    data_range: DataRange = None,
    maps: bool = True,
) -> Result:
    """The mean metamerism index for a change of illuminant; 0 is identical.

    A pixel's CIELAB difference under `illuminant` is subtracted from the test cube's color under
    `test_illuminant`. The index is the ΔE that is left there, by a formula of `delta_e`.

    Parameters
    ----------
    {parameters}

    Returns
    -------
    Result
        The mean of `map`, which holds each pixel's index. ``details["max"]`` is the largest.

    Notes
    -----
    For a pair that matches under `illuminant`, the index is its ΔE under `test_illuminant`. A
    mismatch that is the same under both lights does not count, so report `delta_e` too.
    `compare_illuminants` gives it under several lights.

    References
    ----------
    {citation}

    Examples
    --------
    >>> import napari_cqm as cqm
    >>> chart = cqm.sample_cube("metamer_chart")
    >>> pair = chart[:, 20::35, 8::35], chart[:, 20::35, 20::35]  # each patch, and its disk
    >>> round(cqm.delta_e(*pair).score, 1), round(cqm.metamerism(*pair).score, 1)
    (0.0, 8.7)
    """
    return measure_one(
        METAMERISM,
        reference,
        test,
        mask,
        data_range,
        maps,
        illuminant=illuminant,
        test_illuminant=test_illuminant,
        method=method,
        lightness_weight=lightness_weight,
        chroma_weight=chroma_weight,
        observer=observer,
    )


class _Metamerism(ColorCalculation):
    def __init__(
        self,
        pair: Pair,
        *,
        illuminant: Illuminant,
        test_illuminant: Illuminant,
        observer: str | int,
        **formula: Any,
    ) -> None:
        self.formula = Formula(**formula)
        change = f"less the difference under {illuminant_name(illuminant)}"
        super().__init__(
            pair, str(self.formula), change, illuminant=test_illuminant, observer=observer
        )
        self.matched = Colorimetry.of(pair, illuminant, observer)

    def on_tile(self, tile: PairTile) -> Totals:
        (reference, test), before = self.colors.lab(tile), self.matched.lab(tile)
        return mean_totals(self.formula(reference, test - (before[1] - before[0])), tile.selected)

    def finish(self, totals: Totals) -> Outcome:
        return mean_difference(totals)


METAMERISM = Measure(
    metamerism,
    _Metamerism,
    title="Metamerism",
    group="Color",
    summary="The color difference that appears when the light changes.",
    higher_is_better=False,
    best=0.0,
    citation="The additive correction of ISO 18314-4, as colour-science computes it",
    needs=(SPECTRA,),
    variant="method",
    options=(
        replace(ILLUMINANT, help="The light under which the cubes should match."),
        replace(
            ILLUMINANT, name="test_illuminant", label="Test illuminant", help="The other light."
        ),
        *FORMULA_OPTIONS,
        OBSERVER,
    ),
)
