"""Trials, ratings, ranks and scores that were collected elsewhere."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from napari_cqm.errors import CqmError, warn
from napari_cqm.studies.analysis.judgments import listed
from napari_cqm.studies.analysis.sheets import Sheet
from napari_cqm.studies.storage.journal import name_key
from napari_cqm.studies.wording import DEFAULT_CATEGORIES

_TIES = dict.fromkeys(["tie", "same", "equal", "=", "0.5", "0,5", "0.50", "0,50"], 0.5)
_TRUTHS = (
    dict.fromkeys(["true", "yes", "y", "wahr", "vrai", "verdadero", "vero", "tosi"], 1.0)
    | dict.fromkeys(["false", "no", "n", "falsch", "faux", "falso", "epätosi"], 0.0)
    | {"1": 1.0, "0": 0.0}
)
_SIDES = dict.fromkeys(["a", "left", "l", "first"], 1.0) | dict.fromkeys(
    ["b", "right", "r", "second"], 0.0
)
_ANSWER_NAMES = {"a", "b", "a_chosen", "stimulus", "rating", "rank", "marks", "observer", "scene"}
_QUESTION_HEADINGS = ("criterion", "attribute", "question", "task")
_MOST_ANSWERS = 5_000_000


def import_answers(source: Any, columns: Mapping[str, str]) -> pd.DataFrame:
    sheet = Sheet(source, columns)
    found = sheet.found
    if {"a", "b"} <= set(found) and (choice := _first_of(found, "a_chosen", "b_chosen", "chosen")):
        answers, used = _pairs(sheet, choice), ["a", "b", choice]
    elif {"chosen", "loser"} <= set(found):
        winner, loser = sheet.names("chosen", "loser")
        answers, used = {"a": winner, "b": loser, "a_chosen": 1.0}, ["chosen", "loser"]
    elif "stimulus" in found and (kind := _first_of(found, "rating", "rank", "marks", "chosen")):
        answers, used = _judgments(sheet, kind), ["stimulus", kind]
    else:
        return _from_wide(sheet)
    if "a" in answers:
        sheet.drop(answers["a"] == answers["b"], "compares a stimulus with itself")
    who = {meaning: sheet.names(meaning)[0] for meaning in ("observer", "scene")}
    table = pd.DataFrame(who | answers, index=sheet.values.index)
    counted = "count" in found and ("a" in answers or "observer" not in found)
    taken = [found.get(meaning) for meaning in [*who, *used, *["count"] * counted]]
    table = table.join(_other_columns(sheet, taken))
    _warn_of_unknown_grouping(sheet, table)
    return (table.loc[table.index.repeat(_counts(sheet))] if counted else table).reset_index(
        drop=True
    )


def read_scores(source: Any) -> pd.DataFrame:
    """Scene, stimulus, and a column of floats for each measure."""
    sheet = Sheet(source, {})
    if "stimulus" not in sheet.found:
        raise CqmError(f"{sheet.name} needs a column named stimulus, beside one for each measure.")
    keys = {meaning: sheet.names(meaning)[0] for meaning in ("scene", "stimulus")}
    table = pd.DataFrame(keys)
    if (again := table.duplicated()).any():
        sheet.refuse(again, sheet.found["stimulus"], "each stimulus of a scene once")
    taken = [*keys, *(sheet.found.get(meaning) for meaning in keys)]
    measures = [name for name in sheet.values if name not in taken and sheet.is_numeric(name)]
    if not measures:
        raise CqmError(f"{sheet.name} has no column of numbers. Add one for each measure.")
    return table.join(pd.DataFrame({m: sheet.numbers(m) for m in measures})).reset_index(drop=True)


def _first_of(found: Mapping[str, str], *meanings: str) -> str | None:
    return next((meaning for meaning in meanings if meaning in found), None)


def _pairs(sheet: Sheet, meaning: str) -> dict[str, Any]:
    heading = sheet.found[meaning]
    sheet.drop(sheet.is_blank(heading), "has no answer")
    first, second = sheet.names("a", "b")
    cells = sheet.texts(heading).map(name_key)
    if meaning == "chosen":
        chosen = _choices(sheet, heading, cells, first.map(name_key), second.map(name_key))
    else:
        chosen = _plain_digits(cells).map(_TRUTHS | _TIES)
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
    readings = [by_name, cells.map(_SIDES).fillna(ties)]
    if (digits == "2").any():
        readings.append(digits.map({"1": 1.0, "2": 0.0}).fillna(ties))
    whole = [reading for reading in readings if reading.notna().all()]
    if len(whole) > 1 and not whole[0].equals(whole[1]):
        warn(
            f"{sheet.name}: {heading} is read as the name of the chosen stimulus, but could be its "
            "side. If it is, write left and right."
        )
    if whole:
        return whole[0]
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
    heading = sheet.found[meaning]
    sheet.drop(sheet.is_blank(heading), "has no answer")
    stimuli, cells = sheet.names("stimulus")[0], sheet.texts(heading)
    if meaning == "marks" and not sheet.is_numeric(heading):
        return {"stimulus": stimuli, "marks": cells}
    words = cells.str.lower().map({word: float(n) for n, word in enumerate(DEFAULT_CATEGORIES, 1)})
    values = words if meaning != "rank" and words.notna().all() else sheet.numbers(heading)
    if np.isinf(values).any():
        sheet.refuse(np.isinf(values), heading, "a finite number")
    return {"stimulus": stimuli, "rank" if meaning == "rank" else "rating": values}


def _counts(sheet: Sheet) -> pd.Series:
    counts = sheet.numbers(sheet.found["count"])
    if (bad := ~((counts >= 0) & (counts % 1 == 0) & (counts.cumsum() <= _MOST_ANSWERS))).any():
        sheet.refuse(bad, sheet.found["count"], "how many gave this answer")
    if not counts.any():
        raise CqmError(f"{sheet.name} holds no answers: every count is 0.")
    return counts.astype(int)


def _other_columns(sheet: Sheet, taken: list[str | None]) -> pd.DataFrame:
    others = sheet.values[[h for h in sheet.values if h not in taken and h not in _ANSWER_NAMES]]
    for heading in list(others):
        if heading.lower() == "simulated":
            flags = _plain_digits(sheet.texts(heading).str.lower()).map(_TRUTHS | {"": 0.0}) != 0
            others = others.drop(columns=heading).assign(simulated=flags)
        elif heading.lower() in _QUESTION_HEADINGS:
            asked = sheet.texts(heading).str.lower().unique()
            if len(asked) > 1:
                warn(
                    f"{sheet.name} mixes answers on {listed(asked)} (column {heading}), and they "
                    "are analyzed as one. Keep the rows of one at a time."
                )
    return others


def _warn_of_unknown_grouping(sheet: Sheet, table: pd.DataFrame) -> None:
    """A column under an unknown heading may be what tells repeated rows apart."""
    lacking = [meaning for meaning in ("observer", "scene") if meaning not in sheet.found]
    keys = [name for name in ("observer", "scene", "a", "b", "stimulus") if name in table]
    if not lacking or not (repeats := table.duplicated(keys).sum()):
        return
    for heading in table.columns[len(keys) + 1 :]:
        is_label = table[heading].dtype.kind == "O" and table[heading].nunique() < len(table)
        if is_label and table.duplicated([*keys, heading]).sum() < repeats:
            warn(
                f"{sheet.name} has no {' or '.join(lacking)} column, so rows that differ in "
                f"{heading} are pooled. If it is the {' or the '.join(lacking)}, name it so."
            )
            return


def _from_wide(sheet: Sheet) -> pd.DataFrame:
    """Ratings with a row for each observer and a column for each stimulus, or the other way."""
    down = [meaning for meaning in ("observer", "stimulus") if meaning in sheet.found]
    keys = [sheet.found.get(meaning) for meaning in ("scene", *down)]
    across = [heading for heading in sheet.values if heading not in keys]
    long_form = _first_of(sheet.found, "rating", "rank", "a_chosen", "chosen", "count")
    if long_form or len(down) != 1 or len(across) < 2 or not all(map(sheet.is_numeric, across)):
        raise CqmError(
            f"{sheet.name} has the columns {listed(sheet.values, 12)}. Pairs need a, b and chosen; "
            "ratings need stimulus and rating; ranks need stimulus and rank. Rename the columns."
        )
    other = "stimulus" if down == ["observer"] else "observer"
    warn(f"{sheet.name} is read as ratings, with a column for each {other}: {listed(across)}.")
    names = {meaning: sheet.names(meaning)[0] for meaning in ("scene", *down)}
    parts = []
    for heading in across:
        if np.isinf(ratings := sheet.numbers(heading)).any():
            sheet.refuse(np.isinf(ratings), heading, "a finite number")
        parts.append(pd.DataFrame(names | {other: heading, "rating": ratings}).dropna())
    return pd.concat(parts, ignore_index=True)[["observer", "scene", "stimulus", "rating"]]
