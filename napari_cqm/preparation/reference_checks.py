"""Checks of white and dark references against their own values and against the capture's."""

import math

import numpy as np

from napari_cqm.cube import Cube
from napari_cqm.errors import CqmError, warn
from napari_cqm.notes import Note
from napari_cqm.sources import Array, Region, Source
from napari_cqm.sources.views import SlicedSource
from napari_cqm.text import percent
from napari_cqm.tiling import map_tiles
from napari_cqm.values import valid_source
from napari_cqm.values.moments import nan_mean

# A few dead pixels are usual, and no cause for a warning.
_MANY = 0.01
# Readings of one panel agree this well, flicker included.
_PANEL_TOLERANCE = 0.1
_SAMPLED_ROWS = 16
# Reflectance beyond these limits is more than noise or gloss, if this fraction of a band has it.
_TOO_LOW, _TOO_HIGH, _WIDESPREAD = -0.05, 1.5, 0.1


def band_mean_image(cube: Cube) -> Array:
    """The (y, x) mean of the good bands; NaN where none is valid."""
    image = np.empty(cube.shape[1:], np.float32)
    for region, part in map_tiles(_band_mean, [valid_source(cube)], title=f"Reading {cube.name}"):
        image[region[1:]] = part
    return image


def lines_are_columns(white: Array, *, same_size: bool) -> bool:
    """Whether a white's (y, x) image has the sensor along y, and the scan along x.

    Lighting and the detectors' gains vary along the sensor. Only noise varies along the scan.
    """
    if min(white.shape) < 2 or not np.isfinite(white).any():
        return False
    white = np.where(np.isfinite(white), white, np.nanmedian(white))
    by_row, by_column = white.mean(axis=1, dtype=float), white.mean(axis=0, dtype=float)
    if not same_size:
        return bool(by_row.std() > 3 * by_column.std())
    noise = (white - by_row[:, None] - by_column + by_row.mean()).std()
    rounding = 1e-6 * abs(by_row.mean())
    # The median step, as rows that miss the panel make a few large ones.
    step = np.median(np.abs(np.diff(by_row)))
    varies = step > rounding and by_row.std() > 10 * noise / math.sqrt(len(by_column))
    return bool(varies and by_column.std() <= 2 * noise / math.sqrt(len(by_row)) + rounding)


def on_panel(white: Array, name: str) -> Array:
    """Which pixels of a line scanner's (line, detector) white image saw the panel."""
    signal = np.ma.masked_invalid(white)
    if len(signal) < 3 or not signal.count():
        return np.ones(signal.shape, bool)
    noise = np.median(np.nan_to_num(np.abs(np.diff(white, axis=0))))
    # Most rows may miss the panel, which is the brightest thing but for a few glints.
    ranked = np.sort(signal.filled(-np.inf), axis=0)
    level = np.ma.masked_invalid(ranked[int(0.87 * (len(signal) - 1))])
    off = (np.abs(signal - level) > _PANEL_TOLERANCE * np.abs(level) + 6 * noise).filled(False)
    if off.mean() > _MANY:
        rows = np.count_nonzero(off.mean(axis=1) > 0.05)
        warn(
            Note(
                f"{rows} of the {len(off)} lines of {name} miss the white panel, wholly or in "
                f"part. {percent(off.mean())} of its pixels were left out.",
                "Check that it is the white reference." if off.mean() > 0.5 else "",
                kind="off_panel",
            )
        )
    return np.asarray(~off)


def in_the_dark(dark: Array, name: str) -> Array:
    """Which pixels of a line scanner's (line, detector) dark image lie in its usual lines."""
    known = np.ma.masked_invalid(dark)
    if len(known) < 3 or not known.count():
        return np.ones(dark.shape, bool)
    levels = known.mean(axis=1)
    usual = np.median(levels.compressed())
    noise = np.median(np.nan_to_num(np.abs(np.diff(dark, axis=0))))
    scatter = np.median(np.abs(levels - usual).compressed())
    off = (np.abs(levels - usual) > _PANEL_TOLERANCE * abs(usual) + 8 * (scatter + noise)).filled(
        False
    )
    if off.any():
        problem = (
            f"{off.sum()} of the {len(off)} lines of {name} are brighter or darker than the rest, "
            "and were left out."
        )
        warn(Note(problem, "Check that the shutter had closed.", kind="dark_lines"))
    return np.broadcast_to(~off[:, None], dark.shape)


def count_without_white(raw: Cube, whites: tuple[Source, Source], good_bands: Array) -> int:
    """The voxels whose white is not above its dark. Many are a warning, and all an error."""
    tiles = map_tiles(_count_unlit, whites, title="Checking the white")
    per_band = np.sum([counts for _, counts in tiles], axis=0)[good_bands]
    count, voxels = int(per_band.sum()), len(per_band) * math.prod(raw.shape[1:])
    cause = "it is missing, saturated or not above the dark"
    if count == voxels:
        raise CqmError(
            f"No voxel of {raw.name} has a usable white: {cause}. Check that the two references "
            "are not swapped, and that the white is not overexposed. For a drawn white without "
            "noise, pass saturation=math.inf."
        )
    if count > _MANY * voxels:
        problem = f"{percent(count / voxels)} of {raw.name} has no usable white: {cause}."
        warn(Note(problem, kind="no_white"))
    return count


def check_plausible(reflectance: Source, good_bands: Array, name: str) -> None:
    """Warn if some rows of the result hold values that no surface has, in most bands."""
    bands, height, width = reflectance.shape
    step = -(-height // _SAMPLED_ROWS)
    rows = SlicedSource(reflectance, (slice(None), slice(step // 2, None, step), slice(None)))
    sums = np.zeros((3, bands, width))
    for region, counts in map_tiles(_count_implausible, [rows], title="Checking the result"):
        sums[..., region[2]] += counts
    valid, low, high = sums[:, good_bands]
    # The median band, as the noisy bands at a sensor's ends hold anything.
    low_share, high_share = (np.median(each.sum(1) / valid.sum(1).clip(1)) for each in (low, high))
    columns = np.count_nonzero(high.sum(axis=0) > 0.7 * valid.sum(axis=0).clip(1))
    if low_share > _WIDESPREAD / 2:
        problem = (
            f"The dark reference does not fit {name}: it is brighter than {percent(low_share)} of "
            "the capture."
        )
        advice = "Take it with the shutter closed, or pass dark=0 if it was already subtracted."
        warn(Note(problem, advice, kind="dark_too_bright", argument="dark"))
    if high_share > _WIDESPREAD or columns > max(2 * _MANY * width, 2):
        problem = f"{percent(high_share)} of {name} reflects over {_TOO_HIGH:g} times the white."
        advice = (
            "Unless it is glossy or glows, check that the panel fills the field of view, under the "
            "same light, exposure and gain."
        )
        warn(Note(problem, advice, kind="white_too_dark"))


def _band_mean(region: Region, padded: Region, values: Array) -> Array:
    return nan_mean(values, 0)


def _count_unlit(region: Region, padded: Region, white: Array, dark: Array) -> Array:
    return np.asarray((~(white > dark)).sum(axis=(1, 2)))


def _count_implausible(region: Region, padded: Region, values: Array) -> Array:
    tests = ~np.isnan(values), values < _TOO_LOW, values > _TOO_HIGH
    return np.array([each.sum(axis=1) for each in tests])
