"""Pairing references with tests, from files and from folders matched by name."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from napari_cqm.errors import CqmError
from napari_cqm.io.conventions.variables import SeveralCubesError
from napari_cqm.io.files.paths import fold_case, reading
from napari_cqm.io.files.temporary import recover_killed_saves
from napari_cqm.io.formats import ENVI, FORMATS, PICTURE, is_zarr, name_of
from napari_cqm.io.formats.envi.files import header_beside
from napari_cqm.io.formats.pictures.band_names import images_in, in_natural_order, is_image
from napari_cqm.io.open import open_cube
from napari_cqm.io.samples import SAMPLE_PREFIX, file_or_sample
from napari_cqm.progress import monitored
from napari_cqm.text import listed

_SUFFIXES = {suffix for kind in FORMATS for suffix in kind.suffixes}


class FilePair(NamedTuple):
    """Paths as the user would write them."""

    reference: str
    test: str


@dataclass
class Pairing:
    pairs: list[FilePair] = field(default_factory=list)
    #: Why some files are in no pair.
    problems: list[CqmError] = field(default_factory=list)

    @classmethod
    def of(cls, reference: str, tests: Sequence[str], *, each: bool) -> "Pairing":
        """Each test with the reference, or with the one of its name in a folder of references.

        `each` takes a folder of band images as separate pictures.
        """
        pairing = cls()
        references = cubes_in(reference, each)
        # A stack of bands could never match a single picture.
        each = each or Path(reference).suffix.lower() in PICTURE.suffixes
        for test in without_data_files(tests):
            try:
                inside = cubes_in(test, each)
            except CqmError as error:
                pairing.problems.append(error)
                continue
            if references is None:
                pairing.pairs += [FilePair(reference, path) for path in inside or [test]]
                continue
            pairing._match(reference, references, inside or [test])
            if inside:
                names = set(map(_match_key, inside))
                pairing.problems += [
                    CqmError(f"{path} has no file of its name in {test}.")
                    for path in references
                    if _match_key(path) not in names
                ]
        return pairing

    def _match(self, folder: str, references: list[str], tests: list[str]) -> None:
        by_name = defaultdict(list)
        for path in references:
            by_name[_match_key(path)].append(path)
        for test in tests:
            alike = by_name[_match_key(test)]
            alike = [path for path in alike if Path(path).name == Path(test).name] or alike
            if len(alike) == 1:
                self.pairs.append(FilePair(alike[0], test))
            elif alike:
                self.problems.append(CqmError(f"{test} matches {listed(alike)}. Rename one."))
            else:
                self.problems.append(CqmError(f"{test} has no file of its name in {folder}."))


def cube_name(path: str) -> str:
    """The name without folders or a format's suffixes."""
    return name_of(Path(path.removeprefix(SAMPLE_PREFIX)))


def distinct_names(paths: Sequence[str]) -> list[str]:
    """Tests that share a name get their folder's in front, and then a number if need be."""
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


def _match_key(path: str) -> str:
    return fold_case(cube_name(path))


def without_data_files(paths: Sequence[str]) -> Iterator[str]:
    """A shell's ``*`` lists an ENVI cube twice, as its header and as its data."""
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


def cubes_in(path: str, each: bool) -> list[str] | None:
    """The cubes in a folder of cubes, or None if the path stands for one cube."""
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
        with monitored(warn=lambda message: None):
            bands = open_cube(folder).shape[0]
    except SeveralCubesError:
        return True
    except CqmError:
        return False
    return bands > max(len(images_in(folder)) / 2, 1)
