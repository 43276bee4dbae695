"""TIFF: pages, planar or interleaved samples, OME, ImageJ, LSM and GeoTIFF."""

import logging
import math
import operator
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from napari_cqm.errors import warn
from napari_cqm.io.conventions.alpha import add_mask
from napari_cqm.io.conventions.axes import named_axes
from napari_cqm.io.conventions.coordinates import Variable
from napari_cqm.io.conventions.metadata import ReadResult, as_floats
from napari_cqm.io.conventions.variables import find_cube
from napari_cqm.io.files.checksums import changed_description, lost_checksums
from napari_cqm.io.files.paths import NotACubeError
from napari_cqm.io.files.stored import LoadedArray, RawArray, StoredArray
from napari_cqm.io.formats import INDICES
from napari_cqm.io.formats.tiff.checksums import overriding_sidecars, read_checksums
from napari_cqm.io.formats.tiff.masks import add_masks, alpha_to_mask
from napari_cqm.io.formats.tiff.metadata import json_description, tiff_metadata
from napari_cqm.io.formats.tiff.pages import TiffPages
from napari_cqm.io.formats.tiff.values import color_space, value_decoder
from napari_cqm.notes import Note
from napari_cqm.sources import Array, ArraySource

_PHOTOMETRIC = tifffile.PHOTOMETRIC


def read(path: Path, variable: str | None) -> ReadResult:
    with _open(path) as file:
        series = {_name(each, index, file.series): each for index, each in enumerate(file.series)}
        if not series:
            raise ValueError("it holds no image")
        if _has_series_per_band(file):
            pages, chosen = [each.pages[0] for each in file.series], file.series[0]
            found = ReadResult(
                TiffPages(path, pages, (len(pages), *pages[0].shape)), axes=(0, 1, 2)
            )
        else:
            found, chosen = _choose(path, file, series, None if variable == INDICES else variable)
        if saved := read_checksums(file):
            if saved.edited:
                warn(changed_description(path) if saved.digits else lost_checksums(path))
            elif names := overriding_sidecars(file):
                warn(changed_description(path, names))
            if saved.digits and isinstance(found.array, TiffPages):
                found.array.checksums = saved
        found.declared, page = tiff_metadata(file, chosen, str(path)), chosen.keyframe
        found.decode = value_decoder(file, page, str(path))
        if found.array.shape == chosen.shape:
            found.levels = _levels(path, file, chosen)
            _find_axes(found, chosen)
        add_masks(found, file, page)
        if page.photometric == _PHOTOMETRIC.PALETTE and len(found.array.shape) == 2:
            found = _with_palette(found, page.colormap, variable)
        if found.axes is not None:
            found.color_space = color_space(page, found, decoded_as_rgb=_decodes_to_rgb(page))
        return found


@contextmanager
def _open(path: Path) -> Iterator[Any]:
    """Open the file, and raise on damage that tifffile would only log before dropping pages."""
    problems: list[str] = []
    thread = threading.get_ident()

    def note(record: logging.LogRecord) -> bool:
        message = record.getMessage()
        broken = ("page offset", "corrupted", "missing", "invalid offset")
        if record.thread == thread and any(sign in message.lower() for sign in broken):
            problems.append(message.rpartition(">")[2].strip())
        return record.thread != thread

    logger = logging.getLogger("tifffile")
    logger.addFilter(note)
    try:
        with tifffile.TiffFile(path) as file:
            if not _has_copied_description(file):
                yield file
            else:
                with tifffile.TiffFile(path, is_imagej=False, is_shaped=False) as plain:
                    yield plain
    finally:
        logger.removeFilter(note)
    if problems:
        raise ValueError(problems[0])


def _has_copied_description(file: Any) -> bool:
    """GDAL keeps the description of a stack when it writes one complete image in its place."""
    if not (file.is_imagej or file.is_shaped) or len(file.pages) != 1:
        return False
    page = file.pages.first
    if file.is_imagej:
        claimed = page.size * (file.imagej_metadata or {}).get("images", 1)
    else:
        claimed = math.prod(json_description(page.description).get("shape", ()))
    # The values of a stack with a single directory would run on after the first image.
    end = max(map(operator.add, page.dataoffsets, page.databytecounts), default=0)
    return bool(claimed > page.size and (end == file.filehandle.size or page.offset >= end))


def _name(series: Any, index: int, all_series: list[Any]) -> str:
    unique = series.name and [each.name for each in all_series].count(series.name) == 1
    return str(series.name).replace("/", " ") if unique else f"series {index}"


def _has_series_per_band(file: Any) -> bool:
    """Whether bands were appended one by one, which makes each a series of its own."""
    kinds = {(s.shape, s.dtype, len(s.pages), s.keyframe.subfiletype & 5) for s in file.series}
    first = file.series[0]
    return len(file.series) > 1 and len(kinds) == 1 and len(first.shape) == 2 and not file.is_ome


def _choose(
    path: Path, file: Any, series: dict[str, Any], wanted: str | None
) -> tuple[ReadResult, Any]:
    # Thumbnails and masks are marked as such.
    full = {name: each for name, each in series.items() if not each.keyframe.subfiletype & 5}
    series = full or series
    if len(series) == 1:
        ((name, only),) = series.items()
        return ReadResult(_array(path, file, only), variable=name if wanted == name else None), only
    variables = [
        Variable(name, each.shape, str(each.dtype), partial(_array, path, file, each))
        for name, each in series.items()
    ]
    if wanted is None and all(len(each.lengths) < 3 for each in variables):
        problem = (
            f"The pages of {path} differ in size or type, so they are not the bands of one cube."
        )
        advice = f"Open one with variable={variables[0].name!r}."
        raise NotACubeError(Note(problem, advice, argument="variable"))
    found = find_cube(path, variables, wanted)
    return found, series[str(found.variable)]


def _find_axes(found: ReadResult, series: Any) -> None:
    letters, shape, page = series.axes, found.array.shape, series.keyframe
    colored = (page.photometric == _PHOTOMETRIC.RGB or _decodes_to_rgb(page)) and "S" in letters
    axes = named_axes(letters, shape)
    if axes is None and sum(size > 1 for size in shape) > 3:
        sizes = ", ".join(f"{letter} = {size}" for letter, size in zip(letters, shape, strict=True))
        raise NotACubeError(
            f"{found.array.path} has more axes than a cube ({sizes}). Save one cube from it."
        )
    if axes is None or axes[0] is None:
        found.axes = axes
        return
    band_letter = letters[axes[0]]
    bands, height, width = shape[axes[0]], shape[axes[1]], shape[axes[2]]
    if band_letter == "S" and not found.declared.ours:
        # tifffile marks any array with three or four planes as RGB unless it is told not to.
        is_picture = shape[-1] == bands and found.array.dtype.kind != "i"
        is_picture |= series.kind != "shaped" or (found.array.dtype == np.uint8 and bands == 3)
        # Zeiss marks any channels as RGB.
        is_picture &= series.kind != "lsm"
        if is_picture or not colored:
            alpha_to_mask(found, page, axes)
        no_wavelengths = found.declared.wavelengths is None
        found.declared.rgb = colored and is_picture and no_wavelengths
    # tifffile writes a (y, x, band) array as one page per row unless told otherwise.
    count = 0 if found.declared.wavelengths is None else np.size(found.declared.wavelengths)
    if band_letter not in "QI" or found.declared.ours or count == bands:
        found.axes = axes
    elif count == width or 2 * width < min(bands, height) or bands == height != width:
        found.usual_axis = -1
    elif band_letter == "Q" and height != width < bands:
        found.usual_axis = 0
    else:
        found.axes = axes


def _with_palette(found: ReadResult, colormap: Array, variable: str | None) -> ReadResult:
    colors = (colormap >> 8 if colormap.max() > 255 else colormap).astype(np.uint8)
    # A gray palette changes nothing, and a 16-bit one only tints measurements for display.
    if found.array.dtype.itemsize > 1 or (colors == colors[0]).all():
        return found
    if variable == INDICES:
        return replace(found, variable=INDICES)
    declared, indices = found.declared, found.array.read().astype(np.uint8)
    if (fills := as_floats(declared.nodata or ())) is not None:
        add_mask(declared, ArraySource(~np.isin(indices, fills)[None]))
    declared.rgb, declared.nodata = True, None
    array = LoadedArray(found.array.path, colors[:, indices])
    return ReadResult(
        array, declared, (0, 1, 2), fixed=True, variables={INDICES: "palette indices"}
    )


def _levels(path: Path, file: Any, series: Any) -> list[StoredArray]:
    """The pyramid levels: OME-TIFF's, or GDAL's overviews. Broken ones are skipped."""
    levels = []
    for level in series.levels[1:]:
        # tifffile takes any page of half the size for a level.
        if level.keyframe.is_reduced or level.keyframe.is_subifd:
            with suppress(ValueError, NotImplementedError):
                levels.append(_array(path, file, level))
    return levels


def _decodes_to_rgb(page: Any) -> bool:
    """Whether the page's decoder converts luma and chroma by itself."""
    return page.photometric == _PHOTOMETRIC.YCBCR and (_is_jpeg(page) or _is_subsampled(page))


def _is_jpeg(page: Any) -> bool:
    return "JPEG" in getattr(page.compression, "name", "")


def _is_subsampled(page: Any) -> bool:
    is_ycbcr = page.photometric == _PHOTOMETRIC.YCBCR and not _is_jpeg(page)
    return is_ycbcr and (page.subsampling or (2, 2)) != (1, 1)


def _read_with_libtiff(path: Path, page: Any) -> Array:
    """A page as RGB, in its stored orientation. tifffile cannot upsample chroma."""
    import imagecodecs

    values = imagecodecs.tiff_decode(path.read_bytes(), index=page.index, asrgb=True)[..., :3]
    # libtiff applies the orientation's flips, but not its transposition.
    orientation = int(page.tags.valueof("Orientation", 1))
    return np.flip(values, ((), (1,), (0, 1), (0,))[(orientation - 1) % 4])


def _array(path: Path, file: Any, series: Any) -> StoredArray:
    if _is_subsampled(series.keyframe) and series.axes == "YXS":
        return LoadedArray(path, _read_with_libtiff(path, series.keyframe))
    if series.dataoffset is not None and not series.is_multifile:
        dtype = np.dtype(series.dtype).newbyteorder(file.byteorder)
        return RawArray(path, series.shape, dtype, series.dataoffset)
    pages = list(series.pages)
    if any(page is None for page in pages):
        raise ValueError("some of its pages are missing")
    return TiffPages(path, pages, series.shape)
