"""Wavelengths from a text file."""

import os
import re
from typing import Any

import numpy as np

from napari_cqm.errors import CqmError
from napari_cqm.io.files.limits import HEADER_BYTES
from napari_cqm.io.files.paths import as_path
from napari_cqm.io.text.delimited import NO_SEPARATOR, Row, TextTable, split_rows
from napari_cqm.io.text.encodings import read_text
from napari_cqm.io.text.numerals import is_number
from napari_cqm.io.text.tables import BROKEN_NUMBER, COMMENT, is_one_column
from napari_cqm.io.wavelengths import units
from napari_cqm.notes import Note
from napari_cqm.sources import Array
from napari_cqm.text import list_of
from napari_cqm.typing import PathLike

_HEADING = re.compile(r"wave|welle|longueur|longitud|aallon|lambda|λ|cent(er|re)|\b(c?wl|wvl)\b")
_OTHER_HEADING = re.compile(r"fwhm|width|breite|resolution|error")

_WITH_UNIT = re.compile(r"(?<=\d) ?(nm|[uµμ]m|cm-1)\b", re.IGNORECASE)


def read_wavelengths(path: PathLike) -> Array:
    """Read band centers from a text or CSV file, or from an ENVI header, in nm.

    The values may stand in a column or a row, alone or in a table, with decimal points or commas.
    In a table they are the column headed like "wavelength", or else the only one that could hold
    them. A unit in the heading or after the values is converted; with none, values up to 30 are
    micrometers and larger ones nanometers. The file's order is kept.

    Parameters
    ----------
    path
        The text file or header.

    Returns
    -------
    numpy.ndarray
        One wavelength for each band, in nm.

    Raises
    ------
    CqmError
        If the file holds no such list, or could be read in two ways.

    Examples
    --------
    >>> import pathlib, tempfile, napari_cqm as cqm
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     file = pathlib.Path(folder, "bands.csv")
    ...     _ = file.write_text("Band;Wavelength (um)\\n1;0,45\\n2;0,55\\n")
    ...     cqm.read_wavelengths(file)
    array([450., 550.])
    """
    name = str(as_path(path))
    text = read_text(path, limit=HEADER_BYTES, quiet=True)
    if re.search(r"(?im)^\s*wavelengths?\s*=\s*\{", text):
        from napari_cqm.io.formats.envi.header import header_metadata, parse_fields

        declared = header_metadata(parse_fields(text, name), name)
        return parse_wavelengths("\n".join(declared.wavelengths or ()), name, declared.unit)
    return parse_wavelengths(text, name)


def given_wavelengths(wavelengths: Any) -> Any:
    """A `wavelengths` argument as an array. A path is read with `read_wavelengths`."""
    if isinstance(wavelengths, (str, os.PathLike)):
        return read_wavelengths(wavelengths)
    try:
        return None if wavelengths is None else np.array(wavelengths, float).ravel()
    except (TypeError, ValueError):
        problem = "wavelengths must be numbers in nm, or the path of a list."
        raise CqmError(Note(problem, argument="wavelengths")) from None


def parse_wavelengths(text: str, name: str, unit: str = "") -> Array:
    """The wavelengths in nm that some text lists."""
    suffixes = {units.find_unit(suffix) for suffix in _WITH_UNIT.findall(text)}
    # Brackets around the list, as Python and MATLAB print one.
    text = re.sub(r"^\s*(?:\w+\s*=\s*)?[\[({](?=[\s\d.])([^A-Za-z]*)[\])}];?\s*$", r"\1", text)
    text = re.sub(r"(?m)(?<=\d)[ \t]+#.*$", "", _WITH_UNIT.sub("", text))
    grid = split_rows(text, name)
    if grid.separator == "," and is_one_column(grid.rows):
        grid = split_rows(text, name, NO_SEPARATOR)
    label, cells = _find_list(grid)
    values = np.array(grid.numbers(cells))
    for (line, cell), value in zip(cells, values, strict=True):
        if not 0 < value < np.inf:
            raise CqmError(f"{name}, line {line}: a wavelength must be above 0, not {cell}.")
    _check_no_blank_cell(grid, cells, values)
    if len(suffixes) > 1 and units.find_unit(label) is None:
        raise CqmError(f"{name} mixes units. Give all the wavelengths in one.")
    unit = unit or _unit_in(label) or next(iter(suffixes), None) or ""
    nanometers = units.to_nanometers(values, unit, name)
    if nanometers is None:
        raise CqmError(f"{name} holds band numbers, not wavelengths.")
    return nanometers


def _check_no_blank_cell(grid: TextTable, cells: list[tuple[int, str]], values: Array) -> None:
    """In a single column, a blank cell is an empty line. The values show whether one is missing."""
    if len(values) < 4:
        return
    lines, steps = np.array([line for line, _ in cells]), np.abs(np.diff(values))
    blank, used = np.diff(lines) - 1, {row.line for row in grid.rows}
    missing = np.isclose(steps, (blank + 1) * np.median(steps), rtol=0.1) & (blank > 0)
    for line in lines[:-1][missing] + 1:
        if line not in used:
            raise CqmError(f"{grid.name}, line {line}: expected a wavelength, but it is blank.")


def _unit_in(label: str) -> str | None:
    unit = units.find_unit(label)
    # A lone "m" or "index" in a title is more likely a word than a unit.
    return None if unit == "index" or (unit == "m" and not re.search(r"[(\[]m", label)) else unit


def _find_list(grid: TextTable) -> tuple[str, list[tuple[int, str]]]:
    """The label of the wavelengths, and their (line, text) cells."""
    rows = [row for row in grid.rows if not COMMENT.match(row.cells[0])]
    start = next((index for index, row in enumerate(rows) if _holds_values(row, rows)), None)
    if start is None:
        raise CqmError(f"{grid.name} holds no wavelengths. List one number for each band.")
    if start and _is_broken_first_value(rows[:start]):
        start -= 1
    body = rows[start:]
    above = [row for row in grid.rows if row.line < body[0].line]
    titles = " ".join(cell for row in reversed(above) for cell in row.cells)
    labeled = [row for row in body if _is_heading(row.cells[0]) and len(row.cells) > 2]
    if len(labeled) == 1 or (len(body) == 1 and not (above and len(above[-1].cells) > 1)):
        row = (labeled or body)[0]
        first = row.cells[0]
        is_name = not BROKEN_NUMBER.fullmatch(first) and not re.search(r"\d", first)
        skip = int(not is_number(first) and (_is_heading(first) or is_name))
        return f"{first * skip} {titles}", _numeric_cells(grid, [row], slice(skip, None))
    width = max(len(row.cells) for row in body)
    if width == 1 or _is_wrapped_list(grid, body):
        return titles, _numeric_cells(grid, body, slice(None))
    headings = next((row.cells for row in reversed(above) if len(row.cells) > 1), [])
    if headings and headings[0] in "#%":
        headings = headings[len(headings) > width :]
    if grid.separator == " " and len(headings) != width:
        headings = []
    column = _pick_column(grid, body, headings, width)
    label = headings[column] if column < len(headings) else ""
    others = [row for row in above if row.cells != headings]
    if not _unit_in(label):
        label = " ".join(cell for row in reversed(others) for cell in row.cells)
    return label, _numeric_cells(grid, body, slice(column, column + 1))


def _holds_values(row: Row, rows: list[Row]) -> bool:
    """Whether the row is part of the list, rather than a title with a number in it."""
    numbers = sum(map(is_number, row.cells))
    if not numbers or numbers == len([cell for cell in row.cells if cell]):
        return bool(numbers)
    last = rows[-1].cells
    aligned = zip(row.cells, last, strict=True) if len(row.cells) == len(last) else ()
    return numbers > 2 or any(is_number(cell) and is_number(below) for cell, below in aligned)


def _is_broken_first_value(above: list[Row]) -> bool:
    """Whether the last row above the numbers is a mistyped value, rather than a title."""
    *earlier, (_, cells) = above
    if len(cells) > 1 or _is_heading(cells[0]) or units.find_unit(cells[0]):
        return False
    under_heading = bool(earlier) and _is_heading(earlier[-1].cells[0])
    return bool(BROKEN_NUMBER.fullmatch(cells[0]) or (under_heading and re.search(r"\d", cells[0])))


def _is_heading(cell: str) -> bool:
    words = cell.lower().replace("_", " ")
    return bool(_HEADING.search(words)) and not _OTHER_HEADING.search(words)


def _numeric_cells(grid: TextTable, rows: list[Row], part: slice) -> list[tuple[int, str]]:
    cells = [(row.line, cell) for row in rows for cell in row.cells[part] or [""]]
    for line, cell in cells:
        if not is_number(cell):
            raise CqmError(f"{grid.name}, line {line}: expected a wavelength, but found {cell!r}.")
    return cells


def _is_wrapped_list(grid: TextTable, rows: list[Row]) -> bool:
    """Whether the rows are one list wrapped over several lines."""
    cells = [(row.line, cell) for row in rows for cell in row.cells]
    if len(rows) < 2 or not all(is_number(cell) for _, cell in cells):
        return False
    steps = np.diff(grid.numbers(cells))
    # The two edges of each band would rise steadily too.
    return len(rows[0].cells) > 2 and bool((steps > 0).all() or (steps < 0).all())


def _pick_column(grid: TextTable, rows: list[Row], headings: list[str], width: int) -> int:
    named = [index for index, heading in enumerate(headings) if _is_heading(heading)]
    if len(named) == 1:
        return named[0]
    candidates = {}
    for index in named or range(width):
        cells = [(row.line, "".join(row.cells[index : index + 1])) for row in rows]
        other = index < len(headings) and _OTHER_HEADING.search(headings[index].lower())
        if not other and all(is_number(cell) for _, cell in cells):
            candidates[index] = np.array(grid.numbers(cells))
    numbered = [index for index, values in candidates.items() if units.is_counter(values)]
    whole = all(cell.isdigit() for row in rows for cell in row.cells)
    if whole and width == 2 and grid.separator == "," and not headings and not numbered:
        raise CqmError(
            f"{grid.name}, line {rows[0].line}: {','.join(rows[0].cells)!r} could be one "
            "number with a decimal comma, or two. Add a heading, or use decimal points."
        )
    possible = [i for i, v in candidates.items() if i not in numbered and len(set(v)) == len(v)]
    in_nanometers = [index for index in possible if candidates[index].min() >= 200]
    with_unit = [i for i in possible if i < len(headings) and _unit_in(headings[i])]
    for choice in (possible, with_unit, in_nanometers):
        if len(choice) == 1:
            return choice[0]
    names = [headings[i] if i < len(headings) else i + 1 for i in possible or range(width)]
    raise CqmError(
        f"Cannot tell which column of {grid.name} holds the wavelengths ({list_of(names)}). Give "
        'that one alone the heading "wavelength".'
    )
