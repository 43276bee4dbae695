"""Opening a saved workspace."""

import json
import zipfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from napari.layers import Labels, Points, Shapes
from napari.utils import CyclicLabelColormap

from napari_cqm.cube import Cube, checked_range, replace_cube
from napari_cqm.errors import CqmError, suppress_notes, warn
from napari_cqm.io.files.paths import as_path, check_readable
from napari_cqm.measures.core.table import MEASURES
from napari_cqm.metadata.data_range import RangeOrigin, ValueRange
from napari_cqm.notes import Note, unique_notes
from napari_cqm.preparation.recipes import map_paths, paths_in
from napari_cqm.preparation.steps import rebuild, with_settings
from napari_cqm.progress import Cancelled
from napari_cqm.results.result import Result
from napari_cqm.sources import Array, source_of
from napari_cqm.text import list_of
from napari_cqm.typing import PathLike
from napari_cqm.viewer.layer_data import LayerData, cube_data, map_data
from napari_cqm.viewer.layers import cube_of, put_layer
from napari_cqm.viewer.storage import FORMAT, MANIFEST, RESULT_FIELDS, VERSION
from napari_cqm.viewer.storage.links import follow_link, has_changed
from napari_cqm.viewer.workspace import Score, Version, workspace_of

_PLACEMENT = ("scale", "translate", "units", "rotate", "shear", "affine")


def open_workspace(path: PathLike, viewer: Any, *, search: PathLike | None = None) -> list[Any]:
    """Add a saved workspace to a viewer, and turn the workbench to the page that it was on.

    Cubes are made again from their files and steps. Whatever the viewer holds already stays.

    Parameters
    ----------
    path
        A file from `save_workspace`.
    viewer : napari.Viewer
        The viewer to fill.
    search
        A folder in which to look for files that have moved. The workspace's own is always searched.

    Returns
    -------
    list of napari.layers.Layer
        The new layers.

    Warns
    -----
    CqmWarning
        If a file is missing, or has changed. The scores of its cubes are then marked as outdated.

    Raises
    ------
    CqmError
        If the workspace is damaged, or from a newer version. The viewer is left as it was.

    Examples
    --------
    >>> import napari, tempfile, napari_cqm as cqm
    >>> today, tomorrow = napari.components.ViewerModel(), napari.components.ViewerModel()
    >>> _ = cqm.show(cqm.sample_cube(), today)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = cqm.save_workspace(f"{folder}/day.cqm", today)
    ...     [layer.name for layer in cqm.open_workspace(path, tomorrow)]
    ['still_life']
    """
    return read_workspace(path, search).restore(viewer)


@dataclass
class SavedWorkspace:
    """A file's contents with its cubes opened. `restore` puts them into a viewer."""

    path: Path
    manifest: dict[str, Any]
    arrays: dict[str, Array]
    #: By a layer's number: its cube, if that could be made, and whether a file of it has changed.
    cubes: dict[int, LayerData] = field(default_factory=dict)
    changed: set[int] = field(default_factory=set)
    is_complete: bool = True
    #: What `restore` added.
    layers: list[Any] = field(default_factory=list)
    scores: list[Score] = field(default_factory=list)

    def restore(self, viewer: Any) -> list[Any]:
        workspace, was_empty = workspace_of(viewer), not viewer.layers
        try:
            with _reading(self.path):
                self._add_to(viewer)
        except CqmError:
            self.remove_from(viewer)
            raise
        # Saving over the file must not drop the cubes that are missing, nor add others unasked.
        if self.is_complete and was_empty:
            workspace.path = self.path
        reference = workspace.reference
        fits = reference is not None and reference.ndim == viewer.dims.ndim
        viewer.fit_to_view(layers=[reference] if fits else None)
        if hasattr(viewer, "window"):
            from napari_cqm.viewer.panel import find_page, open_page

            page = find_page(self.manifest["settings"].get("page"))
            open_page(viewer, page.name if page else "Compare")
        workspace.settings.update(self.manifest["settings"])
        workspace.restored.emit()
        if was_empty:
            workspace.saved_state = workspace.state()
        return self.layers

    def remove_from(self, viewer: Any) -> None:
        workspace_of(viewer).remove(self.scores)
        for layer in self.layers:
            if layer in viewer.layers:
                viewer.layers.remove(layer)
        self.layers, self.scores = [], []

    def _add_to(self, viewer: Any) -> None:
        workspace, manifest = workspace_of(viewer), self.manifest
        layers: dict[int | None, Any] = {}
        for number, entry in enumerate(manifest["layers"]):
            if number in self.cubes:
                layers[number] = put_layer(viewer, self.cubes[number])
            elif entry["kind"] != "cube":
                layers[number] = viewer.add_layer(self._drawing(entry))
            else:
                continue
            self.layers.append(layers[number])
            layers[number].visible = bool(entry["visible"])

        versions: list[Any] = []
        for entry in manifest["versions"]:
            layer, name = layers.get(entry["layer"]), str(entry["name"])
            if layer is None:
                versions.append(Version(None, name, "gone"))
            elif entry["state"] != "current" or entry["layer"] in self.changed:
                versions.append(Version(layer, name, "changed"))
            else:
                versions.append(workspace.version_of(layer))
        self.scores = [self._score(entry, versions) for entry in manifest["scores"]]
        workspace.add(self.scores)
        picked = None
        for score, entry in zip(self.scores, manifest["scores"], strict=True):
            if entry["summary"] is not None:
                workspace.summaries[score.row] = str(entry["summary"])
            if entry["layer"] is not None and score.result.map is not None:
                content = map_data(score.result, score.label).with_name(str(entry["layer"]))
                self.layers.append(put_layer(viewer, content, like=score.layer))
                self.layers[-1].visible = bool(entry["picked"]) and not score.outdated
            if entry["picked"] and not score.outdated:
                picked = score

        for number, entry in enumerate(manifest["layers"]):
            if number in layers and entry["source"] in layers:
                workspace.sources[layers[number]] = layers[entry["source"]]
        roles = {
            role: layers.get(manifest["roles"][role]) for role in ("reference", "test", "region")
        }
        roles["further_tests"] = [layers[n] for n in manifest["further_tests"] if n in layers]
        workspace.pick(picked)
        # A role that had no layer stays open to the next cube.
        workspace.choose(
            **{role: each for role, each in roles.items() if each is not None or role == "region"}
        )

    def _drawing(self, entry: Mapping[str, Any]) -> Any:
        options = {"name": str(entry["name"]), **_placement(entry)}
        if entry["kind"] == "labels":
            labels = Labels(self.arrays[entry["values"]], opacity=entry["opacity"], **options)
            if entry["colors"]:
                labels.colormap = CyclicLabelColormap(colors=np.array(entry["colors"], float))
            labels.contour = int(entry["contour"])
            return labels
        kind, styles = {
            "shapes": (Shapes, ("shape_type", "edge_color", "face_color", "edge_width")),
            "points": (Points, ("face_color", "size")),
        }[entry["kind"]]
        if not entry["data"]:
            return kind(ndim=int(entry["ndim"]), **options)
        data = [np.array(each, float) for each in entry["data"]]
        options["features"] = dict(entry.get("features", {})) or None
        return kind(data, **{name: entry[name] for name in styles}, **options)

    def _score(self, entry: Mapping[str, Any], versions: Sequence[Version]) -> Score:
        reference, test, region = (None if n is None else versions[n] for n in entry["row"])
        values = None if entry["map"] is None else self.arrays[entry["map"]]
        if values is not None and (values.ndim, values.dtype.kind) != (2, "f"):
            raise ValueError("a map is not a 2-D array of floats")
        with suppress_notes():
            cubes = [
                cube_of(v.layer) if v and v.state == "current" else None for v in (reference, test)
            ]
        result = Result(
            **{name: kind(entry["result"][name]) for name, kind in RESULT_FIELDS.items()},
            map=values,
            per_band=None if entry["per_band"] is None else np.array(entry["per_band"], float),
            regions={int(label): float(score) for label, score in entry["regions"]},
            details=dict(entry["details"]),
            parameters=dict(entry["parameters"]),
            reference=cubes[0],
            test=cubes[1],
            notes=tuple(Note(**note) for note in entry["notes"]),
        )
        name, title, options = (str(entry[key]) for key in ("name", "title", "options"))
        left_out = bool(entry["has_map"]) and values is None
        measure = MEASURES.get(result.name)
        return Score(
            result,
            name,
            title,
            reference,
            test,
            region,
            options,
            measure=measure,
            map_left_out=left_out,
        )


def read_workspace(path: PathLike, search: PathLike | None = None) -> SavedWorkspace:
    """Read the file and open its cubes. It touches no viewer, so it can run in a job."""
    where = as_path(path).absolute()
    check_readable(where)
    with _reading(where):
        saved = SavedWorkspace(where, *_read_archive(where))
        links, folders = saved.manifest["files"], [] if search is None else [as_path(search)]
        files = [follow_link(link, where.resolve().parent, folders) for link in links]
        changed = {n for n, file in enumerate(files) if file and has_changed(links[n], file)}
        for number, entry in enumerate(saved.manifest["layers"]):
            used = {int(each.name) for each in paths_in(entry.get("recipe"))}
            if entry["kind"] != "cube" or not all(files[n] for n in used):
                continue
            try:
                saved.cubes[number] = _cube_content(entry, files, saved.arrays)
            except CqmError as error:
                saved.is_complete = False
                warn(
                    Note(error.message.problem, kind="not_opened").about(
                        f"{entry['name']} is left out"
                    )
                )
            if used & changed:
                saved.changed.add(number)
    if names := [links[number]["name"] for number in sorted(changed)]:
        problem = (
            f"Changed since the workspace was saved: {list_of(names)}. Their scores are outdated."
        )
        warn(Note(problem, kind="changed_file"))
    if names := [link["name"] for link, file in zip(links, files, strict=True) if file is None]:
        saved.is_complete = False
        problem = f"Cannot find {list_of(names)}, so the cubes made from them are left out."
        warn(Note(problem, "Give the folder that they moved to as search=.", argument="search"))
    return saved


def _read_archive(path: Path) -> tuple[dict[str, Any], dict[str, Array]]:
    with zipfile.ZipFile(path) as archive:
        manifest = json.loads(archive.read(MANIFEST))
        if manifest["format"] != FORMAT:
            raise ValueError("it is another kind of file")
        if manifest["version"] > VERSION:
            raise CqmError(
                f"{path.name} is a workspace of version {manifest['version']}, and this napari-cqm "
                f"reads up to {VERSION}. Update napari-cqm."
            )
        manifest["settings"] = dict(manifest["settings"])
        arrays = {}
        for name in archive.namelist():
            if name.endswith(".npy"):
                with archive.open(name) as member:
                    arrays[name] = np.lib.format.read_array(member, allow_pickle=False)
                    # The checksum is compared at the end of a member.
                    member.read()
    return manifest, arrays


def _cube_content(
    entry: Mapping[str, Any], files: Sequence[Path | None], arrays: Mapping[str, Array]
) -> LayerData:
    if "recipe" in entry:
        cube = rebuild(map_paths(entry["recipe"], lambda number: str(files[int(number)])))
    else:
        history = [dict(step) for step in entry["history"]]
        metadata = dict(entry.get("metadata", {})) | ({"history": history} if history else {})
        cube = Cube(source_of(arrays[entry["values"]]), metadata=metadata)
        if guess := entry.get("guessed_range"):
            cube = replace_cube(
                cube, guessed_range=ValueRange(checked_range(guess[0]), RangeOrigin(guess[1]))
            )
        cube = with_settings(cube, entry["settings"])
    cube = replace_cube(
        cube, notes=unique_notes([*cube.notes, *(Note(**n) for n in entry["notes"])])
    )
    with suppress_notes():
        content = cube_data(cube)
    low, high = map(float, entry["contrast_limits"])
    options = {"name": str(entry["name"]), "contrast_limits": (low, high), **_placement(entry)}
    return content._replace(options=content.options | options)


def _placement(entry: Mapping[str, Any]) -> dict[str, Any]:
    stored = entry["placement"]
    return {
        name: tuple(map(str, stored[name])) if name == "units" else np.array(stored[name], float)
        for name in _PLACEMENT
    }


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except (CqmError, Cancelled):
        raise
    except Exception as error:
        raise CqmError(f"{path.name} is damaged, or is no workspace ({error!r}).") from error
