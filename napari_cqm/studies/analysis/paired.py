"""Scales in just noticeable differences, by maximum likelihood under the angular function."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from napari_cqm.errors import CqmError, warn
from napari_cqm.sources import Array
from napari_cqm.studies.analysis.answers import AnswersLike, answers_of
from napari_cqm.studies.analysis.judgments import (
    ALL,
    as_pairs,
    checked_confidence,
    flag_simulated,
    half_width,
    resampled_totals,
    stimulus_names,
    warn_if_few,
)
from napari_cqm.text import list_of

#: The angular function gives a choice against 3 JNDs a probability of 0, so one lapse would distort
#: a whole scale. Past this many JNDs (98.3%) it continues as an exponential with the same slope.
_TAIL_FROM = 2.5
_BATCH_CELLS = 2**20
_TOLERANCE = 1e-7


def jnd(proportion: ArrayLike) -> Any:
    """The difference in JNDs that gives this proportion of forced choices.

    Parameters
    ----------
    proportion : float or array-like
        The proportion of choices p, from 0 to 1.

    Returns
    -------
    float or numpy.ndarray
        ``12/π · asin(sqrt(p)) - 3``, which runs from -3 to 3.

    References
    ----------
    Kalenova (2009), Eq. 4.1.

    Examples
    --------
    >>> round(jnd(0.75), 6)
    1.0
    """
    try:
        proportions = np.asarray(proportion, float)
    except (TypeError, ValueError):
        raise CqmError(f"A proportion is a number from 0 to 1, not {proportion!r}.") from None
    if ((proportions < 0) | (proportions > 1)).any():
        raise CqmError("A proportion lies between 0 and 1. Divide percentages by 100.")
    values = 12 / np.pi * np.arcsin(np.sqrt(proportions)) - 3
    return values if values.ndim else float(values)


def jnd_scale(
    answers: AnswersLike,
    *,
    pool_scenes: bool = False,
    anchor: str | None = None,
    confidence: float = 0.95,
    seed: int = 0,
) -> pd.DataFrame:
    """Each stimulus's scale value in JNDs, from complete or incomplete pairs, ranks or ratings.

    The scale has the maximum likelihood if a stimulus that is d better is chosen with probability
    ``sin²(π (d + 3) / 12)``, the inverse of `jnd`, with an exponential tail past 2.5.

    Where no one ever chose against a stimulus, its lead has no upper limit: half a dissenting
    answer is added, with a warning. A scene whose stimuli are not all linked by comparisons is left
    out with a warning, and it is an error if none is left.

    Parameters
    ----------
    answers : Study, path or pandas.DataFrame
        Pairs, ranks or ratings: a study, its folder, a CSV file or a DataFrame.
    pool_scenes : bool
        Whether a name means the same treatment in every scene, so that all share one scale.
    anchor : str, optional
        The stimulus at 0. By default the mean is.
    confidence : float
        The confidence level of the intervals.
    seed : int
        The random seed of the bootstrap.

    Returns
    -------
    pandas.DataFrame
        Scene, stimulus, `jnd`, the bootstrap interval from `low` to `high`, and the number of
        `comparisons`.

    References
    ----------
    Kalenova (2009), Eq. 4.1.

    Examples
    --------
    >>> trials = pd.DataFrame(dict(observer=range(12), a="x", b="y", chosen=list("xxxy") * 3))
    >>> jnd_scale(trials, anchor="y")["jnd"].round(3).tolist()
    [1.0, 0.0]
    """
    confidence = checked_confidence(confidence)
    table = answers_of(answers, "A JND scale", ("pairs", "ranking", "rating"))
    parts = []
    for scale in scales_of(table, pool_scenes=pool_scenes):
        if anchor is not None and str(anchor) not in scale.names:
            raise CqmError(
                f"The anchor {anchor!r} is not among the stimuli of scene {scale.scene!r}: "
                f"{list_of(scale.names)}."
            )
        zero = None if anchor is None else scale.names.index(str(anchor))
        parts.append(scale.to_frame(zero, confidence, seed).sort_values("jnd", ascending=False))
    warn_if_few(table)
    return flag_simulated(pd.concat(parts), table)


@dataclass(frozen=True)
class JndScale:
    """One scene's scale, with what its intervals need."""

    scene: str
    names: list[str]
    pairs: pd.DataFrame
    wins: Array
    added: Array
    values: Array

    def to_frame(self, zero: int | None, confidence: float, seed: int) -> pd.DataFrame:
        count = len(self.names)
        origin = np.full(count, 1 / count) if zero is None else np.eye(count)[zero]
        shift = np.eye(count) - origin
        cells, amounts = _cells(self.pairs, self.names)
        totals, units = resampled_totals(self.pairs["observer"], cells, amounts, count**2, seed)
        resampled = totals.reshape(-1, count, count)
        resampled += self.added
        deviation = (fit_scales(resampled, self.values) @ shift.T).std(axis=0)
        half = half_width(deviation, units, confidence)
        if self.added.any() or half.max() < 1e-6:
            from scipy.special import ndtri

            # Unanimous answers resample to themselves, which would give an interval of 0.
            variance = np.diag(shift @ _covariance(self.wins + self.added, self.values) @ shift.T)
            half = np.maximum(half, ndtri((1 + confidence) / 2) * np.sqrt(np.abs(variance)))
        values = shift @ self.values
        return pd.DataFrame(
            {
                "scene": self.scene,
                "stimulus": self.names,
                "jnd": values,
                "low": values - half,
                "high": values + half,
                "comparisons": np.rint((self.wins + self.wins.T).sum(axis=1)).astype(int),
            }
        )


def scales_of(table: pd.DataFrame, *, pool_scenes: bool = False) -> list[JndScale]:
    """The scale of each scene that has one."""
    pairs = as_pairs(table)
    if pool_scenes:
        table, pairs = table.assign(scene=ALL), pairs.assign(scene=ALL)
    scales, problems, unanimous = [], [], []
    for scene, rows in table.groupby("scene", sort=False):
        names, own = stimulus_names(rows), pairs[pairs["scene"] == scene]
        where = "" if scene == ALL else f" in scene {scene!r}"
        cells, amounts = _cells(own, names)
        wins = np.bincount(cells.ravel(), amounts.ravel(), len(names) ** 2).reshape(len(names), -1)
        if problem := _why_unlinked(wins, names, where):
            problems.append(problem)
            continue
        added = pseudocounts(wins)
        unanimous += [f"{names[i]} over {names[j]}{where}" for j, i in np.argwhere(added)]
        values = fit_scales((wins + added)[None])[0]
        scales.append(JndScale(scene, names, own, wins, added, values))
    if not scales:
        raise CqmError(problems[0])
    for problem in problems:
        warn(f"{problem} The scene is left out.")
    if unanimous:
        warn(
            f"The choices were unanimous for {list_of(unanimous, 3)}. Half a dissenting answer "
            "keeps each gap finite, and the true gap may be far wider. Add stimuli in between."
        )
    return scales


def _why_unlinked(wins: Array, names: list[str], where: str) -> str | None:
    if len(names) < 2:
        return f"{names[0]}{where} was compared with nothing, so it has no scale."
    label = _components(wins, "weak")
    if not label.any():
        return None
    first, rest = (list_of(np.array(names)[(label == 0) == side]) for side in (True, False))
    return (
        f"The design is disconnected{where}: none of {first} was compared with any of {rest}, so "
        "they share no scale. Add such a pair, or analyze the groups apart."
    )


def _cells(pairs: pd.DataFrame, names: list[str]) -> tuple[Array, Array]:
    """Where in a flat matrix of wins each answer counts, and how much: a tie is half each way."""
    first, second = (pd.Index(names).get_indexer(pairs[side]) for side in "ab")
    chosen = pairs["a_chosen"].to_numpy(float)
    cells = np.column_stack([first * len(names) + second, second * len(names) + first])
    return cells, np.column_stack([chosen, 1 - chosen])


def log_probability(difference: Array) -> tuple[Array, Array, Array]:
    """The log probability of choosing what is better by `difference`, its slope and curvature."""
    distance = np.abs(difference)
    angle = np.pi / 12 * (3 - np.minimum(distance, _TAIL_FROM))
    decay = np.pi / 6 / np.tan(angle)
    growth = np.where(distance < _TAIL_FROM, np.pi**2 / 72 / np.sin(angle) ** 2, 0)
    log_reversal = 2 * np.log(np.sin(angle)) - decay * np.maximum(distance - _TAIL_FROM, 0)
    reversal = np.exp(log_reversal)
    slope = decay * reversal / (1 - reversal)
    worse = difference < 0
    return (
        np.where(worse, log_reversal, np.log1p(-reversal)),
        np.where(worse, decay, slope),
        np.where(worse, growth, slope * (decay + slope - growth / decay)),
    )


def fit_scales(wins: Array, start: Array | None = None) -> Array:
    """Scales with mean 0, as (sets, n), for (sets, n, n) counts of a row chosen over a column."""
    start = np.zeros(wins.shape[1]) if start is None else start
    batch = max(_BATCH_CELLS // wins[0].size, 1)
    return np.concatenate([_newton(wins[i : i + batch], start) for i in range(0, len(wins), batch)])


def _covariance(wins: Array, scale: Array) -> Array:
    """The scale's covariance from the Fisher information, if answers are independent."""
    return np.linalg.pinv(_terms(wins[None], scale[None])[2][0], rcond=1e-9, hermitian=True)


def _components(wins: Array, connection: str) -> Array:
    """Each stimulus's connected component: "weak" if compared, "strong" if each beat the other."""
    from scipy.sparse.csgraph import connected_components

    return np.asarray(connected_components(wins > 0, connection=connection)[1])


def pseudocounts(wins: Array) -> Array:
    """The counts to add so that the scale is finite: none, unless a group never lost to the rest.

    Half a dissenting answer is added between each such group and those directly below it.
    """
    from scipy.sparse.csgraph import shortest_path

    label = _components(wins, "strong")
    member = np.eye(label.max() + 1)[label]
    between = member.T @ wins @ member
    np.fill_diagonal(between, 0)
    reaches = np.isfinite(shortest_path(between > 0)) & ~np.eye(len(between), dtype=bool)
    next_below = (between > 0) & ~(reaches @ reaches)
    fraction = np.divide(0.5, between, out=np.zeros_like(between), where=next_below)
    return np.asarray((wins * fraction[np.ix_(label, label)]).T)


def _terms(wins: Array, scales: Array) -> tuple[Array, Array, Array]:
    value, slope, curvature = (
        wins * term for term in log_probability(scales[:, :, None] - scales[:, None])
    )
    curvature = curvature + curvature.transpose(0, 2, 1)
    information = curvature.sum(axis=2)[:, :, None] * np.eye(wins.shape[1]) - curvature
    return value.sum(axis=(1, 2)), slope.sum(axis=2) - slope.sum(axis=1), information


def _newton(wins: Array, start: Array) -> Array:
    """Damped Newton's method, which converges because the log-likelihood is concave."""
    count = wins.shape[1]
    scales, length = np.tile(start, (len(wins), 1)), np.ones(len(wins))
    value, gradient, information = _terms(wins, scales)
    # The constant fixes the mean, and the ridge keeps the matrix invertible in the tails.
    regularizer = 1 / count + 1e-6 * np.eye(count)
    active = np.arange(len(wins))
    for _ in range(500):
        step = np.linalg.solve(information[active] + regularizer, gradient[active, :, None])[..., 0]
        size = np.abs(step).max(axis=1)
        step *= (length[active] / np.maximum(size, 1))[:, None]
        moving = np.abs(step).max(axis=1) > _TOLERANCE
        active, step = active[moving], step[moving]
        if not active.size:
            break
        tried = _terms(wins[active], scales[active] + step)
        better = tried[0] > value[active]
        kept = active[better]
        scales[kept] += step[better]
        value[kept], gradient[kept], information[kept] = (term[better] for term in tried)
        length[active] = np.where(better, np.minimum(2 * length[active], 1), length[active] / 4)
    return np.asarray(scales - scales.mean(axis=1, keepdims=True))
