"""A weighted sum of measures fitted to the observers."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from napari_cqm.errors import CqmError, warn
from napari_cqm.studies.analysis.answers import AnswersLike, answers_of
from napari_cqm.studies.analysis.judgments import flag_simulated
from napari_cqm.studies.analysis.scores import Observed, ScoresLike, correlation, scores_for
from napari_cqm.text import list_of


class LinearMetric(NamedTuple):
    #: Each `measure`'s `weight` (the first is 1 or -1), and its standard `deviation` over fits.
    weights: pd.DataFrame
    #: Between the observers' values and the leave-one-out predictions.
    correlation: float
    #: Scene, stimulus, `observed` and `predicted`.
    predictions: pd.DataFrame


def fit_linear_metric(
    answers: AnswersLike, scores: ScoresLike | None = None, *, measures: list[str] | None = None
) -> LinearMetric:
    """The weights that correlate best with the observers, with leave-one-out validation.

    Each fit leaves out one stimulus and predicts it, and the weights are the fits' mean. Our choice
    is to predict on the observers' own scale, with an offset (one for each scene, on JND scales),
    so that a constant in a measure does no harm.

    Parameters
    ----------
    answers : Study, path or pandas.DataFrame
        Answers by any method: a study, its folder, a CSV file or a DataFrame.
    scores : path, pandas.DataFrame or dict, optional
        A table or CSV file with a stimulus column, a scene column if needed, and one for each
        measure; or ``{stimulus: compare(reference, stimulus)}``. By default, the study's own.
    measures : list of str, optional
        The columns of `scores` to weight; all by default.

    Returns
    -------
    LinearMetric
        The `weights`, the `predictions`, and their `correlation` with the observers.

    References
    ----------
    Hasler and Süsstrunk (2003), section 5.

    Examples
    --------
    >>> scores = pd.DataFrame({"stimulus": list("vwxyz"), "p": range(5), "q": [2, 0, 3, 1, 1]})
    >>> means = scores[["stimulus"]].assign(rating=scores["p"] + 0.3 * scores["q"])
    >>> fit_linear_metric(means, scores).weights["weight"].round(3).tolist()
    [1.0, 0.3]
    """
    table = answers_of(answers, "A linear metric")
    observed = Observed.of(answers, table)
    frame = scores_for(answers, scores, observed.values.index)
    measures = [measures] if isinstance(measures, str) else measures
    if unknown := [name for name in measures or () if name not in frame]:
        raise CqmError(f"There are no scores for {unknown[0]!r}, only for {list_of(frame, 9)}.")
    frame = frame[list(measures)] if measures else frame
    kept = np.isfinite(frame).all(axis=1).to_numpy()
    if (partly := ~kept & frame.notna().any(axis=1)).any():
        names = frame.index.get_level_values("stimulus")[partly].unique()
        warn(f"The fit leaves out {list_of(names)}, for a missing or infinite score.")
    groups = [group for group in observed.groups(kept) if len(group) > 1]
    kept = np.isin(np.arange(len(kept)), [index for group in groups for index in group])
    count, needed = len(frame.columns), len(frame.columns) + max(len(groups), 1) + 2
    if kept.sum() < needed:
        raise CqmError(
            f"Fitting {count} weights and testing them takes {needed} stimuli, and there are "
            f"{kept.sum()}. Name fewer with measures=."
        )
    features = observed.center(frame.to_numpy(), kept)
    units = np.where(features.any(axis=0), features.std(axis=0), 1)
    offsets = [np.isin(np.flatnonzero(kept), group) for group in groups]
    design, target = np.column_stack([features / units, *offsets]), observed.values.to_numpy()[kept]
    if np.linalg.matrix_rank(design, tol=1e-8) < design.shape[1]:
        raise CqmError(
            f"One of {list_of(frame, 9)} is constant or follows from the others, so the weights "
            "are not unique. Name fewer with measures=."
        )
    fits = np.array(
        [
            np.linalg.lstsq(np.delete(design, row, 0), np.delete(target, row))[0]
            for row in range(len(target))
        ]
    )
    if (np.abs(fits[:, 0]) <= 1e-9 * np.abs(target).max()).any():
        raise CqmError(f"{frame.columns[0]} gets no weight. Name another one first in measures=.")
    if np.ptp(np.sign(fits[:, 0])):
        warn(
            f"The weight of {frame.columns[0]} changes sign between fits. Put a more stable one "
            "first."
        )
    weights = fits[:, :count] / units
    weights /= np.abs(weights[:, :1])
    predicted = np.full(len(kept), np.nan)
    predicted[kept] = (design * fits).sum(axis=1)
    summary = {"measure": frame.columns, "weight": weights.mean(0), "deviation": weights.std(0)}
    both = observed.values.rename("observed").reset_index().assign(predicted=predicted)[kept]
    return LinearMetric(
        flag_simulated(pd.DataFrame(summary), table),
        correlation(target, predicted[kept]),
        flag_simulated(both, table),
    )
