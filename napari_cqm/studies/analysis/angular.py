"""The most likely scale behind a matrix of wins, under the angular JND function."""

import numpy as np

from napari_cqm.sources import Array

#: The angular function calls a choice against 3 JNDs impossible, so one slip of the finger would
#: bend a whole scale. Past this many JNDs (98.3%) it goes on as an exponential with the same slope.
_TAIL_FROM = 2.5
_BATCH_CELLS = 2**20
_TOLERANCE = 1e-7


def log_chance(difference: Array) -> tuple[Array, Array, Array]:
    """The log probability of choosing what is better by `difference`, its slope and its bend."""
    distance = np.abs(difference)
    angle = np.pi / 12 * (3 - np.minimum(distance, _TAIL_FROM))
    decay = np.pi / 6 / np.tan(angle)
    growth = np.where(distance < _TAIL_FROM, np.pi**2 / 72 / np.sin(angle) ** 2, 0)
    log_upset = 2 * np.log(np.sin(angle)) - decay * np.maximum(distance - _TAIL_FROM, 0)
    upset = np.exp(log_upset)
    slope = decay * upset / (1 - upset)
    worse = difference < 0
    return (
        np.where(worse, log_upset, np.log1p(-upset)),
        np.where(worse, decay, slope),
        np.where(worse, growth, slope * (decay + slope - growth / decay)),
    )


def most_likely(wins: Array, start: Array | None = None) -> Array:
    """Scales with mean 0, as (sets, n), for (sets, n, n) counts of a row chosen over a column."""
    start = np.zeros(wins.shape[1]) if start is None else start
    batch = max(_BATCH_CELLS // wins[0].size, 1)
    return np.concatenate([_newton(wins[i : i + batch], start) for i in range(0, len(wins), batch)])


def covariance(wins: Array, scale: Array) -> Array:
    """The scale's covariance by the curvature of the likelihood, if answers are independent."""
    return np.linalg.pinv(_terms(wins[None], scale[None])[2][0], rcond=1e-9, hermitian=True)


def groups(wins: Array, connection: str) -> Array:
    """A label a stimulus: "weak" links those compared, "strong" those that beat each other."""
    from scipy.sparse.csgraph import connected_components

    return np.asarray(connected_components(wins > 0, connection=connection)[1])


def missing_dissent(wins: Array) -> Array:
    """The counts to add so that the scale is finite: none, unless a group never lost to the rest.

    Half an answer goes against the vote between each such group and those next below it.
    """
    from scipy.sparse.csgraph import shortest_path

    label = groups(wins, "strong")
    member = np.eye(label.max() + 1)[label]
    between = member.T @ wins @ member
    np.fill_diagonal(between, 0)
    reaches = np.isfinite(shortest_path(between > 0)) & ~np.eye(len(between), dtype=bool)
    next_below = (between > 0) & ~(reaches @ reaches)
    share = np.divide(0.5, between, out=np.zeros_like(between), where=next_below)
    return np.asarray((wins * share[np.ix_(label, label)]).T)


def _terms(wins: Array, scales: Array) -> tuple[Array, Array, Array]:
    value, slope, bend = (wins * term for term in log_chance(scales[:, :, None] - scales[:, None]))
    bend = bend + bend.transpose(0, 2, 1)
    information = bend.sum(axis=2)[:, :, None] * np.eye(wins.shape[1]) - bend
    return value.sum(axis=(1, 2)), slope.sum(axis=2) - slope.sum(axis=1), information


def _newton(wins: Array, start: Array) -> Array:
    """The log-likelihood is concave, so Newton's steps get there if those too long are cut."""
    count = wins.shape[1]
    scales, length = np.tile(start, (len(wins), 1)), np.ones(len(wins))
    value, gradient, information = _terms(wins, scales)
    # The constant pins the mean, and the ridge gives a slope in the tails something to push on.
    pinning = 1 / count + 1e-6 * np.eye(count)
    active = np.arange(len(wins))
    for _ in range(500):
        step = np.linalg.solve(information[active] + pinning, gradient[active, :, None])[..., 0]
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
