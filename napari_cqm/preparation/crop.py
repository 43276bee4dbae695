"""Cropping to a region and a wavelength range."""

from typing import Any

import numpy as np

from napari_cqm.cube import Cube, describe_wavelengths, replace_cube
from napari_cqm.errors import CqmError
from napari_cqm.io.inputs import as_cube
from napari_cqm.io.masks import checked_mask
from napari_cqm.options import is_number
from napari_cqm.preparation.wavelengths import wavelengths_of
from napari_cqm.sources import Array
from napari_cqm.typing import CubeLike, MaskLike

# Wavelengths that were converted from another unit may miss a round limit by this much.
_SAME_NM = 1e-4


def crop(
    cube: CubeLike,
    region: MaskLike | tuple[slice, slice] | None = None,
    *,
    wavelengths: tuple[float, float] | None = None,
) -> Cube:
    """The part of a cube in the box around a region, and between two wavelengths.

    To crop by band and pixel numbers, index the cube: ``cube[10:20, 100:300, ::2]``.

    Parameters
    ----------
    cube : cube-like
        The cube. If it and `region` are both layers, they are lined up by their scale and position.
    region : array-like, path, layer or (slice, slice), optional
        A (y, x) mask, a Shapes or Labels layer, or slices of the rows and columns. The whole box
        around it is kept.
    wavelengths : (float, float), optional
        The shortest and the longest wavelength to keep, in nm. Both ends count.

    Returns
    -------
    Cube
        A lazy cube with the same values and range. Its wavelengths, bad bands, missing data and
        map position are those of the part.

    Examples
    --------
    >>> import numpy as np, napari_cqm as cqm
    >>> cqm.crop(cqm.sample_cube(), np.s_[20:120, :50], wavelengths=(450, 600))
    <Cube 'still_life cropped': 16 bands, 100 x 50 pixels, int16, 450-600 nm, range 10000>
    """
    layer, cube = cube, as_cube(cube)
    if region is None:
        region = slice(None), slice(None)
    if not (isinstance(region, tuple) and any(isinstance(part, slice) for part in region)):
        region = box_around(checked_mask(region, cube.shape[1:], layer))
    bands = slice(None) if wavelengths is None else _bands_between(cube, wavelengths)
    return replace_cube(cube[bands, *region], name=f"{cube.name} cropped")


def box_around(mask: Array) -> tuple[slice, slice]:
    """The rows and columns that hold all of a (y, x) mask's pixels."""
    rows, columns = (np.flatnonzero(mask.any(axis=axis)).tolist() for axis in (1, 0))
    return slice(rows[0], rows[-1] + 1), slice(columns[0], columns[-1] + 1)


def _bands_between(cube: Cube, span: Any) -> slice | list[int]:
    if not (hasattr(span, "__len__") and len(span) == 2 and all(map(is_number, span))):
        raise CqmError(f"wavelengths must be (shortest, longest) in nm, not {span!r}.")
    known, (low, high) = wavelengths_of(cube, "crop"), sorted(span)
    bands: list[int] = np.flatnonzero(
        (known >= low - _SAME_NM) & (known <= high + _SAME_NM)
    ).tolist()
    if not bands:
        raise CqmError(
            f"{cube.name} ({describe_wavelengths(known)}) has no band from {low:g} to {high:g} nm."
        )
    return slice(bands[0], bands[-1] + 1) if bands[-1] - bands[0] < len(bands) else bands
