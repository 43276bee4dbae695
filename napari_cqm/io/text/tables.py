"""Reading delimited tables, and writing CSV that is safe to open in a spreadsheet."""

import csv
import io
import re
import unicodedata
from collections.abc import Collection
from typing import TYPE_CHECKING, Any

import numpy as np

from napari_cqm.errors import CqmError
from napari_cqm.io.files.atomic import write_text
from napari_cqm.io.text.delimited import NO_SEPARATOR, Row, TextTable, split_rows, without_titles
from napari_cqm.io.text.encodings import read_text
from napari_cqm.io.text.numerals import is_number, parse_number
from napari_cqm.typing import PathLike

if TYPE_CHECKING:
    import pandas as pd

# Apostrophes count too, so that reading takes off exactly the one that writing put on.
_FORMULA = re.compile(r"'*(\s*[=+\-@]|[\t\r])")
COMMENT = re.compile(r"(?!#N/A|#[A-Z/0]+[!?])(#|%|//)")
#: A spreadsheet's placeholder for a missing number, or a number with a typo.
BROKEN_NUMBER = re.compile(r"|[-?]|n/?a|null|#\S+|\d\S*|[a-z]\d[\d.,]+", re.IGNORECASE)
_WAVELENGTH = re.compile("(?i)wavelength|lambda|λ|nm")
_MISSING = {"", "na", "n/a", "#n/a", "null"}


def read_table(
    source: PathLike | TextTable, *, text: bool | Collection[str] = False
) -> "pd.DataFrame":
    """Read delimited text with a header row. The index holds each row's line number.

    The encoding, separator and decimal mark are worked out, cells are trimmed, and title rows and
    empty rows are left out. A column of numbers becomes int64, or float64 with NaN in its gaps.
    Any other holds strings, with "" in its gaps; so do codes like 007, and the columns named in
    `text` (in any letter case), or all of them if it is True.
    """
    import pandas as pd

    grid = source if isinstance(source, TextTable) else read_grid(source)
    header, *rows = without_titles(grid.rows)
    names = _column_names(grid, header, rows)
    as_text = {name.casefold() for name in (names if text is True else text or ())}
    columns = {}
    for index, name in enumerate(names):
        cells = [(row.line, row.cells[index] if index < len(row.cells) else "") for row in rows]
        if name or any(cell for _, cell in cells):
            numbers = None if name.casefold() in as_text else _as_numbers(grid, cells)
            texts = [_unescape(cell) for _, cell in cells]
            columns[name or f"column {index + 1}"] = texts if numbers is None else numbers
    return pd.DataFrame(columns, index=pd.Index([row.line for row in rows], name="line"))


def read_grid(path: PathLike, **decoding: Any) -> TextTable:
    """The cells of a non-empty delimited file. `decoding` is passed to `read_text`."""
    # Names that look alike must compare equal, however their accents were typed.
    content = unicodedata.normalize("NFC", read_text(path, **decoding))
    grid = split_rows(content, str(path))
    if grid.separator == "," and is_one_column(grid.rows):
        grid = split_rows(content, str(path), NO_SEPARATOR)
    if not grid.rows:
        raise CqmError(f"{path} is empty.")
    return grid


def spectrum_rows(grid: TextTable, quantity: str) -> list[Row]:
    """The rows of a table whose first two columns are a wavelength and `quantity`.

    The wavelength is put first if the headings show that it is second. Titles, comments, footers
    and empty columns are skipped. Any other row without two numbers is an error.
    """
    rows = [row for row in grid.rows if not COMMENT.match(row.cells[0])]
    used = {index for row in rows for index, cell in enumerate(row.cells) if cell}
    rows = [Row(line, [c for i, c in enumerate(cells) if i in used]) for line, cells in rows]
    numeric = [index for index, row in enumerate(rows) if is_number(row.cells[0])]
    start, stop = (numeric[0], numeric[-1] + 1) if numeric else (0, 0)
    if start and _is_broken_row(rows[start - 1]):
        start -= 1
    if numeric and stop < len(rows) and _is_broken_row(rows[stop]):
        stop += 1
    for line, cells in rows[start:stop]:
        for cell in [*cells, ""][:2]:
            if not is_number(cell) or not np.isfinite(parse_number(cell) or 0):
                raise CqmError(
                    f"{grid.name}, line {line}: expected a wavelength and {quantity}, but found "
                    f"{cell!r}."
                )
    above = (row.cells for row in grid.rows if numeric and row.line < rows[start].line)
    headings = ([bool(_WAVELENGTH.match(cell)) for cell in cells if cell][:2] for cells in above)
    if [False, True] in headings:
        return [Row(line, [*cells[1::-1], *cells[2:]]) for line, cells in rows[start:stop]]
    return rows[start:stop]


def _is_broken_row(row: Row) -> bool:
    """Whether a row next to the numbers is a mistyped one of them, rather than a title."""
    first, second = [*row.cells, ""][:2]
    return bool(BROKEN_NUMBER.fullmatch(first)) and is_number(second)


def csv_text(frame: "pd.DataFrame", *, separator: str = ",") -> str:
    """The table as CSV, without its index. A tab as `separator` suits the clipboard.

    Text that a spreadsheet would run as a formula gets an apostrophe in front, which `read_table`
    takes off again. Numbers keep all their digits, and missing values are empty cells.
    """
    output = io.StringIO()
    writer = csv.writer(output, delimiter=separator, lineterminator="\n")
    writer.writerow(map(_cell, frame.columns))
    writer.writerows(map(_cell, row) for row in frame.itertuples(index=False, name=None))
    return output.getvalue()


def write_csv(frame: "pd.DataFrame", path: PathLike, *, overwrite: bool = True) -> None:
    """Save `csv_text` as UTF-8. A failed write leaves the old file whole."""
    content = csv_text(frame)
    # Excel takes UTF-8 for a legacy code page unless the file is marked.
    write_text(content if content.isascii() else f"\ufeff{content}", path, overwrite=overwrite)


def _cell(value: Any) -> str:
    import pandas as pd

    if pd.api.types.is_scalar(value) and pd.isna(value):
        return ""
    if isinstance(value, (int, float, np.number)):
        return str(value)
    content = str(value)
    escaped = f"'{content}" if _FORMULA.match(content) else content
    return re.sub(r"\r\n?", "\n", escaped)


def _unescape(cell: str) -> str:
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell) else cell


def is_one_column(rows: list[Row]) -> bool:
    """Whether the commas are decimal marks: under a single heading, or absent from some rows."""
    start = next((i for i, row in enumerate(rows) if is_number(row.cells[0])), len(rows))
    values = [",".join(row.cells) for row in rows[start:]]
    if not values or not all(re.fullmatch(r"[+-]?\d+(,\d+)?", value) for value in values):
        return False
    return len(rows[start - 1].cells) == 1 if start else any("," not in v for v in values)


def _column_names(grid: TextTable, header: Row, rows: list[Row]) -> list[str]:
    names = [_unescape(cell) for cell in header.cells]
    if all(map(is_number, header.cells)):
        raise CqmError(
            f"{grid.name}, line {header.line}: expected the names of the columns, but found "
            "numbers. Add a header row."
        )
    for index, name in enumerate(names):
        if name and name in names[:index]:
            raise CqmError(f"{grid.name} has two columns named {name!r}. Rename one.")
    for row in rows:
        if len(row.cells) > len(names):
            raise CqmError(
                f"{grid.name}, line {row.line}: {len(row.cells)} cells under {len(names)} column "
                "names. Name every column, and put quotes around cells that hold the separator."
            )
    return names


def _as_numbers(grid: TextTable, cells: list[tuple[int, str]]) -> Any:
    present = np.array([cell.lower() not in _MISSING for _, cell in cells], bool)
    filled = [cell for cell, there in zip(cells, present, strict=True) if there]
    distinct = {cell for _, cell in filled}
    # Leading zeros, and more digits than a float holds, mark codes rather than amounts.
    if not filled or not all(
        is_number(cell) and not re.fullmatch(r"0\d+|\d{16,}", cell) for cell in distinct
    ):
        return None
    values = np.full(len(cells), np.nan)
    values[present] = grid.numbers(filled)
    whole = present.all() and all(re.fullmatch(r"[+-]?\d{1,15}", cell) for cell in distinct)
    return values.astype(np.int64) if whole else values
