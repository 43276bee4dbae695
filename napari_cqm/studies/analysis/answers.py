"""Read answers from a study, a file or a DataFrame."""

import os
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import TypeAlias

import pandas as pd

from napari_cqm.errors import CqmError, warn
from napari_cqm.notes import Note
from napari_cqm.options import checked_positive
from napari_cqm.studies.analysis.external import import_answers
from napari_cqm.studies.analysis.judgments import method_of
from napari_cqm.studies.storage.manifest import FILE_NAME, METHODS
from napari_cqm.studies.study import Study, excluded_observers
from napari_cqm.text import list_of
from napari_cqm.typing import PathLike

#: A Study, its folder, a CSV file or a DataFrame.
AnswersLike: TypeAlias = Study | PathLike | pd.DataFrame

#: In seconds: about the simple reaction time to a flash of light.
TOO_QUICK = 0.2

_ANSWER_WORDS = {"pairs": "pairs", "rating": "ratings", "ranking": "ranks", "pidm": "painted maps"}


def read_answers(
    answers: AnswersLike,
    *,
    columns: Mapping[str, str] | None = None,
    encoding: str | None = None,
    exclude: Collection[str] = (),
) -> pd.DataFrame:
    """Answers as the table that the analyses work on.

    Parameters
    ----------
    answers : Study, path or pandas.DataFrame
        The answers: a study, its folder, a CSV file or a DataFrame.
    columns : dict, optional
        Headings that are not among the common ones, as in ``{"observer": "Proband"}``. Letter case
        does not matter.
    encoding : str, optional
        The code page of a CSV file that is not Unicode, such as "cp932". By default it is guessed,
        with a warning.
    exclude : list of str
        Observers whose answers are left out. Nothing is deleted.

    Returns
    -------
    pandas.DataFrame
        Observer and scene; then a, b and `a_chosen` (1, 0, or 0.5 for a tie), or stimulus and
        `rating`, or stimulus and `rank`; then whatever else the source had. Names stay text. Rows
        with no answer are left out with a warning.

    Examples
    --------
    >>> read_answers(pd.DataFrame({"Left": ["x"], "Right": ["y"], "Choice": ["right"]}))
      observer scene  a  b  a_chosen
    0      all   all  x  y       0.0
    """
    study = study_of(answers)
    table = import_answers(answers, columns or {}, encoding) if study is None else study.answers()
    left_out = excluded_observers(exclude, table["observer"].unique())
    return table[~table["observer"].isin(left_out)].reset_index(drop=True) if left_out else table


def quick_answers(answers: AnswersLike, *, seconds: float = TOO_QUICK) -> pd.DataFrame:
    """The answers that were given too quickly for the pictures to have been judged.

    The analyses warn of them and still count them. To leave an observer out, pass `exclude` to
    `open_study` or `read_answers`.

    Parameters
    ----------
    answers : Study, path or pandas.DataFrame
        Answers with a `seconds` column: a study, its folder, a CSV file or a DataFrame.
    seconds : float
        The least time that a real answer takes.

    Returns
    -------
    pandas.DataFrame
        A row of `read_answers` for each answer that took less. Answers without a time are never
        among them.

    Examples
    --------
    >>> times = dict(observer=["p1", "p2"], stimulus="x", rating=[4, 1], seconds=[2.5, 0.02])
    >>> quick_answers(pd.DataFrame(times))["observer"].tolist()
    ['p2']
    """
    return quicker_than(read_answers(answers), checked_positive(seconds, "seconds"))


def quicker_than(table: pd.DataFrame, seconds: float) -> pd.DataFrame:
    """A row for each answer that took less. A ranking is one answer in several rows."""
    heading = next((name for name in table if name.lower() == "seconds"), None)
    if heading is None:
        return table.iloc[:0]
    # One word keeps the whole column as text, with any decimal commas.
    times = pd.to_numeric(table[heading].astype(str).str.replace(",", "."), errors="coerce")
    quick = table[times < seconds]
    if method_of(table) == "ranking" and "trial" in table:
        quick = quick.drop_duplicates(["observer", "scene", "trial"])
    return quick.reset_index(drop=True)


def study_of(answers: AnswersLike) -> Study | None:
    if isinstance(answers, (str, os.PathLike)):
        path = Path(answers).expanduser()
        return Study(path) if path.is_dir() or path.name == FILE_NAME else None
    return answers if isinstance(answers, Study) else None


def answers_of(
    answers: AnswersLike, purpose: str, methods: Collection[str] = METHODS
) -> pd.DataFrame:
    """The answers, if there are any and they suit the purpose."""
    table = read_answers(answers)
    if (method := method_of(table)) not in methods:
        wanted = " or ".join(_ANSWER_WORDS[name] for name in methods)
        raise CqmError(f"{purpose} takes {wanted}, and these answers are {_ANSWER_WORDS[method]}.")
    if table.empty:
        raise CqmError("The study has no answers yet. Run an observer first, or exclude fewer.")
    if len(quick := quicker_than(table, TOO_QUICK)):
        counts = [f"{n} by {name}" for name, n in quick["observer"].value_counts().items()]
        problem = f"Answers given in under {TOO_QUICK:g} s, too soon to judge: {list_of(counts)}."
        advice = "To leave an observer out, pass exclude= to open_study or read_answers."
        warn(Note(problem, advice, argument="exclude"))
    return table
