"""Cubes as true-color and false-color pictures."""

import uuid
from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import numpy as np
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import Task

from napari_cqm.color.cie import Illuminant
from napari_cqm.color.spectra import why_no_color
from napari_cqm.cube import Cube, replace_cube
from napari_cqm.errors import CqmError
from napari_cqm.io.inputs import as_cube
from napari_cqm.rendering.palettes import (
    Palette,
    ThreeBands,
    default_false_color_bands,
    false_color,
    true_color,
)
from napari_cqm.rendering.thumbnails import (
    reduced_copies,
    reduced_place,
    reduced_shape,
    step_for,
    subsample_tile,
)
from napari_cqm.sources import Array, Region
from napari_cqm.sources.arrays import dask_inputs, mark_as_picture
from napari_cqm.sources.reduced import subsample, subsamples_cheaply
from napari_cqm.sources.regions import blocks, tile_shape
from napari_cqm.sources.views import PickedBands
from napari_cqm.tiling import map_tiles
from napari_cqm.typing import CubeLike
from napari_cqm.values import valid_source

if TYPE_CHECKING:
    import dask.array as da

_PIXELS_FOR_STRETCH = 2**18


class Rendering(NamedTuple):
    #: float32 (y, x, 3) on 0..1, black where nothing is valid.
    values: Array
    #: Such as "true color, D65" or "false color: 860, 650, 550 nm".
    label: str


def to_srgb(
    cube: CubeLike,
    *,
    illuminant: Illuminant = "D65",
    observer: str | int = "1931",
    exposure: float = 1.0,
) -> "da.Array":
    """The cube's true color, as an sRGB picture.

    ``XYZ = Σ (value / data_range) · illuminant · observer`` over every nanometer, with the spectrum
    interpolated linearly and its ends held. Bradford adaptation takes a perfect white to sRGB's
    white, and colors outside sRGB are clipped. Invalid bands are interpolated; a pixel with no
    valid visible band is NaN. An RGB picture passes through, scaled to 0..1.

    Parameters
    ----------
    cube
        Reflectances whose wavelengths cover 420-680 nm, or an RGB picture.
    illuminant
        A CIE name, or (wavelengths, power).
    observer
        "1931" (2°) or "1964" (10°).
    exposure
        A factor on the light: 2 is one stop brighter.

    Returns
    -------
    dask.array.Array
        A lazy float32 (y, x, 3) picture on 0..1. It reads only the bands that the observer sees.

    Examples
    --------
    >>> import numpy as np, napari_cqm as cqm
    >>> gray = cqm.as_cube(np.full((31, 20, 20), 0.18), wavelengths=(400, 700), data_range=1)
    >>> [round(float(value), 3) for value in cqm.to_srgb(gray, illuminant="A")[0, 0].compute()]
    [0.461, 0.461, 0.461]
    """
    cube = as_cube(cube)
    palette = true_color(cube, illuminant, observer, exposure)
    return mark_as_picture(lazy_colors(cube, palette, np.float32, palette.bands))


def lazy_colors(
    cube: Cube, function: Callable[[Array], Array], dtype: type, bands: Array | None = None
) -> "da.Array":
    """A (y, x, 3) array of a function of the cube's valid values, in these bands or in all."""
    import dask.array as da

    source = valid_source(cube) if bands is None else PickedBands(valid_source(cube), bands)
    _, rows, columns = tile_shape(cube.shape)
    name = f"colors-{uuid.uuid4().hex}"
    tasks: dict[Any, Any] = {}
    for region in blocks(source.shape, (source.shape[0], rows, columns)):
        key = (name, region[1].start // rows, region[2].start // columns, 0)
        tasks[key] = Task(key, function, source.task(region))
    graph = HighLevelGraph.from_collections(name, tasks, cast(Any, dask_inputs([source])))
    meta: Array = np.empty((0, 0, 0), dtype)
    return da.Array(graph, name, (rows, columns, 3), meta=meta, shape=(*cube.shape[1:], 3))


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


def render(cube: Cube, *, step: int = 1, **options: Any) -> Rendering:
    """Any cube's picture, from every `step`-th pixel. `options` are those of `palette_for`."""
    palette = palette_for(cube, **options)
    return Rendering(paint(cube, palette, step), palette.label)


def palette_for(
    cube: Cube,
    *,
    illuminant: Illuminant = "D65",
    observer: str | int = "1931",
    exposure: float = 1.0,
    wavelengths: Sequence[float] | None = None,
    bands: Sequence[int] | None = None,
    stretch_like: Cube | None = None,
) -> Palette:
    """The palette of any cube's picture.

    It is in false color if three `wavelengths` or `bands` are given, or if the true color is
    unknown. False color is stretched to suit `stretch_like`, by default the stored cube that this
    one was derived from, so that the pictures of a pair can be compared.
    """
    if wavelengths is None and bands is None and why_no_color(cube) is None:
        return true_color(cube, illuminant, observer, exposure)
    return _stretch_palette(false_color(cube, wavelengths, bands, exposure), stretch_like or cube)


def paint(cube: Cube, palette: Palette, step: int) -> Array:
    """The picture, computed now from the bands that it needs and every `step`-th pixel."""
    source = PickedBands(valid_source(cube), palette.bands)
    tiles = map_tiles(partial(_paint, palette, step), [source], title=f"Rendering {cube.name}")
    values = np.empty((*reduced_shape(cube.shape[1:], step), 3), np.float32)
    # Each tile is dropped once it is copied, so that the picture is not held twice.
    while tiles:
        region, tile = tiles.pop()
        values[reduced_place(region, step)] = tile
    return values


def _paint(palette: Palette, step: int, region: Region, padded: Region, values: Array) -> Array:
    values = subsample_tile(values, region, step)
    if not values.size:
        return np.empty((*values.shape[1:], 3), np.float32)
    return np.nan_to_num(palette(values), copy=False)


def _stretch_palette(palette: ThreeBands, cube: Cube) -> Palette:
    """The palette, stretched to a sample of the stored cube that `cube` was derived from."""
    while cube.parent is not None and cube.parent.shape == cube.shape:
        cube = cube.parent
    step = step_for(cube.shape[1:], _PIXELS_FOR_STRETCH)
    if subsamples_cheaply(cube.source):
        few = replace_cube(cube, source=subsample(cube.source, step))
        return palette.stretch_to(PickedBands(valid_source(few), palette.bands).read())
    source = PickedBands(valid_source(cube), palette.bands)
    (sample,) = reduced_copies(source, [(np.arange(3), step)], f"Rendering {cube.name}")
    return palette.stretch_to(sample)
