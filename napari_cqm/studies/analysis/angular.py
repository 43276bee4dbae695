"""Maximum likelihood scaling of a matrix of wins, under the angular JND function."""

import numpy as np

from napari_cqm.sources import Array

#: The angular function gives a choice against 3 JNDs a probability of 0, so one lapse would distort
#: a whole scale. Past this many JNDs (98.3%) it continues as an exponential with the same slope.
_TAIL_FROM = 2.5
_BATCH_CELLS = 2**20
_TOLERANCE = 1e-7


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


def covariance(wins: Array, scale: Array) -> Array:
    """The scale's covariance from the Fisher information, if answers are independent."""
    return np.linalg.pinv(_terms(wins[None], scale[None])[2][0], rcond=1e-9, hermitian=True)


def groups(wins: Array, connection: str) -> Array:
    """Each stimulus's connected component: "weak" if compared, "strong" if each beat the other."""
    from scipy.sparse.csgraph import connected_components

    return np.asarray(connected_components(wins > 0, connection=connection)[1])


def pseudocounts(wins: Array) -> Array:
    """The counts to add so that the scale is finite: none, unless a group never lost to the rest.

    Half a dissenting answer is added between each such group and those directly below it.
    """
    from scipy.sparse.csgraph import shortest_path

    label = groups(wins, "strong")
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
