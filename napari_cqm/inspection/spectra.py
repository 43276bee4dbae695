"""Spectra of pixels, and the mean and standard deviation of areas."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from napari_cqm.cube import Cube
from napari_cqm.errors import CqmError
from napari_cqm.inspection.places import (
    Area,
    areas_of,
    checked_points,
    pixel_at,
    points_of,
)
from napari_cqm.io.arrays import is_xarray
from napari_cqm.io.inputs import as_cube
from napari_cqm.io.layers import Drawing, is_layer, is_points_layer
from napari_cqm.io.masks import checked_labels
from napari_cqm.sources import Array
from napari_cqm.sources.base import SCRATCH_COPIES
from napari_cqm.sources.cache import fits_in_memory
from napari_cqm.sources.views import SlicedSource
from napari_cqm.typing import CubeLike, MaskLike
from napari_cqm.values import valid_source
from napari_cqm.values.moments import read_moments
from napari_cqm.values.validity import Validity

if TYPE_CHECKING:
    import pandas as pd


class Spectrum(NamedTuple):
    """One value per band in the cube's stored units, with NaN where nothing is valid."""

    values: Array
    #: For an area, whose `values` are means: the population standard deviation.
    spread: Array | None = None


def spectra_at(cube: CubeLike, places: MaskLike) -> "pd.DataFrame":
    """The spectra of some pixels or regions.

    A pixel gives one column. A region gives its mean and ``std = sqrt(mean((x - mean)²))`` over
    its valid voxels. Values are in the cube's stored units; no-data and bad bands are NaN. Only
    the pixels, or the regions' bounding boxes, are read.

    Parameters
    ----------
    cube
        A Cube, or anything that `as_cube` takes. If it and `places` are both layers, they are
        aligned by their scale and position.
    places
        (y, x) pairs, a label image, or a Points, Shapes or Labels layer. Label 0 is no region, and
        points and shapes are numbered from 1. Marks outside the cube are ignored.

    Returns
    -------
    pandas.DataFrame
        A row for each band. The first column is the wavelength, if the cube has them.

    Examples
    --------
    >>> import numpy as np, napari_cqm as cqm
    >>> cube = cqm.as_cube(np.arange(18).reshape(2, 3, 3), wavelengths=[500, 600])
    >>> cqm.spectra_at(cube, [(0, 1)])  # doctest: +NORMALIZE_WHITESPACE
          wavelength  y 0, x 1
    band
    0          500.0       1.0
    1          600.0      10.0
    >>> cqm.spectra_at(cube, np.eye(3, dtype=int))["region 1 mean"].tolist()
    [4.0, 13.0]
    """
    import pandas as pd

    layer, cube = cube, as_cube(cube)
    columns = {} if cube.wavelengths is None else {"wavelength": cube.wavelengths}
    for name, spectrum in _named_spectra(cube, places, layer).items():
        if spectrum.spread is None:
            columns[name] = spectrum.values
        else:
            columns |= {f"{name} mean": spectrum.values, f"{name} std": spectrum.spread}
    return pd.DataFrame(columns, index=pd.RangeIndex(cube.shape[0], name="band"))


def read_spectrum(cube: Cube, y: int, x: int) -> Array:
    """One pixel's values as float64, with NaN at no-data and in bad bands."""
    bands = slice(0, cube.shape[0])
    stored = cube.source.read((bands, slice(y, y + 1), slice(x, x + 1)))
    return Validity.of(cube).floats(stored, bands)[:, 0, 0].astype(np.float64)


def is_slow_to_probe(cube: Cube) -> bool:
    """Whether one spectrum means decoding much of a large cube, and `tiling.stage` would help."""
    return any(
        leaf.unchanging
        and leaf not in SCRATCH_COPIES
        and not fits_in_memory(
            leaf.read_amplification((leaf.shape[0], 1, 1)) * leaf.shape[0] * leaf.dtype.itemsize
        )
        for leaf in cube.source.leaves()
    )


def read_areas(cube: Cube, areas: Mapping[int, Area]) -> dict[int, Spectrum]:
    """Each area's mean and standard deviation, read tile by tile from its bounding box."""
    spectra = {}
    for group in _group_areas(areas):
        rows, columns = _bounding_box(list(group.values()))
        index = np.zeros((rows.stop - rows.start, columns.stop - columns.start), np.int32)
        for number, area in enumerate(group.values(), start=1):
            place = _shift_slice(area.rows, -rows.start), _shift_slice(area.columns, -columns.start)
            index[place][area.inside] = number
        box = SlicedSource(valid_source(cube), (slice(None), rows, columns))
        moments = read_moments(box, f"Reading regions of {cube.name}", index)
        mean, spread = moments.mean, moments.std
        for number, label in enumerate(group, start=1):
            spectra[label] = Spectrum(mean[:, number], spread[:, number])
    return spectra


def _named_spectra(cube: Cube, places: Any, layer: Any) -> dict[str, Spectrum]:
    image_shape = cube.shape[1:]
    if is_points_layer(places):
        pixels = (pixel_at(point, image_shape) for point in points_of(places, layer))
        return {
            f"point {number}": Spectrum(read_spectrum(cube, *pixel))
            for number, pixel in enumerate(pixels, start=1)
            if pixel is not None
        }
    shapes = [image_shape, (1, *image_shape), *([image_shape[::-1]] if is_xarray(places) else [])]
    if is_layer(places) or getattr(places, "shape", None) in shapes:
        marked = (
            Drawing.of(places, layer)
            if is_layer(places)
            else checked_labels(places, image_shape, layer)
        )
        found = read_areas(cube, areas_of(marked, image_shape))
        return {f"region {label}": spectrum for label, spectrum in found.items()}
    spectra = {}
    for y, x in checked_points(places):
        if (pixel := pixel_at((y, x), image_shape)) is None:
            raise CqmError(
                f"y {y:g}, x {x:g} is outside {cube.name}, which is {image_shape[0]} x "
                f"{image_shape[1]} pixels. Give places as (y, x), counted from 0."
            )
        spectra[f"y {pixel[0]}, x {pixel[1]}"] = Spectrum(read_spectrum(cube, *pixel))
    return spectra


def _group_areas(areas: Mapping[int, Area]) -> list[Mapping[int, Area]]:
    """One group per area, or a single group if they cannot overlap and it reads fewer pixels."""
    separate: list[Mapping[int, Area]] = [{label: area} for label, area in areas.items()]
    if len(areas) < 2:
        return separate
    rows, columns = _bounding_box(list(areas.values()))
    box_pixels = (rows.stop - rows.start) * (columns.stop - columns.start)
    # The labels of one image cannot overlap. Shapes can, and each has an image of its own.
    one_image = len({area.label for area in areas.values()}) == len(areas)
    if one_image and sum(area.plane.size for area in areas.values()) >= box_pixels:
        return [areas]
    return separate


def _bounding_box(areas: list[Area]) -> tuple[slice, slice]:
    return (
        slice(min(a.rows.start for a in areas), max(a.rows.stop for a in areas)),
        slice(min(a.columns.start for a in areas), max(a.columns.stop for a in areas)),
    )


def _shift_slice(part: slice, by: int) -> slice:
    return slice(part.start + by, part.stop + by)
