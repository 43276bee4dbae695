"""Camera settings: the exposure time, gain and ceiling of a raw capture."""

from collections.abc import Mapping
from typing import Any, Literal, NamedTuple

import numpy as np

from napari_cqm.sources import Array

#: The key of `Cube.metadata` that holds each setting's fields as a dict, under its name.
CAMERA_SETTINGS = "camera_settings"
SettingName = Literal["exposure", "gain", "ceiling"]


class CameraSetting(NamedTuple):
    """One setting, as a header states it."""

    #: If `certain`: ms, a linear factor or counts, for the whole cube or for each band.
    #: Otherwise the header's numbers as they stand.
    values: tuple[float, ...]
    #: Whether we know the unit, and which bands the values apply to.
    certain: bool
    #: The header's name for it.
    field: str

    def describe(self) -> str:
        """The field and its distinct values, for a message."""
        return f"{self.field} {', '.join(f'{value:g}' for value in dict.fromkeys(self.values))}"


def camera_setting(
    metadata: Mapping[str, Any], name: SettingName, bands: int
) -> CameraSetting | None:
    """A setting of a cube with this many bands, or None if its file did not state it."""
    try:
        entry = metadata[CAMERA_SETTINGS][name]
        values = tuple(map(float, entry["values"]))
        certain = bool(entry["certain"]) and len(values) in (1, bands)
        return CameraSetting(values, certain, str(entry["field"])) if values else None
    except (KeyError, TypeError, ValueError):
        return None


def signal_ratio(name: SettingName, first: CameraSetting, second: CameraSetting) -> Array | None:
    """The first exposure or gain over the second, as one factor or one per band.

    The result is None if the two differ in a way whose effect on the counts is unknown.
    """
    if first.certain and second.certain:
        return np.asarray(np.divide(first.values, second.values))
    if (first.field, first.certain) != (second.field, second.certain):
        return None
    if first.values == second.values:
        return np.ones(1)
    if name != "exposure" or len(first.values) != len(second.values):
        return None
    # Counts are proportional to the time, whatever its unit.
    ratios = np.divide(first.values, second.values)
    return ratios[:1] if np.allclose(ratios, ratios[0], rtol=1e-4) else None


def regroup_settings(
    metadata: Mapping[str, Any], count: int, groups: Array | None
) -> dict[str, Any]:
    """The metadata's entry for new bands, each made from one row of `groups` of the old ones.

    A per-band setting becomes uncertain if a group mixes its values, or `groups` is None.
    """
    settings = {}
    for name in ("exposure", "gain", "ceiling"):
        if (setting := camera_setting(metadata, name, count)) is None:
            continue
        if setting.certain and len(setting.values) > 1:
            grouped = None if groups is None else np.array(setting.values)[groups]
            if grouped is None or np.ptp(grouped, axis=1).any():
                setting = CameraSetting(tuple(dict.fromkeys(setting.values)), False, setting.field)
            else:
                setting = setting._replace(values=tuple(grouped[:, 0].tolist()))
        settings[name] = setting
    return settings_entry(settings)


def settings_entry(settings: Mapping[str, CameraSetting]) -> dict[str, Any]:
    """The settings as an entry of `Cube.metadata`, in JSON's types."""
    entries = {}
    for name, setting in settings.items():
        is_uniform = setting.certain and len(set(setting.values)) == 1
        values = setting.values[:1] if is_uniform else setting.values
        entries[name] = setting._asdict() | {"values": list(values)}
    return {CAMERA_SETTINGS: entries} if entries else {}
