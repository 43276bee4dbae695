"""Helpers of the analyses: answers as pairs, warnings about observers, and the bootstrap."""

import numbers

import numpy as np
import pandas as pd

from napari_cqm.errors import CqmError, warn
from napari_cqm.sources import Array
from napari_cqm.text import count_of

#: The scene's name once scenes are pooled, and the observer's where a table names none.
ALL = "all"
#: The column that holds each method's answer. A table from `read_answers` has just one of them.
ANSWER_COLUMN = {"pairs": "a_chosen", "rating": "rating", "ranking": "rank", "pidm": "marks"}
#: What ISO 20462 asks for, as Kalenova (2009) reports it.
_ENOUGH_OBSERVERS = 10
#: With fewer, there is too little to resample, and single answers stand in for observers.
_OBSERVERS_TO_RESAMPLE = 5
_RESAMPLES, _BATCH = 500, 50


def method_of(answers: pd.DataFrame) -> str:
    """The method behind a table from `read_answers`."""
    return next(method for method, column in ANSWER_COLUMN.items() if column in answers)


def as_pairs(answers: pd.DataFrame) -> pd.DataFrame:
    """Observer, scene, a, b and a_chosen. Ranks and ratings imply a choice for every pair."""
    columns, method = ["observer", "scene", "a", "b", "a_chosen"], method_of(answers)
    if method == "pairs":
        return answers[columns]
    table = answers[["observer", "scene", "stimulus"]].assign(preference=preference(answers))
    keys = ["observer", "scene"]
    table["block"] = table.groupby([*keys, "stimulus"]).cumcount()
    has_trials = method == "ranking" and "trial" in answers and answers["trial"].notna().all()
    if has_trials and answers.duplicated([*keys, "trial"]).any():
        # Each trial may rank another subset.
        table["block"] = answers["trial"]
    both = table.merge(table, on=[*keys, "block"]).rename(
        columns={"stimulus_x": "a", "stimulus_y": "b"}
    )
    both["a_chosen"] = (np.sign(both["preference_x"] - both["preference_y"]) + 1) / 2
    return both.loc[both["a"] < both["b"], columns]


def preference(answers: pd.DataFrame) -> pd.Series:
    """Ratings, or negated ranks, so that higher is better."""
    return answers["rating"] if method_of(answers) == "rating" else -answers["rank"]


def stimulus_names(answers: pd.DataFrame) -> list[str]:
    columns = ["a", "b"] if method_of(answers) == "pairs" else ["stimulus"]
    return list(pd.unique(answers[columns].to_numpy().ravel()))


def warn_if_few(answers: pd.DataFrame) -> None:
    observers = answers["observer"].unique()
    if list(observers) == [ALL]:
        warn("The answers do not say who gave them, so each is taken as independent of the rest.")
    elif len(observers) < _ENOUGH_OBSERVERS:
        warn(
            f"The answers are from {count_of(len(observers), 'observer')}, and ISO "
            f"20462 asks for {_ENOUGH_OBSERVERS}. The results may not generalize."
        )


def flag_simulated(result: pd.DataFrame, answers: pd.DataFrame) -> pd.DataFrame:
    """The result, with a column that says so if any of the answers are simulated."""
    result = result.reset_index(drop=True)
    return result.assign(simulated=True) if is_simulated(answers) else result


def is_simulated(answers: pd.DataFrame) -> bool:
    return "simulated" in answers and bool(answers["simulated"].any())


def checked_confidence(confidence: float) -> float:
    if not isinstance(confidence, numbers.Real) or not 0 < float(confidence) < 1:
        raise CqmError(f"confidence must lie between 0 and 1, such as 0.95, not {confidence!r}.")
    return float(confidence)


def resampled_totals(
    observers: pd.Series, cells: Array, amounts: Array, size: int, seed: int
) -> tuple[Array, int]:
    """Bootstrap totals of each cell, as (resamples, size), and how many units were resampled.

    `cells` and `amounts` are (answers, k). This is the Bayesian bootstrap: each observer gets a
    random weight with mean 1. Unlike drawing with replacement, it never loses a pair.
    """
    from scipy.sparse import coo_array

    units, names = pd.factorize(observers)
    if len(names) < _OBSERVERS_TO_RESAMPLE:
        units = np.arange(len(observers))
    count = int(units.max()) + 1
    rows = np.repeat(units, cells.shape[1])
    by_unit = coo_array((amounts.ravel(), (cells.ravel(), rows)), (size, count)).tocsr()
    if not isinstance(seed, numbers.Integral) or seed < 0:
        raise CqmError(f"seed must be an integer of at least 0, not {seed!r}.")
    random = np.random.default_rng(seed)
    batches = (random.dirichlet(np.ones(count), _BATCH) for _ in range(_RESAMPLES // _BATCH))
    return np.vstack([count * (by_unit @ weights.T).T for weights in batches]), count


def half_width(deviation: Array, units: int, confidence: float) -> Array:
    """Half a t interval. The bootstrap's standard deviation is too small for few units."""
    from scipy.special import stdtrit

    freedom = max(units - 1, 1)
    factor = stdtrit(freedom, (1 + confidence) / 2) * np.sqrt((units + 1) / freedom)
    return np.asarray(deviation * factor)
