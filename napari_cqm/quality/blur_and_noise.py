"""Kayargadde's blur and noise sensations (Kalenova, 2009, Eqs. 3.3-3.5)."""

import math
from typing import Any

import numpy as np

from napari_cqm.color.cie import Illuminant
from napari_cqm.errors import warn
from napari_cqm.options import checked_positive
from napari_cqm.quality import edges
from napari_cqm.quality.picture import Picture, checked_inputs, gray_picture
from napari_cqm.results.result import Result
from napari_cqm.sources import Array
from napari_cqm.tiling.maps import pixelwise
from napari_cqm.tiling.sums import mean_of
from napari_cqm.typing import CubeLike, MaskLike

#: σ_b0, the eye's own blur in minutes of arc.
_VISUAL_BLUR = 0.65
SAMPLES_PER_DEGREE = 23.0
#: σ_n0 in gray levels of 255. No value is published, so this one is our choice.
VISUAL_NOISE = 2.0


def blurriness(
    image: CubeLike,
    *,
    samples_per_degree: float = SAMPLES_PER_DEGREE,
    illuminant: Illuminant = "D65",
    mask: MaskLike | None = None,
    data_range: float | None = None,
    maps: bool = True,
) -> Result:
    """How blurred a picture looks, from 0 (sharp) toward 1.

    The score is ``1 - (1 + (σ / 0.65')²)^(-1/4)``, where σ is the median spread of the edges as a
    visual angle. The gray levels are the luma of the sRGB picture, or the mean of the bands of a
    cube without color. With no edges the score is NaN, with a warning.

    Parameters
    ----------
    image, illuminant, mask, data_range, maps
        As for `colorfulness`.
    samples_per_degree
        How many pixels span one degree of the viewer's field of vision.

    Returns
    -------
    Result
        Its map holds the score of each edge pixel. `details` holds "edge_pixels", and "sigma": the
        spread in pixels, as a Gaussian's σ.

    References
    ----------
    Kayargadde, as given by Kalenova (2009), Eqs. 3.3-3.5.

    Examples
    --------
    >>> import numpy as np, napari_cqm as cqm
    >>> from scipy.special import ndtr
    >>> step = np.tile(ndtr(np.arange(-32, 32) / 2.0), (32, 1))
    >>> round(cqm.blurriness(step).details["sigma"], 1)
    2.0
    """
    samples_per_degree = checked_positive(samples_per_degree, "samples_per_degree")
    cube, selected, _ = checked_inputs(image, mask, data_range)
    result = measure_blur(gray_picture(cube, illuminant, selected), samples_per_degree, maps)
    if math.isnan(result.score):
        warn(f"No edges were found in {cube.name}, so its blurriness is NaN.")
    return result


def noisiness(
    image: CubeLike,
    *,
    visual_noise: float = VISUAL_NOISE,
    illuminant: Illuminant = "D65",
    mask: MaskLike | None = None,
    data_range: float | None = None,
    maps: bool = True,
) -> Result:
    """How noisy a picture looks, from 0 (clean) toward 1.

    The score is ``1 - (1 + (σ / visual_noise)²)^(-1/4)``, where σ is the standard deviation of
    white noise in the flattest quarter of the picture. The gray levels are those of `blurriness`.
    Pure black and white are left out. If no 3 x 3 patch remains, the score is NaN, with a warning.

    Parameters
    ----------
    image, illuminant, mask, data_range, maps
        As for `colorfulness`.
    visual_noise
        The eye's own noise, in gray levels of 255. No value is published; the default is ours.

    Returns
    -------
    Result
        Its map holds the local score of the flat pixels. `details` holds "flat_pixels", and
        "sigma": σ in gray levels of 255.

    References
    ----------
    Kayargadde, as given by Kalenova (2009), Eqs. 3.3-3.5.

    Examples
    --------
    >>> import numpy as np, napari_cqm as cqm
    >>> noisy = np.random.default_rng(0).normal(0.5, 5 / 255, (256, 256))
    >>> round(cqm.noisiness(noisy).details["sigma"])
    5
    """
    visual_noise = checked_positive(visual_noise, "visual_noise")
    cube, selected, _ = checked_inputs(image, mask, data_range)
    result = measure_noise(gray_picture(cube, illuminant, selected), visual_noise, maps)
    if math.isnan(result.score):
        warn(
            f"{cube.name} has no 3 x 3 patch of valid pixels between black and white, so "
            "its noisiness is NaN."
        )
    return result


def measure_blur(picture: Picture, samples_per_degree: float, maps: bool) -> Result:
    sums, spreads = picture.scan(edges.edge_tile, "Blur", maps, edges.HALO)
    sigma, scale = edges.typical_spread(sums["spreads"])
    visual_blur = _VISUAL_BLUR / 60 * samples_per_degree

    def local(spread: Array) -> Array:
        return np.asarray(_sensation(spread / visual_blur), np.float32)

    return picture.result(
        "blurriness",
        _sensation(sigma / visual_blur),
        sums,
        higher_is_better=False,
        map=None if spreads is None else pixelwise(local, spreads[scale]),
        details={"sigma": sigma, "edge_pixels": int(sums["edge_pixels"][scale])},
        parameters={"samples_per_degree": samples_per_degree},
        convention=f"edge spread {sigma:.2f} pixels at {samples_per_degree:g} per degree",
    )


def measure_noise(picture: Picture, visual_noise: float, maps: bool) -> Result:
    sums, planes = picture.scan(edges.noise_tile, "Noise", maps, edges.HALO)
    flat = edges.flat_bins(sums["counts"])
    flat_pixels = int(sums["counts"][:flat].sum())
    sigma = 255 * math.sqrt(mean_of(sums["squares"][:flat].sum(), flat_pixels))

    def local(local_sigma: Array, flatness_bin: Array) -> Array:
        levels = np.where(flatness_bin < flat, 255 * local_sigma, np.nan)
        return np.asarray(_sensation(levels / visual_noise), np.float32)

    return picture.result(
        "noisiness",
        _sensation(sigma / visual_noise),
        sums,
        higher_is_better=False,
        map=None if planes is None else pixelwise(local, *planes),
        details={"sigma": sigma, "flat_pixels": flat_pixels},
        parameters={"visual_noise": visual_noise},
        convention=f"σ = {sigma:.2f} of 255 gray levels",
    )


def _sensation(relative: Any) -> Any:
    return 1 - (1 + relative**2) ** -0.25
