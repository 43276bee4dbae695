"""Faults of a line scanner's detectors: dead and hot columns, and stripes."""

import math
from typing import NamedTuple

import numpy as np

from napari_cqm.sources import Array
from napari_cqm.values.moments import nan_median

# A dead column has under this fraction of its neighbors' signal, and a hot one over its inverse.
_DEAD = 0.5
_WIDEST, _SHARP = 4, 0.25
MIN_ROWS, MIN_COLUMNS = 12, 16
_SIGNIFICANT = 4


class Stripes(NamedTuple):
    """By band: the standard deviation of the columns' gains, and whether it is above chance."""

    size: Array
    significant: Array


def dead_elements(means: Array, rows: Array, noise: Array) -> Array:
    """(band, x): the detectors that are missing, stuck, or far too dark or bright in most rows.

    `means` is (band, x), and `rows` a (band, n, x) sample. Both have the dark subtracted.
    """
    from numpy.lib.stride_tricks import sliding_window_view

    dead = np.zeros(means.shape, bool)
    if means.shape[1] < MIN_COLUMNS or rows.shape[1] < MIN_ROWS:
        return dead
    floor = np.maximum(
        10 * np.nan_to_num(noise) / math.sqrt(rows.shape[1]),
        0.05 * np.nan_to_num(nan_median(means, 1)),
    )[:, None]
    ends = ((0, 0), (2, 2))
    lowest = np.fmin.reduce(rows, axis=1)
    spreads = np.fmax.reduce(rows, axis=1) - lowest
    # A column that is mostly fill is no evidence that its neighbor is stuck.
    spreads[(spreads > 0) & ((rows == lowest[:, None]).mean(axis=1) > 0.5)] = np.nan
    spreads = np.pad(spreads, ends, constant_values=np.nan)
    means, last = np.pad(means, ends, constant_values=np.nan), means.shape[1] - 1
    for width in range(1, _WIDEST + 1):
        # Each run of columns, with two more on either side.
        runs, varied = (sliding_window_view(each, width + 4, axis=1) for each in (means, spreads))
        inner, beside, beyond = runs[..., 2:-2], runs[..., [1, -2]], runs[..., [0, -1]]
        low, high = np.fmin.reduce(beside, axis=2), np.fmax.reduce(beside, axis=2)
        # A lens blurs a dark line of the scene into its neighbors. A dead detector leaves them be.
        sharp = ~(np.abs(beside - beyond) > _SHARP * np.abs(beyond)).any(axis=2) & (low > floor)
        dark, bright = inner.max(axis=2) < _DEAD * low, _DEAD * inner.min(axis=2) > high
        missing = np.isnan(inner).all(axis=2) & np.isfinite(beside).all(axis=2)
        stuck = (varied[..., 2:-2] == 0).all(axis=2) & (
            np.fmin.reduce(varied[..., [1, -2]], axis=2) > 0.05 * high
        )
        bands, starts = np.nonzero(sharp & (dark | bright))
        sides = (
            np.where(starts, starts - 1, width),
            np.where(starts + width > last, starts - 1, starts + width),
        )
        own, others = (
            rows[bands, :, starts],
            (rows[bands, :, sides[0]] + rows[bands, :, sides[1]]) / 2,
        )
        agrees = np.where(dark[bands, starts, None], own < 0.75 * others, 0.75 * own > others)
        found = missing | stuck & (low > floor)
        found[bands, starts] |= agrees.sum(axis=1) > 0.7 * np.sum(~np.isnan(own + others), axis=1)
        for offset in range(width):
            dead[:, offset : offset + found.shape[1]] |= found
    return dead


def margins_of(lines: Array) -> Array:
    """The marked lines that run on to either end: a border. One line alone is not."""
    first, last = (np.logical_and.accumulate(each) for each in (lines, lines[::-1]))
    margins = first | last[::-1]
    return np.asarray(margins & (margins.sum() > 1))


def stripes_of(rows: Array, *, uniform: bool = False) -> Stripes:
    """Stripes in a (band, n, x) sample, from the log ratio of each column to its neighbor.

    The medians of the upper and the lower half agree only in what runs down whole columns. With
    `uniform`, the sample is of a white panel, so there is no scene to tell them from.
    """
    bands, count, width = rows.shape
    if count < (2 if uniform else MIN_ROWS) or width < MIN_COLUMNS:
        return Stripes(np.full(bands, np.nan), np.zeros(bands, bool))
    ratios = np.diff(np.log(np.where(rows > 0, rows, np.nan)), axis=2)
    halves = np.array([nan_median(half, 1) for half in np.array_split(ratios, 2, axis=1)], float)
    halves -= nan_median(halves, 2)[..., None]
    # One edge of the scene, or of the panel, is no stripe pattern. A stripe steps back again.
    spread = nan_median(np.abs(halves), 2)[..., None]
    mean = np.pad(np.nan_to_num(halves.mean(axis=0)), ((0, 0), (3, 3)))
    net = sum(mean[:, shift : shift + width - 1] for shift in range(7))
    edge = (np.abs(halves) > 6 * spread).all(axis=0) & (np.abs(net) > 0.5 * np.abs(mean[:, 3:-3]))
    # Nor is a dead column.
    known = (np.abs(halves) < -math.log(_DEAD)).all(axis=0) & ~edge
    upper, lower = np.where(known, halves, 0)
    pairs = known.sum(axis=1).clip(1)
    variance = (upper * lower).sum(axis=1) / pairs / 2
    error = np.sqrt((upper**2).sum(axis=1) * (lower**2).sum(axis=1) / pairs**3) / 2
    # Independent gains make each step undo half of the last one. Streaks in a scene do not.
    rebound = -(upper[:, 1:] * lower[:, :-1] + upper[:, :-1] * lower[:, 1:]).sum(axis=1) / pairs / 2
    above_chance = variance > _SIGNIFICANT * error
    significant = above_chance & (uniform | (rebound > 0.5 * variance))
    # Where odd and even columns differ, each step undoes all of the last, and counts double.
    size = np.sqrt((variance - (rebound - variance).clip(0) / 2).clip(0))
    # Without a clear pattern, only a small upper bound is worth giving.
    bounded = variance + 2 * error < np.where(size < 0.005, 0.02, 0.01) ** 2
    enough = pairs > max(MIN_COLUMNS / 2, math.ceil(width / 4))
    return Stripes(np.where(enough & (significant | bounded), size, np.nan), significant & enough)
