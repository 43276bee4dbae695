"""napari's reader. Nothing slow is imported until a file's first bytes look like a cube's."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from napari_cqm.errors import CqmError, collect_notes, suppress_notes, warn
from napari_cqm.io import formats
from napari_cqm.io.files.paths import NotACubeError, as_path, check_readable
from napari_cqm.io.files.temporary import recover_killed_saves
from napari_cqm.io.formats.envi.files import header_beside
from napari_cqm.io.formats.pictures.band_names import images_in, is_image
from napari_cqm.notes import Note
from napari_cqm.typing import PathLike
from napari_cqm.viewer.storage import SUFFIX

if TYPE_CHECKING:
    from napari_cqm.cube import Cube

Paths = PathLike | Sequence[PathLike]

#: Up to this many arrays that could each be the cube are all opened.
_MOST_LAYERS = 4
# A lone 2-D array in one of these is more likely labels or a table than a band.
_CONTAINERS = (formats.MATLAB, formats.HDF5, formats.NUMPY, formats.ZARR)


def get_reader(path: Paths) -> Callable[[Paths], list[Any]] | None:
    """Our reader, or None for what is not a cube. A damaged cube is taken, to say what is wrong."""
    try:
        paths = [as_path(each) for each in (path if isinstance(path, (list, tuple)) else [path])]
        if len(paths) != 1:
            return read_layers if paths and all(map(is_image, paths)) else None
        recover_killed_saves(paths[0])
        if is_workspace(paths[0]):
            return read_workspace_file
        check_readable(paths[0])
        kind = formats.format_of(paths[0])
        if _is_plainly_something_else(paths[0], kind):
            return None
    except (CqmError, OSError):
        return None
    return read_layers if kind is formats.PICTURE or _holds_a_cube(paths[0], kind) else None


def read_layers(path: Paths) -> list[Any]:
    """A lazy layer for the file's cube, or one for each array that could be it."""
    from napari_cqm.viewer.layer_data import cube_data

    with collect_notes(silently=True) as notes:
        layers = [cube_data(cube).for_napari() for cube in open_candidates(path)]
    for note in notes:
        if note.argument:
            note = Note(
                f"{note.problem.rstrip('.')}. To correct it, use Layers > Data > Cube settings."
            )
        warn(note)
    return layers


def is_workspace(path: PathLike) -> bool:
    return str(path).lower().endswith(SUFFIX)


def read_workspace_file(path: Paths) -> list[Any]:
    """Open a workspace in the current viewer, as a reader can only return layers."""
    import napari

    from napari_cqm.viewer.storage.open import open_workspace

    file = as_path(path[0] if isinstance(path, (list, tuple)) else path)
    if (viewer := napari.current_viewer()) is None:
        raise CqmError(f"{file.name} is a workspace. Use open_workspace(path, viewer).")
    open_workspace(file, viewer)
    # napari's sign for a file that was read and has no more layers.
    return [(None,)]


def open_candidates(path: Paths) -> "list[Cube]":
    """The file's cube or, as nobody can be asked here, the first few arrays that could be it."""
    from napari_cqm.io.conventions.variables import SeveralCubesError
    from napari_cqm.io.open import open_cube

    try:
        return [open_cube(path)]
    except SeveralCubesError as several:
        names = list(several.variables)
        names = names if len(names) <= _MOST_LAYERS else names[:1]
        problem = getattr(several.message, "problem", several.message)
        problem += f" For now, {'each has' if names[1:] else 'the first has'} a layer."
        warn(Note(problem, "Pick one with variable=.", argument="variable"))
        return [open_cube(path, variable=name) for name in names]


def open_selection(paths: Sequence[PathLike]) -> "list[Cube]":
    """The cubes in the files that the user selected. Three or more gray images are one cube."""
    chosen = list(map(as_path, paths))
    # A header and its data file are one cube.
    chosen = [
        each for each in chosen if each.suffix.lower() == ".hdr" or not _has_header_in(each, chosen)
    ]
    if len(chosen) > 2 and all(map(is_image, chosen)):
        with suppress_notes():
            are_bands = open_candidates(chosen[0])[0].shape[0] == 1
        if are_bands:
            return open_candidates(chosen)
    return [cube for each in chosen for cube in open_candidates(each)]


def _has_header_in(path: Path, others: Sequence[Path]) -> bool:
    return len(others) > 1 and not is_image(path) and header_beside(path) in others


def _is_plainly_something_else(path: Path, kind: formats.Format) -> bool:
    if kind is formats.BAND_IMAGES:
        return len(images_in(path)) < 2
    return kind is formats.ENVI and path.suffix.lower() != ".hdr" and not header_beside(path)


def _holds_a_cube(path: Path, kind: formats.Format) -> bool:
    from napari_cqm.io.open import open_cube

    try:
        with suppress_notes():
            cube = open_cube(path)
    except CqmError as error:
        return not isinstance(error, NotACubeError)
    return cube.shape[0] > 1 or kind not in _CONTAINERS or "saved_name" in cube.metadata
