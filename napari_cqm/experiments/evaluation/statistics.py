"""Means, intervals, ranks and paired tests of one measure's scores."""

import math
from typing import TYPE_CHECKING

import numpy as np

from napari_cqm.sources import Array

if TYPE_CHECKING:
    import pandas as pd

#: Intervals cover 1 - ALPHA, and a corrected p-value under ALPHA is significant.
ALPHA = 0.05
_MOST_ENUMERATED = 13


def shared_scenes(scores: "pd.DataFrame") -> "pd.DataFrame":
    """The rows of a scene by method table that every method with any score has."""
    return scores.dropna(axis="columns", how="all").dropna()


def exact_scenes(scores: "pd.DataFrame", higher_is_better: bool) -> "pd.DataFrame":
    """Where a method that is not exact throughout has an infinitely good score, as booleans."""
    exact = scores == (math.inf if higher_is_better else -math.inf)
    return exact & ~(exact | scores.isna()).all()


def averaged_scenes(scores: "pd.DataFrame", higher_is_better: bool) -> "pd.DataFrame":
    """The shared scenes, without those in which one infinite score would decide a mean."""
    shared = shared_scenes(scores)
    return shared[~exact_scenes(shared, higher_is_better).any(axis="columns")]


def method_statistics(
    scores: "pd.DataFrame", higher_is_better: bool, lost: "pd.DataFrame | None" = None
) -> "pd.DataFrame":
    """A row for each method of a scene by method table.

    If no scene can be averaged for all the methods, each mean is over the method's own scenes, and
    nothing is ranked or tested. `lost` is True for the pairs that lost data. Such a pair is the
    last of its scene, and its method gets no rank.
    """
    import pandas as pd

    shared, averaged = shared_scenes(scores), averaged_scenes(scores, higher_is_better)
    used = scores if averaged.empty else averaged.reindex(columns=scores.columns)
    rows = [_mean_and_interval(used[method].dropna().to_numpy()) for method in used]
    table = pd.DataFrame(rows, used.columns, ["scenes", "mean", "low", "high"])
    table[["rank", "mean_rank", "p_value"]] = math.nan
    if averaged.empty:
        return table
    lost = scores.isna() & False if lost is None else lost
    order = {"ascending": not higher_is_better}
    table["rank"] = table["mean"].mask(lost.any()).rank(method="min", **order)
    whole = shared.mask(lost.loc[shared.index, shared.columns])
    table["mean_rank"] = whole.rank(axis="columns", na_option="bottom", **order).mean()
    if table["rank"].count():
        best = table["rank"].idxmin()
        others = [method for method in shared if method != best]
        raw = [_paired_test(shared[best].to_numpy(), shared[each].to_numpy()) for each in others]
        table.loc[others, "p_value"] = holm(np.array(raw))
    return table


def holm(p_values: Array) -> Array:
    """Holm's step-down correction for making several comparisons."""
    order = np.argsort(p_values)
    corrected = np.empty(len(order))
    corrected[order] = np.maximum.accumulate(p_values[order] * np.arange(len(order), 0, -1))
    return np.minimum(corrected, 1)


def fewest_scenes(methods: int) -> int:
    """The fewest scenes at which a method that wins them all is significantly better."""
    return math.floor(math.log2(2 * max(methods - 1, 1) / ALPHA)) + 1


def _mean_and_interval(values: Array) -> tuple[int, float, float, float]:
    from scipy.special import stdtrit

    count = len(values)
    with np.errstate(invalid="ignore"):
        mean = float(values.mean()) if count else math.nan
    if count < 2 or not math.isfinite(mean):
        return count, mean, math.nan, math.nan
    margin = stdtrit(count - 1, 1 - ALPHA / 2) * values.std(ddof=1) / math.sqrt(count)
    return count, mean, mean - margin, mean + margin


def _paired_test(best: Array, other: Array) -> float:
    from scipy.stats import permutation_test, rankdata, wilcoxon

    # Ties carry no evidence, and two infinite scores have no difference.
    differs = best != other
    if differs.sum() < 2:
        return 1.0
    differences = best[differs] - other[differs]
    if len(differences) > _MOST_ENUMERATED:
        return float(wilcoxon(differences).pvalue)
    # The same test. With ties, `wilcoxon` ranks each permutation again, which is slow.
    signed_ranks = np.sign(differences) * rankdata(np.abs(differences))
    return float(permutation_test([signed_ranks], np.sum, permutation_type="samples").pvalue)
