"""Splitting delimited text into cells, and finding the table among its lines."""

import csv
import io
import re
from collections import Counter
from dataclasses import dataclass
from typing import NamedTuple

from napari_cqm.errors import CqmError
from napari_cqm.io.text.numerals import is_number, parse_number, proven_marks

# In order of preference: a comma may be a decimal mark, and the others never are.
_SEPARATORS = "\t;|,"
_SAMPLE_CHARACTERS = 2**16
#: Stands for text with a single column.
NO_SEPARATOR = "\x1f"


class Row(NamedTuple):
    line: int
    #: Trimmed, and without empty cells at the end.
    cells: list[str]


@dataclass
class TextTable:
    """The non-empty rows of a delimited text."""

    name: str
    separator: str
    rows: list[Row]

    def numbers(self, column: list[tuple[int, str]]) -> list[float]:
        """Parse (line, text) cells as numbers, with one decimal mark for all."""
        mark = self._decimal_mark(column)
        values = [parse_number(text, mark) for _, text in column]
        for (line, text), value in zip(column, values, strict=True):
            if value is None:
                raise CqmError(
                    f"{self.name}, line {line}: {text!r} has another decimal mark than the numbers "
                    "around it. Use a decimal point throughout."
                )
        return [value for value in values if value is not None]

    def _decimal_mark(self, column: list[tuple[int, str]]) -> str:
        if marks := proven_marks(text for _, text in column):
            return max(marks)
        ambiguous = [(line, text) for line, text in column if "." in text or "," in text]
        if not ambiguous:
            return "."
        marks = proven_marks(cell for row in self.rows for cell in row.cells)
        if len(marks) == 1:
            return marks.pop()
        line, text = ambiguous[0]
        mark = "." if "." in text else ","
        # 950 beside 1.000 suggests thousands; 366.551 beside 367.656 does not.
        like_thousands = len(ambiguous) < len(column) and all(
            text.lstrip("+-").index(mark) < 3 for _, text in ambiguous if mark in text
        )
        usual = {",": ".", ";": ","}.get(self.separator)
        if mark == usual or (not like_thousands and (mark == "." or len(ambiguous) > 1)):
            return mark
        raise CqmError(
            f"{self.name}, line {line}: {text!r} could have a decimal mark or a thousands "
            "separator. Save the numbers with a decimal point and no thousands separator."
        )


def split_rows(text: str, name: str, separator: str | None = None) -> TextTable:
    """Split text at its separator: the one given, the one it declares, or the one that fits."""
    # A table copied from a page may come with the fence around it.
    text = re.sub(r"\A\s*```\w*(\n.*\n)```\s*\Z", r"\1", text, flags=re.DOTALL)
    if declared := re.match(r'"?sep=(.)"?[ \t,;]*(?=\n)', text, re.IGNORECASE):
        separator, text = declared[1], text[declared.end() :]
    separator = separator or _find_separator(
        text[: text.find("\n", _SAMPLE_CHARACTERS) + 1] or text
    )
    try:
        rows = [Row(line, _trim(cells)) for line, cells in _split(text, separator, strict=True)]
    except csv.Error as error:
        raise CqmError(f"{name}, {error}. Check its quotation marks.") from None
    return TextTable(name, separator, [row for row in rows if "".join(row.cells).strip(",;")])


def without_titles(rows: list[Row]) -> list[Row]:
    """Drop the title rows above the header, or above the first values if there is no header."""
    width = _mode([len(row.cells) for row in rows[-200:]])
    for index, row in enumerate(rows[:-1]):
        following = rows[index + 1].cells
        if len(row.cells) == 1 and not is_number(row.cells[0]):
            is_title = width > 1 or len(following) > 1 or _heads_numbers(rows[index + 1 :])
        else:
            is_title = len(row.cells) < width and (
                row.cells[0].startswith("#") or _header_follows(rows[index + 1 :], width)
            )
        if not is_title:
            return rows[index:]
    return rows[-1:]


def _heads_numbers(rows: list[Row]) -> bool:
    kinds = [is_number(row.cells[0]) for row in rows[:50]]
    return not kinds[0] and True in kinds and all(kinds[kinds.index(True) :])


def _header_follows(rows: list[Row], width: int) -> bool:
    full = next((row.cells for row in rows if len(row.cells) >= width), None)
    return full is not None and not any(map(is_number, full))


def _mode(counts: list[int]) -> int:
    return max(Counter(counts).items(), key=lambda item: item[::-1], default=(0, 0))[0]


def _trim(cells: list[str]) -> list[str]:
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _split(text: str, separator: str, strict: bool = False) -> list[tuple[int, list[str]]]:
    if separator == " ":
        text = re.sub(r"(?m)^[ \t]+|[ \t]+$", "", text).replace("\t", " ")
    # An extra last line shows whether a quotation was left open, which would swallow rows.
    reader = csv.reader(
        io.StringIO(f"{text}\n\n" if strict else text), delimiter=separator, skipinitialspace=True
    )
    rows: list[tuple[int, list[str]]] = []
    line = 1
    try:
        for cells in reader:
            rows.append((line, cells))
            line = reader.line_num + 1
    except csv.Error as error:
        if strict:
            raise csv.Error(f"line {line}: {error}") from None
    if strict and rows[-1][1]:
        raise csv.Error(f"line {rows[-1][0]}: a quotation never ends")
    return rows


def _find_separator(sample: str) -> str:
    lines = [line.split() for line in sample.split("\n") if line.strip()]
    spaced = sum(len(words) > 1 and all(map(_is_bare_number, words)) for words in lines)
    if "\t" not in sample and 2 * spaced >= len(lines) > 0:
        return " "
    fractions, starts = {}, {}
    for separator in _SEPARATORS:
        rows = [row for row in _split(sample, separator) if "".join(row[1]).strip()]
        whole = [line for line, cells in rows if len(cells) == 1]
        fractions[separator] = 1 - len(whole) / len(rows) if rows else 0
        starts[separator] = whole[-1] if whole else 0
    best = max(fractions.values())
    if best >= 0.5 or (best and any(separator in lines[-1][0] for separator in _SEPARATORS)):
        # The true separator splits the header too, so its unbroken run of rows starts earliest.
        return min(
            (each for each in fractions if fractions[each] >= best / 2), key=starts.__getitem__
        )
    aligned = len({len(words) for words in lines}) == 1 and len(lines[0]) > 1
    return " " if aligned and is_number(lines[-1][-1]) else NO_SEPARATOR


def _is_bare_number(word: str) -> bool:
    return is_number(word) and not word.endswith(",")
