"""A check as plain values, and what has drifted since an earlier one."""

import json
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from napari_cqm.checks.findings import describe_bands
from napari_cqm.checks.health import Health
from napari_cqm.errors import CqmError
from napari_cqm.io.text.encodings import read_text
from napari_cqm.notes import Note
from napari_cqm.results.finding import Finding
from napari_cqm.sources import Array
from napari_cqm.text import list_of, percent
from napari_cqm.typing import PathLike

FORMAT, VERSION = "napari-cqm check", 1
Record = Mapping[str, Any]

#: What is compared by band: its words, the ratio that counts as drift, and what to do.
_BY_BAND = {
    "white_level": (
        "The white reference's signal",
        1.1,
        "Check the lamp, the panel and the aperture.",
    ),
    "dark_level": ("The dark level", 1.1, "Check the sensor's temperature, and for stray light."),
    "dark_noise": ("The dark noise", 1.2, "Check the sensor's temperature and gain."),
}
_GAIN_RATIO, _NOISE_RATIO, _STRIPE_RATIO, _MIN_STRIPES, _SHIFT = 1.25, 1.5, 1.5, 0.005, 0.3
_WAVELENGTH = 0.1


def check_record(health: Health) -> dict[str, Any]:
    """All of a check's values, for JSON."""
    names = "noise", "snr", "saturated", "stripes", "band_shift"
    return {
        "format": FORMAT,
        "version": VERSION,
        "name": health.cube.name,
        "passed": health.passed,
        "summary": health.summary,
        "findings": [
            {"cause": each.cause, "failed": each.failed, "text": each.text, "bands": each.bands}
            for each in health.findings
        ],
        "unknown": health.unknown,
        "notes": health.notes,
        "shape": health.cube.shape,
        "wavelengths": health.cube.wavelengths,
        "saturation": health.saturation,
        "bad_bands": health.bad_bands,
        "dead_columns": health.dead_columns,
        **{name: getattr(health, name) for name in names},
        "camera": health.camera,
    }


def read_baseline(path: PathLike) -> list[Record]:
    """The records in the JSON of an earlier check."""
    try:
        content = json.loads(read_text(path))
        records = [
            each
            for each in (content if isinstance(content, list) else [content])
            if "error" not in each
        ]
        versions = [int(each["version"]) for each in records if each["format"] == FORMAT]
        records = [each | {"shape": [int(each["shape"][i]) for i in range(3)]} for each in records]
    except CqmError:
        raise
    except (IndexError, KeyError, OverflowError, RecursionError, TypeError, ValueError):
        records, versions = [], []
    if not records or len(versions) != len(records):
        raise CqmError(f"{path} is not the JSON of an earlier check.")
    if max(versions) > VERSION:
        raise CqmError(f"{path} was written by a newer napari-cqm. Update it to use this baseline.")
    return records


def find_drift(health: Health, baseline: Sequence[Record]) -> list[Finding]:
    """What has changed since the baseline's scan of this name, or else its last one that fits."""
    bands, _, width = health.cube.shape
    fitting = [each for each in baseline if (each["shape"][0], each["shape"][2]) == (bands, width)]
    if not fitting:
        problem = f"The baseline has no scan with {bands} bands and {width} columns."
        return [Finding("drift", text=Note(problem, "Nothing was compared.", kind="drift"))]
    old = max(
        reversed(fitting),
        key=lambda each: (each.get("name") == health.cube.name, bool(each.get("camera"))),
    )
    try:
        found = _camera_drift(health, old["camera"]) + _defect_drift(health, old)
        found += _setup_drift(health, old)
    except (AttributeError, IndexError, KeyError, TypeError, ValueError) as error:
        raise CqmError(f"The baseline is damaged ({error!r}).") from error
    return [Finding("drift", text=Note(*each, kind="drift")) for each in found]


def _setup_drift(health: Health, old: Record) -> list[tuple[str, str]]:
    found = []
    ours, theirs = health.cube.wavelengths, np.array(old["wavelengths"] or np.nan, float)
    if ours is not None and (change := np.abs(ours - theirs).max()) > _WAVELENGTH:
        problem = f"The wavelengths differ from the baseline's by up to {change:.3g} nm."
        found.append((problem, "Check that it is the same camera, with the same settings."))
    for role in ("white", "dark"):
        if (f"{role}_level" in health.camera) != (f"{role}_level" in old["camera"]):
            problem = f"The {role} reference was not compared, as only one check could use it."
            found.append((problem, "Keep the references beside each scan."))
    return found


def _camera_drift(health: Health, old: Record) -> list[tuple[str, str]]:
    new, found = health.camera, []
    times = [each.get("white_exposure") or 0 for each in (old, new)]
    for key, (words, limit, advice) in _BY_BAND.items():
        if key in old and key in new:
            ratios = _ratios(new[key], old[key]) * (
                times[0] / times[1] if key == "white_level" and all(times) else 1
            )
            if (bands := np.flatnonzero((ratios > limit) | (ratios < 1 / limit))).size:
                where = describe_bands(health.cube, bands)
                worst = ratios[bands][np.abs(np.log(ratios[bands])).argmax()]
                found.append((f"{words} is up to {_change(worst)}, in {where}.", advice))
    if abs(math.log(ratio := float(_ratios(new.get("gain"), old.get("gain"))))) > math.log(
        _GAIN_RATIO
    ):
        found.append((f"The sensor's gain is {_change(ratio)}.", "Check the camera's settings."))
    if new.get("hot_elements", 0) > 1.5 * old.get("hot_elements", math.inf) + 5:
        problem = f"Hot detector elements rose from {old['hot_elements']} to {new['hot_elements']}."
        found.append((problem, "Check the sensor's temperature."))
    return found


def _defect_drift(health: Health, old: Record) -> list[tuple[str, str]]:
    found = []
    ratios = _ratios(health.noise, old["noise"])
    ratio = np.nanmedian(ratios) if np.isfinite(ratios).any() else 1
    from_scene = "dark_noise" not in health.camera.keys() & old["camera"].keys()
    if from_scene and not 1 / _NOISE_RATIO < ratio < _NOISE_RATIO:
        advice = "A brighter or darker scene does that too. Keep references to tell."
        found.append((f"The noise is {_change(ratio)}.", advice))
    now, then = health.summary["stripes"], np.array(old["summary"]["stripes"], float)
    if now > max(_STRIPE_RATIO * then, then + _MIN_STRIPES):
        problem = f"Stripes grew from {percent(float(then))} to {percent(now)}."
        found.append((problem, "Check the slit for dust."))
    if columns := sorted(set(health.dead_columns.tolist()) - set(old["dead_columns"])):
        found.append(
            (
                f"These columns are newly dead, stuck or hot: {list_of(columns)}.",
                "Clean the slit.",
            )
        )
    if bands := sorted(set(health.bad_bands.tolist()) - set(old["bad_bands"])):
        problem = f"The signal is newly lost in {describe_bands(health.cube, bands)}."
        found.append((problem, "Unless the scene is dark there, check the lamp."))
    moved = np.nan_to_num(np.hypot(*(health.band_shift - np.array(old["band_shift"], float)).T))
    if (shifted := np.flatnonzero(moved > _SHIFT)).size:
        where = describe_bands(health.cube, shifted)
        problem = f"The band shift changed by up to {moved.max():.1f} pixels, in {where}."
        found.append((problem, "Check the optics, and that the object was still."))
    return found


def _ratios(new: Any, old: Any) -> Array:
    new, old = np.array(new, float), np.array(old, float)
    return np.asarray(np.where(new > 0, new, np.nan) / np.where(old > 0, old, np.nan))


def _change(ratio: float) -> str:
    return f"{abs(ratio - 1):.0%} {'higher' if ratio > 1 else 'lower'} than in the baseline"
