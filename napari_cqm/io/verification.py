"""Checking saved files against their own checksums.

A file that has them is read without decoding it, and without importing dask.
"""

import importlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path

from napari_cqm.errors import CqmError, suppress_notes, warn
from napari_cqm.io.files.paths import NotACubeError, as_path, check_readable, reading
from napari_cqm.io.formats import ENVI, FORMATS, TIFF, ZARR, format_of, is_zarr
from napari_cqm.io.formats.envi.files import header_beside
from napari_cqm.notes import Note
from napari_cqm.progress import current_monitor
from napari_cqm.text import count_of
from napari_cqm.typing import PathLike

_SUFFIXES = {suffix for kind in FORMATS for suffix in kind.suffixes}
_FAULTS_SHOWN = 3


@dataclass(frozen=True, repr=False)
class Verification:
    """The files in which `verify` found no damage.

    Attributes
    ----------
    intact : tuple of pathlib.Path
        Those whose values and description are all as they were saved.
    unchecked : dict of pathlib.Path to str
        The others, each with what could not be checked and why.
    complete : bool
        Whether checksums covered everything.
    """

    intact: tuple[Path, ...]
    unchecked: Mapping[Path, str]

    @property
    def complete(self) -> bool:
        return not self.unchecked

    def __repr__(self) -> str:
        rest = f", {len(self.unchecked)} not fully checked" if self.unchecked else ""
        lines = [f"{path}: {reason}" for path, reason in self.unchecked.items()]
        return "\n".join([f"<Verification: {len(self.intact)} intact{rest}>", *lines])


def verify(path: PathLike) -> Verification:
    """Check that a saved cube, or each one under a folder, is still as it was saved.

    It needs no original. The Zarr stores and coded TIFFs of `save_cube` carry checksums of their
    values and their description. Any other cube is only read through, which finds truncation and
    some damage, and a warning says so.

    Parameters
    ----------
    path
        A file, a Zarr store, or a folder, which is searched with its subfolders.

    Returns
    -------
    Verification
        Which files are intact, and which could not be fully checked.

    Raises
    ------
    CqmError
        If any file is damaged, or has been edited. It names each one.

    Examples
    --------
    >>> import tempfile, numpy as np, napari_cqm as cqm
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     cqm.save_cube(np.ones((4, 5, 6)), f"{folder}/leaf.zarr")
    ...     cqm.verify(folder)
    <Verification: 1 intact>
    """
    reasons, errors = {}, []
    for file in files_to_verify(path):
        try:
            reasons[file] = verify_file(file)
        except CqmError as error:
            errors.append(str(error))
    if errors:
        raise CqmError(Note("\n".join(errors), kind="damaged"))
    unchecked = {file: reason for file, reason in reasons.items() if reason}
    if unchecked:
        (file, reason), more = next(iter(unchecked.items())), len(unchecked) - 1
        others = f" Nor can {count_of(more, 'other file')}." if more else ""
        warn(Note(f"{file} cannot be fully checked: {reason}.{others}", kind="unchecked"))
    return Verification(tuple(file for file in reasons if file not in unchecked), unchecked)


def files_to_verify(path: PathLike) -> list[Path]:
    """The file or store itself, or those under a folder that have a cube's suffix."""
    check_readable(place := as_path(path))
    with reading(place):
        files = list(_cubes_under(place, set())) if _is_plain_folder(place) else [place]
    if not files:
        raise CqmError(f"{place} holds no cubes or pictures.")
    return files


def _is_plain_folder(path: Path) -> bool:
    # A store that has lost its description must not be passed over.
    is_store = path.suffix.lower() == ".zarr" or (path / "c.0.0.0").is_file()
    return path.is_dir() and not is_zarr(path) and not is_store


def _cubes_under(folder: Path, visited: set[Path]) -> Iterator[Path]:
    # A link may lead back up.
    visited.add(folder.resolve())
    for entry in sorted(folder.iterdir()):
        suffix = entry.suffix.lower()
        if entry.name.startswith("."):
            continue
        if _is_plain_folder(entry):
            yield from () if entry.resolve() in visited else _cubes_under(entry, visited)
        elif suffix in ENVI.suffixes and suffix != ".hdr" and header_beside(entry):
            continue
        elif entry.is_dir() or suffix in _SUFFIXES:
            yield entry


def verify_file(path: Path) -> str:
    """What could not be checked in one file and why, or "". It raises on damage."""
    check_readable(path)
    with reading(path), suppress_notes():
        faults: list[str] | None = None
        if path.is_dir() and not is_zarr(path):
            faults = ["its description zarr.json is missing"]
        elif (kind := format_of(path)) in (ZARR, TIFF):
            module = kind.module.replace("reader", "checksums")
            target = path.parent if kind is ZARR and path.is_file() else path
            faults = importlib.import_module(f"napari_cqm.io.formats.{module}").find_faults(target)
        if faults:
            more = len(faults) - _FAULTS_SHOWN
            shown = [*faults[:_FAULTS_SHOWN], *[f"and {more:,} more"] * (more > 0)]
            problem = f"{path} is not as it was saved: {'; '.join(shown)}."
            raise CqmError(Note(problem, "Restore it from a copy.", kind="damaged"))
        return _read_through(path) if faults is None else ""


def _read_through(path: Path) -> str:
    from napari_cqm.io.codecs.source import CodedSource
    from napari_cqm.io.conventions.variables import SeveralCubesError
    from napari_cqm.io.open import open_cube, stored_levels
    from napari_cqm.sources.regions import whole

    try:
        cubes = [open_cube(path, calibrate=False)]
    except SeveralCubesError as error:
        cubes = [open_cube(path, variable=name, calibrate=False) for name in error.variables]
    except NotACubeError:
        return "it has no checksums, and holds no cube to read"
    if isinstance(source := cubes[0].source, CodedSource):
        for corner in source.blocks:
            current_monitor().check()
            source.block_bytes(corner)
        return (
            "each block passes its own checksum, but it has none for its description, or for "
            "which blocks belong to it"
        )
    sources = [each for cube in cubes for each in (cube.source, *stored_levels(cube))]
    for leaf in dict.fromkeys(leaf for each in sources for leaf in each.leaves()):
        for region in leaf.chunks(whole(leaf.shape)):
            current_monitor().check()
            leaf.read(region)
    return "it reads to its end, but has no checksums to show that the values are the same"
