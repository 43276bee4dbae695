"""Limits for a capture, and a sentence for each fault."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from napari_cqm.checks.columns import Stripes
from napari_cqm.checks.health import Health, shift_sizes
from napari_cqm.cube import Cube
from napari_cqm.errors import CqmError
from napari_cqm.metadata.data_range import Basis
from napari_cqm.notes import Note
from napari_cqm.options import is_number
from napari_cqm.results.finding import Finding
from napari_cqm.sources import Array
from napari_cqm.text import count_of, list_of, percent


class Limit(NamedTuple):
    default: float | None
    #: Whether the value must reach the limit, rather than stay under it.
    is_minimum: bool
    #: A value beyond this gets a remark even within the limit.
    remark: float


LIMITS = {
    "saturated": Limit(0.01, False, 0),
    "range_used": Limit(None, True, 0.1),
    "snr": Limit(10, True, 10),
    "stripes": Limit(0.02, False, 0.01),
    "band_shift": Limit(1, False, 0.5),
    "bad_bands": Limit(None, False, 0),
    "dead_columns": Limit(0, False, 0),
    "bad_pixels": Limit(None, False, 0),
}
_MARGIN = 12


class SupportingValues(NamedTuple):
    """What the sentences need beyond the result's attributes."""

    #: (band, 2): where each band is brightest.
    brightest: Array
    #: (band, x)
    dead: Array
    #: The rows and the columns of a border that has no signal, and the other rows without one.
    margins: tuple[Array, Array]
    gaps: Array
    #: Whether the rows differ by noise alone.
    is_featureless: bool
    #: In the scene, after any white has been divided out.
    stripes: Stripes
    #: By band: the signal's root mean square over the noise, which a dark backdrop leaves high.
    contrast: Array
    has_white: bool


def checked_limits(limits: Mapping[str, float | None] | None) -> dict[str, float | None]:
    """The defaults with the caller's limits in their place."""
    if not isinstance(limits := {} if limits is None else limits, Mapping):
        raise CqmError(Note("limits must be a dict, such as {'snr': 50}.", argument="limits"))
    for name, value in limits.items():
        if name not in LIMITS:
            raise CqmError(f"There is no limit called {name!r}. Use {', '.join(LIMITS)}.")
        if value is not None and not (is_number(value) and value >= 0):
            raise CqmError(f"The limit on {name} must be None or a number from 0, not {value!r}.")
        if name in ("saturated", "range_used", "stripes") and (value or 0) > 1:
            raise CqmError(f"The limit on {name} is a fraction, such as 0.02 for 2%.")
    return {name: limit.default for name, limit in LIMITS.items()} | dict(limits)


def breaks(name: str, value: float, limit: float | None) -> bool:
    """Whether a known value lies beyond a limit."""
    return limit is not None and bool(value < limit if LIMITS[name].is_minimum else value > limit)


def describe_bands(cube: Cube, bands: Sequence[int] | Array) -> str:
    """Such as "bands 3-5 and 9 (430-450, 490 nm)". Bands count from 0."""
    if len(bands) == cube.shape[0] > 1:
        return "every band"
    words = describe_lines("band", bands)
    return words if cube.wavelengths is None else f"{words} ({_spans(bands, cube.wavelengths)} nm)"


def describe_lines(noun: str, indices: Sequence[int] | Array) -> str:
    """Such as "rows 3-5, 9"."""
    return f"{noun}{'s' * (len(indices) > 1)} {_spans(indices, range(max(indices) + 1))}"


def _spans(indices: Sequence[int] | Array, values: Any) -> str:
    groups = itertools.groupby(enumerate(sorted(map(int, indices))), lambda each: each[1] - each[0])
    runs = [(run[0][1], run[-1][1]) for run in (list(group) for _, group in groups)]
    return list_of((f"{values[a]:.0f}" + f"-{values[b]:.0f}" * (a != b) for a, b in runs), 6)


def find_faults(
    health: Health,
    evidence: SupportingValues,
    limits: Mapping[str, float | None],
    own: Mapping[str, Any],
) -> Iterator[Finding]:
    """A finding for each value beyond its limit or worth a remark. `own` has the caller's."""
    values = health.summary
    striped = evidence.stripes.significant & ~np.isin(np.arange(len(health.snr)), health.bad_bands)
    left = np.where(striped, evidence.stripes.size, 0)
    # A white removes its own stripes, so by default only those that it leaves are a fault.
    values["stripes"] = max(left.max(), np.nan_to_num(values["stripes"]) * ("stripes" in own))
    if "snr" not in own and np.isfinite(evidence.contrast).any():
        values["snr"] = np.fmax(values["snr"], np.nanmedian(evidence.contrast))
    if "dead_columns" not in own:
        values["dead_columns"] = int(np.sum(evidence.dead.mean(axis=0) > 0.5))
    for name, value in values.items():
        failed = breaks(name, value, limits[name])
        some_dead = name == "dead_columns" and len(health.dead_columns)
        if (
            failed
            or some_dead
            or (own.get(name) is None and breaks(name, value, LIMITS[name].remark))
        ):
            yield _finding(name, health, evidence, left, failed)
    yield from _missing_picture(health, evidence)


def _missing_picture(health: Health, evidence: SupportingValues) -> Iterator[Finding]:
    if evidence.is_featureless and not health.saturated.all():
        problem = "The rows differ by noise at most, so the capture shows no scene."
        advice = "Unless it is of a plain panel, check the lens cap, the shutter and the stage."
        text = Note(problem, advice, kind="no_picture")
        yield Finding(text.kind, text=text, failed=bool(np.isnan(health.noise).all()))
    if (gaps := np.flatnonzero(evidence.gaps)).size:
        problem = f"There is one value and no picture in {describe_lines('row', gaps)}."
        text = Note(problem, "If frames were dropped, scan again more slowly.", kind="blank_rows")
        place = slice(max(gaps[0] - _MARGIN, 0), gaps[0] + _MARGIN), slice(0, health.cube.shape[2])
        yield Finding(text.kind, evidence.gaps.mean(), text=text, place=place, failed=True)
    sides = zip(("row", "column"), map(np.flatnonzero, evidence.margins), strict=True)
    if words := " and ".join(describe_lines(noun, each) for noun, each in sides if each.size):
        problem = f"There is a border without a picture in {words}."
        text = Note(problem, "Crop it, unless the scan was cut short.", kind="border")
        share = 1 - math.prod(1 - each.mean() for each in evidence.margins)
        yield Finding(text.kind, share, text=text)


def unverified_limits(health: Health, own: Mapping[str, float | None]) -> Iterator[Finding]:
    """A failure for each of the caller's limits whose value is unknown."""
    for name, limit in own.items():
        if limit is not None and math.isnan(health.summary[name]):
            key = "noise" if name == "snr" and name not in health.unknown else name
            reason = health.unknown.get(key, "the data do not tell")
            text = Note(f"The limit on {name} cannot be checked: {reason}.", kind="unverified")
            yield Finding(text.kind, text=text, failed=True)


def _finding(
    name: str, health: Health, evidence: SupportingValues, left: Array, failed: bool
) -> Finding:
    cube, value = health.cube, health.summary[name]
    _, height, width = cube.shape
    bands: Any = ()
    place, share, argument = None, math.nan, None
    match name:
        case "saturated":
            fractions = np.where(
                np.isin(range(cube.shape[0]), health.bad_bands), 0, health.saturated
            )
            bands, share = _worst_first(fractions, 0), float(np.nanmean(health.saturated))
            place = _around(*evidence.brightest[bands[0]])
            problem = f"{percent(value)} of {describe_bands(cube, bands[:1])} is saturated"
            others = f", and so is some of {count_of(len(bands) - 1, 'other band')}"
            problem += f", at {health.saturation:g}{others * (len(bands) > 1)}."
            advice = "Shorten the exposure or dim the light."
            if cube.data_range is not None and cube.range_origin.basis == Basis.DECLARED:
                advice = (
                    "If the raw capture is too, shorten the exposure. If not, processing did it."
                )
            elif not failed:
                advice = "If that is not a glint, shorten the exposure."
        case "range_used":
            problem = f"The brightest value uses {percent(value)} of the sensor's range."
            advice = "If the white allows it, lengthen the exposure or add light."
        case "snr":
            problem = f"The signal is only {value:.3g} times the noise in the median band."
            advice = "Lengthen the exposure, add light, or bin pixels."
        case "stripes" if left.any():
            bands = _worst_first(left, min(left.max() / 2, LIMITS[name].remark))
            where = describe_bands(cube, bands)
            problem = f"Columns differ in gain by up to {percent(left.max())}, in {where}."
            problem += " The white reference does not remove these stripes." * evidence.has_white
            advice = (
                "Take a new white, and check the slit for dust."
                if evidence.has_white
                else "Calibrate with a white reference, which removes such stripes."
            )
        case "stripes":
            problem = f"Columns differ in gain by {percent(value)} in the median band."
            advice = "Calibrate with the white, and check the slit for dust."
        case "band_shift":
            sizes = shift_sizes(health.band_shift)
            bands = _worst_first(sizes, min(value / 2, LIMITS[name].remark))
            where = describe_bands(cube, bands)
            problem = f"The image is shifted by up to {value:.1f} pixels in {where}."
            advice = "Spectra at edges will be wrong. Keep the object still, or register the bands."
        case "bad_bands":
            bands, share, argument = health.bad_bands, value / cube.shape[0], "bad_bands"
            problem = f"There is little or no signal in {describe_bands(cube, bands)}."
            advice = "Mark such bands as bad, so that scores leave them out."
        case "dead_columns":
            columns, in_bands = health.dead_columns, evidence.dead.sum(axis=1)
            bands, share = _worst_first(in_bands, 0), float(evidence.dead.mean())
            worst = int(evidence.dead.sum(axis=0).argmax())
            place = slice(0, height), slice(max(worst - _MARGIN, 0), min(worst + _MARGIN, width))
            subject = f"{describe_lines('Column', columns)} {'are' if len(columns) > 1 else 'is'}"
            problem = f"{subject} dead, stuck or hot, in {describe_bands(cube, bands)}."
            advice = "Clean the slit, and mask what remains."
            # Calibration leaves a column empty where its white was saturated.
            if any(step.get("voxels_without_white") for step in cube.metadata.get("history", ())):
                where = describe_bands(cube, bands)
                problem = f"{subject} without a usable white, or else dead, in {where}."
                advice = "Check the raw capture with its references to tell which."
        case _:
            (y, x), share = health.bad_pixels[0], value / (height * width)
            place = _around(y, x)
            subject = f"{value} single pixels stand" if value > 1 else "One pixel stands"
            problem = f"{subject} far out from all neighbors, as at row {y}, column {x}."
            advice = "Mask any that recur in other captures: they are hot or dead."
    fix = [int(band) for band in health.bad_bands] if argument else None
    text = Note(problem, advice, kind=name, argument=argument, value=fix)
    return Finding(name, share, text=text, bands=bands, place=place, failed=failed)


def _worst_first(values: Array, above: float) -> Array:
    order = np.argsort(-np.nan_to_num(values), kind="stable")
    return np.asarray(order[values[order] > above])


def _around(y: int, x: int) -> tuple[slice, slice]:
    rows, columns = (slice(max(int(each) - _MARGIN, 0), int(each) + _MARGIN + 1) for each in (y, x))
    return rows, columns
