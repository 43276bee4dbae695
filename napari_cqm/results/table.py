"""Tables of results as text, HTML, Markdown, LaTeX and CSV. Users' text stays text in each."""

import html
import math
import numbers
import re
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np

from napari_cqm.notes import Note, as_note
from napari_cqm.text import list_of, without_folders

if TYPE_CHECKING:
    import pandas as pd


class Cell(NamedTuple):
    """A value with its printed form."""

    value: Any
    text: str
    #: Whether it is set in bold, or starred in plain text.
    best: bool = False
    #: What follows it and is never bold, such as a unit or an interval.
    suffix: str = ""


@dataclass(frozen=True, repr=False)
class Table:
    """A table of results, which prints as text and shows as HTML in a notebook.

    Attributes
    ----------
    header : sequence of str
        The columns' names. Empty for a list of names and values.
    rows : sequence of sequences
        The values. Each row begins with its name.
    title, caption : str
        The line above the table, and the sentences that say how to read it.
    notes : sequence of sequences of str
        The notes on each row. They print as numbered footnotes.
    footer : sequence of str
        Further lines under the table, in text and HTML only.

    Examples
    --------
    >>> import napari_cqm as cqm
    >>> cqm.Table(["method", "psnr"], [["ours", 41.5], ["baseline", 38.25]])
    method     psnr
    ours       41.5
    baseline  38.25
    """

    header: Sequence[str] = ()
    rows: Sequence[Sequence[Any]] = ()
    title: str = ""
    caption: str = ""
    notes: Sequence[Sequence[str]] = ()
    footer: Sequence[str] = ()

    @classmethod
    def from_frame(cls, frame: "pd.DataFrame", **fields: Any) -> Self:
        """A table of a data frame's columns, without its index.

        Parameters
        ----------
        frame
            The values.
        **fields
            Any of `title`, `caption`, `notes` and `footer`.

        Returns
        -------
        Table
            The table.
        """
        return cls(list(map(str, frame.columns)), list(frame.itertuples(False, None)), **fields)

    @cached_property
    def cells(self) -> list[list[Cell]]:
        """Every value with its printed form. Floats have six significant digits."""
        return [list(map(_as_cell, row)) for row in self.rows]

    @cached_property
    def numeric(self) -> set[int]:
        """The columns that hold only numbers, and so align to the right."""
        return {
            index
            for index, column in enumerate(zip(*self.cells, strict=True))
            if all(isinstance(cell.value, numbers.Real) or not cell.text for cell in column)
        }

    @cached_property
    def marks(self) -> list[str]:
        """Each row's footnote numbers, such as "[1,3]", or nothing."""
        order = {note: n for n, notes in enumerate(self._footnotes, 1) for note in notes}
        marks = [",".join(map(str, sorted({order[note] for note in row}))) for row in self.notes]
        return [mark and f"[{mark}]" for mark in marks] or [""] * len(self.rows)

    @property
    def note_lines(self) -> list[str]:
        """The footnotes. Notes of one kind share a number."""
        numbered = enumerate(self._footnotes, 1)
        return [f"[{number}] {line}" for number, lines in numbered for line in lines.values()]

    @cached_property
    def _footnotes(self) -> list[dict[str, str]]:
        rows: dict[str, dict[str, None]] = defaultdict(dict)
        for row, notes in zip(self.cells, self.notes, strict=bool(self.notes)):
            for note in notes:
                rows[note][row[0].text.strip()] = None
        return notes_by_kind(rows)

    def to_frame(self) -> "pd.DataFrame":
        """The values, unrounded.

        Returns
        -------
        pandas.DataFrame
            The table's columns, and "notes" if any row has some.
        """
        import pandas as pd

        values = [[cell.value for cell in row] for row in self.cells]
        frame = pd.DataFrame(values, columns=list(self.header) or None)
        return frame.assign(notes=list(map(" ".join, self.notes))) if any(self.notes) else frame

    def to_csv(self) -> str:
        """`to_frame` as CSV, in which no text can run as a spreadsheet's formula.

        Returns
        -------
        str
            The text.
        """
        from napari_cqm.io.text.tables import csv_text

        return csv_text(self.to_frame())

    def to_text(self) -> str:
        """The table in aligned columns, with a star after each best value.

        Returns
        -------
        str
            The text.
        """
        indent = "  " if self.title else ""
        grid = self._texts(one_line, "%s*", pad=True)
        body = [indent + line for line in align_columns(grid, right=self.numeric)]
        caption = self._caption("* marks the best.")
        below = [*(["", caption] if caption else []), *self.footer, *self.note_lines]
        return "\n".join(map(one_line, [*([self.title] if self.title else []), *body, *below]))

    def to_markdown(self) -> str:
        """The table as Markdown, with its caption and notes.

        Returns
        -------
        str
            The text.
        """
        grid = self._texts(_escape_markdown, "**%s**")
        grid = grid if self.header else [[""] * len(row) for row in grid[:1]] + grid
        rule = ["--:" if i in self.numeric else "---" for row in grid[:1] for i in range(len(row))]
        rows = [["", *row, ""] for row in (*grid[:1], rule, *grid[1:])]
        body = "\n".join(line.lstrip() for line in align_columns(rows, separator=" | "))
        notes = map(without_folders, self.note_lines)
        below = map(_escape_markdown, [self._caption("The best is bold."), *notes])
        return "\n\n".join(filter(None, [_escape_markdown(self.title), body, *below])) + "\n"

    def to_latex(self, *, label: str = "") -> str:
        """The table as LaTeX that needs no package and fits an article's page.

        Parameters
        ----------
        label
            The name to refer to it by, such as ``"tab:results"``.

        Returns
        -------
        str
            The text.
        """
        from napari_cqm.results.latex import latex_table

        return latex_table(self, self._caption("The best is bold."), label)

    def to_html(self) -> str:
        """The table as an HTML fragment.

        Returns
        -------
        str
            The markup.
        """

        def row_of(tag: str, texts: Sequence[str]) -> str:
            sides = ("right" if i in self.numeric else "left" for i in range(len(texts)))
            cells = zip(sides, texts, strict=True)
            inside = (f'<{tag} style="text-align: {side}">{text}</{tag}>' for side, text in cells)
            return f"<tr>{''.join(inside)}</tr>"

        grid = self._texts(html.escape, "<b>%s</b>")
        head = f"<thead>{row_of('th', grid.pop(0))}</thead>" if self.header else ""
        body = "\n".join(row_of("td", row) for row in grid)
        parts = [f"<b>{html.escape(self.title)}</b>"] if self.title else []
        parts += [f"<table>{head}<tbody>{body}</tbody></table>"] if grid else []
        if caption := self._caption("The best is bold."):
            parts.append(f'<p class="caption">{html.escape(caption)}</p>')
        for kind, lines in (("footer", self.footer), ("notes", self.note_lines)):
            items = "".join(f"<li>{html.escape(without_folders(line))}</li>" for line in lines)
            parts += [f'<ul class="{kind}">{items}</ul>'] if lines else []
        # The classes keep a notebook from reading dollar signs as mathematics.
        return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'

    def __repr__(self) -> str:
        return self.to_text()

    def _repr_html_(self) -> str:
        return self.to_html()

    def _caption(self, best: str) -> str:
        marked = any(cell.best for row in self.cells for cell in row)
        return f"{self.caption} {best}".lstrip() if marked else self.caption

    def _texts(self, escape: Callable[[str], str], best: str, pad: bool = False) -> list[list[str]]:
        """The header and the rows. `pad` keeps digits in line where stars and suffixes vary."""
        columns = list(zip(*self.cells, strict=True))
        plain = ["%s " if pad and any(cell.best for cell in each) else "%s" for each in columns]
        widths = [pad * max(len(cell.suffix) for cell in each) for each in columns]
        body = [
            [
                (best if cell.best else form) % escape(cell.text) + escape(cell.suffix).ljust(width)
                for cell, form, width in zip(row, plain, widths, strict=True)
            ]
            for row in self.cells
        ]
        for row, mark in zip(body, self.marks, strict=True):
            row[0] += escape(mark and f" {mark}")
        return [list(map(escape, self.header)), *body] if self.header else body


class Tabular:
    """A result that prints as its table."""

    def to_table(self) -> Table:
        """The result as a table.

        Returns
        -------
        Table
            It converts to text, HTML, Markdown, LaTeX and CSV.
        """
        raise NotImplementedError

    def __repr__(self) -> str:
        return self.to_table().to_text()

    def _repr_html_(self) -> str:
        return self.to_table().to_html()


def notes_by_kind(subjects: Mapping[Any, Iterable[str]]) -> list[dict[str, str]]:
    """For each kind, its notes as lines that name their subjects. Only the last has the advice."""
    kinds: dict[tuple[str, str], list[Note]] = defaultdict(list)
    for note in map(as_note, subjects):
        kinds[note.kind, note if note.kind == "other" else note.advice.lower()].append(note)
    found: list[dict[str, str]] = []
    for notes in kinds.values():
        *others, last = (note.about(f"Note on {list_of(subjects[note])}") for note in notes)
        lines = [*(f"{note.problem.removesuffix('.')}." for note in others), last]
        found.append(dict(zip(notes, lines, strict=True)))
    return found


def align_columns(
    rows: Iterable[Sequence[str]],
    *,
    right: Collection[int] = (),
    widths: Sequence[int] = (),
    separator: str = "  ",
) -> list[str]:
    """Rows of text as lines. `widths` suits rows that are printed one at a time."""
    rows = list(rows)
    widths = widths or [max(map(len, column)) for column in zip(*rows, strict=True)]
    sides = [f"{'>' if index in right else '<'}{width}" for index, width in enumerate(widths)]
    return [separator.join(map(format, row, sides)).rstrip() for row in rows]


def decimals_for(scores: Any) -> int:
    """The decimals that give the largest score four digits, and the smallest two."""
    sizes = np.abs(np.asarray(scores, float))
    powers = np.floor(np.log10(sizes[np.isfinite(sizes) & (sizes > 0)]))
    return int(np.clip(max(3 - powers.max(), 1 - powers.min()), 0, 15)) if powers.size else 0


def number_cell(value: float, decimals: int, best: bool = False, suffix: str = "") -> Cell:
    """A number as a paper prints it."""
    text = f"{value:.{decimals}f}".replace("inf", "∞").replace("-", "−")
    return Cell(value, "–" if math.isnan(value) else text, bool(best), suffix)


def one_line(text: str) -> str:
    """The text with spaces for its control characters."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f\u2028\u2029\ud800-\udfff]", " ", text)


def _as_cell(value: Any) -> Cell:
    if isinstance(value, Cell):
        return value
    if isinstance(value, (float, np.floating)):
        return Cell(value, "–" if math.isnan(value) else f"{value:.6g}")
    return Cell(value, "" if value is None else str(value))


def _escape_markdown(text: str) -> str:
    return re.sub(r"[\\`*_\[\]<>|&~$]", r"\\\g<0>", one_line(text))
