"""The pointer from other tools to `find_changes`. It reads no pixels."""

from collections.abc import Mapping

from napari_cqm.cube import Cube
from napari_cqm.notes import Note

_PREPARATION = {"to_reflectance", "align", "crop", "bin", "resample"}
TWO_CAPTURES = Note(
    "These look like two captures, in which light and noise can hide what really changed.",
    "find_changes allows for both.",
    kind="two_captures",
)


def look_like_two_captures(reference: Cube | None, test: Cube | None) -> bool:
    """Whether the cubes' headers or histories show that each came from a camera by itself."""
    if reference is None or test is None:
        return False
    steps = [
        {
            step.get("operation")
            for step in cube.metadata.get("history", ())
            if isinstance(step, Mapping)
        }
        for cube in (reference, test)
    ]
    ours, theirs = (
        set(cube.source.paths[:1] or cube.source.leaves()) for cube in (reference, test)
    )
    if ours & theirs or not steps[0] | steps[1] <= _PREPARATION:
        return False
    times = {capture_time(cube) for cube in (reference, test)} - {""}
    return len(times) == 2 or "align" in steps[1] or "to_reflectance" in steps[0] & steps[1]


def capture_time(cube: Cube) -> str:
    """The fields of a cube's header that say when it was captured, as they stand."""
    header = cube.metadata.get("header")
    fields = header if isinstance(header, Mapping) else {}
    keys = "acquisition date", "acquisition time", "start time"
    return " ".join(str(fields[key]) for key in keys if key in fields)
