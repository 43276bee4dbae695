"""Structural similarity in the IPT color space."""

from typing import Any

import numpy as np

from napari_cqm.color.cie import Illuminant
from napari_cqm.color.spaces import xyz_to_ipt
from napari_cqm.measures.color.colorimetry import LIGHT_OPTIONS, ColorCalculation
from napari_cqm.measures.core.run import DataRange, measure_one
from napari_cqm.measures.core.spec import COLOR, Measure, Outcome
from napari_cqm.measures.ssim_window import SsimWindow, gaussian_taps
from napari_cqm.pairs.pair import Pair
from napari_cqm.pairs.tile import PairTile
from napari_cqm.results.result import Result
from napari_cqm.sources import Array
from napari_cqm.tiling.sums import Totals, mean_of
from napari_cqm.typing import CubeLike, MaskLike

_SSIM_WINDOW = SsimWindow(gaussian_taps(11, 1.5), np.ones(1), c1=0.01**2, c2=0.03**2)


def ssim_ipt(
    reference: CubeLike,
    test: CubeLike,
    *,
    illuminant: Illuminant = "D65",
    observer: str | int = "1931",
    mask: MaskLike | None = None,
    data_range: DataRange = None,
    maps: bool = True,
) -> Result:
    """Structural similarity in the three channels of IPT; 1 is identical.

    Each channel gets `ssim` with its defaults and a range of 1. The score is ``(I · P · T)^⅓``.

    Parameters
    ----------
    {parameters}

    Returns
    -------
    Result
        The score. `map` applies the same formula at each pixel, so its mean is not exactly the
        score. `details` has each channel's SSIM as ``I``, ``P`` and ``T``.

    Notes
    -----
    Values become colors as in `delta_e`. They are then adapted to D65. A negative SSIM counts as 0.

    References
    ----------
    {citation}

    Examples
    --------
    >>> import numpy as np, napari_cqm as cqm
    >>> gray = np.full((16, 16, 3), 128, np.uint8)
    >>> cqm.ssim_ipt(gray, gray).score, round(cqm.ssim_ipt(gray, gray // 2).details["I"], 3)
    (1.0, 0.835)
    """
    return measure_one(
        SSIM_IPT, reference, test, mask, data_range, maps, illuminant=illuminant, observer=observer
    )


class _SsimIpt(ColorCalculation):
    halo = len(_SSIM_WINDOW.spatial_taps) // 2

    def __init__(self, pair: Pair, **light: Any) -> None:
        super().__init__(pair, "11 x 11 Gaussian window", **light)
        self.image_shape = pair.reference.shape[1:]

    def on_tile(self, tile: PairTile) -> Totals:
        channels = tile.with_channels(*map(xyz_to_ipt, self.colors.xyz_under_d65(tile)))
        indices = _SSIM_WINDOW.volume(channels)
        scored = tile.inside_border(self.halo, self.halo, self.image_shape) & ~np.isnan(indices[0])
        total = indices.sum(axis=(1, 2), dtype=np.float64, where=scored)
        return Totals({"total": total, "count": scored.sum()}, map=self._combine(indices))

    def finish(self, totals: Totals) -> Outcome:
        indices = mean_of(totals.sums["total"], totals.sums["count"])
        return Outcome(
            self._combine(indices), details=dict(zip("IPT", indices.tolist(), strict=True))
        )

    def _combine(self, indices: Array) -> Any:
        return np.cbrt(np.maximum(indices, 0).prod(axis=0))


SSIM_IPT = Measure(
    ssim_ipt,
    _SsimIpt,
    title="SSIM-IPT",
    group="Color",
    summary="How well local structure survives in lightness, red-green and yellow-blue.",
    higher_is_better=True,
    best=1.0,
    citation="As described by Kalenova (2009), section 2.2.1",
    needs=(COLOR,),
    options=LIGHT_OPTIONS,
)
