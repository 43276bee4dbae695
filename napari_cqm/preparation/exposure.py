"""Comparing the exposure time and gain of a capture with those of its references."""

from collections.abc import Mapping

import numpy as np

from napari_cqm.cube import Cube
from napari_cqm.errors import CqmError, warn
from napari_cqm.metadata.camera import CameraSetting, SettingName, camera_setting, signal_ratio
from napari_cqm.notes import Note
from napari_cqm.sources import Array

_NAMES: tuple[SettingName, ...] = ("exposure", "gain")
# Cameras report the time that they reached, which differs a little between captures.
_SAME = 0.01


def white_to_capture(
    raw: Cube, white: Cube, exposures: tuple[float, float] | None
) -> dict[SettingName, Array]:
    """The white's exposure and gain over the capture's, where they are known.

    Given `exposures` replace the files' times, and settle any doubt.
    """
    ratios: dict[SettingName, Array] = {}
    doubts = []
    for name in _NAMES:
        ours, theirs = _settings(name, raw, white)
        if name == "exposure" and exposures:
            ratios[name] = np.array([exposures[1] / exposures[0]])
        elif ours and theirs:
            if (ratio := signal_ratio(name, theirs, ours)) is not None:
                ratios[name] = ratio
            elif name == "exposure" and len(ours.values) == len(theirs.values) > 1:
                problem = f"The sensors of {raw.name} differ in their exposure against the white's."
                advice = "Calibrate each sensor's bands apart, with exposures=(capture, white)."
                raise CqmError(Note(problem, advice, argument="exposures"))
            else:
                doubts.append(
                    f"{raw.name} has {ours.describe()} and {white.name} has {theirs.describe()}, "
                    "and the effect on the counts is unknown"
                )
        elif (stated := ours or theirs) and white.shape[1:] != (1, 1):
            who, other = (raw, white) if ours else (white, raw)
            doubts.append(f"{who.name} has {stated.describe()}, and {other.name} states no {name}")
    if doubts and not exposures:
        problem = f"{'; '.join(doubts)}. They were taken as equal."
        advice = (
            "Pass exposures=(capture, white) with their relative signals, or (1, 1) to confirm."
        )
        warn(Note(problem, advice, kind="camera_settings", argument="exposures"))
    return ratios


def stated_exposures(raw: Cube, white: Cube) -> tuple[float, float] | None:
    """The first exposure time of each, if both state one."""
    ours, theirs = _settings("exposure", raw, white)
    return (ours.values[0], theirs.values[0]) if ours and theirs else None


def differing_settings(first: Cube, second: Cube) -> str:
    """The settings that both state and that differ, in words; empty if there are none."""
    found = []
    for name in _NAMES:
        ours, theirs = _settings(name, first, second)
        if ours and theirs:
            ratio = signal_ratio(name, ours, theirs)
            if ratio is None or np.abs(ratio - 1).max() > _SAME:
                found.append(f"{ours.describe()} against {theirs.describe()}")
    return "; ".join(found)


def check_darks(raw: Cube, references: Mapping[str, Cube]) -> None:
    """Warn of a dark taken with other settings. It cannot be scaled, as its offset is fixed."""
    dark = references["dark"]
    uses = [(raw, dark, "dark")]
    if "white" in references:
        uses.append((references["white"], references.get("white_dark", dark), "white_dark"))
    for cube, its_dark, argument in uses:
        if words := differing_settings(its_dark, cube):
            problem = (
                f"{its_dark.name} was subtracted from {cube.name}, but was taken with other "
                f"settings ({words})."
            )
            advice = f"Pass a dark with the same settings as {argument}=."
            warn(Note(problem, advice, kind="dark_settings", argument=argument))


def _settings(name: SettingName, *cubes: Cube) -> list[CameraSetting | None]:
    return [camera_setting(cube.metadata, name, cube.shape[0]) for cube in cubes]
