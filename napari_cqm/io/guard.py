"""The guard against replacing an input with an output."""

import os
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from dask.highlevelgraph import MaterializedLayer

from napari_cqm.cube import Cube
from napari_cqm.errors import CqmError
from napari_cqm.io.formats import is_zarr
from napari_cqm.io.formats.envi.files import data_beside, header_beside
from napari_cqm.io.formats.pictures.band_names import images_in
from napari_cqm.notes import Note
from napari_cqm.sources import DaskSource

_DEEPEST_WRAPPER = 8


def refuse_inputs(targets: Iterable[Path], inputs: Iterable[Any]) -> None:
    """Refuse to write over, or into, a file that one of the inputs comes from.

    An input is a path, a Cube, a Result, or a list or dict of those. Anything else is skipped.
    """
    # Files are looked up by their inodes, as a batch may have thousands of inputs and outputs.
    holding: dict[Any, Path] = {}
    stores: dict[Any, Path] = {}
    for file in {file: None for each in inputs for file in _files_of(each) if file.exists()}:
        lineage = _lineage(file)
        holding |= dict.fromkeys(lineage, file)
        if is_zarr(file):
            stores[lineage[0]] = file
    for target in targets:
        lineage = _lineage(target)
        found = [holding.get(lineage[0]) if target.exists() else None, *map(stores.get, lineage)]
        if replaced := next(filter(None, found), None):
            problem = f"Cannot save over {target}, because {replaced.name} is an input."
            raise CqmError(Note(problem, "Choose another name.", kind="input_replaced"))


def _lineage(path: Path) -> list[Any]:
    """What identifies a file and each folder above it, as far as they exist."""
    real, found = Path(os.path.realpath(path)), []
    for each in (real, *real.parents):
        with suppress(OSError):
            status = each.stat()
            # Some network drives have no inode numbers.
            found.append((status.st_dev, status.st_ino or os.path.normcase(each)))
    return found


def _files_of(given: Any) -> Iterator[Path]:
    if isinstance(given, (str, os.PathLike)):
        if os.path.exists(path := os.path.expanduser(given)):  # noqa: PTH110, PTH111 - no raising
            yield from _with_companions(Path(path).absolute())
    elif isinstance(given, Cube):
        yield from _cube_files(given)
    elif isinstance(given, (list, tuple, Mapping)):
        for each in given.values() if isinstance(given, Mapping) else given:
            yield from _files_of(each)
    else:
        for role in ("reference", "test", "inputs", "surveys", "original"):
            if (part := getattr(given, role, None)) is not None:
                yield from _files_of(part)


def _with_companions(path: Path) -> Iterator[Path]:
    """A path, and the other files that opening it would read."""
    yield path
    if path.is_dir():
        yield from () if is_zarr(path) else images_in(path)
    elif path.suffix.lower() == ".hdr":
        yield from data_beside(path)
    elif header := header_beside(path):
        yield header


def _cube_files(cube: Cube) -> Iterator[Path]:
    yield from cube.source.paths
    for leaf in cube.source.leaves():
        if isinstance(leaf, DaskSource):
            yield from _graph_files(leaf.array)
    # Steps name the files that they used, such as the references of a calibration or alignment.
    yield from _named_files(cube.metadata.get("history"))
    if cube.parent is not None:
        yield from _cube_files(cube.parent)


def _named_files(value: Any) -> Iterator[Path]:
    if isinstance(value, (list, tuple, Mapping)):
        for each in value.values() if isinstance(value, Mapping) else value:
            yield from _named_files(each)
    elif isinstance(value, str) and Path(value).is_absolute():
        yield from _files_of(value)


def _graph_files(array: Any) -> Iterator[Path]:
    """The Zarr stores and memory maps that a user's dask array reads."""
    for layer in array.dask.layers.values():
        # `from_array` keeps its array in a layer of its own, where xarray wraps it several times.
        held = (
            next(iter(layer.values())) if isinstance(layer, MaterializedLayer) and layer else None
        )
        for _ in range(_DEEPEST_WRAPPER):
            store = getattr(held, "store", None)
            root = getattr(store, "root", None) or getattr(store, "path", None)
            if isinstance(file := root or getattr(held, "filename", None), (str, os.PathLike)):
                yield Path(file)
                break
            inner = (getattr(held, name, None) for name in ("value", "_array", "array"))
            held = next((each for each in inner if each is not None), None)
