"""A line scanner's noise and defects, from its white and dark references (as in EMVA 1288)."""

from typing import NamedTuple

import numpy as np

from napari_cqm.cube import Cube
from napari_cqm.errors import suppress_notes
from napari_cqm.preparation.reference_checks import in_the_dark, on_panel
from napari_cqm.sources import Array
from napari_cqm.values import valid_source
from napari_cqm.values.moments import nan_mean, nan_median

_MAX_VOXELS, _MIN_ROWS = 2**23, 16
_HOT = 6


class Sensor(NamedTuple):
    """The noise model σ² = dark_noise² + gain · signal, in counts."""

    #: By band.
    dark_noise: Array
    #: Counts per electron; NaN without a white.
    gain: float


def read_lines(reference: Cube, levels: Array | None = None) -> Array:
    """A reference's middle lines, with NaN where unusable. Only a white has saturation `levels`."""
    bands, height, width = reference.shape
    count = min(height, max(_MAX_VOXELS // (bands * width), _MIN_ROWS))
    top = (height - count) // 2
    lines = np.array(
        valid_source(reference).read((slice(0, bands), slice(top, top + count), slice(0, width)))
    )
    find_usable = in_the_dark if levels is None else on_panel
    with suppress_notes():
        lines[:, ~find_usable(nan_median(lines, 0), reference.name)] = np.nan
    if levels is not None:
        # A detector that clips now and then has lost its highest readings.
        clipped = (lines >= levels[:, None, None]).any(axis=1, keepdims=True)
        lines[np.broadcast_to(clipped, lines.shape)] = np.nan
    return lines


def fit_sensor(dark: Array, white: Array | None, white_dark: Array) -> Sensor | None:
    """The model from (band, line, x) references; None if they have no noise to measure."""
    if dark.shape[1] < 2 or not np.nansum(dark_variance := _temporal_variance(dark)):
        return None
    gain = np.nan
    if white is not None and white.shape[1] > 1:
        floor = (
            dark_variance
            if white_dark is dark or white_dark.shape[1] < 2
            else _temporal_variance(white_dark)
        )
        signal = nan_mean(white, 1) - nan_mean(white_dark, 1)
        excess = _temporal_variance(white) - floor
        usable = np.isfinite(signal + excess) & (signal > 0)
        if (
            usable.any()
            and (slope := excess[usable] @ signal[usable] / np.square(signal[usable]).sum()) > 0
        ):
            gain = float(slope)
    return Sensor(np.sqrt(nan_mean(dark_variance, 1)), gain)


def hot_elements(dark: Array) -> Array:
    """(band, x): the detectors whose dark level lies far from that of their band."""
    deviations = (levels := nan_mean(dark, 1)) - nan_median(levels, 1)[:, None]
    sigma = 1.4826 * nan_median(np.abs(deviations), 1)[:, None]
    return np.asarray((np.abs(deviations) > _HOT * sigma) & (sigma > 0))


def _temporal_variance(lines: Array) -> Array:
    """(band, x): half the mean squared step from line to line, without the lamp's flicker."""
    steps, levels = np.diff(lines, axis=1), nan_mean(lines, 1)[:, None].astype(lines.dtype)
    if lines.shape[2] >= _MIN_ROWS:
        weights = np.where(np.isnan(steps), 0, levels)
        flicker = np.nansum(steps * weights, 2) / np.square(weights, dtype=float).sum(2).clip(
            1e-300
        )
        steps = steps - flicker[..., None].astype(lines.dtype) * levels
    return np.asarray(nan_mean(np.square(steps), 1) / 2)
