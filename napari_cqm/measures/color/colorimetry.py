"""The colors of a tile, computed once for all the color measures, and the viewing options."""

import math
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from napari_cqm.color import cie, srgb
from napari_cqm.color.spaces import apply_matrix, encode_srgb, xyz_to_lab
from napari_cqm.color.spectra import Tristimulus, warn_if_light_is_ignored
from napari_cqm.measures.core.spec import ILLUMINANT, OBSERVER, Calculation
from napari_cqm.options import Option, checked_positive
from napari_cqm.pairs.pair import Pair
from napari_cqm.pairs.tile import PairTile
from napari_cqm.sources import Array

#: The reference's and the test's colors: float64, (y, x, 3), NaN in the same pixels of both.
Colors: TypeAlias = tuple[Array, Array]

LIGHT_OPTIONS = (ILLUMINANT, OBSERVER)
SAMPLES_PER_DEGREE = Option(
    "samples_per_degree",
    "Samples per degree",
    "Pixels in one degree of visual angle: 23 is 72 ppi from 46 cm, 40 is 96 ppi from 60 cm.",
    minimum=1,
    maximum=500,
)

_CM_PER_INCH = 2.54
_SRGB_LIGHT = {"illuminant": "D65", "observer": "1931"}


@dataclass(frozen=True)
class Colorimetry:
    """How a pair's values become colors."""

    #: None for RGB pictures.
    tristimulus: Tristimulus | None
    white: Array
    description: str

    @classmethod
    def of(cls, pair: Pair, illuminant: cie.Illuminant, observer: str | int) -> "Colorimetry":
        if pair.rgb or pair.wavelengths is None:
            picture = pair.reference if pair.reference.rgb else pair.test
            warn_if_light_is_ignored(picture.name, illuminant, observer)
            return cls(None, srgb.srgb_white(), "sRGB")
        tristimulus = Tristimulus.of(pair.wavelengths, illuminant, observer, pair.good_bands)
        field = 2 if cie.is_two_degree(observer) else 10
        light = f"{cie.illuminant_name(illuminant)}, {field}° observer"
        return cls(tristimulus, tristimulus.white, f"under {light}")

    def xyz(self, tile: PairTile) -> Colors:
        """XYZ of the tile and its halo."""
        return tile.shared(
            ("xyz", self._key),
            lambda: (
                self._to_xyz(tile.reference, tile.data_range),
                self._to_xyz(tile.test, tile.data_range),
            ),
        )

    def xyz_under_d65(self, tile: PairTile) -> Colors:
        """XYZ of the tile and its halo, adapted to sRGB's white."""
        reference, test = self.xyz(tile)
        adaptation = srgb.adaptation_to_d65(self.white)
        return apply_matrix(reference, adaptation), apply_matrix(test, adaptation)

    def srgb(self, tile: PairTile) -> Colors:
        """Display values of the tile and its halo. Those of spectra are clipped to 0..1."""
        if self.tristimulus is None:
            return _picture(tile.reference, tile.data_range), _picture(tile.test, tile.data_range)
        reference, test = self.xyz(tile)
        return srgb.xyz_to_srgb(reference, self.white), srgb.xyz_to_srgb(test, self.white)

    def srgb_planes(self, tile: PairTile) -> Array:
        """Like `srgb`, as six float32 planes of the measured pixels only."""
        planes = np.empty((2, 3, *tile.selected.shape), np.float32)
        if self.tristimulus is None:
            planes[:] = [np.moveaxis(rgb[tile.core[1:]], -1, 0) for rgb in self.srgb(tile)]
        else:
            to_linear = srgb.xyz_to_linear_matrix(self.white)
            for out, xyz in zip(planes, self.xyz(tile), strict=True):
                encode_srgb(apply_matrix(xyz[tile.core[1:]], to_linear), out)
        return planes.reshape(6, *tile.selected.shape)

    def lab(self, tile: PairTile) -> Colors:
        """CIELAB of the measured pixels only."""

        def convert() -> Colors:
            reference, test = (xyz[tile.core[1:]] for xyz in self.xyz(tile))
            return xyz_to_lab(reference, self.white), xyz_to_lab(test, self.white)

        return tile.shared(("lab", self._key), convert)

    @property
    def _key(self) -> bytes | None:
        return None if self.tristimulus is None else self.tristimulus.response.tobytes()

    def _to_xyz(self, values: Array, data_range: float) -> Array:
        if self.tristimulus is None:
            return srgb.srgb_to_xyz(_picture(values, data_range))
        scaled = replace(self.tristimulus, matrix=self.tristimulus.matrix / data_range)
        return scaled(values, apply_matrix)


def _picture(values: Array, data_range: float) -> Array:
    picture = np.divide(np.moveaxis(values, 0, -1), data_range, dtype=np.float64, order="C")
    picture[np.isnan(values).any(axis=0)] = np.nan
    return np.asarray(picture)


class ColorCalculation(Calculation):
    """A measure of colors. `notes` open its convention."""

    def __init__(
        self, pair: Pair, *notes: str, illuminant: cie.Illuminant, observer: str | int
    ) -> None:
        self.colors = Colorimetry.of(pair, illuminant, observer)
        self.settled = _SRGB_LIGHT if self.colors.tristimulus is None else {}
        self.convention = ", ".join([*notes, self.colors.description, f"white {pair.data_range:g}"])


def samples_per_degree(distance_cm: float, pixels_per_inch: float) -> float:
    """How many pixels fill one degree of visual angle, for `scielab` and `cmpsnr`.

    It is ``2 · distance · tan(0.5°)`` times the pixels per unit length.

    Parameters
    ----------
    distance_cm : float
        The distance from the eye to the image, in cm.
    pixels_per_inch : float
        The image's pixels per inch as it is shown. Halve a display's value for an image that is
        zoomed to 200%.

    Returns
    -------
    float
        Pixels per degree.

    Examples
    --------
    >>> import napari_cqm as cqm
    >>> round(cqm.samples_per_degree(distance_cm=60, pixels_per_inch=96), 1)
    39.6
    """
    inches = checked_positive(distance_cm, "distance_cm") / _CM_PER_INCH
    density = checked_positive(pixels_per_inch, "pixels_per_inch")
    return 2 * inches * math.tan(math.radians(0.5)) * density
