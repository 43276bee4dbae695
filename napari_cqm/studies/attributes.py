"""The numeric attributes of stimuli, from their processing history."""

from collections import defaultdict
from collections.abc import Collection, Sequence
from typing import Any

from napari_cqm.distortions.table import DISTORTIONS
from napari_cqm.studies.storage.manifest import Scene, Stimulus

#: Values by their key and the kind of step that they belong to.
_Numbers = dict[tuple[str, str], float]
_APPEARANCE = "adjust_appearance"
_CHOICES = {
    each.name for row in DISTORTIONS.values() for each in row.options if each.kind == "choice"
} | {key for row in DISTORTIONS.values() for key in row.fixed}


def stimulus_attributes(
    scenes: Sequence[Scene], reserved: Collection[str]
) -> list[dict[str, float]]:
    """Each stimulus's attributes by column name.

    A key that means different things to different stimuli, such as the sigma of noise and of blur,
    gets a column for each, as in "sigma (blur)".
    """
    numbers = [
        _numbers(stimulus, reserved) | _ruler_origin(scene, stimulus)
        for scene in scenes
        for stimulus in scene.stimuli
    ]
    # A bare key means the last step that has it, if that step is of one kind in all stimuli.
    last_kinds = defaultdict(set)
    for each in numbers:
        for key, kind in dict(each.keys()).items():
            last_kinds[key].add(kind)
    rows = []
    for each in numbers:
        row = {
            key if last_kinds[key] == {kind} else f"{key} ({kind})": value
            for (key, kind), value in each.items()
        }
        if ("alpha", _APPEARANCE) in each and ("beta", _APPEARANCE) in each:
            row = {"colorfulness": each["alpha", _APPEARANCE] * each["beta", _APPEARANCE], **row}
        rows.append(row)
    return rows


def _numbers(stimulus: Stimulus, reserved: Collection[str]) -> _Numbers:
    """If two steps of one kind have the same key, the later step wins."""
    return {
        (key, _kind_of(step)): value
        for step in stimulus.history
        for key, value in step.items()
        if isinstance(value, (int, float)) and not isinstance(value, bool) and key not in reserved
    }


def _kind_of(step: dict[str, Any]) -> str:
    """The operation, with the choices that make it another distortion, such as its channels."""
    choices = [str(value) for key, value in step.items() if key in _CHOICES]
    return " ".join([str(step.get("operation", "unnamed")), *choices])


def _ruler_origin(scene: Scene, stimulus: Stimulus) -> _Numbers:
    """A ruler's original has no step of its own, and gets the identity setting."""
    numbers = {key: v for (key, kind), v in _numbers(stimulus, ()).items() if kind == _APPEARANCE}
    for *before, step in (each.history for each in scene.stimuli if each.history):
        if step.get("operation") != _APPEARANCE:
            continue
        if before == stimulus.history:
            numbers |= {"alpha": 1.0, "beta": 1.0, "vividness": 1.0}
        is_related = before in (stimulus.history, stimulus.history[:-1])
        if (
            is_related
            and step.get("kmax")
            and step.get("vividness")
            and numbers.get("vividness") == 1
        ):
            numbers.setdefault("kmax", step["kmax"] / step["vividness"])
    return {(key, _APPEARANCE): value for key, value in numbers.items()}
