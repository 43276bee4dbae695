"""Quantization of every band, or of an RGB picture's lαβ channels."""

from functools import partial

import numpy as np

from napari_cqm.color.spaces import lalphabeta_to_rgb, rgb_to_lalphabeta
from napari_cqm.cube import Cube
from napari_cqm.distortions.spec import CLIP, Distortion
from napari_cqm.errors import CqmError
from napari_cqm.io.inputs import as_cube
from napari_cqm.options import Option, document_options, fill_docstring
from napari_cqm.sources import Array, Region
from napari_cqm.tiling import fold_tiles
from napari_cqm.typing import CubeLike
from napari_cqm.values import derive, valid_source, value_range

_LALPHABETA = ("l", "alpha", "beta")
_BITS = Option("bits", "Bits", "The bit depth that spans the range.", "int", minimum=1, maximum=24)
_LEVELS = Option(
    "levels",
    "Levels",
    "How many levels each chosen channel keeps.",
    "int",
    minimum=1,
    maximum=65536,
)
_CHANNELS = Option(
    "channels",
    "Channels",
    "Which channels to quantize: l is lightness, alpha yellow-blue and beta red-green.",
    "choice",
    ("all", *_LALPHABETA, "l+alpha", "l+beta", "alpha+beta"),
)


def quantize(
    cube: CubeLike,
    *,
    bits: int | None = None,
    levels: int | None = None,
    channels: str = "all",
    clip: bool = False,
) -> Cube:
    """Reduce a cube's bit depth, or an RGB picture's levels in lαβ.

    Give `bits` or `levels`. With `bits`, each value goes to the nearest multiple of
    ``range / (2^bits - 1)``.

    With `levels`, the span that an RGB picture covers in each chosen lαβ channel is cut into equal
    intervals, and each value goes to the lower end of its interval. Finding the spans reads the
    picture now.

    Parameters
    ----------
    cube : cube-like
        A `Cube`, a path, a napari layer, or a (band, y, x) array.
    {options}

    Returns
    -------
    Cube
        A lazy float cube with the same units, range and wavelengths. Invalid voxels are unchanged.

    References
    ----------
    Toet and Lucassen (2003), section 4.1, for `levels`.

    Examples
    --------
    >>> import numpy as np, napari_cqm as cqm
    >>> ramp = cqm.as_cube(np.arange(256, dtype=np.uint8).reshape(16, 16))
    >>> np.unique(cqm.quantize(ramp, bits=2)).tolist()
    [0.0, 85.0, 170.0, 255.0]
    """
    cube = as_cube(cube)
    channels, clip = _CHANNELS.checked(channels, "quantize"), CLIP.checked(clip, "quantize")
    if (bits is None) == (levels is None):
        raise CqmError("quantize needs either bits, or levels for lαβ in an RGB picture.")
    if levels is not None:
        return _in_lalphabeta(cube, _LEVELS.checked(levels, "quantize"), channels, clip)
    if channels != "all":
        raise CqmError("quantize: channels goes with levels; bits applies to every band.")
    return _to_bit_depth(cube, _BITS.checked(bits, "quantize"), clip)


fill_docstring(quantize, options=document_options(quantize, [_BITS, _LEVELS, _CHANNELS, CLIP]))


def _to_bit_depth(cube: Cube, bits: int, clip: bool) -> Cube:
    return derive(
        cube,
        partial(_round_tile, 2**bits - 1, value_range(cube).value, clip),
        name=f"{cube.name} {bits}-bit",
        step={"operation": "quantize", "bits": bits, "clip": clip},
    )


def _round_tile(
    steps: int, data_range: float, clip: bool, region: Region, padded: Region, values: Array
) -> Array:
    level: Array = np.multiply(values, steps / data_range, dtype=np.float64)
    np.rint(level, out=level)
    if clip:
        np.clip(level, 0, steps, out=level)
    level *= data_range
    level /= steps
    return level


def _larger(first: Array, second: Array) -> Array:
    return np.asarray(np.maximum(first, second))


def _why_not_rgb(cube: Cube) -> str | None:
    if cube.rgb:
        return None
    return (
        f"{cube.name} is not an RGB picture; render it in true color first, as "
        "as_cube(to_srgb(cube), rgb=True, data_range=1) does"
    )


def _in_lalphabeta(cube: Cube, levels: int, channels: str, clip: bool) -> Cube:
    if reason := _why_not_rgb(cube):
        raise CqmError(f"{LALPHABETA.title} cannot run: {reason}.")
    data_range = value_range(cube).value
    negated_low, high = fold_tiles(
        partial(_extremes, data_range),
        _larger,
        [valid_source(cube)],
        title=f"Finding the lαβ span of {cube.name}",
    )
    spans = {
        index: (-negated_low[index], high[index])
        for index, name in enumerate(_LALPHABETA)
        if channels == "all" or name in channels.split("+")
    }
    return derive(
        cube,
        partial(_quantize_lalphabeta_tile, spans, levels, data_range, clip),
        name=f"{cube.name} {'lαβ' if channels == 'all' else channels} {levels} levels",
        step={"operation": "quantize", "levels": levels, "channels": channels, "clip": clip},
        whole_spectra=True,
    )


def _lalphabeta(values: Array, data_range: float) -> Array:
    return rgb_to_lalphabeta(np.moveaxis(values, 0, -1).astype(np.float64) / data_range)


def _extremes(data_range: float, region: Region, padded: Region, values: Array) -> Array:
    """The negated minima and the maxima, so that both are pooled by taking the larger."""
    colors = _lalphabeta(values, data_range)
    return np.stack([np.fmax.reduce(c, axis=(0, 1), initial=-np.inf) for c in (-colors, colors)])


def _quantize_lalphabeta_tile(
    spans: dict[int, tuple[float, float]],
    levels: int,
    data_range: float,
    clip: bool,
    region: Region,
    padded: Region,
    values: Array,
) -> Array:
    colors = _lalphabeta(values, data_range)
    for index, (low, high) in spans.items():
        if high > low:
            width = (high - low) / levels
            interval = np.clip(np.floor((colors[..., index] - low) / width), 0, levels - 1)
            colors[..., index] = low + width * interval
    rgb = np.moveaxis(lalphabeta_to_rgb(colors), -1, 0)
    rgb = (np.clip(rgb, 0, 1) if clip else rgb) * data_range
    # A pixel that lacks a channel has no color, so its other channels are left alone.
    return np.where(np.isnan(rgb), values, rgb)[region[0]]


BIT_DEPTH = Distortion(
    "bits",
    "Bit depth",
    "Rounds every value to the levels of a smaller bit depth.",
    quantize,
    _BITS,
    unit="bits",
    default=5,
    series=(2, 3, 4, 5, 6, 7, 8, 10, 12),
    larger_is_stronger=False,
    options=(CLIP,),
)
LALPHABETA = Distortion(
    "lalphabeta",
    "Quantization in lαβ",
    "Leaves an RGB picture fewer levels of lightness, yellow-blue or red-green.",
    quantize,
    _LEVELS,
    unit="levels",
    default=16,
    series=(4, 8, 16, 32, 64, 128),
    larger_is_stronger=False,
    options=(_CHANNELS, CLIP),
    why_unavailable=_why_not_rgb,
)
