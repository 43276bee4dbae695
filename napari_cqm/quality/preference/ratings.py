"""A user's ratings, from a study, a table or a file, as one mean for each scene and setting."""

import math
import os
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any, Protocol, TypeAlias

import numpy as np

from napari_cqm.errors import CqmError, warn
from napari_cqm.typing import PathLike

if TYPE_CHECKING:
    import pandas as pd

INPUTS = ("colorfulness", "vividness")
OUTPUTS = ("quality", "naturalness")

_SETTINGS = (*INPUTS, "alpha", "beta", "kmax")
_SYNONYMS = {"colourfulness": "colorfulness", "α": "alpha", "β": "beta"}
#: What a column of ratings may be called when it does not say what was rated.
_RATING_COLUMNS = ("rating", "mos", "score")


class _HasAnswers(Protocol):
    def answers(self) -> "pd.DataFrame": ...


#: A rating study, a CSV file, or anything that makes a DataFrame.
RatingsLike: TypeAlias = _HasAnswers | PathLike | Iterable[Any]


def read_ratings(ratings: Any, scale: Any) -> tuple["pd.DataFrame", str, Any]:
    """The table of means, a name for messages, and `scale` or else the ratings' own."""
    rated = "quality"
    if callable(getattr(ratings, "answers", None)):
        table, name = _study_answers(ratings), f"the study {ratings.folder.name}"
        if scale is None:
            scale = 1, len(ratings.categories)
        if "natural" in getattr(ratings, "question", "").lower():
            rated = "naturalness"
    else:
        table, name = _table(ratings)
    table = table.rename(columns=_canonical_name).dropna(how="all").reset_index(drop=True)
    for column in table.columns[table.columns.duplicated()]:
        if column in (*_SETTINGS, *OUTPUTS, *_RATING_COLUMNS, "scene", "group", "simulated"):
            raise CqmError(f"{name} has two columns called {column}. Keep one.")
    if _text_column(table, "simulated").str.lower().isin(["true", "1", "1.0", "yes"]).any():
        name += " (simulated)"
    tidy = _settings(table, name).assign(
        scene=_text_column(table, "scene"),
        group=_text_column(table, "group"),
        **_outputs(table, name, rated),
    )
    tidy = tidy.dropna(subset=list(OUTPUTS), how="all")
    if unknown := int(tidy["colorfulness"].isna().sum()):
        warn(f"{unknown} of the {len(tidy)} ratings in {name} have no setting, and are left out.")
    tidy = tidy.dropna(subset="colorfulness")
    if tidy.empty:
        raise CqmError(f"{name} has no row with both a setting and a rating.")
    if scale is None:
        values = tidy[list(OUTPUTS)].to_numpy()
        low = math.floor(np.nanmin(values))
        scale = low, max(math.ceil(np.nanmax(values)), low + 1)
    means = tidy.groupby(["scene", "group", *INPUTS], sort=False, as_index=False).mean()
    return means, name, scale


def _study_answers(study: Any) -> "pd.DataFrame":
    name = study.folder.name
    if study.method != "rating":
        raise CqmError(
            f"The study {name} has no ratings: its method is {study.method}. A preference model "
            "needs a rating study of a quality ruler."
        )
    answers = study.answers()
    if answers.empty:
        raise CqmError(f"The study {name} has no answers yet. Run it with an observer first.")
    if "alpha" not in answers:
        raise CqmError(
            f"No stimulus of the study {name} has an appearance setting. Make the stimuli with "
            "quality_ruler or adjust_appearance."
        )
    return answers


def _table(ratings: Any) -> tuple["pd.DataFrame", str]:
    import pandas as pd

    if isinstance(ratings, (str, os.PathLike)):
        from napari_cqm.io.text.tables import read_table

        path = Path(ratings)
        if path.is_dir() or path.suffix.lower() == ".json":
            raise CqmError(
                f"{path} is not a CSV file. If it is a study, pass cqm.studies.open_study(path)."
            )
        return read_table(path, text=("scene", "group")), path.name
    try:
        return pd.DataFrame(ratings), "the table"
    except (TypeError, ValueError):
        raise CqmError(
            f"ratings must be a rating study, a table or a CSV file, not {type(ratings).__name__}."
        ) from None


def _canonical_name(column: Any) -> str:
    name = str(column).strip().lower()
    return _SYNONYMS.get(name, name)


def _text_column(table: "pd.DataFrame", column: str) -> "pd.Series":
    import pandas as pd

    cells = table[column] if column in table else [""] * len(table)
    return pd.Series(["" if pd.isna(cell) else str(cell).strip() for cell in cells], dtype=str)


def _number_column(table: "pd.DataFrame", column: str, name: str) -> "pd.Series":
    """NaN for an empty cell or an absent column."""
    import pandas as pd

    texts = _text_column(table, column)
    numbers = pd.to_numeric(texts, errors="coerce").astype(float)
    if len(wrong := texts[(texts != "") & ~np.isfinite(numbers)]):
        raise CqmError(
            f"The {column} column of {name} holds {wrong.iloc[0]!r}. Give a number, or leave the "
            "cell empty."
        )
    return numbers


def _settings(table: "pd.DataFrame", name: str) -> "pd.DataFrame":
    """Colorfulness and vividness. A missing one is 1. If both are missing, they are NaN."""
    import pandas as pd

    if not set(_SETTINGS) & set(table.columns):
        raise CqmError(
            f"{name} needs a column colorfulness (or alpha and beta) or vividness. "
            + _describe_columns(table)
        )
    given = pd.DataFrame({column: _number_column(table, column, name) for column in _SETTINGS})
    if (given["kmax"].notna() & given["vividness"].isna()).any():
        raise CqmError(
            f"{name} gives kmax but no vividness. Add a column vividness: kmax over the largest "
            "kurtosis in the original's band_statistics."
        )
    product = given["alpha"].fillna(1) * given["beta"].fillna(1)
    settings = given[list(INPUTS)].fillna({"colorfulness": product, "vividness": 1})
    if (settings["colorfulness"] < 0).any() or (settings["vividness"] <= 0).any():
        raise CqmError(
            f"In {name}, colorfulness must be 0 or more and vividness above 0; the original is 1."
        )
    return settings.round(6).where(given.notna().any(axis=1), axis=0)


def _outputs(table: "pd.DataFrame", name: str, rated: str) -> dict[str, "pd.Series"]:
    columns = {output: output for output in OUTPUTS}
    columns[rated] = next((c for c in (rated, *_RATING_COLUMNS) if c in table), rated)
    if not set(columns.values()) & set(table.columns):
        raise CqmError(
            f"{name} needs a column quality, naturalness or rating. {_describe_columns(table)}"
        )
    return {output: _number_column(table, column, name) for output, column in columns.items()}


def _describe_columns(table: "pd.DataFrame") -> str:
    return f"Its columns are: {', '.join(table.columns) or 'none'}."
