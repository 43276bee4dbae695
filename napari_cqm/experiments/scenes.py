"""The scenes in a folder, a list, a dict or a stack, listed without reading their pixels."""

import os
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from napari_cqm.cube import Cube, replace_cube
from napari_cqm.errors import CqmError, collect_notes, warn
from napari_cqm.experiments.folders import cube_name, cubes_in, without_data_files
from napari_cqm.experiments.pairing import REFERENCE_WORDS, TEST_WORDS, words_of
from napari_cqm.io.arrays import from_tensor
from napari_cqm.io.conventions.axes import suggests_bands_last
from napari_cqm.io.conventions.metadata import ReadResult
from napari_cqm.io.conventions.variables import SeveralCubesError
from napari_cqm.io.files.paths import is_path
from napari_cqm.io.files.stacks import find_scene_axis, scene_of
from napari_cqm.io.inputs import as_cube
from napari_cqm.io.open import file_cube, find_array
from napari_cqm.io.samples import SAMPLE_PREFIX, file_or_sample
from napari_cqm.metadata.data_range import ValueRange
from napari_cqm.notes import Note

#: The kind of note for a variable that was chosen by its name.
NAMED_VARIABLE = "named_variable"


@dataclass(frozen=True)
class OpenOptions:
    """The options for opening the references, or the tests. Most are keywords of `open_cube`."""

    is_reference: bool = False
    scene_axis: int | None = None
    nodata: Any = None
    bad_bands: Sequence[int] | None = None
    variable: str | None = None
    band_axis: int | None = None
    wavelengths: Any = None
    data_range: float | None = None
    calibrate: bool | None = None


@dataclass(frozen=True, eq=False)
class CubeInput:
    """A cube that has not been opened yet."""

    options: OpenOptions
    #: The file or folder, or None for a cube that was given as an object.
    path: Path | None = None
    #: That object, or one scene of the file's stack.
    content: Any = None
    #: That scene's place in the stack, as (axis, index).
    place: tuple[int, int] | None = None
    #: The cube's name, in place of its own.
    name: str | None = None
    #: What was guessed in listing and pairing it.
    notes: tuple[Note, ...] = ()
    #: The range that was guessed for its whole test set, in place of its own guess.
    shared_range: ValueRange | None = None
    #: The cube with its warnings, if it has been read already. The next `open` takes it.
    preloaded: list[tuple[Cube, Sequence[Note]]] = field(default_factory=list)

    @classmethod
    def of(cls, given: Any, options: OpenOptions) -> "CubeInput":
        """From anything cube-like. A path may end in ``:variable``."""
        if not is_path(given):
            return cls(options, content=given)
        path, options = _split_variable(os.fsdecode(given), options)
        return cls(options, file_or_sample(path))

    def with_notes(self, *notes: Note) -> "CubeInput":
        return replace(self, notes=(*self.notes, *notes))

    def open(self) -> Cube:
        if self.preloaded:
            cube, warnings = self.preloaded.pop()
            for note in warnings:
                warn(note)
        else:
            cube = self._open_input()
        if self.shared_range is None:
            return cube
        return replace_cube(cube, guessed_range=self.shared_range, parent=None)

    def _open_input(self) -> Cube:
        options = self.options
        if self.path is None:
            cube = _object_cube(self.content, options, self.name)
        else:
            found = self.content or _find_variable(self.path, options)
            cube = file_cube(
                None if self.content else self.path,
                self.path,
                found,
                options.variable,
                _batch_band_axis(found.array.shape, options),
                options.wavelengths,
                options.data_range,
                options.calibrate,
            )
        return as_cube(cube, nodata=options.nodata, bad_bands=options.bad_bands, name=self.name)


@dataclass
class Scenes:
    """The references, or one method's tests, by name."""

    inputs: dict[str, CubeInput] = field(default_factory=dict)
    #: Whether the user gave the names. If not, they are "scene 1" and so on.
    named: bool = True
    #: Whether the user gave the order.
    ordered: bool = False


def list_scenes(given: Any, options: OpenOptions, name: str) -> Scenes:
    """The scenes in whatever `evaluate` takes as its references, or as one method."""
    with collect_notes(silently=True) as notes:
        if isinstance(given, Mapping):
            scenes = Scenes({str(key): CubeInput.of(item, options) for key, item in given.items()})
        elif is_path(given):
            scenes = _scenes_at(*_split_variable(os.fsdecode(given), options))
        elif getattr(given, "ndim", None) == 4:
            stack = from_tensor(given, name)
            axis, options = _stack_axes(stack.shape, options, name)
            places = [(*[slice(None)] * axis, index) for index in range(stack.shape[axis])]
            scenes = _number_scenes([CubeInput(options, content=stack[each]) for each in places])
        elif np.iterable(given) and not hasattr(given, "shape"):
            scenes = _scenes_in_list(list(given), options)
        else:
            scenes = _scenes_in_list([given], options)
    if not scenes.inputs:
        raise CqmError(f"There are no scenes in {name}.")
    scenes.inputs = {key: each.with_notes(*notes) for key, each in scenes.inputs.items()}
    return scenes


def _split_variable(text: str, options: OpenOptions) -> tuple[str, OpenOptions]:
    """The path in "results.mat:pred", and the options with that variable."""
    path, _, variable = text.rpartition(":")
    is_plain = text.startswith(SAMPLE_PREFIX) or file_or_sample(text).exists()
    if not is_plain and len(path) > 1 and file_or_sample(path).exists():
        return path, replace(options, variable=variable)
    return text, options


def _scenes_in_list(items: list[Any], options: OpenOptions) -> Scenes:
    if all(map(is_path, items)):
        items = list(without_data_files(list(map(os.fsdecode, items))))
    inputs = [CubeInput.of(item, options) for item in items]
    names = [
        cube_name(str(each.path)) if each.path else getattr(each.content, "name", None)
        for each in inputs
    ]
    # A dask array has a name too, but not one that the user gave.
    named = all(each.path or isinstance(each.content, Cube) for each in inputs)
    if named and len(set(names)) == len(names):
        return Scenes(dict(zip(map(str, names), inputs, strict=True)), ordered=True)
    return _number_scenes(inputs)


def _number_scenes(inputs: list[CubeInput]) -> Scenes:
    numbered = {f"scene {number}": each for number, each in enumerate(inputs, 1)}
    return Scenes(numbered, named=False, ordered=True)


def _scenes_at(path: str, options: OpenOptions) -> Scenes:
    if (inside := cubes_in(path)) is None:
        file = file_or_sample(path)
        single = Scenes({cube_name(path): CubeInput(options, file)}, ordered=True)
        return _scenes_in_stack(file, options) or single
    # A method's folder may hold nothing but its stack.
    if len(inside) == 1 and (stack := _scenes_in_stack(file_or_sample(inside[0]), options)):
        return stack
    # Files that differ only in their suffix keep it.
    counts = Counter(map(cube_name, inside))
    names = [Path(each).name if counts[cube_name(each)] > 1 else cube_name(each) for each in inside]
    inputs = [CubeInput(options, file_or_sample(each)) for each in inside]
    return Scenes(dict(zip(names, inputs, strict=True)))


def _scenes_in_stack(path: Path, options: OpenOptions) -> Scenes | None:
    # A file that is no stack gives its warnings when it is opened.
    with collect_notes(silently=True) as notes:
        found = _find_variable(path, options)
    shape = found.array.shape
    if len(shape) != 4 or (1 in shape and options.scene_axis is None):
        return None
    axis, options = _stack_axes(shape, replace(options, variable=found.variable), str(path))
    inputs = [
        CubeInput(options, path, scene_of(found, axis, index), (axis, index), notes=tuple(notes))
        for index in range(shape[axis])
    ]
    return _number_scenes(inputs)


def _stack_axes(shape: Sequence[int], options: OpenOptions, name: str) -> tuple[int, OpenOptions]:
    """A stack's scene axis, and the options with the band axis of one scene.

    `band_axis` may count the axes of the stack or of a scene. Where the two readings differ, the
    one that puts the bands first or last in a scene is taken, unless the shape is against it.
    """
    given, scene_axis = options.band_axis, options.scene_axis
    scene_axis = find_scene_axis(
        shape, 0 if scene_axis is None and given == 3 else scene_axis, name
    )
    if given is None or given not in range(-4, 4) or given % 4 == scene_axis:
        return scene_axis, options
    in_stack = given % 4 - (given % 4 > scene_axis)
    in_scene = given % 3 if given in range(-3, 3) else in_stack
    axis = in_scene if in_stack == 1 else in_stack
    if in_scene == 1 != in_stack:
        first, middle, last = (size for index, size in enumerate(shape) if index != scene_axis)
        if first == last != middle:
            axis = 1
        elif middle < min(first, last):
            problem = (
                f"band_axis={given} is ambiguous for {name}, a stack of shape {tuple(shape)}: it "
                f"may mean {(first, middle, last)[in_stack]} bands or {middle}."
            )
            advice = f"Pass {in_stack} for the former, or {1 if given < 0 else -2} for the latter."
            raise CqmError(Note(problem, advice, argument="band_axis"))
    # Counted from the end, it is the same axis whether or not a scene keeps its batch axis.
    return scene_axis, replace(options, band_axis=axis - 3)


def _batch_band_axis(shape: Sequence[int], options: OpenOptions) -> int | None:
    """The band axis, where `band_axis` may count a batch axis of length 1, as in (1, C, H, W)."""
    if len(shape) == 4 and shape[0] == 1 and options.band_axis in (1, 3):
        return _stack_axes(shape, replace(options, scene_axis=0), "a scene")[1].band_axis
    return options.band_axis


def _find_variable(path: Path, options: OpenOptions) -> ReadResult:
    """Of several arrays, the one that is named like a reference, or like a result."""
    words = REFERENCE_WORDS if options.is_reference else TEST_WORDS
    try:
        found = find_array(path, options.variable)[2]
        variables = found.variables
    except SeveralCubesError as error:
        found, variables, problem = None, error.variables, error.message.problem
    likely = [name for name in variables if words.intersection(words_of(name))]
    if found is not None and (options.variable or len(likely) != 1 or likely == [found.variable]):
        return found
    if len(likely) != 1:
        advice = f"Name one after the file or folder, as in {path.name}:{next(iter(variables))}."
        raise CqmError(Note(problem, advice, argument="variable"))
    named = find_array(path, likely[0])[2]
    # A stack outranks a cube beside it, such as a panchromatic band or a mask.
    if found is not None and sum(size > 1 for size in named.array.shape) != 4:
        return found
    role = "reference" if options.is_reference else "test"
    problem = f"{path} holds {', '.join(variables)}; {likely[0]} was taken as the {role}."
    warn(Note(problem, "To choose, add :NAME to the path.", kind=NAMED_VARIABLE))
    return named


def _object_cube(given: Any, options: OpenOptions, name: str | None) -> Cube:
    given = from_tensor(given, name or "array")
    shape = getattr(given, "shape", ())
    axis = None if isinstance(given, Cube) else _batch_band_axis(shape, options)
    if axis is None and isinstance(given, np.ndarray):
        shape = given.squeeze().shape
        is_picture = given.dtype == np.uint8 and shape[-1:] == (3,)
        listed_first = shape[:1] == (np.size(options.wavelengths),) and shape[0] > 2
        if len(shape) == 3 and suggests_bands_last(shape) and not (is_picture or listed_first):
            axis, problem = -1, f"{name} has shape {shape}, and was taken as (y, x, band)"
            warn(Note(problem, "set band_axis if that is wrong.", argument="band_axis"))
    return as_cube(
        given,
        band_axis=axis,
        wavelengths=options.wavelengths,
        data_range=options.data_range,
        name=name,
    )
