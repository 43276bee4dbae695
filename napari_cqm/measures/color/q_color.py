"""The universal quality index in the lαβ color space."""

from typing import Any

import numpy as np

from napari_cqm.color.cie import Illuminant
from napari_cqm.color.spaces import rgb_to_lalphabeta
from napari_cqm.errors import CqmError
from napari_cqm.measures.color.colorimetry import LIGHT_OPTIONS, ColorCalculation
from napari_cqm.measures.core.run import DataRange, measure_one
from napari_cqm.measures.core.spec import COLOR, Measure, Outcome
from napari_cqm.measures.uqi import index_totals, index_volume
from napari_cqm.options import Option
from napari_cqm.pairs.pair import Pair
from napari_cqm.pairs.tile import PairTile
from napari_cqm.results.result import Result
from napari_cqm.sources import Array
from napari_cqm.tiling.sums import Totals, mean_of
from napari_cqm.typing import CubeLike, MaskLike

_UQI_BOX = 8


def q_color(
    reference: CubeLike,
    test: CubeLike,
    *,
    weights: tuple[float, float, float] = (3.05, 1.1, 0.85),
    illuminant: Illuminant = "D65",
    observer: str | int = "1931",
    mask: MaskLike | None = None,
    data_range: DataRange = None,
    maps: bool = True,
) -> Result:
    """Color fidelity: the universal quality index in the channels of lαβ; 1 is identical.

    Each channel gets the index Q of `uqi`. The score is ``sqrt(Σ weight · Q²)``.

    Parameters
    ----------
    {parameters}

    Returns
    -------
    Result
        The score. `map` applies the same formula at each pixel. `details` has each channel's Q as
        ``l``, ``alpha`` and ``beta``.

    Notes
    -----
    Spectra are first rendered in sRGB. A negative Q counts as 0. The default weights are the mean
    of the paper's two fits.

    References
    ----------
    {citation}

    Examples
    --------
    >>> import numpy as np, napari_cqm as cqm
    >>> picture = np.random.default_rng(0).integers(0, 256, (16, 16, 3), dtype=np.uint8)
    >>> cqm.q_color(picture, picture).score
    1.0
    """
    return measure_one(
        Q_COLOR,
        reference,
        test,
        mask,
        data_range,
        maps,
        weights=weights,
        illuminant=illuminant,
        observer=observer,
    )


class _QColor(ColorCalculation):
    halo = _UQI_BOX // 2

    def __init__(self, pair: Pair, *, weights: tuple[float, ...], **light: Any) -> None:
        if not any(weights):
            raise CqmError("q_color: at least one of the weights must be above 0.")
        super().__init__(pair, "weights " + ":".join(f"{w:g}" for w in weights), **light)
        self.weights, self.image_shape = weights, pair.reference.shape[1:]

    def on_tile(self, tile: PairTile) -> Totals:
        channels = tile.with_channels(*map(rgb_to_lalphabeta, self.colors.srgb(tile)))
        indices = index_volume(channels, _UQI_BOX)
        sums = index_totals(channels, indices, self.image_shape, _UQI_BOX).sums
        return Totals(sums, map=self._combine(indices))

    def finish(self, totals: Totals) -> Outcome:
        indices = mean_of(totals.sums["total"], totals.sums["count"])
        return Outcome(
            self._combine(indices),
            details=dict(zip(("l", "alpha", "beta"), indices.tolist(), strict=True)),
        )

    def _combine(self, indices: Array) -> Any:
        # Both sums add in one order, so that indices of 1 give exactly 1.
        squares = np.square(np.maximum(indices, 0), dtype=np.float64)
        weighted = sum(w * square for w, square in zip(self.weights, squares, strict=True))
        return np.sqrt(weighted / sum(map(np.float64, self.weights)))


Q_COLOR = Measure(
    q_color,
    _QColor,
    title="Q color",
    group="Color",
    summary="The universal quality index in the three decorrelated channels of lαβ.",
    higher_is_better=True,
    best=1.0,
    citation="Toet and Lucassen (2003), Eq. 10",
    needs=(COLOR,),
    options=(
        Option(
            "weights",
            "Weights",
            "The weights of l, α and β; they are divided by their sum.",
            minimum=0,
            count=3,
        ),
        *LIGHT_OPTIONS,
    ),
)
