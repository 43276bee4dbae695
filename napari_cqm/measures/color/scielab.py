"""S-CIELAB: color differences after the blur of the eye."""

import math
from typing import Any, NamedTuple

import numpy as np

from napari_cqm.color.cie import Illuminant
from napari_cqm.color.differences import Formula
from napari_cqm.color.spaces import opponent_to_xyz, xyz_to_lab, xyz_to_opponent
from napari_cqm.compiled.filters import correlate_separable
from napari_cqm.measures.color.colorimetry import (
    LIGHT_OPTIONS,
    SAMPLES_PER_DEGREE,
    ColorCalculation,
)
from napari_cqm.measures.color.delta_e import FORMULA_OPTIONS, mean_difference
from napari_cqm.measures.core.run import DataRange, measure_one
from napari_cqm.measures.core.spec import COLOR, Measure, Outcome
from napari_cqm.pairs.pair import Pair
from napari_cqm.pairs.tile import PairTile
from napari_cqm.results.result import Result
from napari_cqm.sources import Array
from napari_cqm.tiling.sums import Totals, mean_totals
from napari_cqm.typing import CubeLike, MaskLike

# For each opponent plane, its Gaussians' widths at half height, in degrees, and their weights.
_GAUSSIANS = (
    ((0.05, 1.00327), (0.225, 0.114416), (7.0, -0.117686)),
    ((0.0685, 0.616725), (0.826, 0.383275)),
    ((0.0920, 0.567885), (0.6451, 0.432115)),
)
# The filters are computed at this many samples per degree or more, and then subsampled.
_FINE_SAMPLING = 224


def scielab(
    reference: CubeLike,
    test: CubeLike,
    *,
    samples_per_degree: float = 23.0,
    method: str = "cie76",
    lightness_weight: float = 1.0,
    chroma_weight: float = 1.0,
    illuminant: Illuminant = "D65",
    observer: str | int = "1931",
    mask: MaskLike | None = None,
    data_range: DataRange = None,
    maps: bool = True,
) -> Result:
    """S-CIELAB: the mean color difference after the blur of the eye; 0 is identical.

    Each opponent plane (luminance, red-green, blue-yellow) is filtered by ``Σ weight · Gaussian``
    over one degree of visual angle. The filtered images are then compared as by `delta_e`.

    Parameters
    ----------
    {parameters}

    Returns
    -------
    Result
        The mean of `map`, which holds each pixel's ΔE. ``details["max"]`` is the largest.

    Notes
    -----
    Values become colors as in `delta_e`. Around invalid pixels, each Gaussian is renormalized over
    the valid ones. The function `samples_per_degree` works out that option from a viewing distance.

    References
    ----------
    {citation}

    Examples
    --------
    Fine stripes cannot be told from their mean color from far enough away.

    >>> import numpy as np, napari_cqm as cqm
    >>> gray = np.full((64, 64, 3), 128, np.uint8)
    >>> stripes = gray.copy()
    >>> stripes[::2, :, 2], stripes[1::2, :, 2] = 108, 145
    >>> [round(cqm.scielab(gray, stripes, samples_per_degree=d).score) for d in (2, 60)]
    [7, 0]
    """
    return measure_one(
        SCIELAB,
        reference,
        test,
        mask,
        data_range,
        maps,
        samples_per_degree=samples_per_degree,
        method=method,
        lightness_weight=lightness_weight,
        chroma_weight=chroma_weight,
        illuminant=illuminant,
        observer=observer,
    )


class _Blur(NamedTuple):
    """One separable term of a plane's filter."""

    plane: int
    weight: float
    taps: Array


class EyeFilter:
    """The three planes' filters at one viewing distance."""

    def __init__(self, samples_per_degree: float) -> None:
        self.blurs = [
            _Blur(plane, weight, _taps(width, samples_per_degree))
            for plane, gaussians in enumerate(_GAUSSIANS)
            for width, weight in gaussians
        ]
        self.radius = max(len(blur.taps) for blur in self.blurs) // 2

    def __call__(self, xyz: Array, core: tuple[slice, ...] = (slice(None), slice(None))) -> Array:
        """The (y, x, 3) image as the eye passes it on, over the rows and columns of `core`."""
        planes = np.moveaxis(xyz_to_opponent(xyz), -1, 0)
        valid = ~np.isnan(planes[0])
        has_nan = not valid.all()
        if has_nan:
            planes[:, ~valid] = 0
        seen = np.zeros(planes[:, *core].shape)
        for plane, weight, taps in self.blurs:
            blurred = correlate_separable(planes[plane][None], weight * taps, taps, core)[0]
            if has_nan:
                # The taps do not quite sum to 1, and that gain must not change beside a NaN.
                fraction = (
                    correlate_separable(valid[None].astype(float), taps, taps, core)[0]
                    / taps.sum() ** 2
                )
                blurred /= np.where(valid[core], fraction, np.nan)
            seen[plane] += blurred
        return opponent_to_xyz(np.moveaxis(seen, 0, -1))


def _taps(width: float, samples_per_degree: float) -> Array:
    step = math.ceil(_FINE_SAMPLING / samples_per_degree)
    fine = step * samples_per_degree
    radius = math.ceil(fine / 2) - 1
    position = np.arange(-radius, radius + 1)
    gaussian = np.exp(-4 * math.log(2) * (position / (width * fine - 1)) ** 2)
    kept = position[position % step == 0]
    triangles = np.maximum(1 - np.abs(kept[:, None] - position) / step, 0)
    taps = triangles @ gaussian / gaussian.sum()
    # Most taps of the narrow Gaussians are too small to change a float64 sum.
    return np.asarray(taps[taps > 1e-18])


class _Scielab(ColorCalculation):
    def __init__(
        self,
        pair: Pair,
        *,
        samples_per_degree: float,
        method: str,
        lightness_weight: float,
        chroma_weight: float,
        **light: Any,
    ) -> None:
        self.formula = Formula(method, lightness_weight, chroma_weight)
        self.eye = EyeFilter(samples_per_degree)
        self.halo = self.eye.radius
        viewing = f"{samples_per_degree:g} samples per degree"
        super().__init__(pair, str(self.formula), viewing, **light)

    def on_tile(self, tile: PairTile) -> Totals:
        reference, test = (
            xyz_to_lab(self.eye(xyz, tile.core[1:]), self.colors.white)
            for xyz in self.colors.xyz(tile)
        )
        return mean_totals(self.formula(reference, test), tile.selected)

    def finish(self, totals: Totals) -> Outcome:
        return mean_difference(totals)


SCIELAB = Measure(
    scielab,
    _Scielab,
    title="S-CIELAB",
    group="Color",
    summary="The color difference that is left after the eye blurs fine detail.",
    higher_is_better=False,
    best=0.0,
    citation="Zhang and Wandell (1996), as given by Kalenova (2009), Eqs. 2.21-2.23",
    needs=(COLOR,),
    variant="method",
    options=(SAMPLES_PER_DEGREE, *FORMULA_OPTIONS, *LIGHT_OPTIONS),
)
