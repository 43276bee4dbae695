"""A table from a file or a DataFrame, whose columns are recognized by their headings."""

import os
import re
import unicodedata
from collections.abc import Mapping
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from napari_cqm.errors import CqmError, warn
from napari_cqm.io.text.delimited import NO_SEPARATOR, TextTable
from napari_cqm.io.text.numerals import is_number
from napari_cqm.io.text.tables import read_grid, read_table
from napari_cqm.studies.analysis.judgments import ALL
from napari_cqm.studies.storage.journal import name_key
from napari_cqm.text import list_of

_ITEMS = "stimulus condition image picture sample method option item"
_PICTURES = ("image", "imageid", "imagename", "picture")
_ORIGINALS = ("source", "reference", "original")
_ANSWERS = {"a_chosen", "b_chosen", "chosen", "rating", "rank", "marks"}
_BLANKS = ("", "na", "n/a", "#n/a", "nan", "null")


def _sides(*marks: str) -> str:
    joined = (f"{item}{mark} {mark}{item}" for item in _ITEMS.split() for mark in marks)
    return " ".join([*(mark for mark in marks if mark.isalpha()), *joined])


#: The accepted headings of each column, most specific first, in lower case and without punctuation.
HEADINGS = {
    "observer": "observer subject participant rater viewer judge assessor user worker",
    "scene": "scene content source reference original",
    "a": _sides("a", "left", "first", "1"),
    "b": _sides("b", "right", "second", "2"),
    "a_chosen": "achosen isaselected aselected apreferred awins leftchosen leftselected",
    "b_chosen": "bchosen isbselected bselected bpreferred bwins rightchosen rightselected",
    "chosen": "chosen choice selected selection preferred preference winner answer response",
    "loser": "loser rejected",
    "stimulus": "stimulus condition method treatment sample item image picture file filename",
    "rating": "rating score grade vote category mos",
    "rank": "rank ranking",
    "marks": "marks",
    "count": "count frequency times",
}


class Sheet:
    """Rows keep their line numbers, so that a message can point at a cell."""

    def __init__(self, source: Any, columns: Mapping[str, str], **decoding: Any) -> None:
        if not isinstance(columns, Mapping):
            raise CqmError(f'Give columns as in {{"observer": "Proband"}}, not {columns!r}.')
        #: The meanings whose heading the caller named.
        self.given = set(columns)
        if isinstance(source, pd.DataFrame):
            self.name, self._row_word = "The table", "row"
            named = [name for name in source.index.names if name not in (None, "line", *source)]
            self.values = (source.reset_index(named) if named else source).reset_index(drop=True)
            self.values = self.values.rename(columns=str)
            if self.values.columns.has_duplicates:
                raise CqmError("The table has two columns of one name. Rename one.")
            self._texts = self.values
        elif isinstance(source, (str, os.PathLike)):
            self.name, self._row_word = str(source), "line"
            grid = read_grid(source, **decoding)
            self._texts = read_table(grid, text=True)
            self.values = read_table(grid, text=self._name_columns(columns))
        else:
            raise CqmError(
                f"Expected a study, a CSV file or a DataFrame, not {type(source).__name__}."
            )
        if self.values.empty:
            raise CqmError(f"{self.name} has headings but no rows.")
        #: The heading that each meaning was found under.
        self.headings = self._meanings(columns)
        for optional in {"observer", "scene"} & set(self.headings):
            if (self.texts(self.headings[optional]) == "").all():
                self.values = self.values.drop(columns=self.headings.pop(optional))

    def drop(self, rows: pd.Series, reason: str) -> None:
        """Leave these rows out, and say so."""
        if rows.all():
            raise CqmError(f"{self.name}: every row {reason}.")
        if rows.any():
            word = f"{self._row_word}s" if rows.sum() > 1 else self._row_word
            where = f"{word} {list_of(rows.index[rows])}"
            warn(f"{self.name}: each row that {reason} is left out ({where}).")
            self.values, self._texts = self.values[~rows], self._texts[~rows]

    def refuse(self, rows: pd.Series, heading: str, wanted: str) -> NoReturn:
        row = rows.index[rows][0]
        cell = self.texts(heading)[row]
        held = f"holds {cell!r}" if cell else "is empty"
        raise CqmError(f"{self.name}, {self._row_word} {row}: {heading} {held}; expected {wanted}.")

    def texts(self, heading: str) -> pd.Series:
        cells = self._texts[heading].astype(object)
        return cells.where(cells.notna(), "").map(_as_text).astype(str)

    def is_blank(self, heading: str) -> pd.Series:
        return self.texts(heading).str.lower().isin(_BLANKS)

    def names(self, *meanings: str) -> list[pd.Series]:
        """Columns that share one set of names, with one spelling for each name."""
        if meanings[0] not in self.headings:
            return [pd.Series(ALL, self.values.index)]
        columns = [self.texts(self.headings[meaning]) for meaning in meanings]
        for meaning, column in zip(meanings, columns, strict=True):
            if (column == "").any():
                self.refuse(column == "", self.headings[meaning], "a name in every row")
        spellings = (
            pd.concat(columns).value_counts(sort=False).sort_values(ascending=False, kind="stable")
        )
        usual: dict[str, str] = {}
        spelled = {name: usual.setdefault(name_key(name), name) for name in spellings.index}
        if merged := [f"{name} as {to}" for name, to in spelled.items() if name != to]:
            warn(f"{self.name}: letter case is ignored in names, which reads {list_of(merged, 3)}.")
        return [column.map(spelled) for column in columns]

    def numbers(self, heading: str) -> pd.Series:
        """The column as floats, with NaN in its gaps."""
        blank = self.is_blank(heading)
        numbers = pd.to_numeric(self.values[heading].astype(object).mask(blank), errors="coerce")
        if (bad := numbers.isna() & ~blank).any():
            # One word keeps the whole column as text, with any decimal commas.
            words = bad & ~self.texts(heading).map(is_number).astype(bool)
            self.refuse(words if words.any() else bad, heading, "a number")
        return numbers.astype(float)

    def ratings(self, heading: str) -> pd.Series:
        """Like `numbers`, but finite, and "40%" is 40."""
        cells = self.texts(heading)[~self.is_blank(heading)]
        bare = cells.map(_without_percent)
        if (bare == cells).all():
            ratings = self.numbers(heading)
        else:
            if not (is_numeric := bare.map(is_number)).all():
                self.refuse(~is_numeric, heading, "a number")
            values = TextTable(self.name, NO_SEPARATOR, []).numbers(list(bare.items()))
            ratings = pd.Series(values, cells.index).reindex(self.values.index)
            unmarked = ratings[cells.index[bare == cells]]
            # A spreadsheet shows 0.4 as 40% in one cell and not in the next.
            if (fractions := (unmarked > 0) & (unmarked <= 1)).any():
                self.refuse(fractions, heading, "a percent sign, as in the other rows")
            if unmarked.any():
                warn(f"{self.name}: numbers in {heading} without a % sign are read as percentages.")
        if np.isinf(ratings).any():
            self.refuse(np.isinf(ratings), heading, "a finite number")
        return ratings

    def is_numeric(self, heading: str) -> bool:
        """Whether most of the column's cells are numbers."""
        cells = self.texts(heading)[~self.is_blank(heading)]
        return len(cells) > 0 and 2 * cells.map(_without_percent).map(is_number).sum() > len(cells)

    def _name_columns(self, columns: Mapping[str, str]) -> list[str]:
        found = self._meanings(columns)
        return [
            found[m] for m in ("observer", "scene", "a", "b", "stimulus", "chosen") if m in found
        ]

    def _meanings(self, columns: Mapping[str, str]) -> dict[str, str]:
        free = {heading_key(heading): heading for heading in reversed(list(self._texts.columns))}
        found = {}
        for meaning, heading in columns.items():
            if meaning not in HEADINGS:
                raise CqmError(
                    f"The keys of columns are among {', '.join(HEADINGS)}, not {meaning!r}."
                )
            if heading_key(heading) not in free:
                raise CqmError(
                    f"{self.name} has no column {heading!r}: {list_of(self._texts, 12)}."
                )
            found[meaning] = free.pop(heading_key(heading))
        for meaning, words in HEADINGS.items():
            known = (word + ending for word in words.split() for ending in ("", "id", "name", "s"))
            if meaning not in found and (word := next((w for w in known if w in free), None)):
                found[meaning] = free.pop(word)
        # An image is the scene, once another column says what was done to it.
        paired = "loser" in found or ("a" in found and "b" in found)
        if paired and heading_key(found.get("stimulus", "")) in _PICTURES:
            found.setdefault("scene", found.pop("stimulus"))
        elif heading_key(found.get("stimulus", "")) in ("condition", "method", "treatment"):
            for word in filter(free.__contains__, _PICTURES):
                found.setdefault("scene", free[word])
        if not _ANSWERS & set(found):
            for meaning in self._headings_that_are_stimuli(found) - self.given:
                found.pop(meaning, None)
        return found

    def _headings_that_are_stimuli(self, found: Mapping[str, str]) -> set[str]:
        """Where ratings have a column for each stimulus, some are called A, B or Original."""
        scene, observer = found.get("scene", ""), found.get("observer")
        if observer is None or "stimulus" in found or heading_key(scene) not in _ORIGINALS:
            return {"a", "b"}
        repeated, still = (self._texts.duplicated(k).any() for k in (observer, [observer, scene]))
        is_scene = not self.is_numeric(scene) or (repeated and not still)
        return {"a", "b"} if is_scene else {"a", "b", "scene"}


def heading_key(heading: str) -> str:
    """A heading in lower case and without punctuation."""
    # "Time (s)" is not how many times.
    return re.sub(r"[\W_]", "", re.sub(r"time[\W_]+s\b", "time in s", str(heading).casefold()))


def _without_percent(cell: str) -> str:
    return re.sub("^[%\uff05] ?| ?[%\uff05]$", "", cell, count=1)


def _as_text(cell: Any) -> str:
    is_integer = isinstance(cell, (float, np.floating)) and float(cell).is_integer()
    return (
        str(int(cell)) if is_integer else unicodedata.normalize("NFC", " ".join(str(cell).split()))
    )
