"""The scenes in a folder, a list, a dict or a stack, listed without reading their pixels."""

import os
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from napari_cqm.cube import Cube
from napari_cqm.errors import CqmError, warn
from napari_cqm.experiments.folders import cube_name, cubes_in, without_data_files
from napari_cqm.experiments.pairing import REFERENCE_WORDS, TEST_WORDS, words_of
from napari_cqm.io.conventions.axes import suggests_bands_last
from napari_cqm.io.conventions.metadata import ReadResult
from napari_cqm.io.conventions.variables import SeveralCubesError
from napari_cqm.io.files.stacks import find_scene_axis, scene_of
from napari_cqm.io.inputs import as_cube
from napari_cqm.io.open import file_cube, find_array
from napari_cqm.io.samples import SAMPLE_PREFIX, file_or_sample
from napari_cqm.notes import Note
from napari_cqm.progress import monitored


@dataclass(frozen=True)
class Reading:
    """How one side's cubes are opened. Most are keywords of `open_cube`."""

    is_reference: bool = False
    scene_axis: int | None = None
    nodata: Any = None
    variable: str | None = None
    band_axis: int | None = None
    wavelengths: Any = None
    data_range: float | None = None
    calibrate: bool | None = None


@dataclass(frozen=True, eq=False)
class Entry:
    """One cube that is yet to be opened."""

    reading: Reading
    #: The file or folder, or None for a cube that was given as an object.
    path: Path | None = None
    variable: str | None = None
    #: That object, or a scene of a stack in the file.
    content: Any = None
    #: Which scene of the file's stack it is, as (axis, index).
    place: tuple[int, int] | None = None

    def open(self, name: str) -> Cube:
        how = self.reading
        if self.path is None:
            cube = _given_cube(self.content, how, name)
        else:
            found = self.content or _find(self.path, self.variable, how)
            where = None if self.content else self.path
            options = how.band_axis, how.wavelengths, how.data_range, how.calibrate
            cube = file_cube(where, self.path, found, None, *options)
        return as_cube(cube, nodata=how.nodata, name=name)


@dataclass
class Scenes:
    entries: dict[str, Entry] = field(default_factory=dict)
    #: Whether the names are the user's. If not, they only count the scenes.
    named: bool = True
    #: Whether the order is the user's.
    ordered: bool = False


def scenes_of(given: Any, reading: Reading, name: str) -> Scenes:
    """The scenes in whatever `evaluate` takes as its references, or as one method."""
    if isinstance(given, Mapping):
        scenes = Scenes({str(key): _entry(item, reading) for key, item in given.items()})
    elif _is_path(given):
        scenes = _scenes_at(*_split_variable(os.fsdecode(given), reading), reading)
    elif getattr(given, "ndim", None) == 4:
        stack = _as_array(given)
        axis = find_scene_axis(stack.shape, reading.scene_axis, name)
        places = [(*[slice(None)] * axis, index) for index in range(stack.shape[axis])]
        scenes = _numbered([Entry(reading, content=stack[place]) for place in places])
    elif np.iterable(given) and not hasattr(given, "shape"):
        scenes = _listed(list(given), reading)
    else:
        scenes = _listed([given], reading)
    if not scenes.entries:
        raise CqmError(f"There are no scenes in {name}.")
    return scenes


def _is_path(given: Any) -> bool:
    return isinstance(given, (str, os.PathLike))


def _split_variable(text: str, reading: Reading) -> tuple[str, str | None]:
    """The path and the variable in "results.mat:pred"."""
    path, _, variable = text.rpartition(":")
    is_plain = text.startswith(SAMPLE_PREFIX) or file_or_sample(text).exists()
    if not is_plain and len(path) > 1 and file_or_sample(path).exists():
        return path, variable
    return text, reading.variable


def _entry(given: Any, reading: Reading) -> Entry:
    if not _is_path(given):
        return Entry(reading, content=given)
    path, variable = _split_variable(os.fsdecode(given), reading)
    return Entry(reading, file_or_sample(path), variable)


def _listed(items: list[Any], reading: Reading) -> Scenes:
    if all(map(_is_path, items)):
        items = list(without_data_files(list(map(os.fsdecode, items))))
    entries = [_entry(item, reading) for item in items]
    names = [
        cube_name(str(entry.path)) if entry.path else getattr(entry.content, "name", None)
        for entry in entries
    ]
    # Other arrays have names too, but not ones that a user gave.
    known = all(entry.path or isinstance(entry.content, Cube) for entry in entries)
    if known and len(set(names)) == len(names):
        return Scenes(dict(zip(map(str, names), entries, strict=True)), ordered=True)
    return _numbered(entries)


def _numbered(entries: list[Entry]) -> Scenes:
    return Scenes({f"scene {n}": entry for n, entry in enumerate(entries, 1)}, False, True)


def _scenes_at(path: str, variable: str | None, reading: Reading) -> Scenes:
    if (inside := cubes_in(path, each=False)) is not None:
        # Two files of one name, in different formats, stay apart.
        counts = Counter(map(cube_name, inside))
        names = [
            Path(each).name if counts[cube_name(each)] > 1 else cube_name(each) for each in inside
        ]
        entries = [Entry(reading, file_or_sample(each), variable) for each in inside]
        scenes = Scenes(dict(zip(names, entries, strict=True)))
        # A method's folder may hold nothing but its stack.
        return (_stack_in(entries[0]) if len(entries) == 1 else None) or scenes
    entry = Entry(reading, file_or_sample(path), variable)
    return _stack_in(entry) or Scenes({cube_name(path): entry}, ordered=True)


def _stack_in(file: Entry) -> Scenes | None:
    assert file.path is not None
    said: list[str] = []
    with monitored(warn=said.append):
        found = _find(file.path, file.variable, file.reading)
    shape = found.array.shape
    if len(shape) != 4 or 1 in shape:
        return None
    for message in said:
        warn(message)
    axis = find_scene_axis(shape, file.reading.scene_axis, str(file.path))
    entry = partial(Entry, file.reading, file.path, found.variable)
    return _numbered([entry(scene_of(found, axis, i), (axis, i)) for i in range(shape[axis])])


def _find(path: Path, variable: str | None, reading: Reading) -> ReadResult:
    """Of several arrays, the one whose name tells that it is the truth, or the result."""
    try:
        return find_array(path, variable)[2]
    except SeveralCubesError as error:
        telling = REFERENCE_WORDS if reading.is_reference else TEST_WORDS
        likely = [name for name in error.variables if telling.intersection(words_of(name))]
        holds = f"{path} holds {', '.join(error.variables)}"
        if len(likely) != 1:
            example = next(iter(error.variables))
            raise CqmError(f"{holds}. Name one after the file or folder, as :{example}.") from error
    role = "reference" if reading.is_reference else "method's result"
    warn(f"{holds}; {likely[0]} was taken as the {role}. To choose, add :NAME to the path.")
    return find_array(path, likely[0])[2]


def _given_cube(given: Any, reading: Reading, name: str) -> Cube:
    given, axis = _as_array(given), reading.band_axis
    if isinstance(given, Cube):
        axis = None
    elif axis is None and isinstance(given, np.ndarray):
        shape = given.squeeze().shape
        is_picture = given.dtype == np.uint8 and shape[-1:] == (3,)
        listed_first = shape[:1] == (np.size(reading.wavelengths),) and shape[0] > 2
        if len(shape) == 3 and suggests_bands_last(shape) and not (is_picture or listed_first):
            axis, problem = -1, f"{name} has shape {shape}, and was taken as (y, x, band)"
            warn(Note(problem, "set band_axis if that is wrong.", argument="band_axis"))
    return as_cube(
        given,
        band_axis=axis,
        wavelengths=reading.wavelengths,
        data_range=reading.data_range,
        name=name,
    )


def _as_array(given: Any) -> Any:
    """A PyTorch tensor as a NumPy array, and anything else as it is."""
    if not (hasattr(given, "detach") and hasattr(given, "numpy")):
        return given
    tensor = given.detach().cpu()
    # NumPy has no bfloat16.
    return (tensor.float() if "bfloat" in str(tensor.dtype) else tensor).numpy()
