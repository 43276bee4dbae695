"""The psychometric function of a two-alternative forced choice."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import minimize
from scipy.special import expit

from napari_cqm.errors import CqmError, warn
from napari_cqm.sources import Array

# The search's limits, in standard deviations of the strengths.
_MIDPOINTS = (-10.0, 10.0)
_LOG_SPREADS = (-6.0, 4.0)


class PsychometricFit(NamedTuple):
    #: The strength at which 75% of the answers are correct.
    midpoint: float
    spread: float
    #: The natural logarithm of the likelihood, for each answer. Guessing gives -0.693.
    log_likelihood: float


def fit_psychometric(
    strength: ArrayLike, correct: ArrayLike, *, trials: ArrayLike = 1
) -> PsychometricFit:
    """Fit ``P = (1 + 1 / (1 + exp(-(x - midpoint) / spread))) / 2`` by maximum likelihood.

    Answers that are all correct, all guesses or a clean step do not determine the curve: they give
    a finite one and a warning.

    Parameters
    ----------
    strength : array-like
        Each x, which must rise with visibility.
    correct : array-like
        The number of correct answers at each strength.
    trials : int or array-like
        The number of answers at each strength.

    Returns
    -------
    PsychometricFit
        The `midpoint`, the `spread` and the `log_likelihood`.

    References
    ----------
    van den Branden Lambrecht and Farrell (1996), Eq. 3.

    Examples
    --------
    >>> fit = fit_psychometric([1, 2, 3], [60, 75, 90], trials=100)
    >>> round(fit.midpoint, 2), round(fit.spread, 2)
    (2.0, 0.72)
    """
    try:
        arrays = [np.asarray(each, float) for each in (strength, correct, trials)]
        x, right, total = (each.ravel() for each in np.broadcast_arrays(*arrays))
    except (TypeError, ValueError):
        raise CqmError("strength, correct and trials must be numbers, and equally many.") from None
    if not (np.isfinite(x + total) & (right >= 0) & (right <= total)).all():
        raise CqmError("Each strength must be finite, and each correct from 0 up to its trials.")
    if len(np.unique(x[total > 0])) < 2:
        raise CqmError("A psychometric function needs answers at two strengths or more.")
    fit = fit_curve(x, right, total)
    chance = expit((np.unique(x) - fit.midpoint) / fit.spread)
    if np.count_nonzero((chance > 0.01) & (chance < 0.99)) < 2 or np.ptp(chance) < 0.1:
        warn(
            "The answers do not rise gradually from guessing to certainty, so they do not "
            "determine the midpoint and spread. Add strengths near the threshold, or negate them."
        )
    return fit


def fit_curve(strength: Array, right: Array, total: Array) -> PsychometricFit:
    levels, level = np.unique(strength, return_inverse=True)
    right, wrong = (np.bincount(level, each) / total.sum() for each in (right, total - right))
    center, unit = levels.mean(), levels.std() or 1.0
    x = (levels - center) / unit

    def cost(point: Any) -> Any:
        z = (x - point[0]) / np.exp(point[1])
        return np.log(2) - np.log1p(expit(z)) @ right + np.logaddexp(0, z) @ wrong

    # The likelihood can have several peaks, so the search starts from the best of a grid.
    grid = [(m, s) for m in np.quantile(x, np.linspace(0, 1, 9)) for s in (-4, -2.5, -1, 0, 1)]
    best = minimize(cost, min(grid, key=cost), bounds=[_MIDPOINTS, _LOG_SPREADS], tol=1e-12)
    midpoint, spread = center + unit * best.x[0], unit * np.exp(best.x[1])
    return PsychometricFit(float(midpoint), float(spread), -float(best.fun))
