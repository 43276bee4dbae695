"""Structural similarity with a 3-D window, and band by band."""

import math
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from napari_cqm.color.cie import Illuminant
from napari_cqm.errors import CqmError
from napari_cqm.measures.core.run import DataRange, measure_one
from napari_cqm.measures.core.spec import Calculation, Measure, Outcome, lazy_volume
from napari_cqm.measures.core.weights import WEIGHTING_OPTIONS, Weighting
from napari_cqm.measures.ssim_band import BandWindow
from napari_cqm.measures.ssim_window import gaussian_taps
from napari_cqm.options import POSITIVE, Option
from napari_cqm.pairs.pair import Pair
from napari_cqm.pairs.tile import PairTile
from napari_cqm.results.result import Result
from napari_cqm.sources import Array
from napari_cqm.tiling.sums import Totals, mean_of
from napari_cqm.typing import CubeLike, MaskLike

if TYPE_CHECKING:
    import dask.array as da


def ssim3d(
    reference: CubeLike,
    test: CubeLike,
    *,
    window: int = 11,
    sigma: float = 1.5,
    spectral_sigma: float | None = None,
    k1: float = 0.01,
    k2: float = 0.03,
    exponents: tuple[float, float, float] = (1.0, 1.0, 1.0),
    edge_bands: bool = True,
    weighting: str = "flat",
    illuminant: Illuminant = "D65",
    mask: MaskLike | None = None,
    data_range: DataRange = None,
    maps: bool = True,
) -> Result:
    """Structural similarity in a Gaussian window that spans pixels and bands; 1 is identical.

    With the means μ, standard deviations σ and covariance of the window around each voxel, on
    values divided by the range::

        l = (2 μ μ' + C1) / (μ² + μ'² + C1)      luminance;  C1 = k1²
        c = (2 σ σ' + C2) / (σ² + σ'² + C2)      contrast;   C2 = k2²
        s = (cov + C3) / (σ σ' + C3)             structure;  C3 = C2 / 2
        SSIM = l^α · c^β · s^γ                   (α, β, γ) = exponents

    Parameters
    ----------
    {parameters}

    Returns
    -------
    Result
        The mean SSIM. `volume` holds each voxel's value, and `map` their mean over bands. The score
        and `per_band` leave out a spatial border of half a window, except along an axis shorter
        than the window.

    Notes
    -----
    Moments are those of the population, and a negative term keeps its sign under an exponent.
    Around invalid voxels, the window's weights are renormalized over the valid ones.

    ``edge_bands=False`` gives the number of scikit-image's `structural_similarity` with
    ``gaussian_weights=True`` and ``use_sample_covariance=False``. ``weighting="photopic"`` first
    multiplies both cubes by the band weights of `sidm`.

    References
    ----------
    {citation}

    Examples
    --------
    >>> import numpy as np, napari_cqm as cqm
    >>> gray = np.full((4, 16, 16), 0.5)
    >>> cqm.ssim3d(gray, gray).score, round(cqm.ssim3d(gray, gray / 2).score, 4)
    (1.0, 0.8001)
    """
    return measure_one(
        SSIM3D,
        reference,
        test,
        mask,
        data_range,
        maps,
        window=window,
        sigma=sigma,
        spectral_sigma=spectral_sigma,
        k1=k1,
        k2=k2,
        exponents=exponents,
        edge_bands=edge_bands,
        weighting=weighting,
        illuminant=illuminant,
    )


def ssim(
    reference: CubeLike,
    test: CubeLike,
    *,
    window: int = 11,
    sigma: float = 1.5,
    k1: float = 0.01,
    k2: float = 0.03,
    exponents: tuple[float, float, float] = (1.0, 1.0, 1.0),
    weighting: str = "flat",
    illuminant: Illuminant = "D65",
    uniform: bool = False,
    sample_moments: bool = False,
    padding: str = "mirror",
    mask: MaskLike | None = None,
    data_range: DataRange = None,
    maps: bool = True,
) -> Result:
    """Structural similarity band by band, often called MSSIM; 1 is identical.

    The equations are those of `ssim3d`, with a 2-D window in each band. scikit-image's defaults
    are ``window=7, uniform=True, sample_moments=True``.

    Parameters
    ----------
    {parameters}

    Returns
    -------
    Result
        The mean SSIM. `volume` holds each voxel's value, and `map` their mean over bands. The score
        and `per_band` leave out a spatial border of half a window, except along an axis shorter
        than the window.

    References
    ----------
    {citation}

    Examples
    --------
    >>> import numpy as np, napari_cqm as cqm
    >>> gray = np.full((2, 16, 16), 0.5)
    >>> cqm.ssim(gray, gray).per_band
    array([1., 1.])
    """
    return measure_one(
        SSIM,
        reference,
        test,
        mask,
        data_range,
        maps,
        window=window,
        sigma=sigma,
        k1=k1,
        k2=k2,
        exponents=exponents,
        weighting=weighting,
        illuminant=illuminant,
        uniform=uniform,
        sample_moments=sample_moments,
        padding=padding,
    )


class _Ssim(Calculation):
    def __init__(
        self,
        pair: Pair,
        *,
        spectral: bool,
        window: int,
        sigma: float,
        k1: float,
        k2: float,
        exponents: tuple[float, ...],
        weighting: str,
        illuminant: Illuminant,
        spectral_sigma: float | None = None,
        edge_bands: bool = True,
        uniform: bool = False,
        sample_moments: bool = False,
        padding: str = "mirror",
    ) -> None:
        if window % 2 == 0:
            raise CqmError(f"SSIM's window must be odd, so that it has a center, not {window}.")
        spectral_taps = gaussian_taps(window if spectral else 1, spectral_sigma or sigma)
        taps = gaussian_taps(window, math.inf if uniform else sigma)
        # Dividing C2 by n / (n - 1) is the same as multiplying the variances by it.
        correction = window**2 / max(window**2 - 1, 1) if sample_moments else 1
        self.window = BandWindow(taps, spectral_taps, k1**2, k2**2 / correction, exponents)
        self.halo, self.zero_padded = window // 2, padding == "zeros"
        self.shape = pair.reference.shape
        self.weighting = Weighting.of(pair, weighting, illuminant)
        self.settled = {"weighting": self.weighting.kind}
        self.stacks_along = None if spectral or self.weighting.kind != "flat" else "bands"
        cropped = self.halo if not edge_bands and self.shape[0] >= window else 0
        self.scored_bands = slice(cropped, self.shape[0] - cropped)
        size = " x ".join([str(window)] * (3 if spectral else 2))
        notes = [f"{size} {'uniform' if uniform else 'Gaussian'} window"]
        if sample_moments:
            notes.append("sample moments")
        if self.zero_padded:
            notes.append("padded with zeros")
        if cropped:
            notes.append("end bands left out")
        if self.weighting.kind != "flat":
            notes.append(self.weighting.description)
        self.convention = ", ".join([*notes, f"range {pair.data_range:g}"])

    def on_tile(self, tile: PairTile) -> Totals:
        border = 0 if self.zero_padded else self.halo
        scored = tile.inside_border(border, border, self.shape[1:])
        pixel_loss, band_loss = self.window.losses(self._prepare(tile), scored)
        sums = {"loss": band_loss, "count": tile.valid_pixels(scored)}
        return Totals(sums, map=1 - mean_of(pixel_loss, tile.valid_bands) if tile.maps else None)

    def finish(self, totals: Totals) -> Outcome:
        loss, count = totals.sums["loss"], totals.sums["count"]
        score = 1 - mean_of(loss[self.scored_bands].sum(), count[self.scored_bands].sum())
        details = self.weighting.details
        return Outcome(score, 1 - mean_of(loss, count), details)

    def volume(self, pair: Pair) -> "da.Array":
        halo = len(self.window.spectral_taps) // 2, self.halo, self.halo
        return lazy_volume(pair, self._volume_of, halo)

    def _volume_of(self, tile: PairTile) -> Array:
        return self.window.volume(self._prepare(tile))

    def _prepare(self, tile: PairTile) -> PairTile:
        tile = self.weighting.apply(tile)
        if not self.zero_padded:
            return tile
        # Where the halo stops short of the window, the image has ended.
        zeros, padded = [(0, 0)], [tile.padded[0]]
        for region, held in zip(tile.region[1:], tile.padded[1:], strict=True):
            start = min(region.start - self.halo, held.start)
            stop = max(region.stop + self.halo, held.stop)
            zeros.append((held.start - start, stop - held.stop))
            padded.append(slice(start, stop))
        extended = replace(tile, padded=(padded[0], padded[1], padded[2]))
        return extended.with_values(np.pad(tile.reference, zeros), np.pad(tile.test, zeros))


_WINDOW = (
    Option(
        "window",
        "Window",
        "The window's size, in voxels; it must be odd.",
        "int",
        minimum=1,
        maximum=101,
    ),
    Option("sigma", "Window σ", "The Gaussian's standard deviation, in pixels.", **POSITIVE),
)
_RARELY_SET = tuple(
    replace(option, advanced=True)
    for option in (
        Option("k1", "K1", "Stabilizes the luminance term in the dark.", **POSITIVE),
        Option(
            "k2", "K2", "Stabilizes the contrast and structure terms in flat areas.", **POSITIVE
        ),
        Option(
            "exponents",
            "Exponents",
            "The powers of the luminance, contrast and structure terms.",
            minimum=0,
            count=3,
        ),
        *WEIGHTING_OPTIONS,
    )
)

SSIM3D = Measure(
    ssim3d,
    partial(_Ssim, spectral=True),
    title="3D-SSIM",
    group="Structure",
    summary="How well local structure survives, across pixels and bands together.",
    higher_is_better=True,
    best=1.0,
    citation="Kalenova (2009), Eqs. 2.26-2.31",
    options=(
        *_WINDOW,
        Option(
            "spectral_sigma",
            "Spectral σ",
            "The Gaussian's standard deviation along the bands; the spatial one if unset.",
            advanced=True,
            **POSITIVE,
        ),
        Option(
            "edge_bands",
            "Count the end bands",
            "Score every band. If not, half a window of bands at each end is left out.",
            "bool",
        ),
        *_RARELY_SET,
    ),
)
SSIM = Measure(
    ssim,
    partial(_Ssim, spectral=False),
    title="SSIM",
    group="Structure",
    summary="How well local structure survives in each band, averaged over bands.",
    higher_is_better=True,
    best=1.0,
    citation="Wang, Bovik, Sheikh and Simoncelli (2004)",
    options=(
        *_WINDOW,
        *_RARELY_SET,
        Option(
            "uniform",
            "Uniform window",
            "Weight the window evenly, not by a Gaussian.",
            "bool",
            advanced=True,
        ),
        Option(
            "sample_moments",
            "Sample moments",
            "Divide variances by n - 1, not by n.",
            "bool",
            advanced=True,
        ),
        Option(
            "padding",
            "Padding",
            "What lies beyond the image. With zeros, the border is scored too.",
            "choice",
            ("mirror", "zeros"),
            advanced=True,
        ),
    ),
)
