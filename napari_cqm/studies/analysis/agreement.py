"""Agreement between the measures and the observers."""

from collections.abc import Collection

import numpy as np
import pandas as pd

from napari_cqm.errors import CqmError, warn
from napari_cqm.measures.core.table import MEASURES
from napari_cqm.sources import Array
from napari_cqm.studies.analysis.answers import AnswersLike, answers_of
from napari_cqm.studies.analysis.judgments import as_pairs, flag_simulated, method_of, warn_if_few
from napari_cqm.studies.analysis.psychometric import PsychometricFit, fit_curve
from napari_cqm.studies.analysis.scores import (
    Observed,
    ScoresLike,
    correlation,
    painted_means,
    scores_for,
)
from napari_cqm.text import list_of

_FEWEST_STIMULI = 3


def agreement(
    answers: AnswersLike, scores: ScoresLike | None = None, *, lower_is_better: Collection[str] = ()
) -> pd.DataFrame:
    """The measures, ranked by how well they agree with the observers. 1 is perfect for each.

    The observers' values are mean opinion scores, the means of painted maps, or else JNDs, which
    are compared within each scene. An infinite score, such as the original's PSNR, counts only for
    Spearman and Kendall. A measure that gives every stimulus the same score gets NaN. Both give a
    warning.

    Parameters
    ----------
    answers : Study, path or pandas.DataFrame
        Answers by any method: a study, its folder, a CSV file or a DataFrame.
    scores : path, pandas.DataFrame or dict, optional
        A table or CSV file with a stimulus column, a scene column if needed, and one for each
        measure; or ``{stimulus: compare(reference, stimulus)}``. By default, the study's own.
    lower_is_better : list of str
        Your own columns that fall as quality rises. The direction of our measures is known.

    Returns
    -------
    pandas.DataFrame
        A row for each `measure`, sorted by `spearman` and `pearson`, its correlations with the
        observers' values, and then by `kendall`, the mean of Kendall's tau-b over observers and
        scenes. `midpoint`, `spread` and `log_likelihood` are the `fit_psychometric` of whether
        observers chose as the measure does, against its difference: the midpoint is the difference
        that 75% agree with. `stimuli` counts those with a score.

    References
    ----------
    Toet and Lucassen (2003), for the mean of Kendall's tau.

    Examples
    --------
    >>> rows = [(n, name, rank) for n in range(10) for rank, name in enumerate("xyz", 1)]
    >>> ratings = pd.DataFrame(rows, columns=["observer", "stimulus", "rating"])
    >>> scores = pd.DataFrame({"stimulus": list("xyz"), "sam": [9, 2, 1], "psnr": [30, 20, 40]})
    >>> agreement(ratings, scores)[["measure", "spearman"]].round(2).values.tolist()
    [['sam', 1.0], ['psnr', 0.5]]
    """
    table = answers_of(answers, "Agreement")
    observed = Observed.of(answers, table)
    frame = scores_for(answers, scores, observed.values.index)
    descending = [lower_is_better] if isinstance(lower_is_better, str) else list(lower_is_better)
    if unknown := [name for name in descending if name not in frame]:
        raise CqmError(f"lower_is_better names {unknown[0]!r}; the scores are {list_of(frame, 9)}.")
    if frame.notna().any(axis=1).sum() < _FEWEST_STIMULI:
        raise CqmError(
            f"Agreement needs answers and scores for at least {_FEWEST_STIMULI} stimuli."
        )
    if not any(
        np.ptp(observed.values.iloc[g].to_numpy())
        for g in observed.groups(np.ones(len(frame), bool))
    ):
        raise CqmError("Observers judged all the stimuli alike, so there is nothing to agree with.")
    choices = _PairedChoices(answers, table, frame.index)
    rows = []
    for name, column in frame.items():
        ascending_scores = column.to_numpy() * (
            -1 if name in descending or _lower_is_better(name) else 1
        )
        rows.append(
            {
                "measure": name,
                **_correlations(observed, ascending_scores),
                "kendall": choices.mean_kendall(ascending_scores),
                **choices.psychometric(ascending_scores)._asdict(),
                "stimuli": int(column.notna().sum()),
            }
        )
    result = pd.DataFrame(rows)
    order = result[["spearman", "pearson", "kendall"]].round(9)
    result = result.loc[order.sort_values(list(order), ascending=False).index]
    if infinite := list(frame.columns[np.isinf(frame).any()]):
        warn(
            f"The infinite scores of {list_of(infinite)}, as of a stimulus that is the reference, "
            "are left out of Pearson's coefficient and the psychometric fit."
        )
    if undefined := list(result["measure"][result["spearman"].isna()]):
        warn(f"The scores of {list_of(undefined)} do not vary, so their agreement is undefined.")
    warn_if_few(table)
    return flag_simulated(result, table)


def _lower_is_better(name: str) -> bool:
    measure = MEASURES.get(name.partition(":")[0].lower())
    return measure is not None and not measure.higher_is_better


def _correlations(observed: Observed, scores: Array) -> dict[str, float]:
    values, finite, known = observed.values.to_numpy(), np.isfinite(scores), ~np.isnan(scores)
    ranks = np.zeros((2, len(values)))
    for group in observed.groups(known):
        ranks[:, group] = [pd.Series(each[group]).rank() for each in (values, scores)]
    return {
        "spearman": correlation(*(observed.center(each, known) for each in ranks)),
        "pearson": correlation(*(observed.center(each, finite) for each in (values, scores))),
    }


class _PairedChoices:
    """Every choice between two stimuli that the answers hold or imply."""

    def __init__(self, answers: AnswersLike, table: pd.DataFrame, stimuli: pd.MultiIndex) -> None:
        if method_of(table) == "pidm":
            means = painted_means(answers, table).rename("rating").reset_index()
            table = means[["observer", "scene", "stimulus", "rating"]]
        pairs = as_pairs(table)
        self._first, self._second = (
            stimuli.get_indexer(pd.MultiIndex.from_frame(pairs[["scene", side]])) for side in "ab"
        )
        self._preference = 2 * pairs["a_chosen"].to_numpy(float) - 1
        self._ranker = pairs.groupby(["observer", "scene"]).ngroup().to_numpy()

    def mean_kendall(self, scores: Array) -> float:
        difference = self._difference(scores)
        known = ~np.isnan(difference)
        predicted, observed, ranker = (
            np.sign(difference[known]),
            self._preference[known],
            self._ranker[known],
        )
        concordance, *squares = (
            np.bincount(ranker, v) for v in (predicted * observed, predicted**2, observed**2)
        )
        norm = np.sqrt(squares[0] * squares[1])
        return float((concordance[norm > 0] / norm[norm > 0]).mean()) if norm.any() else np.nan

    def psychometric(self, scores: Array) -> PsychometricFit:
        difference = self._difference(scores)
        finite = np.isfinite(difference)
        strength = np.abs(difference[finite])
        if len(np.unique(strength)) < 2:
            return PsychometricFit(np.nan, np.nan, np.nan)
        agreed = (1 + np.sign(difference[finite]) * self._preference[finite]) / 2
        return fit_curve(strength, agreed, np.ones(len(agreed)))

    def _difference(self, scores: Array) -> Array:
        # A stimulus of a scene that has no scale has the position -1.
        first, second = (np.append(scores, np.nan)[side] for side in (self._first, self._second))
        return np.asarray(np.subtract(first, second, np.zeros(len(first)), where=first != second))
