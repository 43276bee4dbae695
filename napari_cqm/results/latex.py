"""LaTeX tables that need no package and fit the text of an article."""

import math
import re
import unicodedata
from collections.abc import Iterator, Sequence
from unicodedata import normalize

from napari_cqm.errors import CqmError, warn
from napari_cqm.notes import Note
from napari_cqm.results.table import Cell, Table, align_columns, one_line
from napari_cqm.text import without_folders

_ESCAPES = {
    **{sign: "\\" + sign for sign in "#$%&_{}"},
    # After a row's end or a rule, these would be read as its argument.
    **{sign: f"{{{sign}}}" for sign in "[]*"},
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "~": r"\textasciitilde{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': r'\texttt{"}',
    "`": r"\textasciigrave{}",
    "↑": r"$\uparrow$",
    "↓": r"$\downarrow$",
    "±": r"$\pm$",
    "×": r"$\times$",
    "≤": r"$\leq$",
    "≥": r"$\geq$",
    "∞": r"$\infty$",
    "−": "$-$",
    "†": r"$^\dagger$",
    **{
        letter: f"$\\{name}$"
        for letter in "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΦΨΩ"
        for word in [unicodedata.name(letter).split()[-1].replace("LAMDA", "LAMBDA")]
        for name in [word.title() if letter.isupper() else word.lower()]
    },
}
# What pdfLaTeX sets with no package, once accents are separated from their letters.
_SET_BY_PDFLATEX = re.compile("[ -~\u0300-\u0304\u0306-\u0308\u030a-\u030c\u0327ßæøłœÆØŁŒ°µ²³–—’]*")
# In points: the text of a 10 pt article, the space between columns, and the widest column.
_PAGE_WIDTH, _COLUMN_GAP, _WIDEST_TEXT = 345, 8, 110
# The lines of rows on a page, which leaves room for the caption and notes, and those of a header.
_PAGE_LINES, _HEADER_LINES = 34, 4
#: Upper bounds on the widths of bold letters in \small, by kind.
_WIDTHS = {r"[ .,:;!'|()\[\]fijlrtI-]": 4.4, r"[mwMW%@&∞—]": 11.0, r"[A-Z]": 8.4, r"[0-9]": 5.4}
_WIDTHS |= {r"[a-z]": 6.0, r"(?s:.)": 9.0}


def latex_table(table: Table, caption: str, label: str) -> str:
    """The table as a float, or as several if it is longer than a page.

    Intervals move under their means where that is needed to fit the page's width, and the columns
    that still do not fit continue in a block below.
    """
    if not re.fullmatch(r"[\w:./-]*", label, re.ASCII):
        raise CqmError(f"A LaTeX label has letters, digits and : . / _ - only, not {label!r}.")
    rows = table.cells
    count = len(rows[0]) if rows else len(table.header)
    for stacked in (False, True):
        widths = [_column_width(table, column, stacked) for column in range(count)]
        if len(blocks := _blocks(widths)) == 1:
            break
    heights = [_row_height(row, stacked) for row in rows]
    floats: list[list[str]] = [[]]
    room = 0
    for columns in blocks:
        for part in _pages(heights):
            needed = sum(heights[row] for row in part) + _HEADER_LINES
            if floats[-1] and needed > room:
                floats.append([])
            room = (room if floats[-1] else _PAGE_LINES + _HEADER_LINES) - needed
            floats[-1] += _tabular(table, part, columns, widths, stacked)
    title = re.sub(r"(?<![.:!?\s])$", ".", table.title) if table.title and caption else table.title
    caption = _escape(" ".join(filter(None, [title, caption])))
    first = [rf"\caption{{{caption}}}", *([rf"\label{{{label}}}"] if label else [])]
    for note in map(without_folders, table.note_lines):
        words = " ".join(map(_breakable, note.split(" ")))
        floats[-1].append(rf"{{\footnotesize\raggedright {words}\par}}")
    rules = "".join(rf"\providecommand{{\{r}rule}}{{\hline}}" for r in ("top", "mid", "bottom"))
    lines = []
    for number, body in enumerate(floats):
        inside = [r"\centering", *(["Continued.\\par"] if number else first)]
        inside += [r"\smallskip\small\setlength{\tabcolsep}{4pt}"]
        inside += ["% The rules are those of booktabs, if it is loaded.", rules, *body]
        lines += [r"\begin{table}", *(f"  {line}" for line in inside), r"\end{table}"]
    text = "\n".join([*lines, ""])
    letters = sorted(set(text) - {"\n"})
    if unset := [e for e in letters if not _SET_BY_PDFLATEX.fullmatch(normalize("NFD", e))]:
        problem = f"pdfLaTeX may lack {' '.join(unset)}."
        warn(Note(problem, "Use XeLaTeX or LuaLaTeX with a font for them.", kind="latex_font"))
    return text


def _width(text: str) -> float:
    return sum(next(w for kind, w in _WIDTHS.items() if re.match(kind, each)) for each in text)


def _heading_lines(heading: str, stacked: bool) -> list[str]:
    """A narrow heading has a line for each word, and its arrow stays on the last."""
    return re.split(r" (?![↑↓]$)", heading) if stacked else [heading]


def _column_width(table: Table, column: int, stacked: bool) -> float:
    texts = _heading_lines(table.header[column], stacked) if table.header else []
    for cell, mark in zip((row[column] for row in table.cells), table.marks, strict=True):
        text = cell.text + ("" if column else mark)
        texts += [text, cell.suffix] if stacked else [text + cell.suffix]
    return min(max(map(_width, texts), default=0), _WIDEST_TEXT)


def _row_height(row: Sequence[Cell], stacked: bool) -> int:
    lines = max(math.ceil(_width(cell.text) / _WIDEST_TEXT) for cell in row)
    return max(lines, 1) + (stacked and any(cell.suffix for cell in row))


def _pages(heights: Sequence[int]) -> Iterator[range]:
    """The rows of each page."""
    start = 0
    for row in range(1, len(heights)):
        if sum(heights[start : row + 1]) > _PAGE_LINES:
            yield range(start, row)
            start = row
    yield range(start, len(heights))


def _blocks(widths: Sequence[float]) -> list[list[int]]:
    """The columns of each block, as even in number as fits. Each begins with the rows' names."""
    others = list(range(1, len(widths)))
    for size in range(len(others), 0, -1):
        size = math.ceil(len(others) / math.ceil(len(others) / size))
        blocks = [[0, *others[start : start + size]] for start in range(0, len(others), size)]
        if all(sum(widths[c] + _COLUMN_GAP for c in block) <= _PAGE_WIDTH for block in blocks):
            return blocks
    return [[0]]


def _tabular(
    table: Table, rows: range, columns: list[int], widths: Sequence[float], stacked: bool
) -> list[str]:
    sides = {column: "r" if column in table.numeric else "l" for column in columns}

    def fit_cell(text: str, column: int) -> str:
        if _width(text) <= _WIDEST_TEXT or widths[column] < _WIDEST_TEXT:
            return _escape(text)
        words = (_breakable(word) for word in text.split(" "))
        return rf"\parbox[t]{{{_WIDEST_TEXT}pt}}{{\raggedright {' '.join(words)}\strut}}"

    def heading(column: int) -> str:
        lines = [fit_cell(line, column) for line in _heading_lines(table.header[column], stacked)]
        joined = r"\\".join(lines)
        return rf"\shortstack[{sides[column]}]{{{joined}}}" if len(lines) > 1 else joined

    def entry(cell: Cell, column: int) -> str:
        text = fit_cell(cell.text, column)
        text = rf"\textbf{{{text}}}" if cell.best else text
        return text if stacked else text + _escape(cell.suffix)

    grid = [[heading(column) for column in columns]] if table.header else []
    for row in rows:
        cells = [table.cells[row][column] for column in columns]
        grid.append(list(map(entry, cells, columns)))
        grid[-1][0] += rf"\textsuperscript{{{mark}}}" if (mark := table.marks[row]) else ""
        if stacked and any(cell.suffix for cell in cells):
            suffixes = (_escape(cell.suffix.strip()) for cell in cells)
            grid.append([each and rf"{{\scriptsize {each}}}" for each in suffixes])
    lines = [rf"  {line} \\" for line in align_columns(grid, separator=" & ")]
    lines[1:1] = [r"  \midrule"] if table.header else []
    begin = rf"\begin{{tabular}}{{{''.join(sides.values())}}}"
    return [begin, r"  \toprule", *lines, r"  \bottomrule", r"\end{tabular}\par\medskip"]


def _breakable(word: str) -> str:
    """A word such as a run's name may break anywhere, if it is wider than its column."""
    if _width(word) <= _WIDEST_TEXT:
        return _escape(word)
    return r"\allowbreak{}".join(map(_escape, normalize("NFC", word)))


def _escape(text: str) -> str:
    letters = normalize("NFC", one_line(text))
    return re.sub("-(?=-)", "-{}", "".join(_ESCAPES.get(letter, letter) for letter in letters))
