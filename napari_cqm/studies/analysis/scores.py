"""Matching the observers' scale values with the measures' scores."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from napari_cqm.errors import CqmError, warn
from napari_cqm.sources import Array
from napari_cqm.studies.analysis.answers import AnswersLike, study_of
from napari_cqm.studies.analysis.external import read_scores
from napari_cqm.studies.analysis.judgments import ALL, method_of
from napari_cqm.studies.analysis.opinion import by_observer, trim_extremes
from napari_cqm.studies.analysis.paired import scales_of
from napari_cqm.studies.storage.journal import name_key
from napari_cqm.text import list_of
from napari_cqm.typing import PathLike

KEYS = ["scene", "stimulus"]
#: A CSV file, a DataFrame, or each stimulus's results from `compare`.
ScoresLike: TypeAlias = PathLike | pd.DataFrame | Mapping[Any, Mapping[str, Any]]


@dataclass(frozen=True)
class Observed:
    """The observers' scale values, by scene and stimulus. Higher is better."""

    values: pd.Series
    #: Whether each scene has its own zero, as on a JND scale, so that only differences count.
    relative: bool

    @classmethod
    def of(cls, answers: AnswersLike, table: pd.DataFrame) -> "Observed":
        method = method_of(table)
        if method == "rating":
            groups = by_observer(table, "rating").groupby(KEYS, sort=False)
            return cls(groups.agg(lambda ratings: trim_extremes(ratings.to_numpy()).mean()), False)
        if method == "pidm":
            return cls(painted_means(answers, table).groupby(KEYS, sort=False).mean(), False)
        values = {
            (scale.scene, name): value
            for scale in scales_of(table)
            for name, value in zip(scale.names, scale.values, strict=True)
        }
        # Stimuli with the same record differ by the solver's rounding, and should tie.
        return cls(pd.Series(values).round(5).rename_axis(KEYS), True)

    def groups(self, kept: Array) -> list[Array]:
        """The positions of the kept stimuli that can be compared with each other."""
        scenes = self.values.index.get_level_values("scene")
        if not self.relative:
            return [np.flatnonzero(kept)]
        return [np.flatnonzero(kept & (scenes == scene)) for scene in scenes.unique()]

    def center(self, values: Array, kept: Array) -> Array:
        """The kept values minus their group's mean."""
        result = np.array(values, float)
        for group in filter(len, self.groups(kept)):
            result[group] -= result[group].mean(axis=0)
        return np.asarray(result[kept])


def painted_means(answers: AnswersLike, table: pd.DataFrame) -> pd.Series:
    """The mean of each observer's map, by scene, stimulus and observer."""
    if (study := study_of(answers)) is None:
        raise CqmError("A table does not hold the painted maps. Give the study or its folder.")
    means = {}
    for (scene, name), rows in table.groupby(KEYS, sort=False):
        maps = study.marks(name, scene=scene)
        for observer, marks in zip(rows["observer"].unique(), maps, strict=True):
            means[scene, name, observer] = float(marks.mean(dtype=float))
    return pd.Series(means).rename_axis([*KEYS, "observer"])


def scores_for(answers: AnswersLike, scores: Any, stimuli: pd.MultiIndex) -> pd.DataFrame:
    """A row of scores for each of these stimuli, with NaN where there is none."""
    if scores is None:
        if (study := study_of(answers)) is None:
            raise CqmError("Give scores: a table with a stimulus column and one for each measure.")
        table = study.scores()
        if len(table.columns) == len(KEYS):
            raise CqmError(
                f"{study.folder.name} was made without a reference or without measures, so it has "
                "no scores. Give a table with a stimulus column and one for each measure."
            )
    elif isinstance(scores, Mapping):
        table = read_scores(_from_comparisons(scores))
    else:
        table = read_scores(scores)
    position = {
        (name_key(scene), name_key(name)): row
        for row, (scene, name) in enumerate(zip(table["scene"], table["stimulus"], strict=True))
    }
    scenes = stimuli.get_level_values("scene").unique()
    if len(scenes) == 1 and table["scene"].nunique() == 1 and ALL in (scenes[0], table["scene"][0]):
        position = {(name_key(scenes[0]), name): row for (_, name), row in position.items()}
    rows = [
        position.get((name_key(scene), name_key(name)), position.get((ALL, name_key(name)), -1))
        for scene, name in stimuli
    ]
    missing = dict.fromkeys(name for (_, name), row in zip(stimuli, rows, strict=True) if row < 0)
    if max(rows) < 0:
        raise CqmError(
            f"The scores name none of the stimuli in the answers ({list_of(missing)}). Use the "
            "same scene and stimulus names in both."
        )
    if missing:
        warn(f"There are no scores for {list_of(missing)}, which the analysis leaves out.")
    return table.drop(columns=KEYS).reindex(rows).set_axis(stimuli).astype(float)


def correlation(first: Array, second: Array) -> float:
    """Pearson's coefficient, or NaN where either is constant."""
    if len(first) < 2 or not np.ptp(first) or not np.ptp(second):
        return np.nan
    # The squares of tiny values would underflow, and give a perfect correlation.
    return float(np.corrcoef(first / np.ptp(first), second / np.ptp(second))[0, 1])


def _from_comparisons(scores: Mapping[Any, Any]) -> pd.DataFrame:
    try:
        return pd.DataFrame(
            dict(zip(KEYS, key if isinstance(key, tuple) else (ALL, key), strict=True))
            | {name: float(result) for name, result in results.items()}
            for key, results in scores.items()
        )
    except (AttributeError, TypeError, ValueError):
        raise CqmError(
            "Give scores as a table, or as {stimulus: compare(reference, stimulus)}."
        ) from None
