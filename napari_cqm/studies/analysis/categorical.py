"""Thurstone's scale from category ratings."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from napari_cqm.errors import CqmError, warn
from napari_cqm.sources import Array
from napari_cqm.studies.analysis.answers import AnswersLike, answers_of
from napari_cqm.studies.analysis.judgments import (
    ALL,
    checked_confidence,
    flag_simulated,
    half_width,
    resampled_totals,
    warn_if_few,
)
from napari_cqm.text import list_of

_MOST_CATEGORIES = 101


class CategoricalScale(NamedTuple):
    #: Scene, stimulus, `scale`, and the bootstrap interval from `low` to `high`.
    stimuli: pd.DataFrame
    #: The `boundary` between the ratings `below` and `above`, on the same scale.
    boundaries: pd.DataFrame


def categorical_scale(
    answers: AnswersLike, *, pool_scenes: bool = False, confidence: float = 0.95, seed: int = 0
) -> CategoricalScale:
    """Place the stimuli and the categories' boundaries on one scale, in standard deviations.

    Solves ``t[g] - s[j] = z[j, g]`` by least squares with ``Σ s = 0``, where z is the normal score
    of the fraction of stimulus j's ratings up to category g (Hasler and Süsstrunk 2003, section 3).
    Fractions of 0 and 1 have no z. So a stimulus with unanimous ratings is left out, with a
    warning, and it is an error if the rest fall into groups with no boundary in common.

    Parameters
    ----------
    answers : Study, path or pandas.DataFrame
        Ratings: a study, its folder, a CSV file or a DataFrame.
    pool_scenes : bool
        Whether a name means the same treatment in every scene, so that all share one scale.
    confidence : float
        The confidence level of the intervals.
    seed : int
        The random seed of the bootstrap.

    Returns
    -------
    CategoricalScale
        The tables `stimuli` and `boundaries`.

    References
    ----------
    Hasler and Süsstrunk (2003), section 3.

    Examples
    --------
    >>> given = {"x": [1] * 5 + [2] * 5, "y": [1] * 2 + [2] * 8}
    >>> rows = [(n, name, r) for name in given for n, r in enumerate(given[name])]
    >>> ratings = pd.DataFrame(rows, columns=["observer", "stimulus", "rating"])
    >>> categorical_scale(ratings).stimuli["scale"].round(2).tolist()
    [0.42, -0.42]
    """
    from scipy.special import ndtri

    confidence = checked_confidence(confidence)
    table = answers_of(answers, "A categorical scale", ("rating",))
    keys = pd.MultiIndex.from_frame(
        (table.assign(scene=ALL) if pool_scenes else table)[["scene", "stimulus"]]
    )
    row, stimuli = keys.factorize()
    categories, column = np.unique(table["rating"], return_inverse=True)
    if len(categories) > _MOST_CATEGORIES:
        raise CqmError(
            f"The ratings take {len(categories)} different values, so they are not categories. "
            "Round them, or use mean opinion scores."
        )
    shape = len(stimuli), len(categories)
    cells = (row * shape[1] + column)[:, None]
    counts = np.bincount(cells[:, 0], minlength=shape[0] * shape[1]).reshape(shape)
    below = counts.cumsum(axis=1)[:, :-1]
    usable = (below > 0) & (below < counts.sum(axis=1, keepdims=True))
    placed, bounded = usable.any(axis=1), usable.any(axis=0)
    names = np.array([name for _, name in stimuli], object)
    solver = _solver(usable[np.ix_(placed, bounded)], names[placed])
    if not placed.all():
        warn(
            f"The ratings of {list_of(names[~placed])} are unanimous, which says nothing about "
            "distance, so they are left out of the scale."
        )
    warn_if_few(table)

    totals, units = resampled_totals(
        table["observer"], cells, np.ones(cells.shape), counts.size, seed
    )
    running = np.concatenate([counts[None], totals.reshape(-1, *shape)]).cumsum(axis=2)
    solutions = ndtri((running[..., :-1] / running[..., -1:])[:, usable]) @ solver.T
    count = int(placed.sum())
    values = solutions[0, :count]
    half = half_width(solutions[1:, :count].std(axis=0), units, confidence)
    scale = pd.DataFrame(list(stimuli[placed]), columns=["scene", "stimulus"]).assign(
        scale=values, low=values - half, high=values + half
    )
    scale = scale.iloc[np.lexsort([-values, pd.factorize(scale["scene"])[0]])]
    boundaries = pd.DataFrame(
        {
            "below": categories[:-1][bounded],
            "above": categories[1:][bounded],
            "boundary": solutions[0, count:],
        }
    )
    return CategoricalScale(flag_simulated(scale, table), flag_simulated(boundaries, table))


def _solver(usable: Array, names: Array) -> Array:
    """The matrix that takes the usable z-scores to the stimuli's values, then the boundaries."""
    from scipy.sparse.csgraph import connected_components

    if len(names) < 2:
        raise CqmError(
            "A categorical scale needs two stimuli whose ratings are not unanimous. Collect more "
            "ratings, or use mean opinion scores."
        )
    label = connected_components(usable @ usable.T)[1]
    if label.any():
        raise CqmError(
            f"The ratings of {list_of(names[label == 0])} straddle no boundary that those of "
            f"{list_of(names[label != 0])} do, so the scale is disconnected. Add observers or "
            "stimuli in between, or use mean opinion scores."
        )
    stimulus, boundary = np.nonzero(usable)
    design = np.zeros((len(stimulus) + 1, sum(usable.shape)))
    design[np.arange(len(stimulus)), stimulus] = -1
    design[np.arange(len(stimulus)), len(names) + boundary] = 1
    design[-1, : len(names)] = 1
    return np.linalg.solve(design.T @ design, design[:-1].T)
