"""The reflectance of a white panel, from a number, a spectrum or its certificate."""

import os
from typing import Any

import numpy as np

from napari_cqm.cube import Cube, describe_wavelengths
from napari_cqm.errors import CqmError, warn
from napari_cqm.io.text.tables import read_grid, spectrum_rows
from napari_cqm.io.wavelengths.units import to_nanometers
from napari_cqm.preparation.wavelengths import wavelengths_of
from napari_cqm.sources import Array

# No panel reflects more, so larger values are percentages.
_MAX_REFLECTANCE = 2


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
    if (values <= 0).any() or (values > _MAX_REFLECTANCE).any():
        raise CqmError(f"{name} must be a fraction above 0, such as 0.99 for a 99% panel.")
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
    order, fractions = np.argsort(known), table[:, 1]
    fractions = fractions / 100 if np.median(fractions) > _MAX_REFLECTANCE else fractions
    values = np.interp(bands, known[order], fractions[order], np.nan, np.nan)
    problem = f"{name} covers {describe_wavelengths(known[order])}, which misses"
    if (missed := np.isnan(values)).all():
        raise CqmError(f"{problem} every band of {raw.name}.")
    if missed.any():
        warn(f"{problem} {missed.sum()} of the bands of {raw.name}. They become bad bands.")
    return np.asarray(values)
