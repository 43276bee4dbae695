"""A chart's true spectra, and its patches in a cube."""

import itertools
import os
from typing import Any

import numpy as np

from napari_cqm.color.cie import colour_science
from napari_cqm.cube import Cube
from napari_cqm.errors import CqmError, warn
from napari_cqm.io.inputs import as_cube
from napari_cqm.io.layers import is_layer
from napari_cqm.io.text.numerals import is_number
from napari_cqm.io.text.tables import read_grid, spectrum_rows
from napari_cqm.io.wavelengths.units import to_nanometers
from napari_cqm.notes import Note
from napari_cqm.preparation.wavelengths import wavelengths_of
from napari_cqm.sources import Array
from napari_cqm.text import list_of
from napari_cqm.values import valid_source
from napari_cqm.values.moments import nan_mean
from napari_cqm.values.ranges import value_range

# A patch is averaged this far from its center, in patch pitches.
_REACH = 0.2
# A chart's spectra correlate this well with the true ones, and its patches vary this little inside.
_MIN_CORRELATION, _MAX_VARIATION = 0.8, 0.15
_UNEVEN = 0.3
# Even a fluorescent patch stays below this.
_MAX_REFLECTANCE = 3


def chart_spectra(spectra: Any, grid: Any) -> tuple[tuple[str, ...], Array, Array]:
    """The patches' names, the wavelengths in nm, and the (patch, wavelength) reflectances."""
    if np.shape(grid) != (2,) or not all(isinstance(n, (int, np.integer)) and n > 1 for n in grid):
        raise CqmError(f"grid must be (rows, columns), each 2 or more, not {grid!r}.")
    names: list[str] = []
    is_path = isinstance(spectra, (str, os.PathLike))
    if isinstance(spectra, str) and spectra.lower() == "colorchecker":
        patches = colour_science().SDS_COLOURCHECKERS["BabelColor Average"]
        names, values = list(patches), np.array([each.values for each in patches.values()])
        wavelengths = next(iter(patches.values())).wavelengths
    elif is_path and os.fspath(spectra).lower().endswith((".csv", ".tsv", ".txt", ".dat")):
        names, wavelengths, values = _read_spectra(spectra)
    else:
        cube = as_cube(spectra)
        wavelengths = wavelengths_of(cube, "a chart's spectra")[cube.good_bands]
        values = valid_source(cube).read()[cube.good_bands].reshape(len(wavelengths), -1).T
        values = values / value_range(cube).value
    if len(values) != grid[0] * grid[1] or not np.isfinite(values).all():
        size = f"{grid[0]} x {grid[1]}"
        problem = (
            f"A grid of {size} needs a whole spectrum for each patch. There are {len(values)}."
        )
        raise CqmError(Note(problem, "Pass the chart's grid=(rows, columns).", argument="grid"))
    wavelengths, order = np.unique(wavelengths, return_index=True)
    names = names or [f"row {y + 1}, column {x + 1}" for y, x in np.ndindex(*grid)]
    return tuple(names), wavelengths, values[:, order].astype(float)


def _read_spectra(path: Any) -> tuple[list[str], Array, Array]:
    table = read_grid(path)
    rows = spectrum_rows(table, "a reflectance for each patch")
    width = max((len(row.cells) for row in rows), default=0)
    for row in rows:
        if len(row.cells) < width or not all(map(is_number, row.cells)):
            raise CqmError(f"{path}, line {row.line}: expected {width} numbers.")
    columns = [table.numbers([(row.line, row.cells[i]) for row in rows]) for i in range(width)]
    if len(rows) < 2 or (wavelengths := to_nanometers(np.array(columns[0]), "", str(path))) is None:
        raise CqmError(f"{path} needs a column of wavelengths, and then one for each patch.")
    values = np.array(columns[1:], float)
    values /= 100 if np.median(values) > _MAX_REFLECTANCE else 1
    if values.max(initial=0) > _MAX_REFLECTANCE:
        problem = f"{path} has a reflectance of {values.max():g}."
        raise CqmError(
            Note(problem, "Put the wavelengths first, and then one column for each patch.")
        )
    # A row of units repeats itself, and the row of names does not.
    above = [row.cells[1:] for row in table.rows if row.line < rows[0].line]
    headers = [cells for cells in above if len(set(cells)) == len(cells) == width - 1]
    return list(headers[-1]) if headers else [], wavelengths, values


def find_patches(cube: Cube, bands: Array, corners: Any, expected: Array) -> tuple[Array, Array]:
    """The (patch, band) means and (patch, 2) centers, in the order of (row, column, band) truth."""
    points, grid = _checked_corners(corners, cube), expected.shape[:2]
    options = []
    for start in (0, 1):
        means, variations, centers = _sample(cube, bands, np.roll(points, start, axis=0), grid)
        for flip in itertools.product((slice(None), slice(None, None, -1)), repeat=2):
            options.append(
                (_similarity(means[flip], expected), means[flip], variations[flip], centers[flip])
            )
    options.sort(key=lambda each: -each[0])
    (score, means, variations, centers), rival = options[0], options[1][0]
    if score < _MIN_CORRELATION or np.nanmedian(variations) > _MAX_VARIATION:
        problem = (
            f"The corners in {cube.name} do not hold this chart of {grid[0]} x {grid[1]} patches."
        )
        advice = "Mark the center of each corner patch, and check the grid and the spectra."
        raise CqmError(Note(problem, advice, argument="corners"))
    if 1 - rival < 1.5 * (1 - score) + 1e-6:
        warn(Note("The chart fits about as well another way round.", kind="ambiguous_chart"))
    if (uneven := np.argwhere(~(variations <= _UNEVEN)) + 1).size:
        places = list_of(f"({row}, {column})" for row, column in uneven)
        problem = f"The patches at (row, column) {places} are not uniform, or have no data."
        warn(Note(problem, "Check the corners, and look for glare.", kind="uneven_patches"))
    return means.reshape(-1, means.shape[-1]), centers.reshape(-1, 2)


def _checked_corners(corners: Any, cube: Cube) -> Array:
    try:
        points = np.array(np.asarray(corners.data)[:, -2:] if is_layer(corners) else corners, float)
    except (IndexError, TypeError, ValueError):
        points = np.empty(0)
    if points.shape != (4, 2) or not np.isfinite(points).all():
        raise CqmError(Note("corners must be four (y, x) places.", argument="corners"))
    if (points < 0).any() or (points > np.subtract(cube.shape[1:], 1)).any():
        size = f"{cube.shape[1]} x {cube.shape[2]}"
        problem = f"A corner lies outside {cube.name}, which is {size} pixels as (y, x)."
        raise CqmError(Note(problem, argument="corners"))
    # Corners that were marked crosswise still mean one quadrilateral.
    points = points[np.argsort(np.arctan2(*(points - points.mean(axis=0)).T))]
    sides = np.roll(points, -1, axis=0) - points
    turns = sides[:, 0] * np.roll(sides[:, 1], -1) - sides[:, 1] * np.roll(sides[:, 0], -1)
    if not (turns < -1).all():
        raise CqmError(Note("The four corners do not enclose a chart.", argument="corners"))
    return points


def _sample(
    cube: Cube, bands: Array, corners: Array, grid: tuple[int, ...]
) -> tuple[Array, Array, Array]:
    """Each patch's mean spectrum, the variation of its brightness, and its center."""
    from skimage.draw import polygon
    from skimage.transform import estimate_transform

    last = np.subtract(grid, 1)
    to_image = estimate_transform(
        "projective", last * np.array([(0, 0), (0, 1), (1, 1), (1, 0)]), corners
    )
    means, spreads = np.full((*grid, bands.sum()), np.nan), np.full(grid, np.nan)
    centers = to_image(np.array(list(np.ndindex(*grid)))).reshape(*grid, 2)
    source, square = valid_source(cube), _REACH * np.array([(-1, -1), (-1, 1), (1, 1), (1, -1)])
    for place in np.ndindex(*grid):
        y, x = polygon(*to_image(place + square).T, cube.shape[1:])
        if not y.size:
            y, x = centers[place].round().astype(int)[:, None]
        box = slice(0, cube.shape[0]), slice(y.min(), y.max() + 1), slice(x.min(), x.max() + 1)
        values = source.read(box)[bands][:, y - y.min(), x - x.min()]
        means[place] = nan_mean(values, 1)
        if (gray := nan_mean(values, 0))[np.isfinite(gray)].size:
            spreads[place] = np.nanstd(gray)
    levels = np.abs(nan_mean(means, 2))
    # Noise and texture would make the dark patches look uneven.
    return means, spreads / (levels + 0.2 * np.nan_to_num(levels).mean() + 1e-300), centers


def _similarity(measured: Array, expected: Array) -> float:
    """The correlation over patches and bands, whatever the light's level and color."""
    valid = np.isfinite(measured)
    if valid.mean() < 0.5:
        return 0.0
    fields = []
    for values in (measured, expected):
        roots = np.sqrt(np.where(valid, values, np.nan).clip(0)).reshape(-1, values.shape[-1])
        fields.append(np.nan_to_num(roots / (nan_mean(roots, 0) + 1e-300) - 1).ravel())
    norms = np.linalg.norm(fields[0]) * np.linalg.norm(fields[1])
    return float(fields[0] @ fields[1] / (norms or 1))
