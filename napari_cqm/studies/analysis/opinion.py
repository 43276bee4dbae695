"""Mean ratings and mean ranks."""

import numpy as np
import pandas as pd

from napari_cqm.errors import warn
from napari_cqm.sources import Array
from napari_cqm.studies.analysis.answers import AnswersLike, answers_of
from napari_cqm.studies.analysis.judgments import (
    ALL,
    checked_confidence,
    flag_simulated,
    warn_if_few,
)
from napari_cqm.text import list_of

#: Dropping two of fewer would leave no spread to make an interval from.
_FEWEST_TO_TRIM = 4


def mean_opinion_scores(
    answers: AnswersLike, *, trim: bool = True, pool_scenes: bool = False, confidence: float = 0.95
) -> pd.DataFrame:
    """Each stimulus's mean rating, without the highest and the lowest.

    An observer's repeats are averaged first. With fewer than four observers none is dropped, and
    with one the interval is NaN; both give a warning.

    Parameters
    ----------
    answers : Study, path or pandas.DataFrame
        Ratings: a study, its folder, a CSV file or a DataFrame.
    trim : bool
        Whether to drop each stimulus's highest and lowest rating.
    pool_scenes : bool
        Whether a name means the same treatment in every scene, so that all share one scale.
    confidence : float
        The confidence level of the intervals.

    Returns
    -------
    pandas.DataFrame
        Scene, stimulus, `mos`, the t interval from `low` to `high` (with the winsorized
        standard deviation where two were dropped), and the number of `observers`.

    References
    ----------
    Kalenova (2009).

    Examples
    --------
    >>> ratings = pd.DataFrame({"observer": range(10), "stimulus": "x", "rating": [1, 5] + [4] * 8})
    >>> float(mean_opinion_scores(ratings)["mos"][0])
    4.0
    """
    table = answers_of(answers, "A mean opinion score", ("rating",))
    scores = _summary(table, "rating", "mos", trim, pool_scenes, confidence)
    if trim and (few := scores["observers"].between(2, _FEWEST_TO_TRIM - 1)).any():
        warn(
            f"Fewer than {_FEWEST_TO_TRIM} observers rated {list_of(scores['stimulus'][few])}, so "
            "the highest and lowest ratings are kept."
        )
    return scores


def mean_ranks(
    answers: AnswersLike, *, pool_scenes: bool = False, confidence: float = 0.95
) -> pd.DataFrame:
    """Each stimulus's mean rank, where 1 is the best. `jnd_scale` takes the same answers.

    Parameters
    ----------
    answers : Study, path or pandas.DataFrame
        Ranks: a study, its folder, a CSV file or a DataFrame.
    pool_scenes : bool
        Whether a name means the same treatment in every scene, so that all share one scale.
    confidence : float
        The confidence level of the intervals.

    Returns
    -------
    pandas.DataFrame
        Scene, stimulus, `mean_rank`, the t interval from `low` to `high`, and the number of
        `observers`. No rank is dropped.

    Examples
    --------
    >>> rows = [(n, name, rank) for n in range(10) for rank, name in enumerate("xy", 1)]
    >>> ranks = pd.DataFrame(rows, columns=["observer", "stimulus", "rank"])
    >>> mean_ranks(ranks)["mean_rank"].tolist()
    [1.0, 2.0]
    """
    table = answers_of(answers, "A mean rank", ("ranking",))
    return _summary(table, "rank", "mean_rank", False, pool_scenes, confidence)


def by_observer(table: pd.DataFrame, column: str) -> pd.Series:
    """One value for each scene, stimulus and observer. Unnamed answers each count as one."""
    if (table["observer"] == ALL).all():
        table = table.assign(observer=np.arange(len(table)))
    return table.groupby(["scene", "stimulus", "observer"], sort=False)[column].mean()


def trim_extremes(values: Array) -> Array:
    """The values without the highest and the lowest, if there are enough."""
    return np.sort(values)[1:-1] if len(values) >= _FEWEST_TO_TRIM else values


def _summary(
    table: pd.DataFrame, column: str, title: str, trim: bool, pool_scenes: bool, confidence: float
) -> pd.DataFrame:
    confidence = checked_confidence(confidence)
    values = by_observer(table.assign(scene=ALL) if pool_scenes else table, column)
    result = pd.DataFrame(
        [
            (*key, *_estimate(group.to_numpy(), trim, confidence), len(group))
            for key, group in values.groupby(["scene", "stimulus"], sort=False)
        ],
        columns=["scene", "stimulus", title, "low", "high", "observers"],
    )
    warn_if_few(table)
    if (alone := result["observers"] == 1).any():
        warn(
            f"One observer alone judged {list_of(result['stimulus'][alone])}: there is no interval."
        )
    result["order"] = pd.factorize(result["scene"])[0]
    result = result.sort_values(["order", title], ascending=[True, column == "rank"])
    return flag_simulated(result.drop(columns="order"), table)


def _estimate(values: Array, trim: bool, confidence: float) -> tuple[float, float, float]:
    from scipy.special import stdtrit

    count = len(values)
    kept = trim_extremes(values) if trim else values
    if count == 1:
        return values[0], np.nan, np.nan
    error = np.clip(values, kept.min(), kept.max()).std(ddof=1) * np.sqrt(count) / len(kept)
    half = stdtrit(len(kept) - 1, (1 + confidence) / 2) * error
    return kept.mean(), kept.mean() - half, kept.mean() + half
