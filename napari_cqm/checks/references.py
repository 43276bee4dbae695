"""Checks of a capture's white and dark references, and the camera's noise and levels from them."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from napari_cqm.checks.columns import margins_of, stripes_of
from napari_cqm.checks.findings import breaks, describe_bands, describe_lines
from napari_cqm.checks.sensor import Sensor, fit_sensor, hot_elements, read_lines
from napari_cqm.cube import Cube
from napari_cqm.errors import CqmError, collect_notes
from napari_cqm.metadata.camera import camera_setting
from napari_cqm.notes import Note
from napari_cqm.preparation.exposure import differing_settings, white_to_capture
from napari_cqm.preparation.references import find_references, shared_columns
from napari_cqm.preparation.reflectance import to_reflectance
from napari_cqm.results.finding import Finding
from napari_cqm.sources import Array
from napari_cqm.text import count_of, percent
from napari_cqm.values.moments import nan_mean, nan_median
from napari_cqm.values.noise import Noise
from napari_cqm.values.saturation import (
    Peaks,
    Saturation,
    read_peaks,
    saturation_of,
    stated_ceiling,
)

#: The warnings of a calibration that are findings, and whether each makes the result wrong.
_FAULTS = {
    "dark_too_bright": True,
    "white_too_dark": False,
    "off_panel": False,
    "dark_lines": False,
    "dark_settings": False,
    "camera_settings": False,
}
# A column of the white is unlit below this fraction of the median column.
_UNLIT = 0.15


@dataclass
class References:
    """Whatever the references gave. Without them, the dark is 0 and the flat field 1."""

    cube: Cube
    saturation: Saturation
    #: (band, x), or (band, 1).
    dark_level: Array
    flat_field: Array
    sensor: Sensor | None = None
    stripes: Array | None = None
    #: By band: the fraction of the white that is saturated.
    white_saturated: Array | None = None
    #: By column: whether the white has hardly any light in most bands.
    unlit: Array | None = None
    faults: list[Finding] = field(default_factory=list)
    camera: dict[str, Any] = field(default_factory=dict)

    def noise(self, signal: Array) -> Noise | None:
        """The noise at each band's mean signal, if the references can tell."""
        if self.sensor is None or math.isnan(self.sensor.gain):
            return None
        return Noise(np.sqrt(self.sensor.dark_noise**2 + self.sensor.gain * signal.clip(0)))

    def findings(self, limits: Mapping[str, float | None], dead: Array) -> Iterator[Finding]:
        """The references' own faults. The capture's `dead` columns have been named already."""
        if self.unlit is not None and (columns := np.setdiff1d(self.unlit.nonzero(), dead)).size:
            problem = f"The white reference has no light in {describe_lines('column', columns)}."
            advice = "Check that the panel fills the view, and clean it and the slit."
            text = Note(problem, advice, kind="no_white")
            inner = int(np.sum(~margins_of(self.unlit)[columns]))
            failed = breaks("dead_columns", inner, limits["dead_columns"])
            yield Finding(text.kind, self.unlit.mean(), text=text, failed=failed)
        if self.white_saturated is not None and (worst := self.white_saturated.max()):
            bands = np.argsort(-self.white_saturated)[: np.count_nonzero(self.white_saturated)]
            problem = (
                f"Up to {percent(worst)} of the white reference is saturated, in "
                f"{describe_bands(self.cube, bands)}, so reflectance cannot be found there."
            )
            text = Note(problem, "Take it again with a shorter exposure.", kind="white_saturated")
            failed = breaks("saturated", worst, limits["saturated"])
            yield Finding(
                text.kind,
                self.white_saturated.mean(),
                text=text,
                bands=bands.tolist(),
                failed=failed,
            )
        yield from self.faults


def read_references(cube: Cube, white: Any, dark: Any, peaks: Peaks, ceiling: Array) -> References:
    """Find, read and judge the references of a capture that has these peaks."""
    cubes, _ = find_references(cube, {"white": white, "dark": dark}, needs_white=None)
    zeros = np.zeros((cube.shape[0], 1))
    found = References(cube, saturation_of([peaks], [ceiling])[0], zeros, zeros + 1)
    if not cubes:
        return found
    white, levels = cubes.get("white"), None
    if white is not None and white.shape[1:] != (1, 1):
        ceilings = [ceiling, stated_ceiling(white)]
        found.saturation, in_white = saturation_of(
            [peaks, read_peaks(white, ceilings[1])], ceilings
        )
        found.white_saturated, levels = (
            in_white.counts / math.prod(white.shape[1:]),
            in_white.levels,
        )
    try:
        with collect_notes(silently=True) as notes:
            if white is not None:
                options: dict[str, Any] = {"dark": 0, **cubes}
                to_reflectance(cube, **options, saturation=math.inf)
        found.faults = [
            Finding(each.kind, text=each, failed=_FAULTS[each.kind])
            for each in notes
            if each.kind in _FAULTS
        ]
        _read_sensor(found, cubes, levels, any(each.kind == "scan_axis" for each in notes))
    except CqmError as error:
        found.faults.append(Finding("references", text=error.message, failed=True))
    return found


def _read_sensor(
    found: References, cubes: Mapping[str, Cube], levels: Array | None, along_x: bool
) -> None:
    cube = found.cube
    lines = {
        role: read_lines(each, levels if role == "white" else None) for role, each in cubes.items()
    }
    if along_x:
        # The columns are then no detectors, so only the dark's level is of use.
        if "dark" in lines:
            found.dark_level = nan_mean(lines["dark"].reshape(cube.shape[0], -1), 1)[:, None]
        return
    means = {
        role: nan_mean(lines[role], 1)[
            :, shared_columns(cube, each) if each.shape[2] > 1 else slice(None)
        ]
        for role, each in cubes.items()
    }
    found.dark_level = np.nan_to_num(means.get("dark", found.dark_level))
    dark = lines.get("dark", np.zeros((cube.shape[0], 1, 1)))
    white, white_dark = (
        lines.get("white") if levels is not None else None,
        lines.get("white_dark", dark),
    )
    # Neighboring rows of a snapshot are different detectors, so their differences are not noise.
    is_snapshot = any(each.shape == cube.shape for each in cubes.values())
    if "dark" in cubes and not is_snapshot:
        fits = not differing_settings(cube, cubes["dark"])
        sensor = fit_sensor(dark, white, white_dark)
        if sensor and fits:
            with collect_notes(silently=True):
                gain = (
                    white_to_capture(cube, cubes["white"], (1, 1)).get("gain", 1)
                    if white is not None
                    else 1
                )
            found.sensor = sensor._replace(gain=sensor.gain / float(np.mean(gain)))
        found.camera |= {"dark_level": nan_mean(nan_mean(dark, 1), 1)}
        found.camera |= {"dark_noise": sensor.dark_noise, "gain": sensor.gain} if sensor else {}
        if hot := int((elements := hot_elements(dark)).sum()):
            count = count_of(hot, "hot or cold detector element")
            problem = f"The dark reference has {count}, of {elements.size:,}."
            text = Note(
                problem,
                "Calibration subtracts them. Watch that their number stays low.",
                kind="hot_elements",
            )
            found.faults.append(Finding(text.kind, hot / elements.size, text=text))
        found.camera["hot_elements"] = hot
    if white is not None:
        light = means["white"] - np.nan_to_num(means.get("white_dark", found.dark_level))
        usual = nan_median(light, 1)[:, None]
        found.unlit = ((light < _UNLIT * usual) & (usual > 0)).mean(axis=0) > 0.5
        found.flat_field = np.where((light > 0) & ~found.unlit, light, np.nan)
        signal = white - np.nan_to_num(nan_mean(white_dark, 1))[:, None]
        found.stripes = stripes_of(signal, uniform=True).size
        exposure = camera_setting(cubes["white"].metadata, "exposure", cube.shape[0])
        found.camera["white_level"] = nan_mean(nan_mean(signal, 1), 1)
        found.camera["white_exposure"] = exposure.values[0] if exposure else None
