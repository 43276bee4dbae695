"""Palettes, which turn some of a cube's bands into sRGB: true color, false color or plain RGB."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from napari_cqm.color import cie, srgb
from napari_cqm.color.spectra import Tristimulus, why_no_color
from napari_cqm.cube import Cube, band_spacing, describe_wavelengths
from napari_cqm.errors import CqmError
from napari_cqm.notes import as_note
from napari_cqm.options import checked_positive
from napari_cqm.sources import Array
from napari_cqm.values import value_range

_COLOR_INFRARED_NM = (860.0, 650.0, 550.0)
_SPREAD_OVER_BANDS = (0.85, 0.5, 0.15)
_STRETCH_PERCENTILES = (1, 99)


@dataclass(frozen=True)
class Palette(ABC):
    """Turns (band, y, x) floats of its `bands` into float32 (y, x, 3) on 0..1; NaN stays NaN."""

    bands: Array
    label: str
    exposure: float

    @abstractmethod
    def __call__(self, values: Array) -> Array: ...


@dataclass(frozen=True)
class TrueColor(Palette):
    tristimulus: Tristimulus
    #: From the XYZ of stored values to linear sRGB.
    matrix: Array

    def __call__(self, values: Array) -> Array:
        xyz = self.tristimulus(values).reshape(-1, 3)
        linear = np.clip(xyz @ (self.exposure * self.matrix.T), 0, 1).astype(np.float32)
        return srgb.encode(linear).reshape(*values.shape[1:], 3)


@dataclass(frozen=True)
class ThreeBands(Palette):
    """Shows three bands as red, green and blue, each from its `black` to its `white` value."""

    black: Array
    white: Array

    def __call__(self, values: Array) -> Array:
        shown = (np.moveaxis(values, 0, -1) - self.black) / (self.white - self.black)
        if self.exposure != 1:
            shown = srgb.encode(self.exposure * srgb.decode(shown))
        return np.ascontiguousarray(np.clip(shown, 0, 1), np.float32)

    def stretch_to(self, values: Array) -> "ThreeBands":
        """With each channel's black and white at percentiles of these (3, ...) values."""
        black, white = np.array([_stretch(channel) for channel in values]).T
        return replace(self, black=black, white=white)


def true_color(
    cube: Cube,
    illuminant: cie.Illuminant = "D65",
    observer: str | int = "1931",
    exposure: float = 1,
) -> Palette:
    """The palette that shows the cube as an eye would see it. An RGB picture is shown as it is."""
    if reason := why_no_color(cube):
        raise CqmError(as_note(reason).about("Cannot compute true color"))
    exposure = checked_positive(exposure, "exposure")
    if cube.wavelengths is None or cube.rgb:
        white = np.full(3, value_range(cube).value)
        return ThreeBands(np.arange(3), "sRGB", exposure, np.zeros(3), white)
    every_band = Tristimulus.of(cube.wavelengths, illuminant, observer, cube.good_bands)
    bands = np.flatnonzero(every_band.matrix.any(axis=0))
    tristimulus = Tristimulus.of(cube.wavelengths[bands], illuminant, observer)
    matrix = srgb.xyz_to_linear_matrix(tristimulus.white) / value_range(cube).value
    label = f"true color, {cie.illuminant_name(illuminant)}"
    if str(observer) in ("1964", "10"):
        label += ", 10° observer"
    return TrueColor(bands, label, exposure, tristimulus, matrix)


def false_color(
    cube: Cube,
    wavelengths: Sequence[float] | None = None,
    bands: Sequence[int] | None = None,
    exposure: float = 1,
) -> ThreeBands:
    """The palette, not yet stretched, of three wavelengths, three bands or a default choice."""
    if wavelengths is not None and bands is not None:
        raise CqmError("Give three wavelengths or three bands for false color, not both.")
    if wavelengths is not None:
        chosen = _nearest_bands(cube, _three(wavelengths, "wavelengths"))
    elif bands is not None:
        chosen = _checked_bands(cube, _three(bands, "bands"))
    else:
        chosen = default_false_color_bands(cube)
    if cube.wavelengths is None:
        label = f"false color: bands {', '.join(map(str, chosen))}"
    else:
        label = f"false color: {', '.join(f'{nm:.0f}' for nm in cube.wavelengths[chosen])} nm"
    exposure = checked_positive(exposure, "exposure")
    return ThreeBands(chosen, label, exposure, np.zeros(3), np.ones(3))


def default_false_color_bands(cube: Cube) -> Array:
    """Color infrared where the cube has it, else three good bands from long to short."""
    good = _good_bands(cube)
    if cube.wavelengths is not None:
        covered = cube.wavelengths[good]
        if covered.min() <= min(_COLOR_INFRARED_NM) and covered.max() >= max(_COLOR_INFRARED_NM):
            return _nearest_bands(cube, np.array(_COLOR_INFRARED_NM))
        good = good[np.argsort(covered, kind="stable")]
    return good[[round(fraction * (len(good) - 1)) for fraction in _SPREAD_OVER_BANDS]]


def as_bytes(picture: Array) -> Array:
    """A picture as uint8. Floats are on 0..1, and NaN becomes black."""
    if picture.dtype == np.uint8:
        return picture
    return np.asarray(np.fmin(np.fmax(picture, 0), 1) * 255 + 0.5).astype(np.uint8)


def _good_bands(cube: Cube) -> Array:
    if not cube.good_bands.any():
        raise CqmError(f"Every band of {cube.name} is marked bad, so there is nothing to show.")
    return np.flatnonzero(cube.good_bands)


def _nearest_bands(cube: Cube, wanted: Array) -> Array:
    known = cube.wavelengths
    if known is None:
        raise CqmError(f"{cube.name} has no wavelengths. Give them, or choose three bands.")
    margin = band_spacing(known).max()
    for wavelength in wanted:
        if not known.min() - margin <= wavelength <= known.max() + margin:
            raise CqmError(
                f"{cube.name} covers {describe_wavelengths(known)}, so it cannot show "
                f"{wavelength:g} nm. Choose wavelengths inside that span."
            )
    good = _good_bands(cube)
    return np.asarray(good[np.abs(known[good] - wanted[:, None]).argmin(axis=1)])


def _checked_bands(cube: Cube, bands: Array) -> Array:
    if not np.isin(bands, np.flatnonzero(cube.good_bands)).all():
        raise CqmError(
            f"False color needs three good bands of {cube.name}, from 0 to {cube.shape[0] - 1}, "
            f"not {', '.join(f'{band:g}' for band in bands)}."
        )
    return bands.astype(int)


def _three(given: Any, what: str) -> Array:
    try:
        return np.array(given, float).reshape(3)
    except (TypeError, ValueError):
        raise CqmError(f"False color needs three {what}: for red, green and blue.") from None


def _stretch(channel: Array) -> tuple[float, float]:
    valid = channel[~np.isnan(channel)].astype(np.float64)
    if not valid.size:
        return 0.0, 1.0
    black, white = np.percentile(valid, _STRETCH_PERCENTILES)
    if black == white:
        black, white = valid.min(), valid.max()
    if black == white:
        return black - max(abs(black), 1), white + max(abs(white), 1)
    return black, white
