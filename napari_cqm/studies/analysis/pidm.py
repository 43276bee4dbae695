"""Perceptual image distortion maps (PIDM), and the deviation of a measure's map from one."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from napari_cqm.errors import CqmError
from napari_cqm.results.result import Result
from napari_cqm.sources import Array
from napari_cqm.studies.analysis.scores import correlation
from napari_cqm.studies.measurements import similarity_map


def mean_pidm(marks: Iterable[ArrayLike]) -> Array:
    """The perceptual image distortion map: the mean of the observers' maps.

    Parameters
    ----------
    marks : list of array-like
        (y, x) maps from 0 (completely different) to 1 (identical), as `Study.marks` gives them.
        A uint8 map is taken as black to white.

    Returns
    -------
    numpy.ndarray
        The mean, as float32 (y, x) on the same scale.

    References
    ----------
    Kalenova (2009).

    Examples
    --------
    >>> mean_pidm([[[1.0, 0.0]], [[1.0, 0.5]]]).tolist()
    [[1.0, 0.25]]
    """
    maps = [_check_map(each, f"Map {number}") for number, each in enumerate(marks, 1)]
    if not maps:
        raise CqmError("No observer has painted this stimulus yet.")
    if len(shapes := {each.shape for each in maps}) > 1:
        raise CqmError(f"The maps of one stimulus must have one shape, not {sorted(shapes)}.")
    return np.asarray(sum(maps) / len(maps), np.float32)


def pidm_deviation(
    pidm: ArrayLike, maps: Mapping[str, ArrayLike | Result] | Result
) -> pd.DataFrame:
    """How far each measure's map lies from the observers', the closest first.

    Parameters
    ----------
    pidm : array-like
        The observers' map, from `mean_pidm`.
    maps : dict, Comparison or Result
        What `Study.maps` or `compare` gives, or ``{name: map}`` on the PIDM's scale. A similarity's
        map is clipped to 0..1; our choice for an error's is ``1 - map / max(map)``.

    Returns
    -------
    pandas.DataFrame
        A row for each `measure`, sorted by `mean_deviation`, which is ``mean(|map - pidm|)``.
        `difference_of_means` is ``|mean(map) - mean(pidm)|``, the thesis's statistic, which
        ignores where the marks are. `correlation` is Pearson's over the pixels, and NaN if either
        map is constant. NaN pixels are left out.

    References
    ----------
    Kalenova (2009), Tables 5.5 and 5.6.

    Examples
    --------
    >>> pidm_deviation([[1.0, 0.5]], {"mine": [[0.5, 1.0]]}).round(3).values.tolist()
    [['mine', 0.5, 0.0, -1.0]]
    """
    painted = _check_map(pidm, "The PIDM")
    given = {maps.name: maps} if isinstance(maps, Result) else maps
    if not isinstance(given, Mapping):
        raise CqmError("Give maps as a result, a comparison or {name: map}.")
    rows = []
    for name, each in given.items():
        if isinstance(each, Result) and each.map is None:
            continue
        values = _check_map(similarity_map(each) if isinstance(each, Result) else each, name)
        if values.shape != painted.shape:
            raise CqmError(
                f"The map of {name} has shape {values.shape}; the PIDM, {painted.shape}."
            )
        valid = ~np.isnan(values + painted)
        if not valid.any():
            raise CqmError(f"The map of {name} and the PIDM have no valid pixel in common.")
        difference = values[valid] - painted[valid]
        similar = correlation(values[valid], painted[valid])
        rows.append((name, np.abs(difference).mean(), abs(difference.mean()), similar))
    if not rows:
        raise CqmError("No measure has a map to compare with. Run some with maps=True.")
    columns = ["measure", "mean_deviation", "difference_of_means", "correlation"]
    return pd.DataFrame(rows, columns=columns).sort_values("mean_deviation", ignore_index=True)


def _check_map(values: Any, name: str) -> Array:
    array = np.asarray(values)
    if array.ndim != 2 or array.dtype.kind not in "biuf":
        raise CqmError(f"{name} must be a (y, x) array of numbers, not of shape {array.shape}.")
    scaled = array / (255.0 if array.dtype == np.uint8 else 1.0)
    if ((scaled < 0) | (scaled > 1)).any():
        raise CqmError(
            f"{name} must run from 0 (completely different) to 1 (identical). Rescale it."
        )
    return np.asarray(scaled, float)
