"""Converting arrays, layers and paths to a Cube."""

from collections.abc import Sequence
from typing import Any, TypeGuard

import numpy as np

from napari_cqm.cube import Cube, replace_cube
from napari_cqm.errors import CqmError, collect_notes
from napari_cqm.io.arrays import array_cube, describe_array, only_data_array
from napari_cqm.io.conventions.axes import checked_axis
from napari_cqm.io.conventions.metadata import picture_range
from napari_cqm.io.conventions.nodata import with_bad_bands, with_nodata
from napari_cqm.io.conventions.notes import with_notes, without_notes
from napari_cqm.io.files.paths import is_path
from napari_cqm.io.layers import full_resolution, is_layer, layer_cube, warn_if_misread
from napari_cqm.io.open import open_cube
from napari_cqm.io.spectral_images import spectral_cube
from napari_cqm.io.wavelengths.lists import given_wavelengths
from napari_cqm.metadata.data_range import RangeOrigin
from napari_cqm.notes import Note
from napari_cqm.sources import Array
from napari_cqm.typing import BandsLike, CubeLike, NoDataLike, PathLike, WavelengthsLike


def as_cube(
    data: CubeLike,
    *,
    wavelengths: WavelengthsLike | None = None,
    band_axis: int | None = None,
    data_range: float | None = None,
    nodata: NoDataLike | None = None,
    rgb: bool | None = None,
    name: str | None = None,
    bad_bands: BandsLike | None = None,
) -> Cube:
    """Wrap an array, layer or file as a Cube, without copying or reading it.

    Each option that is given replaces what `data` itself declares.

    Parameters
    ----------
    data
        A Cube; a path; a napari Image layer; a NumPy, masked, dask, xarray or Zarr array; or an
        open `spectral` image. A 2-D array is one band. Masked values become NaN. The
        attributes and coordinates of an xarray, HDF5 or Zarr array count as a file's do.
    wavelengths
        One value per band in nm, ``(first, last)`` for even spacing, or a text file of them.
    band_axis
        The axis that holds the bands. By default it is the first, as in napari, with a warning
        where the shape suggests otherwise.
    data_range
        The value that stands for 1.
    nodata
        The value that marks a missing voxel, or a list of such values. ``"auto"`` reads the cube
        and adds a fill value if it finds one.
    rgb
        Whether it is an sRGB picture; any alpha is dropped. By default that holds for RGB layers
        and files, and for (y, x, 3) uint8 arrays.
    name
        A name for messages and layers.
    bad_bands
        The numbers of bands to leave out of every measure, counting from 0. They are marked besides
        those that `data` marks, and are saved with the cube. False clears all marks.

    Returns
    -------
    Cube
        A lazy cube over the same values.

    Examples
    --------
    >>> import numpy as np, napari_cqm as cqm
    >>> cqm.as_cube(np.zeros((40, 50, 31)), band_axis=-1, wavelengths=(400, 700), name="leaf")
    <Cube 'leaf': 31 bands, 40 x 50 pixels, float64, 400-700 nm>
    >>> cqm.as_cube(np.zeros((40, 50, 3), np.uint8))
    <Cube 'array': sRGB, 40 x 50 pixels, uint8, range 255>
    """
    centers = given_wavelengths(wavelengths)
    if rgb is None and centers is not None:
        is_array = not (isinstance(data, Cube) or _names_files(data) or is_layer(data))
        rgb = False if is_array or (is_layer(data) and len(centers) == 4) else None
    cube = with_bad_bands(_convert(data, centers, band_axis, rgb, name), bad_bands)
    if nodata is not None:
        cube = with_nodata(cube, nodata)
    if data_range is not None:
        cube = replace_cube(cube, data_range=data_range)
    if rgb is not None and bool(rgb) != cube.rgb:
        cube = replace_cube(cube, rgb=bool(rgb))
        if rgb and cube.data_range is None and cube.parent is None:
            white = picture_range(cube.dtype)
            cube = replace_cube(cube, data_range=white, range_origin=RangeOrigin.BIT_DEPTH)
    cube = without_notes(cube, wavelengths=wavelengths, data_range=data_range, nodata=nodata)
    if not is_layer(data):
        return cube
    with collect_notes() as notes:
        warn_if_misread(data, cube, axis_given=band_axis is not None)
    return with_notes(cube, notes)


def _convert(
    data: Any, wavelengths: Array | None, band_axis: int | None, rgb: bool | None, name: str | None
) -> Cube:

    if isinstance(data, Cube):
        cube = data
        if band_axis is not None and checked_axis(band_axis, cube.name):
            problem = f"{cube.name} is a Cube, whose bands come first."
            raise CqmError(Note(problem, "Drop band_axis.", argument="band_axis"))
    elif _names_files(data):
        cube = open_cube(data, band_axis=band_axis, wavelengths=wavelengths)
    elif is_layer(data):
        cube = layer_cube(data, band_axis, rgb)
    elif type(data).__module__.startswith("spectral."):
        cube = spectral_cube(data)
    elif _is_netcdf_variable(data):
        variable = f"{data.group().path}/{data.name}"
        path = data.group().filepath()
        cube = open_cube(path, variable=variable, band_axis=band_axis, wavelengths=wavelengths)
    else:
        data = only_data_array(full_resolution(data), name or "array")
        declared, axes = describe_array(data, name or "array")
        if wavelengths is not None:
            declared.wavelengths = None
            # As many wavelengths as planes leave no doubt that the bands come first.
            if band_axis is None and axes is None and _has_planes(data, np.size(wavelengths)):
                band_axis = 0
        cube = array_cube(data, band_axis, rgb, name or "array", declared, axes)
    given = {"wavelengths": wavelengths, "name": None if name is None else str(name)}
    changes = {key: value for key, value in given.items() if value is not None}
    return replace_cube(cube, **changes) if changes else cube


def _is_netcdf_variable(data: Any) -> bool:
    is_netcdf = type(data).__module__.startswith("netCDF4")
    return is_netcdf and hasattr(data, "group") and hasattr(data, "name")


def _has_planes(data: Any, count: int) -> bool:
    return count > 2 and tuple(getattr(data, "shape", ()))[:1] == (count,)


def _names_files(data: Any) -> TypeGuard[PathLike | Sequence[PathLike]]:
    items = data if isinstance(data, (list, tuple)) and data else [data]
    return all(map(is_path, items))
