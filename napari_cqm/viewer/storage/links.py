"""Links from a workspace to its cubes' files: finding one again, and telling if it has changed."""

import hashlib
import itertools
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from napari_cqm.errors import CqmError, suppress_notes
from napari_cqm.io import formats
from napari_cqm.io.open import open_cube
from napari_cqm.io.samples import CAPTURES, FAULTY_CAPTURE, SAMPLE_NAMES, sample_path

#: Up to this size a file is hashed. A larger one has changed if its time has.
_HASHED_BYTES = 64 * 2**20
_MOST_SEARCHED_FOLDERS = 2000


def describe_link(path: Path, folder: Path) -> dict[str, Any]:
    """What to store of a cube's file, for a workspace in this folder."""
    for name in (*SAMPLE_NAMES, *CAPTURES, FAULTY_CAPTURE):
        # A capture's references lie beside it, and their names end in its own.
        if path.stem.endswith(name) and sample_path(name).resolve().parent == path.parent:
            return {"sample": name, "name": path.name}
    try:
        relative = Path(os.path.relpath(path, folder)).as_posix()
    except ValueError:  # Another drive.
        relative = path.name
    files = _files_of(path)
    size, modified = _size_and_time(files)
    return {
        "name": path.name,
        "relative": relative,
        "absolute": str(path),
        "size": size,
        "modified": modified,
        "sha256": _digest(files) if size <= _HASHED_BYTES else None,
    }


def follow_link(link: Mapping[str, Any], folder: Path, search: Sequence[Path]) -> Path | None:
    """The file where it was, or else under `search` or the workspace's folder."""
    name = Path(link["name"]).name
    if "sample" in link:
        return sample_path(link["sample"]).with_name(name)
    for path in (folder / link["relative"], Path(link["absolute"])):
        if path.exists():
            return path.resolve()
    offered = [path for top in search for path in _files_named(name, top)]
    for path in itertools.chain(offered, _files_named(name, folder)):
        if not has_changed(link, path):
            return path
    # Cameras give many scans one name, so another content is taken only where the user points.
    return offered[0] if len(offered) == 1 else None


def has_changed(link: Mapping[str, Any], path: Path) -> bool:
    if "sample" in link:
        return False
    files = _files_of(path)
    size, modified = _size_and_time(files)
    if size != link["size"]:
        return True
    return bool(
        modified != link["modified"] if link["sha256"] is None else _digest(files) != link["sha256"]
    )


def _files_of(path: Path) -> list[Path]:
    """The file with its data file, if it is an ENVI header, or all the files of a folder."""
    if path.is_dir():
        return sorted(
            each for each in path.rglob("*") if each.is_file() and each.name != ".DS_Store"
        )
    files = [path]
    with suppress(CqmError), suppress_notes():
        if formats.format_of(path) is formats.ENVI:
            leaves = open_cube(path).source.leaves()
            files += [each.resolve() for leaf in leaves for each in leaf.paths]
    return list(dict.fromkeys(files))


def _size_and_time(files: Sequence[Path]) -> tuple[int, int]:
    """The bytes in all, and the latest change in microseconds, which most file systems keep."""
    stats = [file.stat() for file in files]
    return sum(s.st_size for s in stats), max((s.st_mtime_ns // 1000 for s in stats), default=0)


def _digest(files: Sequence[Path]) -> str:
    digest = hashlib.sha256()
    for file in files:
        digest.update(file.read_bytes())
    return digest.hexdigest()


def _files_named(name: str, top: Path) -> Iterator[Path]:
    for folder, folders, files in itertools.islice(os.walk(top), _MOST_SEARCHED_FOLDERS):
        if name in files or name in folders:
            yield Path(folder, name).resolve()
        folders[:] = sorted(
            each for each in folders if not each.startswith(".") and not each.endswith(".zarr")
        )
