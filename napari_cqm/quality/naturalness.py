"""The color naturalness index: how near skin, grass and sky are to their remembered saturation."""

import math
from typing import NamedTuple

import numpy as np

from napari_cqm.color.cie import Illuminant
from napari_cqm.errors import warn
from napari_cqm.quality.picture import Picture, checked_inputs, color_picture
from napari_cqm.results.result import Result
from napari_cqm.sources import Array, Region
from napari_cqm.tiling.maps import pixelwise
from napari_cqm.tiling.sums import Totals, mean_of
from napari_cqm.typing import CubeLike, MaskLike


class _MemoryColor(NamedTuple):
    hues: tuple[float, float]
    saturation: float
    spread: float


_MEMORY_COLORS = {
    "skin": _MemoryColor((25, 70), 0.76, 0.52),
    "grass": _MemoryColor((95, 135), 0.81, 0.53),
    "sky": _MemoryColor((185, 260), 0.43, 0.22),
}
_OTHER = len(_MEMORY_COLORS)
#: 8-bit colors often lie exactly on a limit, where rounding must not decide.
_TOLERANCE = 1e-6


def naturalness(
    image: CubeLike,
    *,
    illuminant: Illuminant = "D65",
    mask: MaskLike | None = None,
    data_range: float | None = None,
    maps: bool = True,
) -> Result:
    """How near skin, grass and sky are to their remembered saturation, from 0 to 1.

    This is Yendrikhovskij's index, in HSL. Pixels of lightness 0.2-0.8 and saturation above 0.1
    count as skin, grass or sky by hue alone. Each class scores
    ``exp(-((mean saturation - remembered) / spread)² / 2)``, and the scores are averaged by
    pixel count. With no such pixel the score is NaN, with a warning.

    Parameters
    ----------
    image, illuminant, mask, data_range, maps
        As for `colorfulness`.

    Returns
    -------
    Result
        Its map holds the score of each pixel's class. `details` holds "skin", "skin_pixels" and
        "skin_saturation", and the same for grass and sky.

    References
    ----------
    Kalenova (2009), section 3.2.1.

    Examples
    --------
    >>> import numpy as np, napari_cqm as cqm
    >>> sky = np.full((8, 8, 3), (100, 150, 200), np.uint8)
    >>> round(cqm.naturalness(sky).score, 3)
    0.978
    """
    cube, selected, _ = checked_inputs(image, mask, data_range)
    result = measure_naturalness(color_picture(cube, illuminant, selected), maps)
    if math.isnan(result.score):
        warn(f"{cube.name} has no skin, grass or sky colors, so its naturalness is NaN.")
    return result


def measure_naturalness(picture: Picture, maps: bool) -> Result:
    sums, kinds = picture.scan(_tile, "Naturalness", maps)
    counts, saturations = sums["counts"], mean_of(sums["saturations"], sums["counts"])
    scores = []
    details: dict[str, float] = {}
    for (kind, color), count, mean in zip(_MEMORY_COLORS.items(), counts, saturations, strict=True):
        scores.append(math.exp(-(((mean - color.saturation) / color.spread) ** 2) / 2))
        details |= {
            kind: scores[-1],
            f"{kind}_pixels": int(count),
            f"{kind}_saturation": float(mean),
        }
    by_kind = np.array([*scores, np.nan], np.float32)
    return picture.result(
        "naturalness",
        mean_of(np.nansum(scores * counts), counts.sum()),
        sums,
        map=None if kinds is None else pixelwise(lambda k: by_kind[k.astype(np.uint8)], kinds),
        details=details,
        convention=f"from the {counts.sum() / sums['pixels']:.0%} of pixels in memory colors",
    )


def _tile(srgb: Array, core: Region, selected: Array) -> Totals:
    hue, saturation, lightness = _hsl(srgb)
    usable = _between(lightness, 0.2, 0.8) & (saturation > 0.1 + _TOLERANCE)
    kinds = np.full(hue.shape, _OTHER)
    for index, color in enumerate(_MEMORY_COLORS.values()):
        kinds[usable & _between(hue / 360, *np.divide(color.hues, 360))] = index
    counted = selected & (kinds != _OTHER)
    sums = {
        "counts": np.bincount(kinds[counted], minlength=_OTHER),
        "saturations": np.bincount(kinds[counted], saturation[counted], minlength=_OTHER),
    }
    return Totals(sums, map=kinds)


def _between(values: Array, low: float, high: float) -> Array:
    return (values >= low - _TOLERANCE) & (values <= high + _TOLERANCE)


def _hsl(srgb: Array) -> tuple[Array, Array, Array]:
    """Hue in degrees, saturation and lightness; the first two are NaN for grays."""
    red, green, blue = srgb
    most, least = srgb.max(axis=0), srgb.min(axis=0)
    chroma = np.where(most > least, most - least, np.nan)
    sextant = np.select(
        [most == red, most == green],
        [(green - blue) / chroma, 2 + (blue - red) / chroma],
        4 + (red - green) / chroma,
    )
    return (
        60 * sextant % 360,
        chroma / np.minimum(most + least, 2 - most - least),
        (most + least) / 2,
    )
