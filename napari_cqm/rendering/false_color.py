"""A picture of three bands."""

from collections.abc import Sequence

from napari_cqm.errors import CqmError
from napari_cqm.io.inputs import as_cube
from napari_cqm.rendering.palettes import default_false_color_bands
from napari_cqm.rendering.true_color import render
from napari_cqm.sources import Array
from napari_cqm.typing import CubeLike


def to_false_color(
    cube: CubeLike,
    *,
    wavelengths: Sequence[float] | None = None,
    bands: Sequence[int] | None = None,
    exposure: float = 1.0,
    stretch_like: CubeLike | None = None,
) -> Array:
    """Three bands as red, green and blue.

    Each channel is ``(value - black) / (white - black)``, clipped, where black and white are the
    band's 1st and 99th percentiles. Invalid voxels are 0.

    Parameters
    ----------
    cube
        A Cube, or anything that `as_cube` takes.
    wavelengths, bands
        Three wavelengths in nm, or three band indices. A wavelength picks the nearest good band.
        The default is 860, 650 and 550 nm, or else three bands spread over the cube.
    exposure
        A factor on the light: 2 is one stop brighter.
    stretch_like
        The cube to take the percentiles from, so that the pictures of a pair can be compared. By
        default it is this cube, or the stored one that it was derived from.

    Returns
    -------
    numpy.ndarray
        A float32 (y, x, 3) picture on 0..1.

    Examples
    --------
    >>> import napari_cqm as cqm
    >>> cqm.to_false_color(cqm.sample_cube(), wavelengths=(700, 600, 500)).shape
    (224, 320, 3)
    """
    cube = as_cube(cube)
    like = None if stretch_like is None else as_cube(stretch_like)
    if like is not None and like.shape[0] != cube.shape[0]:
        raise CqmError(
            f"{like.name} has {like.shape[0]} bands and {cube.name} has {cube.shape[0]}. "
            "stretch_like needs the same bands."
        )
    if wavelengths is None and bands is None:
        bands = default_false_color_bands(cube).tolist()
    return render(
        cube, wavelengths=wavelengths, bands=bands, exposure=exposure, stretch_like=like
    ).values
