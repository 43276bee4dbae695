"""Importing trials, ratings, ranks and scores from other software."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

import pandas as pd

from napari_cqm.errors import CqmError, warn
from napari_cqm.studies.analysis.sheets import Sheet, heading_key
from napari_cqm.studies.designs import DEFAULT_CATEGORIES
from napari_cqm.studies.storage.journal import name_key
from napari_cqm.text import list_of

_TIES = dict.fromkeys(["tie", "same", "equal", "=", "0.5", "0,5", "0.50", "0,50"], 0.5)
_BOOLEANS = (
    dict.fromkeys(["true", "yes", "y", "wahr", "vrai", "verdadero", "vero", "tosi"], 1.0)
    | dict.fromkeys(["false", "no", "n", "falsch", "faux", "falso", "epätosi"], 0.0)
    | {"1": 1.0, "0": 0.0}
)
_SIDES = dict.fromkeys(["a", "left", "l", "first"], 1.0) | dict.fromkeys(
    ["b", "right", "r", "second"], 0.0
)
_ANSWER_NAMES = {"a", "b", "a_chosen", "stimulus", "rating", "rank", "marks", "observer", "scene"}
_QUESTION_HEADINGS = ("criterion", "attribute", "question", "task")
#: Headings that say when or how an answer was given, not what it is about.
_METADATA_HEADINGS = re.compile(
    "trial|repe|session|block|round|order|time|date|second|duration|latency|zoom|confiden|comment"
    "|note|mail|simulated|^(rep|run|rt)(ms|s|id)?$"
)
_CENTERS = {"mean", "average", "avg", "median", "total"}
_SPREADS = {"sd", "std", "stdev", "stddev", "ci", "ci95", "95ci"}
_MOST_ANSWERS = 5_000_000


def import_answers(source: Any, columns: Mapping[str, str], encoding: str | None) -> pd.DataFrame:
    sheet = Sheet(source, columns, encoding=encoding, encoding_taken_by="read_answers")
    found = sheet.headings
    if {"a", "b"} <= set(found) and (choice := _answer_of(sheet, "a_chosen", "b_chosen", "chosen")):
        answers, used = _pairs(sheet, choice), ["a", "b", choice]
    elif {"chosen", "loser"} <= set(found):
        winner, loser = sheet.names("chosen", "loser")
        answers, used = {"a": winner, "b": loser, "a_chosen": 1.0}, ["chosen", "loser"]
    elif "stimulus" in found and (kind := _answer_of(sheet, "rating", "rank", "marks", "chosen")):
        _warn_of_other_answers(sheet, kind)
        answers, used = _judgments(sheet, kind), ["stimulus", kind]
    else:
        return _from_wide_format(sheet)
    if "a" in answers:
        sheet.drop(answers["a"] == answers["b"], "compares a stimulus with itself")
    groups = {meaning: sheet.names(meaning)[0] for meaning in ("observer", "scene")}
    table = pd.DataFrame(groups | answers, index=sheet.values.index)
    counted = "count" in found and ("a" in answers or "observer" not in found)
    if counted:
        used.append("count")
    taken = [found.get(meaning) for meaning in [*groups, *used]]
    table = table.join(_other_columns(sheet, taken))
    _warn_of_unknown_grouping(sheet, table)
    if counted:
        table = table.loc[table.index.repeat(_counts(sheet))]
    return table.reset_index(drop=True)


def read_scores(source: Any) -> pd.DataFrame:
    """Scene, stimulus, and a column of floats for each measure."""
    sheet = Sheet(source, {})
    if "stimulus" not in sheet.headings:
        raise CqmError(f"{sheet.name} needs a column named stimulus, beside one for each measure.")
    keys = {meaning: sheet.names(meaning)[0] for meaning in ("scene", "stimulus")}
    table = pd.DataFrame(keys)
    if (again := table.duplicated()).any():
        sheet.refuse(again, sheet.headings["stimulus"], "each stimulus of a scene once")
    taken = [*keys, *(sheet.headings.get(meaning) for meaning in keys)]
    measures = [name for name in sheet.values if name not in taken and sheet.is_numeric(name)]
    if not measures:
        raise CqmError(f"{sheet.name} has no column of numbers. Add one for each measure.")
    return table.join(pd.DataFrame({m: sheet.numbers(m) for m in measures})).reset_index(drop=True)


def _answer_of(sheet: Sheet, *meanings: str) -> str | None:
    """The one of these that the caller named, or else the first that the sheet has."""
    return next(
        (m for known in (sheet.given, sheet.headings) for m in meanings if m in known), None
    )


def _warn_of_other_answers(sheet: Sheet, meaning: str) -> None:
    others = [sheet.headings[m] for m in ("rank", "chosen") if m in sheet.headings and m != meaning]
    if meaning not in sheet.given and (others := list(filter(sheet.is_numeric, others))):
        warn(
            f"{sheet.name}: the answers are read from {sheet.headings[meaning]}, not from "
            f"{list_of(others)}. If that is wrong, remove or rename the column."
        )


def _pairs(sheet: Sheet, meaning: str) -> dict[str, Any]:
    heading = sheet.headings[meaning]
    sheet.drop(sheet.is_blank(heading), "has no answer")
    first, second = sheet.names("a", "b")
    cells = sheet.texts(heading).map(name_key)
    if meaning == "chosen":
        chosen = _choices(sheet, heading, cells, first.map(name_key), second.map(name_key))
    else:
        chosen = _plain_digits(cells).map(_BOOLEANS | _TIES)
        if chosen.isna().any():
            sheet.refuse(chosen.isna(), heading, "1 or 0, true or false, or 0.5 for a tie")
        chosen = chosen if meaning == "a_chosen" else 1 - chosen
    return {"a": first, "b": second, "a_chosen": chosen.astype(float)}


def _choices(
    sheet: Sheet, heading: str, cells: pd.Series, first: pd.Series, second: pd.Series
) -> pd.Series:
    """The whole column is read in one way, as "A" may be a side or a stimulus."""
    ties, digits = cells.map(_TIES), _plain_digits(cells)
    by_name = ties.mask(cells == second, 0.0).mask(cells == first, 1.0)
    by_heading = cells.map(heading_key).map(
        {heading_key(sheet.headings["a"]): 1.0, heading_key(sheet.headings["b"]): 0.0}
    )
    readings = [by_name, cells.map(_SIDES).fillna(by_heading).fillna(ties)]
    if (digits == "2").any():
        readings.append(digits.map({"1": 1.0, "2": 0.0}).fillna(ties))
    complete = [reading for reading in readings if reading.notna().all()]
    if len(complete) > 1 and not complete[0].equals(complete[1]):
        warn(
            f"{sheet.name}: {heading} is read as the name of the chosen stimulus, but could be its "
            "side. If it is, write left and right."
        )
    if complete:
        return complete[0]
    if digits.isin(["0", "1"]).all():
        raise CqmError(
            f"{sheet.name}: {heading} does not say which side 1 stands for. Name the column "
            "a_chosen if it is the first, or b_chosen if it is the second."
        )
    closest = max(readings, key=pd.Series.count)
    return sheet.refuse(
        closest.isna(), heading, "one of the row's two names, or else a side in every row"
    )


def _plain_digits(cells: pd.Series) -> pd.Series:
    return cells.str.replace(r"^\+?(\d)([.,]0*)?(e\+?0+)?$", r"\1", regex=True)


def _judgments(sheet: Sheet, meaning: str) -> dict[str, Any]:
    heading = sheet.headings[meaning]
    sheet.drop(sheet.is_blank(heading), "has no answer")
    stimuli, cells = sheet.names("stimulus")[0], sheet.texts(heading)
    if meaning == "marks" and not sheet.is_numeric(heading):
        return {"stimulus": stimuli, "marks": cells}
    words = cells.str.lower().map({word: float(n) for n, word in enumerate(DEFAULT_CATEGORIES, 1)})
    values = words if meaning != "rank" and words.notna().all() else sheet.ratings(heading)
    return {"stimulus": stimuli, "rank" if meaning == "rank" else "rating": values}


def _counts(sheet: Sheet) -> pd.Series:
    heading = sheet.headings["count"]
    counts = sheet.numbers(heading)
    if (bad := ~((counts >= 0) & (counts % 1 == 0) & (counts.cumsum() <= _MOST_ANSWERS))).any():
        sheet.refuse(bad, heading, "how many gave this answer")
    if not counts.any():
        raise CqmError(f"{sheet.name} holds no answers: every count is 0.")
    if (
        "observer" in sheet.headings
        and "count" not in sheet.given
        and "count" not in heading_key(heading)
    ):
        warn(
            f"{sheet.name}: {heading} is read as how often the observer gave that answer. Name the "
            "column count if it is, and something else if it is not."
        )
    return counts.astype(int)


def _other_columns(sheet: Sheet, taken: list[str | None]) -> pd.DataFrame:
    others = sheet.values[[h for h in sheet.values if h not in taken and h not in _ANSWER_NAMES]]
    for heading in list(others):
        if heading.lower() == "simulated":
            flags = _plain_digits(sheet.texts(heading).str.lower()).map(_BOOLEANS | {"": 0.0}) != 0
            others = others.drop(columns=heading).assign(simulated=flags)
        elif heading.lower() in _QUESTION_HEADINGS:
            asked = sheet.texts(heading).str.lower().unique()
            if len(asked) > 1:
                warn(
                    f"{sheet.name} mixes answers on {list_of(asked)} (column {heading}), and they "
                    "are analyzed as one. Keep the rows of one at a time."
                )
    return others


def _warn_of_unknown_grouping(sheet: Sheet, table: pd.DataFrame) -> None:
    """A column under an unknown heading may be what distinguishes repeated rows."""
    lacking = [meaning for meaning in ("observer", "scene") if meaning not in sheet.headings]
    keys = [name for name in ("observer", "scene", "a", "b", "stimulus") if name in table]
    if not (repeats := table.duplicated(keys).sum()):
        return
    for heading in table.columns[len(keys) + 1 :]:
        values = table[heading]
        if table.duplicated([*keys, heading]).sum() == repeats:
            continue
        if lacking and values.dtype.kind == "O" and values.nunique() < len(table):
            warn(
                f"{sheet.name} has no {' or '.join(lacking)} column, so rows that differ in "
                f"{heading} are pooled. If it is the {' or the '.join(lacking)}, name it so."
            )
            return
        explained = (
            _METADATA_HEADINGS.search(heading_key(heading)) or heading.lower() in _QUESTION_HEADINGS
        )
        if not explained and 2 * values.nunique() <= len(table):
            warn(
                f"{sheet.name}: rows that differ only in {heading} are pooled as repeats. If it "
                "tells stimuli, scenes or observers apart, make it part of their names."
            )
            return


def _from_wide_format(sheet: Sheet) -> pd.DataFrame:
    """Ratings with a row for each observer and a column for each stimulus, or the other way."""
    down = [meaning for meaning in ("observer", "stimulus") if meaning in sheet.headings]
    keys = [sheet.headings.get(meaning) for meaning in ("scene", *down)]
    across = [
        heading
        for heading in sheet.values
        if heading not in keys
        if sheet.is_numeric(heading) or not _METADATA_HEADINGS.search(heading_key(heading))
    ]
    long_form = _answer_of(sheet, "rating", "rank", "a_chosen", "chosen", "count")
    if long_form or len(down) != 1 or len(across) < 2 or not all(map(sheet.is_numeric, across)):
        raise CqmError(
            f"{sheet.name} has the columns {list_of(sheet.values, 12)}. Pairs need a, b and "
            "chosen; ratings need stimulus and rating; ranks need stimulus and rank. "
            "Rename the columns."
        )
    other = "stimulus" if down == ["observer"] else "observer"
    names = {meaning: sheet.names(meaning)[0] for meaning in ("scene", *down)}
    parts = []
    for heading in across:
        ratings = sheet.ratings(heading)
        parts.append(pd.DataFrame(names | {other: heading, "rating": ratings}).dropna())
    table = pd.concat(parts, ignore_index=True)[["observer", "scene", "stimulus", "rating"]]
    own = table["rating"][table["observer"] == table["stimulus"]]
    if set(across) == set(names[down[0]]) and own.isin([0, 0.5]).all():
        raise CqmError(
            f"{sheet.name} looks like a matrix of pairs. Give a row for each pair instead, with "
            "the columns winner, loser and count."
        )
    summaries = _summaries(table["observer"].unique())
    left_out = f" Left out as no observer: {list_of(summaries)}." if summaries else ""
    warn(
        f"{sheet.name} is read as ratings, with a column for each {other}: "
        f"{list_of(heading for heading in across if heading not in summaries)}.{left_out}"
    )
    return table[~table["observer"].isin(summaries)].reset_index(drop=True)


def _summaries(observers: Iterable[str]) -> list[str]:
    """The summary rows or columns. Without a mean beside it, SD may be someone's initials."""
    found = [name for name in observers if heading_key(name) in _CENTERS | _SPREADS]
    return found if _CENTERS & set(map(heading_key, found)) else []
