"""Saving a viewer's workspace."""

import json
import math
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from napari.layers import Labels, Points, Shapes
from napari.utils import CyclicLabelColormap

from napari_cqm.cube import LAYER_KEY, Cube
from napari_cqm.errors import CqmError, suppress_notes, warn
from napari_cqm.io.conventions.record import saved_metadata
from napari_cqm.io.files.atomic import replacing
from napari_cqm.io.files.paths import as_path
from napari_cqm.io.layers import full_resolution
from napari_cqm.io.open import origin_of
from napari_cqm.io.save import with_inherited_range
from napari_cqm.io.text.json_values import to_json
from napari_cqm.notes import Note
from napari_cqm.preparation.recipes import map_paths, paths_in, recipe_of, settings_of
from napari_cqm.preparation.steps import can_rebuild
from napari_cqm.sources import Array
from napari_cqm.typing import PathLike
from napari_cqm.viewer.layer_data import PREVIEW_KEY
from napari_cqm.viewer.layers import cube_of, is_cube_layer, is_temporary, placement
from napari_cqm.viewer.storage import FORMAT, MANIFEST, RESULT_FIELDS, SUFFIX, VERSION
from napari_cqm.viewer.storage.links import describe_link
from napari_cqm.viewer.workspace import Score, Version, Workspace, workspace_of

#: The most bytes to store of cubes that have no file, and of maps. Opening reads them all.
CUBE_BYTES, MAP_BYTES = 256 * 2**20, 64 * 2**20


def save_workspace(path: PathLike, viewer: Any, *, overwrite: bool = True) -> Path:
    """Save a viewer's cubes, steps, roles, regions, points, scores and page in one small file.

    It points to the cubes' files, by relative path where it can, and does not copy them. A cube
    that has no file is stored in it, up to 256 MiB in all, and so are 64 MiB of maps.

    Parameters
    ----------
    path
        The file to write, ending in ``.cqm``.
    viewer : napari.Viewer
        The viewer to save.
    overwrite
        Whether to replace a file that exists.

    Returns
    -------
    pathlib.Path
        The file's absolute path.

    Warns
    -----
    CqmWarning
        For each layer that is left out, or whose file has changed since it was opened.

    Examples
    --------
    >>> import napari, tempfile, napari_cqm as cqm
    >>> viewer = napari.components.ViewerModel()  # a viewer without a window
    >>> _ = cqm.show(cqm.bin_cube(cqm.sample_cube(), spatial=2), viewer)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     cqm.save_workspace(f"{folder}/day.cqm", viewer).stat().st_size < 5000
    True
    """
    snapshot = Snapshot(workspace_of(viewer))
    target = snapshot.write(path, overwrite=overwrite)
    snapshot.mark_saved(target)
    return target


class Snapshot:
    """A workspace as plain values. Take it on the GUI thread; `write` can run in any."""

    def __init__(self, workspace: Workspace) -> None:
        self._workspace, self._state = workspace, workspace.state()
        self._arrays: dict[str, Any] = {}
        self._notes: list[Note] = []
        #: The layers whose files were rewritten after they were opened.
        self._stale: set[Any] = set()
        self._room = {"cubes": CUBE_BYTES, "maps": MAP_BYTES}
        entries = {layer: self._layer(layer) for layer in workspace.layers}
        layers = [layer for layer, entry in entries.items() if entry is not None]
        number = {layer: index for index, layer in enumerate(layers)}.get
        scores = workspace.scores
        versions: list[Version] = list(dict.fromkeys(v for s in scores for v in s.row if v))
        # The picked score's map is the first to get room.
        maps = {s: self._map(s) for s in sorted(scores, key=lambda s: s is not workspace.picked)}
        self._manifest = {
            "format": FORMAT,
            "version": VERSION,
            "layers": [
                entries[each] | {"source": number(workspace.sources.get(each))} for each in layers
            ],
            "roles": {
                role: number(getattr(workspace, role)) for role in ("reference", "test", "region")
            },
            "further_tests": [number(each) for each in workspace.further_tests],
            "versions": [
                {
                    "layer": number(v.layer),
                    "name": v.name,
                    "state": "changed" if v.layer in self._stale else v.state,
                }
                for v in versions
            ],
            "scores": [self._score(score, versions) | {"map": maps[score]} for score in scores],
            "settings": _storable(workspace.settings),
        }

    def write(self, path: PathLike, *, overwrite: bool = True) -> Path:
        target = as_path(path).absolute()
        if target.suffix.lower() != SUFFIX:
            raise CqmError(f"A workspace's name must end in {SUFFIX}, and {target.name} does not.")
        layers = self._manifest["layers"]
        files = [str(file) for file in paths_in(layers)]
        with replacing(target, overwrite=overwrite) as temporary:
            manifest = self._manifest | {
                "files": [_link(Path(file), target.resolve().parent) for file in files],
                "layers": map_paths(layers, lambda file: str(files.index(str(Path(file))))),
            }
            with zipfile.ZipFile(temporary, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
                archive.writestr(MANIFEST, json.dumps(manifest, indent=1))
                for name, values in self._arrays.items():
                    with archive.open(name, "w", force_zip64=True) as member:
                        np.save(member, np.asarray(values), allow_pickle=False)
        for note in self._notes:
            warn(note)
        return target

    def mark_saved(self, path: Path) -> None:
        self._workspace.path, self._workspace.saved_state = path, self._state

    def _store(self, values: Any, budget: str | None = None) -> str | None:
        """An array's name in the archive, or None if there is no room for it."""
        if budget is not None:
            size = math.prod(values.shape) * values.dtype.itemsize
            if size > self._room[budget]:
                return None
            self._room[budget] -= size
        name = f"arrays/{len(self._arrays)}.npy"
        self._arrays[name] = values
        return name

    def _layer(self, layer: Any) -> Any:
        if layer.metadata.get(PREVIEW_KEY) or (self._workspace.score_of(layer) and layer.ndim == 2):
            return None
        entry = self._cube(layer) if is_cube_layer(layer) else self._drawing(layer)
        if entry is None:
            problem = (
                f"{layer.name} is not in the workspace: it is no cube, region or set of points."
            )
            if is_cube_layer(layer):
                problem = (
                    f"{layer.name} is not in the workspace: it cannot be made again from a file, "
                    "and is too large to store. Save it as a cube, and open that."
                )
            self._notes.append(Note(problem, kind="not_saved"))
            return None
        place = placement(layer, layer.ndim)
        place["units"] = list(map(str, place["units"]))
        visible = layer.visible or layer in self._workspace.hidden_by_grid
        return entry | {"name": layer.name, "visible": visible, "placement": _storable(place)}

    def _cube(self, layer: Any) -> Any:
        with suppress_notes():
            cube = cube_of(layer)
        entry = {"kind": "cube", "contrast_limits": _storable(layer.contrast_limits)}
        # What was guessed on opening is given outright next time, but is still a guess.
        entry["notes"] = _storable([vars(note) for note in cube.notes])
        known = layer.metadata.get(LAYER_KEY)
        # A layer that was given other data still has its old cube's history.
        recipe = (
            recipe_of(cube) if isinstance(known, Cube) and known.source is cube.source else None
        )
        if recipe and can_rebuild(recipe) and all(path.exists() for path in paths_in(recipe)):
            if _is_stale(cube):
                self._stale.add(layer)
                problem = (
                    f"The file of {layer.name} has changed since it was opened. The workspace "
                    "points to the new one, and marks the scores as outdated."
                )
                self._notes.append(Note(problem, kind="changed_file"))
            return entry | {"recipe": _storable(recipe)}
        if (name := self._store(cube, "cubes")) is None:
            return None
        cube = with_inherited_range(cube)
        history = [
            {key: value for key, value in step.items() if not paths_in(value)}
            for step in cube.metadata.get("history", ())
        ]
        stored = {
            "values": name,
            "settings": settings_of(cube),
            "history": history,
            "metadata": {k: v for k, v in saved_metadata(cube).items() if k != "history"},
            "guessed_range": cube.guessed_range,
        }
        return entry | _storable(stored)

    def _drawing(self, layer: Any) -> Any:
        if isinstance(layer, Labels):
            is_cyclic = isinstance(layer.colormap, CyclicLabelColormap)
            return {
                "kind": "labels",
                "values": self._store(np.array(full_resolution(layer.data))),
                "colors": _storable(layer.colormap.colors) if is_cyclic else None,
                "contour": int(layer.contour),
                "opacity": float(layer.opacity),
            }
        names: tuple[str, ...]
        if isinstance(layer, Shapes):
            names = "data", "shape_type", "edge_color", "face_color", "edge_width", "ndim"
        elif isinstance(layer, Points):
            names = "data", "face_color", "size", "ndim"
        else:
            return None
        kind = "shapes" if isinstance(layer, Shapes) else "points"
        features = _storable(layer.features.to_dict("list"))
        return {"kind": kind, "features": features} | {
            name: _storable(getattr(layer, name)) for name in names
        }

    def _map(self, score: Score) -> str | None:
        return None if score.result.map is None else self._store(score.result.map, "maps")

    def _score(self, score: Score, versions: list[Version]) -> dict[str, Any]:
        result, workspace = score.result, self._workspace
        layers = (each for each in workspace.layers if each.ndim == 2 and not is_temporary(each))
        entry = {
            "name": score.name,
            "title": score.title,
            "options": score.options,
            "row": [version and versions.index(version) for version in score.row],
            "picked": score is workspace.picked,
            "summary": workspace.summaries.get(score.row),
            "has_map": result.map is not None or score.map_left_out,
            "layer": next(
                (each.name for each in layers if workspace.score_of(each) is score), None
            ),
            "notes": [vars(note) for note in score.notes],
            "result": {name: getattr(result, name) for name in RESULT_FIELDS},
            "per_band": result.per_band,
            "regions": list(result.regions.items()),
            "details": result.details,
            "parameters": result.parameters,
        }
        return dict(_storable(entry))


def _is_stale(cube: Cube) -> bool:
    while cube.previous is not None:
        cube = cube.previous
    origin = origin_of(cube)
    return origin is not None and any(stamp.is_outdated for stamp in origin.stamps)


def _link(file: Path, folder: Path) -> dict[str, Any]:
    try:
        return describe_link(file, folder)
    except OSError as error:
        raise CqmError(f"Cannot read {error.filename or file}: {error.strerror}.") from error


def _storable(value: Any) -> Any:
    """The value as JSON can hold it. Entries of other types, and images, are left out."""
    return to_json(value, keep=_is_storable)


def _is_storable(value: Array | Any) -> bool:
    if isinstance(value, (np.ndarray, np.generic)):
        return value.dtype.kind in "biufU" and (value.ndim < 2 or min(value.shape) < 16)
    if isinstance(value, (list, tuple)):
        return all(isinstance(each, np.ndarray) or _is_storable(each) for each in value)
    return value is None or isinstance(value, (str, int, float, Mapping))
