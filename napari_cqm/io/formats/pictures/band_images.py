"""A folder or a selection of images, one for each band."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from napari_cqm.errors import CqmError, warn
from napari_cqm.io.conventions.metadata import FileMetadata, ReadResult, stacked_metadata
from napari_cqm.io.conventions.variables import SeveralCubesError
from napari_cqm.io.files.paths import NotACubeError, check_readable, reading
from napari_cqm.io.files.stored import Box, StoredArray
from napari_cqm.io.formats import PICTURE, TIFF, format_of
from napari_cqm.io.formats.pictures.band_names import (
    images_in,
    in_natural_order,
    is_satellite_band,
    numbers_in,
    series_in,
)
from napari_cqm.io.formats.pictures.reader import describe_picture
from napari_cqm.io.wavelengths.lists import read_wavelengths
from napari_cqm.io.wavelengths.units import positions_in_names
from napari_cqm.notes import Note
from napari_cqm.sources import Array, Region, Source
from napari_cqm.sources.regions import shape_of
from napari_cqm.text import list_of


def read(path: Path | tuple[Path, ...], variable: str | None) -> ReadResult:
    choices: dict[str, str] = {}
    if isinstance(path, tuple):
        files, variable = in_natural_order(path), None
    else:
        files, variable, choices = _choose(path, variable)
    bands = [_open(file) for file in files]
    array = _Stack(bands)
    declared = stacked_metadata([band.declared for band in bands])
    declared.band_names = [file.stem for file in files]
    if len({band.declared.orientation for band in bands}) > 1:
        declared.orientation = 1
        problem = f"The images in {files[0].parent} declare different orientations."
        warn(Note(problem, "All are read as stored.", kind="orientation"))
    if any(band.declared.missing.masks for band in bands):
        masks = [band.declared.missing.masks for band in bands]
        declared.missing = replace(declared.missing, masks=(_StackedMasks(masks, array.shape),))
    if declared.wavelengths is None and not positions_in_names(declared.band_names or ()):
        _look_for_wavelengths(declared, files, whole_folder=isinstance(path, Path))
    return ReadResult(array, declared, (0, 1, 2), fixed=True, variable=variable, variables=choices)


def _choose(folder: Path, wanted: str | None) -> tuple[list[Path], str | None, dict[str, str]]:
    images = images_in(folder)
    if not images:
        names = list_of(sorted(entry.name for entry in folder.iterdir())) or "nothing"
        raise NotACubeError(
            f"{folder} has no band images. It holds {names}; open the cube's own file."
        )
    series = series_in(images)
    if len(series) > 1 and wanted is None:
        # Color previews may be numbered too.
        series = {key: files for key, files in series.items() if _is_gray(files[0])} or series
    choices = {pattern: f"{len(files)} images" for pattern, files in series.items()}
    if wanted is not None and series:
        if wanted.lower() not in series:
            problem = f"{folder} has no series {wanted!r}. It holds {list_of(series)}."
            raise CqmError(Note(problem, argument="variable"))
        return series[wanted.lower()], wanted.lower(), choices
    if len(series) > 1:
        raise SeveralCubesError(
            Note(
                f"{folder} holds {len(series)} series of images that could be the cube: "
                f"{list_of(series)}.",
                f"Pick one with variable={next(iter(series))!r}.",
                argument="variable",
            ),
            choices,
        )
    if not series:
        files = [file for file in images if _is_gray(file)] or images
        if len(files) > 1 and not all(map(numbers_in, files)):
            order = list_of(file.name for file in files)
            problem = f"The images in {folder} are not numbered, so the bands go by name: {order}."
            warn(Note(problem, kind="band_images"))
        return files, None, {}
    ((pattern, files),) = series.items()
    others = [] if is_satellite_band(files[0]) else [f for f in images if f not in files]
    if names := list_of(file.name for file in others if _is_gray(file)):
        problem = f"The bands in {folder} are the files named like {pattern}; {names} left out."
        advice = "To choose the bands yourself, open a list of files."
        warn(Note(problem, advice, kind="band_images"))
    return files, pattern, choices


def _open(file: Path) -> ReadResult:
    check_readable(file)
    with reading(file):
        kind = format_of(file)
        if kind not in (PICTURE, TIFF):
            raise NotACubeError(f"{file} is not a band image. Open one cube at a time.")
        return describe_picture(file) if kind is PICTURE else kind.reader()(file, None)


def _is_gray(file: Path) -> bool:
    try:
        return len([size for size in _open(file).array.shape if size > 1]) <= 2
    except CqmError:
        return False


def _look_for_wavelengths(declared: FileMetadata, files: list[Path], whole_folder: bool) -> None:
    folder = files[0].parent
    lists = [
        file
        for file in folder.iterdir()
        if file.stem.lower() in ("wavelength", "wavelengths") and file.suffix in (".txt", ".csv")
    ]
    if whole_folder and len(lists) == 1:
        try:
            declared.wavelengths, declared.unit = read_wavelengths(lists[0]), "nm"
        except CqmError as error:
            problem = f"{error} The bands have no wavelengths."
            warn(Note(problem, "Correct the file, or pass wavelengths=.", argument="wavelengths"))
        return
    columns = zip(*map(numbers_in, files), strict=False)
    varying = [np.array(column) for column in columns if len(set(column)) > 1]
    for numbers in varying:
        steps = np.diff(numbers)
        if whole_folder and np.median(steps) == 1 and (steps > 1).any():
            if is_satellite_band(files[0]):
                continue
            missing = numbers[np.argmax(steps > 1)] + 1
            problem = f"The images in {folder} skip the number {missing:g}."
            warn(Note(problem, "Check that no band is missing.", kind="band_images"))
        # Frame counters go up by one; filters seldom do.
        elif numbers.min() >= 300 and numbers.max() <= 2600 and steps.min() > 1:
            if not all(file.stem.replace(".", "", 1).isdigit() for file in files):
                problem = (
                    f"The numbers in the file names in {folder} ({numbers[0]:g} to "
                    f"{numbers[-1]:g}) were read as nm."
                )
                warn(Note(problem, "Pass wavelengths= if they are not.", argument="wavelengths"))
            declared.wavelengths, declared.unit = numbers, "nm"
            return


class _Stack(StoredArray):
    def __init__(self, bands: list[ReadResult]) -> None:
        self._planes = [_Plane(band) for band in bands]
        first = self._planes[0]
        for plane in self._planes:
            if (plane.shape, plane.dtype) != (first.shape, first.dtype):
                raise CqmError(
                    f"{plane.array.path} is {plane.describe()}, but {first.array.path.name} is "
                    f"{first.describe()}. Band images must match; move that file elsewhere."
                )
        chunk_shape = (1, *(first.array.chunk_shape[axis] for axis in first.axes))
        super().__init__(first.array.path, (len(bands), *first.shape), first.dtype, chunk_shape)
        self.paths = tuple(plane.array.path for plane in self._planes)
        if first.colored:
            first.read(slice(0, self.shape[1]), slice(0, self.shape[2]))

    def check(self) -> None:
        for plane in self._planes:
            plane.array.check()

    def _read(self, box: Box) -> Array:
        bands, rows, columns = box
        values = np.empty([part.stop - part.start for part in box], self.dtype)
        for index, plane in enumerate(self._planes[bands]):
            values[index] = plane.read(rows, columns)
        return values


class _StackedMasks(Source):
    """The masks of the single bands, stacked."""

    def __init__(self, masks: list[tuple[Source, ...]], shape: tuple[int, ...]) -> None:
        super().__init__((shape[0], shape[1], shape[2]), bool)
        self._masks = masks

    def _read(self, region: Region) -> Array:
        valid = np.ones(shape_of(region), bool)
        for plane, masks in zip(valid, self._masks[region[0]], strict=True):
            for mask in masks:
                plane &= mask.read((slice(0, 1), *region[1:]))[0] != 0
        return valid


class _Plane:
    """One image as a band. A gray image that is stored as RGB is accepted."""

    def __init__(self, found: ReadResult) -> None:
        self.array, self.colored = found.array, found.declared.rgb
        shape = self.array.shape
        self.axes = found.axes[1:] if found.axes else (len(shape) - 2, len(shape) - 1)
        self.shape = tuple(shape[axis] for axis in self.axes)
        self._decode = found.decode or np.asarray
        self.dtype = self._decode(np.zeros(1, self.array.dtype)).dtype.newbyteorder("=")
        if np.prod(shape) != np.prod(self.shape) and not self.colored:
            raise NotACubeError(
                f"{self.array.path} has several bands. Open one such file at a time."
            )

    def describe(self) -> str:
        return f"{self.shape[0]} x {self.shape[1]} {self.dtype}"

    def read(self, rows: slice, columns: slice) -> Array:
        parts = dict(zip(self.axes, (rows, columns), strict=True))
        box = tuple(parts.get(axis, slice(0, size)) for axis, size in enumerate(self.array.shape))
        values = np.moveaxis(self.array.read(box), self.axes, (0, 1))
        values = values.reshape(*values.shape[:2], -1)
        if self.colored and (values != values[..., :1]).any():
            raise NotACubeError(
                f"{self.array.path} is a color picture, not one band. Open it on its own, or "
                "move it away from the band images."
            )
        return self._decode(values[..., 0])
