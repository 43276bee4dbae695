"""White and dark references, laid over a raw capture."""

import math
import os
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from napari_cqm.cube import Cube, describe_wavelengths
from napari_cqm.errors import CqmError, warn
from napari_cqm.io.inputs import as_cube
from napari_cqm.io.text.tables import read_grid, spectrum_rows
from napari_cqm.io.wavelengths.units import to_nanometers
from napari_cqm.metadata.position import transform_of
from napari_cqm.notes import Note
from napari_cqm.pairs.pair import differing_wavelengths
from napari_cqm.preparation.crop import box_around
from napari_cqm.preparation.wavelengths import wavelengths_of
from napari_cqm.sources import Array, ArraySource, DerivedSource, Region, Shape, Source
from napari_cqm.sources.views import SlicedSource
from napari_cqm.tiling import map_tiles
from napari_cqm.values import valid_source

# A mean is too low to use once over this fraction of its readings is saturated.
_MOST_SATURATED = 0.1
# No panel reflects more, so larger values are percentages.
_MOST_REFLECTANCE = 2


def checked_reference(given: Any, raw: Cube, role: str) -> Cube:
    """A reference as a cube with the capture's bands. A number or a spectrum becomes one pixel."""
    bands = raw.shape[0]
    if isinstance(given, (int, float, np.number, list, tuple, np.ndarray)) and np.ndim(given) < 2:
        values = np.asarray(given)
        if values.dtype.kind in "iuf":
            given = (np.full(bands, values) if not values.ndim else values)[:, None, None]
    if isinstance(given, np.ndarray):
        # A line scanner's mean frame has no rows.
        cube = as_cube(given[:, None] if given.ndim == 2 and bands > 1 else given, band_axis=0)
        cube = as_cube(cube, name=f"the {role} reference")
    else:
        cube = as_cube(given)
    ours, theirs = raw.wavelengths, cube.wavelengths
    if cube.shape[0] != bands:
        raise CqmError(
            f"{raw.name} has {bands} bands but {cube.name} has {cube.shape[0]}. Give references "
            "that were taken with the same settings, as (band, y, x)."
        )
    if ours is not None and theirs is not None and differing_wavelengths(ours, theirs).any():
        raise CqmError(
            f"{raw.name} ({describe_wavelengths(ours)}) and {cube.name} "
            f"({describe_wavelengths(theirs)}) differ in wavelengths. Give references that were "
            "taken with the same settings."
        )
    return cube


def camera_of(raw: Cube, references: Sequence[Cube]) -> str | None:
    """The kind of camera, by the references' sizes; None if they are single spectra."""
    sizes = {each.shape[1:] for each in references} - {(1, 1)}
    if sizes != {raw.shape[1:]} or raw.shape[1] == 1:
        return "line" if sizes else None
    problem = (
        f"The references of {raw.name} have its size, so they were used pixel by pixel, as a "
        "snapshot camera's."
    )
    advice = "Pass camera='line' to average their rows, or camera='snapshot' to confirm."
    warn(Note(problem, advice, argument="camera"))
    return "snapshot"


def laid_over(raw: Cube, reference: Cube, camera: str | None, level: float) -> Source:
    """The reference at each of the capture's voxels: NaN where it is invalid or saturated."""
    source = valid_source(reference)
    if reference.shape[1:] == (1, 1):
        return _repeated(source.read(), raw.shape)
    if camera == "line":
        columns = _columns_of(raw, reference)
        part = SlicedSource(source, (slice(None), slice(None), columns))
        return _repeated(_mean([part], level, by_column=True), raw.shape)
    if reference.shape != raw.shape:
        raise CqmError(
            f"{raw.name} has shape {raw.shape} and {reference.name} has {reference.shape}. A "
            "snapshot camera's references have the capture's size. Calibrate before you crop."
        )
    return DerivedSource(partial(_unsaturated, level), [source], source.dtype)


def tile_mean(source: Source, tile: Array, level: float = math.inf) -> Source:
    """The mean spectrum of a (y, x) mask's pixels, at every pixel."""
    box = box_around(tile)
    parts = [SlicedSource(source, (slice(None), *box)), ArraySource(tile[None, *box])]
    return _repeated(_mean(parts, level, by_column=False), source.shape)


def panel_reflectance(given: Any, raw: Cube) -> Array:
    """The white's own reflectance in each band: NaN where its table does not reach."""
    name = str(given) if isinstance(given, (str, os.PathLike)) else "white_reflectance"
    try:
        values = _read_table(given) if name != "white_reflectance" else np.array(given, float)
    except CqmError:
        raise
    except (TypeError, ValueError):
        values = np.empty(0)
    if values.ndim == 2 and values.shape[1] == 2 and np.isfinite(values).all():
        values = _at_bands(values, raw, name)
    elif values.shape not in ((), raw.shape[:1]) or np.isnan(values).any():
        raise CqmError(
            f"{name} must be a number, one for each of the {raw.shape[0]} bands, or a table of "
            "two columns: wavelength and reflectance."
        )
    if (values <= 0).any() or (values > _MOST_REFLECTANCE).any():
        raise CqmError(f"{name} must be a share above 0, such as 0.99 for a 99% panel.")
    return np.broadcast_to(values, raw.shape[:1])


def _read_table(path: Any) -> Array:
    """The first two columns of the rows that start with a number."""
    grid = read_grid(path)
    rows = spectrum_rows(grid, "a reflectance")
    columns = (grid.numbers([(row.line, row.cells[i]) for row in rows]) for i in (0, 1))
    return np.column_stack(list(columns))


def _at_bands(table: Array, raw: Cube, name: str) -> Array:
    bands = wavelengths_of(raw, "a table of the white's reflectance")
    known = to_nanometers(table[:, 0], "", name) if len(table) > 1 else None
    if known is None:
        raise CqmError(f"The first column of {name} must hold two or more wavelengths.")
    order, shares = np.argsort(known), table[:, 1]
    shares = shares / 100 if np.median(shares) > _MOST_REFLECTANCE else shares
    values = np.interp(bands, known[order], shares[order], np.nan, np.nan)
    problem = f"{name} covers {describe_wavelengths(known[order])}, which misses"
    if (missed := np.isnan(values)).all():
        raise CqmError(f"{problem} every band of {raw.name}.")
    if missed.any():
        warn(f"{problem} {missed.sum()} of the bands of {raw.name}. They become bad bands.")
    return np.asarray(values)


def _columns_of(raw: Cube, reference: Cube) -> slice:
    """The reference's columns that the capture has, which positions tell if it has fewer."""
    width, available = raw.shape[2], reference.shape[2]
    if width == available:
        return slice(0, width)
    ours, theirs = transform_of(raw.metadata), transform_of(reference.metadata)
    if ours is not None and theirs is not None:
        row = np.linalg.solve(theirs, ours)[0]
        start = round(row[2])
        if np.allclose(row, [1, 0, start], atol=1e-3) and 0 <= start <= available - width:
            return slice(start, start + width)
    raise CqmError(
        f"{raw.name} has {width} columns and {reference.name} has {available}, and nothing tells "
        "which belong together. Calibrate before you crop, or crop the references alike."
    )


def _repeated(values: Array, shape: Shape) -> Source:
    values = np.array(values, float)
    values.setflags(write=False)
    return ArraySource(np.broadcast_to(values, shape))


def _mean(sources: list[Source], level: float, *, by_column: bool) -> Array:
    """The first source's mean over its rows or its pixels. A second source is a mask."""
    bands, _, width = sources[0].shape
    totals = np.zeros((3, bands, 1, width))
    for region, sums in map_tiles(partial(_column_sums, level), sources, title="Averaging"):
        totals[..., region[2]] += sums
    sums, counts, saturated = totals if by_column else totals.sum(axis=-1, keepdims=True)
    usable = (counts > 0) & (saturated <= _MOST_SATURATED * counts)
    return np.asarray(sums / np.where(usable, counts, np.nan))


def _column_sums(
    level: float, wanted: Region, given: Region, values: Array, mask: Array | bool = True
) -> Array:
    valid = ~np.isnan(values) & mask
    parts = values, valid, values >= level
    return np.array([part.sum(1, float, where=valid, keepdims=True) for part in parts])


def _unsaturated(level: float, wanted: Region, given: Region, values: Array) -> Array:
    return np.where(values >= level, np.nan, values)
