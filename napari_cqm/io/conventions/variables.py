"""Finding the cube among the variables of a file."""

import math
import re
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace
from operator import itemgetter
from pathlib import Path

import numpy as np

from napari_cqm.errors import CqmError
from napari_cqm.io.conventions.attributes import WAVELENGTH_NAME
from napari_cqm.io.conventions.axes import named_axes
from napari_cqm.io.conventions.cf import cf_metadata
from napari_cqm.io.conventions.coordinates import Variable, describe_variable
from napari_cqm.io.conventions.metadata import ReadResult, stacked_metadata
from napari_cqm.io.files.paths import NotACubeError
from napari_cqm.io.files.stored import Box, StackedArray, StoredArray
from napari_cqm.notes import Note
from napari_cqm.sources import Array
from napari_cqm.text import list_of

_HEIGHT = re.compile(r"n?(lines?|rows?)|h|height|nl|ny")
_WIDTH = re.compile(r"n?(col(umn)?s?|samples?)|w|width|nc|nx")
_NUMBERED = re.compile(r"(.*?)(\d+(?:\.\d+)?)")
# A letter may follow a band's number, as in Sentinel-2's B8A.
_LETTERED = re.compile(r"(?i)(.*(?<![a-z])b(?:and)?_?)(\d+)[a-z]")
_ANCILLARY = re.compile(
    r"(?i).*(^|[/_ ])(unc|uncert\w*|err(or)?s?|qual(ity)?|qa|flags?|mask)(_\w*)?"
)
# An array with at most this many planes is probably a preview, a mask or abundances.
_FEW_BANDS = 4


class SeveralCubesError(CqmError):
    """The file holds more than one array that could be the cube."""

    def __init__(self, message: str, variables: dict[str, str] | None = None) -> None:
        super().__init__(message)
        self.variables = variables or {}


def element_name(name: str, index: int, count: int, member: str | None = None) -> str:
    """The name of a MATLAB cell's element or a struct array's member, indexed from 1."""
    if member is None:
        return f"{name}{{{index + 1}}}"
    return f"{name}({index + 1})/{member}" if count > 1 else f"{name}/{member}"


def find_cube(
    path: Path, variables: list[Variable], wanted: str | None, usual_axis: int | None = None
) -> ReadResult:
    """The variable that was asked for, or else the only one that could be the cube."""
    arrays = [each for each in variables if each.open and 0 not in each.shape and not each.is_alias]
    matrices = {each.name: fold for each in arrays if (fold := _image_size(each, arrays))}
    cubes = [each for each in arrays if len(each.lengths) == 3 or each.name in matrices]
    series = {} if cubes else _band_series(arrays)
    offered = cubes or [each for each in arrays if len(each.lengths) == 2]
    offered = offered + [each for each in arrays if len(each.lengths) == 4]
    choices = {name: f"{len(bands)} variables" for name, bands in series.items()}
    choices = choices or {each.name: each.describe() for each in offered}
    if wanted in series or (wanted is None and len(series) == 1):
        name = wanted or next(iter(series))
        return _stack_series(series[name], variables, name, choices)
    if wanted is None and series:
        raise SeveralCubesError(
            Note(
                f"{path} holds {len(series)} series of bands: {list_of(series)}.",
                f"Pick one with variable={next(iter(series))!r}.",
                argument="variable",
            ),
            choices,
        )
    if wanted is not None:
        chosen = _find_variable(path, variables, wanted)
    else:
        chosen = _only_cube(path, variables, arrays, cubes, matrices)
    assert chosen.open is not None
    array = chosen.open()
    if chosen.name in matrices:
        array = _ReshapedMatrix(array, *matrices[chosen.name], by_column=usual_axis == -1)
        chosen = replace(chosen, shape=array.shape, axis_names=("band", "y", "x"), scales=())
        choices.setdefault(chosen.name, chosen.describe())
    declared, axes = describe_variable(chosen, array.dtype, variables, str(path))
    return ReadResult(
        array,
        declared,
        axes,
        fixed=chosen.name in matrices,
        usual_axis=usual_axis,
        variable=chosen.name,
        variables={**choices, chosen.name: choices.get(chosen.name, chosen.describe())},
    )


def _band_series(arrays: list[Variable]) -> dict[str, list[Variable]]:
    """Images on one grid whose names differ only in a number, as GDAL's Band1, Band2 do."""
    groups = defaultdict(list)
    for each in arrays:
        name = _NUMBERED.fullmatch(each.name) or _LETTERED.fullmatch(each.name)
        if name and len(each.shape) == 2 and each.axis_names:
            order = float(name[2]), each.name[name.end(2) :]
            groups[name[1], each.shape, each.kind].append((order, each))
    return {
        f"{prefix}#": [each for _, each in sorted(members, key=itemgetter(0))]
        for (prefix, _, _), members in groups.items()
        if len(members) > 1 and not _ANCILLARY.fullmatch(prefix.rstrip("_"))
    }


def _stack_series(
    bands: list[Variable], variables: list[Variable], name: str, choices: dict[str, str]
) -> ReadResult:
    arrays = [band.open() for band in bands if band.open]
    origin, dtype = str(arrays[0].path), arrays[0].dtype
    first, axes = describe_variable(bands[0], dtype, variables, origin)
    others = [cf_metadata(band.attributes, dtype) for band in bands[1:]]
    declared = stacked_metadata([first, *others])
    declared.band_names = [band.name.rpartition("/")[2] for band in bands]
    numbers = [float(found[2]) for band in bands if (found := _NUMBERED.fullmatch(band.name))]
    # Ocean color products name their bands Rrs_412, Rrs_443 and so on.
    like_nanometers = len(numbers) == len(bands) and min(numbers) >= 300
    if declared.wavelengths is None and like_nanometers and np.diff(numbers).min() > 1:
        declared.wavelengths = numbers
    _, y, x = axes or (None, 0, 1)
    stack = StackedArray(arrays)
    return ReadResult(stack, declared, (0, y + 1, x + 1), True, variable=name, variables=choices)


def _find_variable(path: Path, variables: list[Variable], wanted: str) -> Variable:
    key = wanted.strip("/")
    for matches in (
        [each for each in variables if each.name in (key, key.replace(".", "/"))],
        [each for each in variables if f"/{each.name}".lower().endswith(f"/{key}".lower())],
    ):
        if len(matches) == 1 and matches[0].open is None:
            raise CqmError(f"{wanted} in {path} is {matches[0].describe()}, not real numbers.")
        if len(matches) == 1:
            return matches[0]
    problem = f"{path} has no single variable {wanted!r}. It holds {_inventory(variables)}."
    raise CqmError(Note(problem, argument="variable"))


def _only_cube(
    path: Path,
    variables: list[Variable],
    arrays: list[Variable],
    cubes: list[Variable],
    matrices: Mapping[str, object],
) -> Variable:
    spectral = [
        each
        for each in cubes
        if each.name in matrices or (min(each.lengths) > _FEW_BANDS and each.kind != "bool")
    ]
    likely = spectral or cubes
    likely = [each for each in likely if not _ANCILLARY.fullmatch(each.name)] or likely
    lists = {each.lengths[0] for each in arrays if each.is_list(WAVELENGTH_NAME)}
    likely = [each for each in likely if lists.intersection(each.shape)] or likely
    # A single line of a push-broom camera, or a single band, is stored with three axes too.
    likely = likely or [each for each in arrays if len(each.shape) == 3 and len(each.lengths) == 2]
    # A stack of scenes is not a cube, but `evaluate` can split it.
    likely = likely or [each for each in arrays if len(each.lengths) == 4]
    if len(likely) == 1:
        return likely[0]
    if likely:
        raise SeveralCubesError(
            Note(
                f"{path} holds {len(likely)} arrays that could be the cube: {_inventory(likely)}.",
                f"Pick one with variable={likely[0].name!r}.",
                argument="variable",
            ),
            {each.name: each.describe() for each in likely},
        )
    images = [each for each in arrays if len(each.lengths) == 2]
    if len(images) == 1 and named_axes(images[0].axis_names, images[0].shape):
        return images[0]
    if len(variables) == len(arrays) == 1:
        only = arrays[0]
        if len(only.lengths) == 2 or len(only.shape) > 2:
            return only
    problem = f"There is no cube in {path}. It holds {_inventory(variables)}."
    advice = "Name a 2-D array with variable= to open it as one band."
    raise NotACubeError(Note(problem, advice, argument="variable") if images else problem)


def _inventory(variables: list[Variable]) -> str:
    # List a cell in place of its elements, unless they are cubes.
    cells = {each.name for each in variables if each.kind == "cell"}
    shown = [
        each
        for each in variables
        if len(each.lengths) > 2 or each.name.rpartition("{")[0] not in cells
    ]
    largest_first = sorted(shown, key=lambda each: -math.prod(each.shape))
    return list_of(f"{each.name} ({each.describe()})" for each in largest_first) or "nothing"


def _image_size(variable: Variable, arrays: list[Variable]) -> tuple[int, int] | None:
    """The image size, if this is a matrix of spectra with its height and width beside it."""
    if len(variable.shape) != 2 or min(variable.shape) <= _FEW_BANDS:
        return None
    group = variable.name.rpartition("/")[0]
    numbers = [
        each for each in arrays if not each.lengths and each.name.rpartition("/")[0] == group
    ]
    sizes = []
    for pattern in (_HEIGHT, _WIDTH):
        named = [each for each in numbers if pattern.fullmatch(each.leaf)]
        size = float(named[0].values()[0]) if named else 0.0
        if not (size > 1 and size.is_integer()):
            return None
        sizes.append(int(size))
    return (sizes[0], sizes[1]) if sizes[0] * sizes[1] in variable.shape else None


class _ReshapedMatrix(StoredArray):
    """A matrix of bands by pixels, or pixels by bands, as (band, y, x)."""

    def __init__(self, matrix: StoredArray, height: int, width: int, by_column: bool) -> None:
        self._matrix, self._by_column = matrix, by_column
        self._pixels_last = matrix.shape[1] == height * width
        bands = matrix.shape[0 if self._pixels_last else 1]
        super().__init__(matrix.path, (bands, height, width), matrix.dtype)
        self.fastest_axis = 0

    def _read(self, box: Box) -> Array:
        bands, rows, columns = box
        slow, fast = (columns, rows) if self._by_column else (rows, columns)
        run = self.shape[1 if self._by_column else 2]
        step = max(2**22 // (run * (bands.stop - bands.start)), 1)
        parts = []
        for start in range(slow.start, slow.stop, step):
            pixels = slice(start * run, min(start + step, slow.stop) * run)
            part = self._matrix.read((bands, pixels) if self._pixels_last else (pixels, bands))
            part = part if self._pixels_last else part.T
            parts.append(part.reshape(len(part), -1, run)[:, :, fast].copy())
        values = np.concatenate(parts, axis=1)
        return values.swapaxes(1, 2) if self._by_column else values
