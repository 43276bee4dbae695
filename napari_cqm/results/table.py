"""A table of means as text, Markdown and LaTeX, in which users' names stay text."""

import math
import re
import unicodedata
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from napari_cqm.errors import warn

DAGGER = "†"
_LATEX = {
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
    "∞": r"$\infty$",
    "−": "$-$",
    DAGGER: r"$^\dagger$",
    **{
        letter: f"$\\{name}$"
        for letter in "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΦΨΩ"
        for word in [unicodedata.name(letter).split()[-1].replace("LAMDA", "LAMBDA")]
        for name in [word.title() if letter.isupper() else word.lower()]
    },
}
# What pdfLaTeX sets with no package, once accents are parted from their letters.
_SET_BY_PDFLATEX = re.compile("[ -~\u0300-\u0304\u0306-\u0308\u030a-\u030c\u0327ßæøłœÆØŁŒ°µ²³–—’]*")


class Cell(NamedTuple):
    text: str
    is_best: bool = False
    #: The interval and the dagger, which are never bold.
    after: str = ""


@dataclass(frozen=True)
class Grid:
    header: Sequence[str]
    #: Each begins with the method's name.
    rows: Sequence[Sequence[Cell]]
    caption: str

    def lines(self, escape: Callable[[str], str], best: str) -> list[list[str]]:
        """All the cells as text. `best` wraps a best one, in the place of its "%s"."""
        body = [
            [
                (best if cell.is_best else "%s") % escape(cell.text) + escape(cell.after)
                for cell in row
            ]
            for row in self.rows
        ]
        return [list(map(escape, self.header)), *body]


def places_for(scores: Any) -> int:
    """The decimals that give the largest score four digits, and the smallest two."""
    sizes = np.abs(np.asarray(scores, float))
    powers = np.floor(np.log10(sizes[np.isfinite(sizes) & (sizes > 0)]))
    return int(np.clip(max(3 - powers.max(), 1 - powers.min()), 0, 15)) if powers.size else 0


def number_text(value: float, places: int) -> str:
    return "–" if math.isnan(value) else f"{value:.{places}f}".replace("inf", "∞").replace("-", "−")


def as_text(grid: Grid) -> str:
    lines = ["  ".join(row).rstrip() for row in _padded(grid.lines(_one_line, "%s*"))]
    return "\n".join([*lines, "", _one_line(grid.caption)])


def as_markdown(grid: Grid) -> str:
    header, *body = _padded(grid.lines(_markdown_text, "**%s**"))
    rule = ["-" * (len(cell) - 1) + (":" if index else "-") for index, cell in enumerate(header)]
    lines = [f"| {' | '.join(row)} |" for row in (header, rule, *body)]
    return "\n".join([*lines, "", _markdown_text(grid.caption), ""])


def as_latex(grid: Grid) -> str:
    header, *body = (
        f"    {' & '.join(row)} \\\\" for row in _padded(grid.lines(_latex_text, r"\textbf{%s}"))
    )
    rules = "".join(rf"\providecommand{{\{r}rule}}{{\hline}}" for r in ("top", "mid", "bottom"))
    lines = [
        r"\begin{table}",
        r"  \centering",
        rf"  \caption{{{_latex_text(grid.caption)}}}",
        r"  \smallskip",
        "  % The rules are those of booktabs, if it is loaded.",
        f"  {rules}",
        rf"  \begin{{tabular}}{{l{'r' * (len(grid.header) - 1)}}}",
        *(r"    \toprule", header, r"    \midrule", *body, r"    \bottomrule"),
        r"  \end{tabular}",
        r"\end{table}",
    ]
    letters = {each for line in lines for each in line}
    if unset := sorted(e for e in letters if not _SET_BY_PDFLATEX.fullmatch(_parted(e))):
        warn(f"pdfLaTeX may lack {' '.join(unset)}. Use XeLaTeX or LuaLaTeX with a font for them.")
    return "\n".join([*lines, ""])


def _padded(rows: list[list[str]]) -> list[list[str]]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [list(map(str.ljust, row, widths)) for row in rows]


def _one_line(text: str) -> str:
    return re.sub(r"[\x00-\x1f\x7f-\x9f\u2028\u2029\ud800-\udfff]", " ", text)


def _markdown_text(text: str) -> str:
    return re.sub(r"[\\`*_\[\]<>|&~$]", r"\\\g<0>", _one_line(text))


def _latex_text(text: str) -> str:
    letters = unicodedata.normalize("NFC", _one_line(text))
    return re.sub("-(?=-)", "-{}", "".join(_LATEX.get(letter, letter) for letter in letters))


def _parted(letter: str) -> str:
    return unicodedata.normalize("NFD", letter)
