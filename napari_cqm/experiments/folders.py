"""Listing and naming the cubes in a folder."""

from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path

from napari_cqm.errors import CqmError, suppress_notes
from napari_cqm.io.conventions.variables import SeveralCubesError
from napari_cqm.io.files.paths import reading
from napari_cqm.io.files.temporary import recover_killed_saves
from napari_cqm.io.formats import ENVI, FORMATS, PICTURE, is_zarr, name_of
from napari_cqm.io.formats.envi.files import header_beside
from napari_cqm.io.formats.pictures.band_names import images_in, in_natural_order, is_image
from napari_cqm.io.open import open_cube
from napari_cqm.io.samples import SAMPLE_PREFIX, file_or_sample

_SUFFIXES = {suffix for kind in FORMATS for suffix in kind.suffixes}


def cube_name(path: str) -> str:
    """The name without folders or a format's suffixes."""
    return name_of(Path(path.removeprefix(SAMPLE_PREFIX)))


def distinct_names(paths: Sequence[str]) -> list[str]:
    """A unique name for each path. Duplicates get their folder's name, and then a number."""
    counts = Counter(cube_name(path).casefold() for path in paths)
    names: dict[str, str] = {}
    for path in paths:
        stem = cube_name(path)
        if counts[stem.casefold()] > 1:
            stem = f"{Path(path).absolute().parent.name}_{stem}"
        name, number = stem, 1
        while name.casefold() in names:
            number += 1
            name = f"{stem}_{number}"
        names[name.casefold()] = name
    return list(names.values())


def without_data_files(paths: Sequence[str]) -> Iterator[str]:
    """The paths without ENVI data files whose header is listed too, as by a shell's ``*``."""
    given = set(map(Path, paths))
    for path in dict.fromkeys(paths):
        file = Path(path)
        if file.is_dir() or given.isdisjoint(_possible_headers(file)):
            yield path


def _possible_headers(file: Path) -> list[Path]:
    suffix = file.suffix.lower()
    is_raw = suffix != ".hdr" and (suffix in ENVI.suffixes or suffix not in _SUFFIXES)
    names = (file.name, file.stem) if is_raw else ()
    return [file.parent / (name + end) for name in names for end in (".hdr", ".HDR")]


def cubes_in(path: str, each: bool = False) -> list[str] | None:
    """The cubes in a folder, or None if the path is itself one cube.

    `each` lists a folder of band images as separate pictures.
    """
    folder = file_or_sample(path)
    with reading(folder):
        if not folder.is_dir() or _is_store(folder):
            return None
        recover_killed_saves(folder / "*")
        entries = [entry for entry in in_natural_order(folder.iterdir()) if _is_cube(entry)]
        if not each and _holds_bands(folder, entries):
            return None
    cubes = {name_of(entry) for entry in entries if entry.suffix.lower() not in PICTURE.suffixes}
    # A picture under a cube's name is that cube's preview.
    kept = [e for e in entries if e.suffix.lower() not in PICTURE.suffixes or e.stem not in cubes]
    if not kept:
        raise CqmError(f"{path} holds no cubes or pictures. Subfolders are not searched.")
    return [str(Path(path, entry.name)) for entry in kept]


def _is_store(folder: Path) -> bool:
    return is_zarr(folder) or folder.suffix.lower() == ".zarr"


def _is_cube(entry: Path) -> bool:
    if entry.name.startswith("."):
        return False
    if entry.is_dir():
        try:
            return _is_store(entry) or len(images_in(entry)) > 1
        except OSError:
            # It is listed, so that opening it tells the user what is wrong.
            return True
    suffix = entry.suffix.lower()
    if suffix in ENVI.suffixes:
        return suffix == ".hdr" or header_beside(entry) is None
    return suffix in _SUFFIXES


def _holds_bands(folder: Path, entries: list[Path]) -> bool:
    """Whether the folder is one cube with an image for each band."""
    nested = len(entries) == 1 and entries[0].is_dir() and entries[0].name == folder.name
    if not nested and not all(entry.is_file() and is_image(entry) for entry in entries):
        return False
    try:
        with suppress_notes():
            bands = open_cube(folder).shape[0]
    except SeveralCubesError:
        return True
    except CqmError:
        return False
    return bands > max(len(images_in(folder)) / 2, 1)
