"""Noticing a napari layer that another plugin read, from a file that we would read differently."""

from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from napari_cqm.cube import Cube
from napari_cqm.errors import CqmError, warn
from napari_cqm.io.open import open_cube
from napari_cqm.notes import Note
from napari_cqm.progress import monitored
from napari_cqm.sources.masked import MaskedSource, unmasked
from napari_cqm.sources.views import SlicedSource

#: The `argument` of the warning, whose fix is to open the file again.
REOPEN = "reopen"


def warn_if_misread(layer: Any, cube: Cube, *, axis_given: bool = False) -> None:
    if problem := why_misread(layer, cube, axis_given=axis_given):
        advice = f"Use open_cube({str(path_read_elsewhere(layer))!r}) in place of the layer."
        warn(Note(problem, advice, argument=REOPEN))


def path_read_elsewhere(layer: Any) -> Path | None:
    """The file from which another plugin opened an Image layer, if one did."""
    source = getattr(layer, "source", None)
    path, plugin = getattr(source, "path", None), getattr(source, "reader_plugin", None)
    return Path(path) if path and plugin != "napari-cqm" and hasattr(layer, "rgb") else None


def why_misread(layer: Any, cube: Cube, *, axis_given: bool = False) -> str | None:
    """What `cube`, taken from `layer`, lacks of the layer's file; None if nothing.

    With `axis_given` the caller has stated where the bands lie, which our guess does not overrule.
    """
    path = path_read_elsewhere(layer)
    try:
        ours = path and _opened(path, path.stat().st_mtime_ns)
    except OSError:
        return None
    if not ours:
        return None
    stored, missing = unmasked(ours.source)
    # Alpha adds a band. With other sizes, the layer has been given new data since.
    with_alpha = (ours.shape[0] + bool(missing.masks), *ours.shape[1:])
    if sorted(cube.shape) not in (sorted(ours.shape), sorted(with_alpha)):
        return None
    lost = []
    if cube.shape not in (ours.shape, with_alpha) and not axis_given:
        lost.append("band axis")
    if next(stored.leaves()) is not stored:
        lost.append("orientation" if isinstance(stored, SlicedSource) else "calibration")
    if ours.wavelengths is not None and cube.wavelengths is None:
        lost.append("wavelengths")
    is_plain_byte = stored.dtype == np.uint8 and ours.data_range == 255
    if ours.data_range is not None and cube.data_range is None and not (is_plain_byte or cube.rgb):
        lost.append("range")
    if _marks_missing_data(ours) and not _marks_missing_data(cube):
        lost.append("no-data value")
    if not ours.good_bands.all() and cube.good_bands.all():
        lost.append("bad bands")
    if not lost:
        return None
    listed = " and ".join(filter(None, [", ".join(lost[:-1]), lost[-1]]))
    return f"Another reader opened {layer.name} and missed its {listed}, so scores may be wrong."


def _marks_missing_data(cube: Cube) -> bool:
    """Whether anything but NaN does."""
    has_value = cube.nodata is not None and not np.isnan(cube.nodata)
    return has_value or isinstance(cube.source, MaskedSource)


@lru_cache(maxsize=16)
def _opened(path: Path, modified: int) -> Cube | None:
    try:
        with monitored(warn=lambda message: None):
            return open_cube(path)
    except CqmError:
        return None
