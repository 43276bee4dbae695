"""A cube's colors in XYZ and CIELAB."""

from dataclasses import dataclass
from typing import Self

import dask.array as da
import numpy as np

from napari_cqm.color import srgb
from napari_cqm.color.cie import Illuminant
from napari_cqm.color.spaces import apply_matrix, xyz_to_lab
from napari_cqm.color.spectra import Tristimulus, warn_if_light_is_ignored, why_no_color
from napari_cqm.cube import Cube
from napari_cqm.errors import CqmError
from napari_cqm.io.inputs import as_cube
from napari_cqm.notes import as_note
from napari_cqm.rendering.pictures import lazy_colors
from napari_cqm.sources import Array
from napari_cqm.typing import CubeLike
from napari_cqm.values import value_range


@dataclass(frozen=True)
class CubeColors:
    """Converts a cube's stored values, (band, ...) floats with NaN where invalid, to (..., 3)."""

    #: None for an RGB picture.
    tristimulus: Tristimulus | None
    data_range: float

    @classmethod
    def of(cls, cube: Cube, illuminant: Illuminant = "D65", observer: str | int = "1931") -> Self:
        """This reads the cube if its range is not known yet."""
        if reason := why_no_color(cube):
            raise CqmError(as_note(reason).about("Cannot compute colors"))
        if cube.rgb or cube.wavelengths is None:
            warn_if_light_is_ignored(cube.name, illuminant, observer)
            return cls(None, value_range(cube).value)
        tristimulus = Tristimulus.of(cube.wavelengths, illuminant, observer, cube.good_bands)
        return cls(tristimulus, value_range(cube).value)

    @property
    def white(self) -> Array:
        return srgb.srgb_white() if self.tristimulus is None else self.tristimulus.white

    def xyz(self, values: Array) -> Array:
        if self.tristimulus is None:
            return srgb.srgb_to_xyz(np.moveaxis(values, 0, -1).astype(float) / self.data_range)
        spectra = values[:, None] if values.ndim == 1 else values
        xyz = self.tristimulus(spectra, apply_matrix) / self.data_range
        return xyz.reshape(*values.shape[1:], 3)

    def lab(self, values: Array) -> Array:
        return xyz_to_lab(self.xyz(values), self.white)

    def swatch(self, values: Array) -> Array:
        """sRGB on 0..1."""
        return srgb.xyz_to_srgb(self.xyz(values), self.white)


def to_xyz(
    cube: CubeLike, *, illuminant: Illuminant = "D65", observer: str | int = "1931"
) -> da.Array:
    """The cube's CIE XYZ values, in which a perfect white has Y = 100.

    Values become colors as in `delta_e`. Nothing is clipped or adapted.

    Parameters
    ----------
    cube
        Reflectances whose wavelengths cover 420-680 nm, or an sRGB picture.
    illuminant
        A CIE name, or (wavelengths, power).
    observer
        "1931" (2°) or "1964" (10°).

    Returns
    -------
    dask.array.Array
        A lazy float64 (y, x, 3) array, with NaN where a pixel has no valid band.

    Examples
    --------
    >>> import numpy as np, napari_cqm as cqm
    >>> white = cqm.as_cube(np.ones((31, 2, 2)), wavelengths=(400, 700), band_axis=0)
    >>> cqm.to_xyz(white, illuminant="A")[0, 0].compute().round(1).tolist()
    [109.8, 100.0, 35.6]
    """
    cube = as_cube(cube)
    return lazy_colors(cube, CubeColors.of(cube, illuminant, observer).xyz, np.float64)


def to_lab(
    cube: CubeLike, *, illuminant: Illuminant = "D65", observer: str | int = "1931"
) -> da.Array:
    """The cube's CIELAB values, relative to the illuminant's own white.

    Values become colors as in `delta_e`, whose map is the difference of two such arrays.

    Parameters
    ----------
    cube
        Reflectances whose wavelengths cover 420-680 nm, or an sRGB picture.
    illuminant
        A CIE name, or (wavelengths, power).
    observer
        "1931" (2°) or "1964" (10°).

    Returns
    -------
    dask.array.Array
        A lazy float64 (y, x, 3) array of L*, a* and b*, with NaN where a pixel has no valid band.

    Examples
    --------
    >>> import numpy as np, napari_cqm as cqm
    >>> gray = cqm.as_cube(np.full((31, 2, 2), 0.18), wavelengths=(400, 700), band_axis=0)
    >>> round(float(cqm.to_lab(gray)[0, 0, 0]), 1)
    49.5
    """
    cube = as_cube(cube)
    return lazy_colors(cube, CubeColors.of(cube, illuminant, observer).lab, np.float64)
