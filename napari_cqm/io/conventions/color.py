"""Converting a picture's declared color space to sRGB, with Little CMS."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from napari_cqm.errors import warn
from napari_cqm.io.conventions.metadata import FileMetadata, as_floats, picture_range
from napari_cqm.notes import Note
from napari_cqm.sources import Array, DerivedSource, Region, Source
from napari_cqm.sources.masked import spectrum_mask

#: The x and y of the white point, and of the red, green and blue primaries.
SRGB_CHROMATICITIES = (0.3127, 0.3290, 0.64, 0.33, 0.30, 0.60, 0.15, 0.06)
ADOBE_CHROMATICITIES = (0.3127, 0.3290, 0.64, 0.33, 0.21, 0.71, 0.15, 0.06)
_RELATIVE_COLORIMETRIC = 1
# sRGB profiles from different makers differ by less than this.
_SAME_COLOR = 1.5 / 255
# A gamma of 2.2 is this near to sRGB's curve.
_SAME_GRAY = 0.04
# Clipping is reported if over this fraction of the pixels lies this far outside sRGB.
_CLIPPED_FRACTION, _GAMUT_MARGIN = 0.01, 0.05
_SAMPLE_SIDE, _SAMPLE_STEP = 2048, 4


@dataclass(frozen=True)
class ColorSpace:
    """A color space other than sRGB."""

    name: str
    #: From (y, x, channel) fractions of the stored range to unclipped sRGB. It must be picklable.
    to_srgb: Callable[[Array], Array]
    #: Whether the stored channels are red, green and blue.
    is_rgb: bool = True


def icc_space(profile: bytes, channels: int, origin: str) -> ColorSpace | None:
    """The space of an ICC profile, or None if the stored values are to be kept."""
    kind = {1: "gray", 3: "rgb", 4: "cmyk"}[channels]
    convert = partial(_transform, profile, kind)
    probe = np.moveaxis(np.mgrid[(slice(0.03, 0.97, 8j),) * channels], 0, -1)
    probe = probe.reshape(1, -1, channels)
    try:
        difference = np.abs(convert(probe) - probe[..., :3]).max()
    except (RuntimeError, ValueError):
        warn_not_applied(origin, f"a color profile that cannot be used for {kind.upper()} values")
        return None
    if channels == 1:
        # One band is a measurement, not a color.
        if difference > _SAME_GRAY:
            warn_not_applied(origin, "a gray tone curve other than sRGB's")
        return None
    if channels == 3 and difference < _SAME_COLOR:
        return None
    return ColorSpace("its color profile", convert, is_rgb=channels == 3)


def gamma_space(
    gamma: float, chromaticities: Sequence[float], channels: int, origin: str
) -> ColorSpace | None:
    """The space with this decoding exponent, white point and primaries."""
    import imagecodecs

    is_srgb = channels == 1 or np.allclose(chromaticities, SRGB_CHROMATICITIES, atol=0.005)
    # Many programs label sRGB pictures with a gamma of 2.2.
    if is_srgb and abs(gamma - 2.2) < 0.05:
        return None
    white, *primaries = ([x, y, 1.0] for x, y in np.reshape(chromaticities, (4, 2)).tolist())
    if channels == 3:
        try:
            options = {"whitepoint": white, "primaries": np.ravel(primaries).tolist()}
            return icc_space(imagecodecs.cms_profile("rgb", gamma=gamma, **options), 3, origin)
        except (RuntimeError, ValueError):
            pass
    warn_not_applied(origin, f"a gamma of {gamma:.3g}")
    return None


def cmyk_space(profile: bytes | None, origin: str) -> ColorSpace:
    if profile and (space := icc_space(profile, 4, origin)):
        return space
    problem = f"{origin} is CMYK without a usable color profile, so its colors are approximate."
    warn(Note(problem, "Save it as sRGB for exact ones.", kind="color"))
    return ColorSpace("CMYK", _from_plain_cmyk, is_rgb=False)


def lab_space(bits: int, *, signed: bool) -> ColorSpace:
    """CIELAB under D50, with a* and b* in two's complement or else offset by 128."""
    return ColorSpace("CIELAB", partial(_from_lab, bits, signed), is_rgb=False)


def ycbcr_space(
    luma: Sequence[float], limits: Sequence[float], bits: int, rgb: ColorSpace | None
) -> ColorSpace:
    """`luma` weighs red, green and blue; `limits` has each channel's reference black and white."""
    convert = partial(_from_ycbcr, tuple(luma), np.array(limits, float), 2**bits - 1, rgb)
    return ColorSpace("YCbCr", convert, is_rgb=False)


def warn_not_applied(origin: str, declaration: str) -> None:
    problem = f"{origin} declares {declaration}, which was not applied."
    warn(Note(problem, "Its values are read as stored.", kind="color"))


def convert_to_srgb(
    source: Source, space: ColorSpace, declared: FileMetadata, origin: str
) -> Source:
    """The picture as sRGB, in its own type. Colors outside the gamut are clipped."""
    white = float(declared.data_range or picture_range(source.dtype) or 1)
    fills = as_floats(() if declared.nodata is None else declared.nodata)
    # A converted value could equal the no-data value by chance.
    masks = [
        spectrum_mask(source, np.full(source.shape[0], fill))
        for fill in (() if fills is None else fills[np.isfinite(fills)])
    ]
    declared.missing = replace(declared.missing, masks=(*declared.missing.masks, *masks))
    declared.nodata, declared.rgb = None, True
    rows, columns = (
        slice(max(size - _SAMPLE_SIDE, 0) // 2, min((size + _SAMPLE_SIDE) // 2, size))
        for size in source.shape[1:]
    )
    sample = source.read((slice(0, source.shape[0]), rows, columns))
    colors = space.to_srgb(np.moveaxis(sample[:, ::_SAMPLE_STEP, ::_SAMPLE_STEP], 0, -1) / white)
    outside = (np.abs(colors - 0.5) > 0.5 + _GAMUT_MARGIN).any(axis=-1).mean()
    if outside > _CLIPPED_FRACTION:
        problem = (
            f"{origin} was converted from {space.name} to sRGB, and about {outside:.0%} of its "
            "pixels were clipped to that gamut."
        )
        advice = "Pass calibrate=False for the stored values."
        warn(Note(problem, advice, kind="color", argument="calibrate", value=False))
    return DerivedSource(partial(_convert_tile, space, white), [source], source.dtype, bands=3)


def _convert_tile(
    space: ColorSpace, white: float, region: Region, padded: Region, values: Array
) -> Array:
    colors = space.to_srgb(np.moveaxis(values, 0, -1) / white)
    colors = np.moveaxis(np.clip(colors, 0, 1) * white, -1, 0)[region[0]]
    if values.dtype.kind == "f":
        return np.where(np.isnan(values).any(axis=0), np.nan, colors)
    return np.asarray(np.rint(colors))


def _transform(profile: bytes | None, kind: str, values: Array) -> Array:
    import imagecodecs

    # Little CMS counts ink in percent.
    values = np.ascontiguousarray(values * 100 if kind == "cmyk" else values, np.float64)
    return imagecodecs.cms_transform(
        values[..., 0] if kind == "gray" else values,
        profile or imagecodecs.cms_profile("lab4"),
        imagecodecs.cms_profile("srgb"),
        colorspace=kind,
        outcolorspace="rgb",
        intent=_RELATIVE_COLORIMETRIC,
    )


def _from_plain_cmyk(inks: Array) -> Array:
    return np.asarray((1 - inks[..., :3]) * (1 - inks[..., 3:]))


def _from_lab(bits: int, signed: bool, values: Array) -> Array:
    chroma = values[..., 1:] * (2**bits - 1) / 2 ** (bits - 8)
    chroma = (chroma + 128) % 256 - 128 if signed else chroma - 128
    return _transform(None, "lab", np.concatenate([100 * values[..., :1], chroma], axis=-1))


def _from_ycbcr(
    luma: tuple[float, ...], limits: Array, top: int, rgb: ColorSpace | None, values: Array
) -> Array:
    scaled = (values * top - limits[::2]) / (limits[1::2] - limits[::2])
    y, cb, cr = np.moveaxis(scaled * [1, top // 2 / top, top // 2 / top], -1, 0)
    red, blue = y + cr * (2 - 2 * luma[0]), y + cb * (2 - 2 * luma[2])
    colors = np.stack([red, (y - luma[0] * red - luma[2] * blue) / luma[1], blue], axis=-1)
    return colors if rgb is None else rgb.to_srgb(np.clip(colors, 0, 1))
