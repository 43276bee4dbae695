"""Colorfulness, after Hasler and Süsstrunk (2003)."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from napari_cqm.color.cie import Illuminant
from napari_cqm.errors import CqmError
from napari_cqm.io.masks import checked_mask
from napari_cqm.quality.picture import Picture, checked_inputs, color_picture, srgb_to_lab
from napari_cqm.results.result import Result
from napari_cqm.sources import Array, Region
from napari_cqm.tiling.sums import Totals
from napari_cqm.typing import CubeLike, MaskLike

CATEGORIES = ("not", "slightly", "moderately", "averagely", "quite", "highly", "extremely")
#: Table 2 of the paper: each metric's value for the seven categories.
_CATEGORY_VALUES = {
    "m1": (0, 6, 13, 19, 24, 32, 42),
    "m2": (0, 8, 18, 25, 32, 43, 54),
    "m3": (0, 15, 33, 45, 59, 82, 109),
}
#: A colorfulness below this is a gray picture's rounding error.
_GRAY = 1e-2


def colorfulness(
    image: CubeLike,
    *,
    method: str = "m3",
    reference: CubeLike | None = None,
    illuminant: Illuminant = "D65",
    mask: MaskLike | None = None,
    data_range: float | None = None,
    maps: bool = True,
) -> Result:
    """How colorful a picture looks, from 0 (gray) upward.

    With σ and μ the standard deviation and the mean of the pixels in a color plane::

        m1 = σ_ab + 0.37 μ_ab        m2 = σ_ab + 0.94 μ_C        in CIELAB
        m3 = σ_rgyb + 0.3 μ_rgyb     rg = R - G, yb = (R + G)/2 - B, on 0..255

    Parameters
    ----------
    image
        An RGB picture, or a cube, which is first rendered as `to_srgb` does. A bare (y, x, 3) array
        of any type is a picture.
    method
        "m1", "m2" or "m3".
    reference
        The original, to report the change from.
    illuminant
        The light on a cube: a CIE name, or (wavelengths, power).
    mask
        The pixels to score: a (y, x) array, or a Labels or Shapes layer.
    data_range
        The stored value that stands for 1, in place of the image's own.
    maps
        Whether to keep the map.

    Returns
    -------
    Result
        Its map is each pixel's distance from gray in the method's plane. `details` holds the
        nearest named "category", all three metrics and the paper's twelve attributes. A `reference`
        adds "difference" (image minus reference) and "ratio", which is NaN if that is gray.

    References
    ----------
    Hasler and Süsstrunk (2003).

    Examples
    --------
    >>> import numpy as np, napari_cqm as cqm
    >>> red = np.full((8, 8, 3), (200, 0, 0), np.uint8)
    >>> result = cqm.colorfulness(red)
    >>> round(result.score, 1), result.details["category"]
    (67.1, 'quite colorful')
    """
    key = str(method).lower()
    if key not in _CATEGORY_VALUES:
        raise CqmError(f"Unknown colorfulness method {method!r}. Use 'm1', 'm2' or 'm3'.")
    cube, selected, original = checked_inputs(image, mask, data_range, reference)
    result = measure_colorfulness(color_picture(cube, illuminant, selected), key, maps)
    if original is None:
        return result
    if selected is not None:
        selected = checked_mask(selected, original.shape[1:])
    before = measure_colorfulness(color_picture(original, illuminant, selected), key, False).score
    change = {
        "reference": before,
        "difference": result.score - before,
        "ratio": result.score / before if before > _GRAY else math.nan,
    }
    return replace(result, details={**result.details, **change})


def measure_colorfulness(picture: Picture, method: str, maps: bool) -> Result:
    sums, chroma = picture.scan(partial(_tile, method), "Colorfulness", maps)
    means = sums["values"] / sums["pixels"]
    covariance = sums["products"] / sums["pixels"] - np.outer(means, means)
    mu_a, mu_b, mu_c, mu_s, mu_rg, mu_yb = means.tolist()
    sigma_a, sigma_b, sigma_c, sigma_s, sigma_rg, sigma_yb = _standard_deviations(
        np.diag(covariance)
    )
    sigma_2, sigma_1 = _standard_deviations(np.linalg.eigvalsh(covariance[:2, :2]))
    sigma_ab, mu_ab = math.hypot(sigma_a, sigma_b), math.hypot(mu_a, mu_b)
    metrics = {
        "m1": sigma_ab + 0.37 * mu_ab,
        "m2": sigma_ab + 0.94 * mu_c,
        "m3": math.hypot(sigma_rg, sigma_yb) + 0.3 * math.hypot(mu_rg, mu_yb),
    }
    nearest = np.abs(np.subtract(_CATEGORY_VALUES[method], metrics[method])).argmin()
    category = f"{CATEGORIES[nearest]} colorful"
    attributes = {
        "sigma_a": sigma_a,
        "sigma_b": sigma_b,
        "sigma_ab": sigma_ab,
        "mu_ab": mu_ab,
        "area_ab": sigma_a * sigma_b,
        "sigma_c": sigma_c,
        "mu_c": mu_c,
        "sigma_1": sigma_1,
        "sigma_2": sigma_2,
        "area_12": sigma_1 * sigma_2,
        "sigma_s": sigma_s,
        "mu_s": mu_s,
    }
    return picture.result(
        "colorfulness",
        metrics[method],
        sums,
        map=chroma,
        details={"category": category, **metrics, **attributes},
        parameters={"method": method},
        convention=f"{method.upper()}, {category}",
    )


def _standard_deviations(variances: Array) -> list[float]:
    return [math.sqrt(max(variance, 0)) for variance in variances]


def _tile(method: str, srgb: Array, core: Region, selected: Array) -> Totals:
    lightness, a, b = srgb_to_lab(srgb)
    chroma = np.hypot(a, b)
    # Black has no saturation.
    saturation = np.divide(chroma, lightness, out=np.zeros_like(chroma), where=lightness > 0)
    red, green, blue = 255 * srgb
    planes = [a, b, chroma, saturation, red - green, (red + green) / 2 - blue]
    values = np.stack([plane[selected] for plane in planes])
    sums = {"values": values.sum(axis=1), "products": values @ values.T}
    return Totals(sums, map=np.hypot(*planes[4:]) if method == "m3" else chroma)
