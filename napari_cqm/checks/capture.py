"""`check_capture`: the health of one capture."""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import numpy.typing as npt

from napari_cqm.checks.band_shift import band_shifts
from napari_cqm.checks.columns import MIN_COLUMNS, MIN_ROWS, dead_elements, margins_of, stripes_of
from napari_cqm.checks.findings import (
    SupportingValues,
    checked_limits,
    find_faults,
    unverified_limits,
)
from napari_cqm.checks.health import Health
from napari_cqm.checks.references import References, read_references
from napari_cqm.checks.statistics import CaptureStatistics, capture_statistics
from napari_cqm.cube import Cube
from napari_cqm.errors import CqmError, collect_notes
from napari_cqm.io.inputs import as_cube
from napari_cqm.io.masks import checked_mask
from napari_cqm.metadata.camera import camera_setting
from napari_cqm.metadata.data_range import Basis
from napari_cqm.notes import unique_notes
from napari_cqm.sources import Array
from napari_cqm.typing import CubeLike, MaskLike
from napari_cqm.values.moments import nan_mean, nan_median
from napari_cqm.values.noise import Noise, scene_noise
from napari_cqm.values.saturation import stated_ceiling

# A band is bad below this SNR, if it also has this fraction of the better bands' SNR at most, and
# its detail is under this many times its noise.
_BAD_SNR, _BAD_FRACTION, _BAD_DETAIL = 10, 0.25, 5
# The differences between rows are this fraction of the band's spread if it is all noise.
_ALL_NOISE = 0.9
_TEXTURE = 1.5
_CENTERED = "many values are far below 0, as when a mean or too bright a dark is subtracted"
#: The worst first: what loses data, then what spoils it, then what can be left out.
_SEVERITY = (
    *("references", "no_picture", "blank_rows", "dark_too_bright", "saturated", "white_saturated"),
    *("snr", "white_too_dark", "dead_columns", "stripes", "band_shift"),
    "bad_bands",
)


def check_capture(
    cube: CubeLike,
    *,
    white: CubeLike | npt.ArrayLike | None = None,
    dark: CubeLike | npt.ArrayLike | None = None,
    mask: MaskLike | None = None,
    limits: Mapping[str, float | None] | None = None,
) -> Health:
    """Check one capture for saturation, noise, bad bands, dead columns, stripes and band shift.

    Every voxel counts for saturation and defects. Noise, stripes and shifts come from samples.

    Parameters
    ----------
    cube : cube-like
        The capture, raw or calibrated. It is read once.
    white, dark : cube-like, optional
        Its references. They are looked for beside its file, as `to_reflectance` does. They give
        the noise and the stripes more surely than the scene can, and are checked too.
    mask : array-like, path or layer, optional
        The (y, x) pixels to check.
    limits : dict, optional
        The lab's own limits, or None to lift one. The highest allowed: ``"saturated"`` (0.01 of any
        band), ``"stripes"`` (0.02), ``"band_shift"`` (1 pixel), ``"dead_columns"`` (0),
        ``"bad_bands"`` and ``"bad_pixels"``. The lowest allowed: ``"snr"`` (10 in the median band)
        and ``"range_used"``. A limit of your own fails if its value is unknown.

    Returns
    -------
    Health
        The values by band, the findings, and what could not be told.

    Examples
    --------
    >>> import napari_cqm as cqm
    >>> cube = cqm.add_noise(cqm.sample_cube(), sigma=0.002, seed=0)
    >>> cqm.check_capture(cube).passed
    True
    >>> cqm.check_capture(cube, limits={"snr": 500}).passed
    False
    """
    all_limits, layer, cube = checked_limits(limits), cube, as_cube(cube)
    selected = None if mask is None else checked_mask(mask, cube.shape[1:], layer)
    ceiling = stated_ceiling(cube)
    found = capture_statistics(cube, selected, ceiling)
    if not found.counts.any():
        raise CqmError(f"{cube.name} has no valid voxels to check.")
    with collect_notes(silently=True) as notes:
        references = read_references(cube, white, dark, found.peaks, ceiling)
    health, evidence = _measure(cube, found, references, selected is not None)
    findings = [
        *find_faults(health, evidence, all_limits, limits or {}),
        *references.findings(all_limits, health.dead_columns),
    ]
    findings += unverified_limits(health, limits or {})
    findings.sort(key=lambda each: (not each.failed, _rank(each.cause)))
    used = (note for note in notes if note.kind == "references_found")
    return replace(health, findings=tuple(findings), notes=unique_notes([*cube.notes, *used]))


def _rank(cause: str) -> int:
    return _SEVERITY.index(cause) if cause in _SEVERITY else len(_SEVERITY)


def _measure(
    cube: Cube, found: CaptureStatistics, references: References, masked: bool
) -> tuple[Health, SupportingValues]:
    clipping, voxels = references.saturation, found.counts.sum(axis=1)
    present = np.where(voxels, voxels, np.nan)
    # Saturation raises the SNR, so it goes first.
    rows = np.where(found.rows >= clipping.levels[:, None, None, None], np.nan, found.rows)
    lines, dark = rows[:, 0], references.dark_level
    columns = found.sums / np.where(found.counts, found.counts, np.nan) - dark
    signal = np.nansum(columns * found.counts, axis=1) / present
    dead, margins, gaps = _dead_lines(found, columns, rows, dark, masked)
    rows[np.broadcast_to(dead[:, None, None], rows.shape)] = np.nan
    noise = references.noise(signal) or scene_noise(rows)
    lines = lines - dark[:, None].astype(lines.dtype)
    flat = lines.reshape(len(lines), -1)
    detail = np.sqrt(nan_mean(np.square(flat - nan_mean(flat, 1)[:, None]), 1))
    roughness = np.sqrt(nan_mean(np.square(rows[:, 1] - rows[:, 0]).reshape(len(rows), -1), 1) / 2)
    centered = _is_centered(flat, signal, np.fmin(noise.sigma, roughness))
    if centered:
        # These are all judged against the amount of light.
        signal, found = signal * np.nan, found._replace(spikes=found.spikes[:0])
        lines, dead[:] = lines * np.nan, False
        margins = margins[0], margins[1] & found.blank[1]
    snr = signal / noise.sigma
    bad = (
        _bad_bands(snr, detail, noise, roughness)
        | ((voxels == 0) | (detail == 0) & (clipping.counts == 0)) & cube.good_bands
    )
    if bad.all() or not np.nanmax(detail, initial=0):
        bad[:] = False
    left = stripes_of(lines / references.flat_field[:, None].astype(lines.dtype))
    stripes = left.size if references.stripes is None else references.stripes
    shifts = band_shifts(found.windows, ~bad & (voxels > 0))
    spikes = found.spikes[~bad[found.spikes[:, 0]] & ~dead[found.spikes[:, 0], found.spikes[:, 2]]]
    pixels, pixel_of, in_bands = np.unique(
        spikes[:, 1:3], axis=0, return_inverse=True, return_counts=True
    )
    # In one band alone, noise and texture can stand out a little.
    sure = (np.bincount(pixel_of, spikes[:, 3], len(pixels)) > 0) | (
        in_bands > max(len(bad) / 2, 2)
    )
    pixels, in_bands, dead = pixels[sure], in_bands[sure], dead & ~bad[:, None] & ~margins[1]
    top = _full_scale(cube, clipping.level)
    floor = float(np.nanmean(dark))
    health = Health(
        cube,
        noise.sigma,
        snr,
        clipping.counts / present,
        stripes,
        clipping.level,
        min(float((found.peaks.top.max() - floor) / (top - floor)), 1.0),
        np.flatnonzero(bad),
        np.flatnonzero(dead.any(axis=0)),
        pixels[np.argsort(-in_bands, kind="stable")],
        shifts,
        camera=references.camera,
    )
    contrast = np.hypot(signal, detail) / noise.sigma
    # Fine texture is as rough as noise, but larger than the noise that was found.
    has_scene = centered | (_ALL_NOISE * _spread_in_columns(lines) > roughness)
    has_scene |= roughness > _TEXTURE * np.nan_to_num(noise.sigma)
    is_featureless = lines.shape[1] >= MIN_ROWS and not has_scene.any()
    has_white = references.stripes is not None
    evidence = SupportingValues(
        found.brightest, dead, margins, gaps, is_featureless, left, contrast, has_white
    )
    unknown = _unknown(health, noise, lines.shape[1])
    if centered:
        unknown |= dict.fromkeys(("snr", "stripes", "dead_columns", "bad_pixels"), _CENTERED)
    return replace(health, unknown=unknown), evidence


def _is_centered(values: Array, signal: Array, noise: Array) -> bool:
    """Whether many bands of (band, n) values go below 0 by more than their noise and mean."""
    below = np.sqrt(nan_mean(np.square(np.minimum(values, 0)), 1))
    return bool(np.mean(below > np.maximum(noise, signal)) > 0.25)


def _spread_in_columns(lines: Array) -> Array:
    """Each band's standard deviation about its columns' means, which leaves out stripes."""
    variances = nan_mean(np.square(lines - nan_mean(lines, 1)[:, None]), 1)
    return np.asarray(np.sqrt(nan_mean(variances, 1)))


def _dead_lines(
    found: CaptureStatistics, columns: Array, rows: Array, dark: Array, masked: bool
) -> tuple[Array, tuple[Array, Array], Array]:
    """The dead (band, x) detectors, the rows and columns of a border, and the other blank rows."""
    steps = np.abs(rows[:, 1] - rows[:, 0]).reshape(len(rows), -1)[:, ::3]
    noise = 1.4826 * nan_median(steps, 1) / math.sqrt(2)
    dead = dead_elements(columns, found.rows[:, 0] - dark[:, None], noise)
    if masked:
        dead &= found.counts > 0
    blank_rows, blank_columns = (each & ~each.all() for each in found.blank)
    margins = margins_of(blank_rows), margins_of(dead.any(axis=0) | blank_columns)
    # A drawing has lines of one value, and so has a backdrop that was set to 0.
    if np.count_nonzero(steps == 0) > 4 * np.count_nonzero(steps > 0):
        dead[:] = False
    is_noisy = bool((noise > 0).mean() > 0.5)
    return (
        dead | margins[1] | blank_columns & is_noisy,
        margins,
        blank_rows & ~margins[0] & is_noisy,
    )


def _bad_bands(snr: Array, detail: Array, noise: Noise, roughness: Array) -> Array:
    """A dark scene lowers every band's SNR, and a dark band may still show it clearly."""
    with np.errstate(invalid="ignore", divide="ignore"):
        clarity, rough = detail / noise.sigma, roughness / detail
    bad = np.zeros(len(snr), bool)
    if (known := np.isfinite(snr)).any():
        bad = (snr < min(_BAD_SNR, _BAD_FRACTION * np.quantile(snr[known], 0.75))) & (
            clarity < _BAD_DETAIL
        )
    if (known := np.isfinite(rough)).any() and np.median(rough[known]) < 0.6:
        bad |= rough > _ALL_NOISE
    return bad


def _full_scale(cube: Cube, level: float | None) -> float:
    stated = camera_setting(cube.metadata, "ceiling", cube.shape[0])
    if level is not None:
        return level
    if stated is not None:
        return max(stated.values)
    return 255 if cube.dtype == np.uint8 else math.nan


def _unknown(health: Health, noise: Noise, rows: int) -> dict[str, str]:
    cube, unknown = health.cube, dict[str, str]()
    good = cube.good_bands & ~np.isin(np.arange(cube.shape[0]), health.bad_bands)

    def add(key: str, missing: Array, reason: str) -> None:
        if (count := np.count_nonzero(missing & good)) > 0.25 * good.sum():
            unknown[key] = reason if count == good.sum() else f"in {count} bands, {reason}"

    is_raw = cube.dtype.kind in "iu" and (
        cube.data_range is None or cube.range_origin.basis != Basis.DECLARED
    )
    if math.isnan(health.range_used) and is_raw:
        unknown["range_used"] = "the file states no ceiling, and nothing reaches one"
    add("noise", np.isnan(health.noise), noise.reason or "they hold too few valid values")
    small = rows < MIN_ROWS or cube.shape[2] < MIN_COLUMNS
    add(
        "stripes",
        np.isnan(health.stripes),
        "the image is too small" if small else "the scene's own detail hides them",
    )
    if small:
        unknown["dead_columns"] = "the image is too small"
    if cube.shape[0] > 1:
        reason = (
            "the image is too small"
            if min(cube.shape[1:]) < 24
            else "they share too few edges with the middle band, or parts of the image disagree"
        )
        add("band_shift", np.isnan(health.band_shift[:, 0]), reason)
    return unknown
