"""Recipes: a cube's file and the steps since, as plain values that `steps.rebuild` can follow."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from napari_cqm.cube import Cube
from napari_cqm.io.open import origin_of
from napari_cqm.preparation.crop import box_around
from napari_cqm.sources import Array

#: "file" holds `open_cube`'s arguments, and "stages" the cube's settings and steps in turn.
Recipe = dict[str, Any]


def recipe_of(cube: Cube) -> Recipe | None:
    """The recipe of a cube, or None if it does not go back to a file."""
    chain = [cube]
    while (previous := chain[0].previous) is not None:
        chain.insert(0, previous)
    if (origin := origin_of(chain[0])) is None:
        return None
    path = origin.path
    file = {
        "path": list(map(_absolute, path)) if isinstance(path, tuple) else _absolute(path),
        "variable": origin.variable,
        "band_axis": origin.band_axis,
        "calibrate": origin.calibrated,
    }
    histories = [list(each.metadata.get("history", ())) for each in chain]
    done = [len(history) for history in histories[:1] + histories]
    stages = [
        {"steps": history[start:], "settings": settings_of(each)}
        for each, history, start in zip(chain, histories, done, strict=False)
    ]
    return {"file": file, "stages": stages}


def map_paths(recipe: Any, change: Callable[[str], str]) -> Any:
    """A copy with the path of every file changed, references' files included."""
    if isinstance(recipe, (list, tuple)):
        return [map_paths(each, change) for each in recipe]
    if not isinstance(recipe, dict):
        return recipe
    copy = {key: map_paths(value, change) for key, value in recipe.items()}
    if "stages" in copy and isinstance(file := copy.get("file"), dict):
        path = file["path"]
        file["path"] = change(path) if isinstance(path, str) else list(map(change, path))
    return copy


def paths_in(recipe: Any) -> list[Path]:
    """Every file that a recipe reads."""
    found: dict[str, str] = {}
    map_paths(recipe, lambda path: found.setdefault(path, path))
    return list(map(Path, found))


def encode_mask(mask: Array) -> dict[str, Any]:
    """A (y, x) mask as its box, and the places inside it where its value changes."""
    rows, columns = box_around(mask)
    box, inside = [rows.start, rows.stop, columns.start, columns.stop], mask[rows, columns].ravel()
    return {"box": box, "changes": np.flatnonzero(np.diff(inside, prepend=False)).tolist()}


def decode_mask(encoded: dict[str, Any], shape: tuple[int, ...]) -> Array:
    """The mask on an image of this shape. A box beyond the image raises ValueError."""
    top, bottom, left, right = encoded["box"]
    if not (0 <= top < bottom <= shape[0] and 0 <= left < right <= shape[1]):
        raise ValueError("the marked region lies outside the image")
    changes, mask = np.zeros((bottom - top) * (right - left), bool), np.zeros(shape, bool)
    changes[np.array(encoded["changes"], int)] = True
    mask[top:bottom, left:right] = np.logical_xor.accumulate(changes).reshape(bottom - top, -1)
    return mask


def _absolute(path: Path) -> str:
    return str(path.resolve())


def settings_of(cube: Cube) -> dict[str, Any]:
    """What `as_cube` can change without adding a step."""
    return {
        "name": cube.name,
        "shape": list(cube.shape),
        "wavelengths": None if cube.wavelengths is None else cube.wavelengths.tolist(),
        "data_range": cube.data_range,
        "range_origin": str(cube.range_origin),
        "nodata": [value for value in map(float, cube.nodata_values) if np.isfinite(value)],
        "bad_bands": np.flatnonzero(~cube.good_bands).tolist(),
        "rgb": bool(cube.rgb),
    }
