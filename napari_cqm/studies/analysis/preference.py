"""Preference distributions and quality loss functions of an attribute."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from napari_cqm.errors import CqmError, warn
from napari_cqm.studies.analysis.answers import AnswersLike, answers_of, study_of
from napari_cqm.studies.analysis.judgments import (
    ALL,
    ANSWER_COLUMN,
    as_pairs,
    checked_confidence,
    flag_simulated,
    method_of,
    warn_if_few,
)
from napari_cqm.studies.analysis.paired import scales_of
from napari_cqm.text import list_of

_METHODS = ("pairs", "ranking", "rating")


def preference_distribution(
    answers: AnswersLike, attribute: str | Mapping[str, float]
) -> pd.DataFrame:
    """How often each value of an attribute is an observer's favorite.

    In each scene an observer's favorite is the value that won the largest fraction of their
    choices, and ties share the vote.

    Parameters
    ----------
    answers : Study, path or pandas.DataFrame
        Pairs, ranks or ratings: a study, its folder, a CSV file or a DataFrame.
    attribute : str or dict
        A column of `Study.stimuli` or of the answers, such as "alpha"; or ``{stimulus: value}``. A
        number that several distortions have is named with each, as in "sigma (blur)". Stimuli
        without a value are left out, with a warning.

    Returns
    -------
    pandas.DataFrame
        Each `value`, its `fraction` of the votes, and the `density`: the fraction over the width of
        the value's interval, which reaches halfway to each neighbor and as far again at the ends.

    References
    ----------
    Kalenova (2009), section 5.2.

    Examples
    --------
    >>> trials = pd.DataFrame(dict(observer=range(12), a="x", b="y", chosen=list("xxxy") * 3))
    >>> preference_distribution(trials, {"x": 1.0, "y": 1.5})["density"].tolist()
    [1.5, 0.5]
    """
    table = answers_of(answers, "A preference distribution", _METHODS)
    pairs = _pairs_of_values(answers, table, attribute)
    sides = [
        pairs.assign(value=pairs["a"].map(float), won=pairs["a_chosen"]),
        pairs.assign(value=pairs["b"].map(float), won=1 - pairs["a_chosen"]),
    ]
    voters = ["observer", "scene"]
    wins = pd.concat(sides).groupby([*voters, "value"])["won"].mean()
    favorite = wins >= wins.groupby(voters).transform("max") - 1e-12
    votes = (favorite / favorite.groupby(voters).transform("sum")).groupby("value").sum()
    values, fraction = votes.index.to_numpy(float), (votes / votes.sum()).to_numpy()
    warn_if_few(table)
    density = fraction / np.gradient(values)
    return flag_simulated(
        pd.DataFrame({"value": values, "fraction": fraction, "density": density}), table
    )


def quality_loss(
    answers: AnswersLike,
    attribute: str | Mapping[str, float],
    *,
    confidence: float = 0.95,
    seed: int = 0,
) -> pd.DataFrame:
    """The quality in JNDs at each value of an attribute, with the best at (0, 0).

    This is the `jnd_scale` of the values, over all scenes and observers.

    Parameters
    ----------
    answers : Study, path or pandas.DataFrame
        Pairs, ranks or ratings: a study, its folder, a CSV file or a DataFrame.
    attribute : str or dict
        A column of `Study.stimuli` or of the answers, such as "alpha"; or ``{stimulus: value}``. A
        number that several distortions have is named with each, as in "sigma (blur)". Stimuli
        without a value are left out, with a warning.
    confidence : float
        The confidence level of the intervals.
    seed : int
        The random seed of the bootstrap.

    Returns
    -------
    pandas.DataFrame
        Each `value`, its `offset` from the best one, `jnd` (0 or below), and the interval from
        `low` to `high`.

    References
    ----------
    Kalenova (2009), Eq. 4.1.

    Examples
    --------
    >>> trials = pd.DataFrame(dict(observer=range(12), a="x", b="y", chosen=list("xxxy") * 3))
    >>> quality_loss(trials, {"x": 1.0, "y": 1.5})[["offset", "jnd"]].round(3).values.tolist()
    [[0.0, 0.0], [0.5, -1.0]]
    """
    confidence = checked_confidence(confidence)
    table = answers_of(answers, "A quality loss function", _METHODS)
    (scale,) = scales_of(_pairs_of_values(answers, table, attribute).assign(scene=ALL))
    best = int(scale.values.argmax())
    frame = scale.to_frame(best, confidence, seed)
    frame["value"] = frame["stimulus"].map(float)
    frame["offset"] = frame["value"] - frame["value"][best]
    warn_if_few(table)
    return flag_simulated(
        frame.sort_values("value")[["value", "offset", "jnd", "low", "high"]], table
    )


def attributes_of(answers: AnswersLike, table: pd.DataFrame) -> pd.DataFrame:
    """The numeric columns that describe the stimuli and vary among them, by scene and stimulus."""
    keys = ["scene", "stimulus"]
    if study := study_of(answers):
        described = study.stimuli().set_index(keys)
    elif method_of(table) == "pairs":
        return pd.DataFrame()
    else:
        groups = table.drop(columns=["observer", ANSWER_COLUMN[method_of(table)]]).groupby(
            keys, sort=False
        )
        described = groups.first().loc[:, groups.nunique().max() <= 1]
    numeric = described.select_dtypes("number")
    return numeric.loc[:, numeric.nunique() > 1]


def _pairs_of_values(
    answers: AnswersLike, table: pd.DataFrame, attribute: str | Mapping[str, float]
) -> pd.DataFrame:
    """The answers as pairs, with each stimulus named by its value."""
    pairs = as_pairs(table)
    keys = {side: list(zip(pairs["scene"], pairs[side], strict=True)) for side in "ab"}
    stimuli = list(dict.fromkeys(keys["a"] + keys["b"]))
    if isinstance(attribute, str):
        known = attributes_of(answers, table)
        if attribute not in known:
            offer = f"Those that do are {list_of(known, 9)}. " if len(known.columns) else ""
            raise CqmError(
                f"The stimuli do not vary in {attribute!r}. {offer}Or give {{stimulus: value}}."
            )
        given = known[attribute].to_dict()
    elif hasattr(attribute, "items"):
        given = {key if isinstance(key, tuple) else str(key): v for key, v in attribute.items()}
    else:
        raise CqmError(f"attribute is a column's name or {{stimulus: value}}, not {attribute!r}.")
    values = pd.to_numeric([given.get(key, given.get(key[1])) for key in stimuli], errors="coerce")
    labels = {key: f"{v:.10g}" for key, v in zip(stimuli, values, strict=True) if np.isfinite(v)}
    if missing := dict.fromkeys(key[1] for key in stimuli if key not in labels):
        warn(f"The attribute has no value for {list_of(missing)}, which the analysis leaves out.")
    pairs = pairs.assign(
        **{side: [labels.get(key) for key in keys[side]] for side in "ab"}
    ).dropna()
    if (alike := pairs["a"] == pairs["b"]).all():
        raise CqmError("No two stimuli that were compared differ in the attribute. Choose another.")
    if alike.any():
        warn(
            f"Several stimuli of a scene have the value {list_of(pairs['a'][alike].unique())} and "
            "count as one, although they differ in something else."
        )
    return pairs[~alike]
