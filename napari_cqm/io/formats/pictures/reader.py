"""Ordinary RGB and gray pictures."""

import os
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from napari_cqm.cube import BIT_DEPTH
from napari_cqm.io.conventions.metadata import FileMetadata, ReadResult, picture_range
from napari_cqm.io.files import limits
from napari_cqm.io.files.paths import NotACubeError, first_bytes
from napari_cqm.io.files.stored import Box, LoadedArray, StoredArray
from napari_cqm.io.formats import INDICES
from napari_cqm.io.formats.pictures import high_bit_depth
from napari_cqm.sources import Array

# Pillow would otherwise try every decoder it has, some of which run other programs.
_DECODERS = ("PNG", "JPEG", "BMP", "PPM", "WEBP", "JPEG2000", "GIF")
_GRAY_TYPES = {"1": "u1", "L": "u1", "LA": "u1", "I;16": "u2", "I;16B": "u2", "I": "u2", "F": "f4"}
_PNG_DEPTH_AT, _PNG_COLOR_AT = 24, 25


def read(path: Path, variable: str | None) -> ReadResult:
    found = describe_picture(path)
    if isinstance(found.array, _PictureArray) and found.array.has_color_palette:
        if variable == INDICES:
            with _open(path) as image:
                return ReadResult(LoadedArray(path, np.asarray(image)), variable=INDICES)
        found.variables = {INDICES: "palette indices"}
    # Decoding now is the only way to tell at once that a picture is damaged.
    found.array = LoadedArray(path, found.array.read())
    return found


def describe_picture(path: Path) -> ReadResult:
    """A picture from its header alone."""
    if deep := high_bit_depth.describe(path):
        return deep
    array = _PictureArray(path)
    rgb = len(array.shape) == 3
    declared = FileMetadata(data_range=picture_range(array.dtype), range_origin=BIT_DEPTH, rgb=rgb)
    return ReadResult(array, declared, (2, 0, 1) if rgb else (None, 0, 1), fixed=True)


class _PictureArray(StoredArray):
    """(y, x), or (y, x, 3) without any alpha."""

    def __init__(self, path: Path) -> None:
        with _open(path) as image:
            if getattr(image, "n_frames", 1) > 1 and image.format != "MPO":
                raise NotACubeError(
                    f"{path} is an animation. Save its frames as band images or TIFF."
                )
            start = first_bytes(path, 32)
            is_png = image.format == "PNG"
            # Pillow keeps only the upper byte of 16-bit color.
            self._deep_png = is_png and start[_PNG_DEPTH_AT] == 16
            gray = image.mode in _GRAY_TYPES or (is_png and start[_PNG_COLOR_AT] == 4)
            if image.mode == "P" and image.palette and image.palette.mode == "RGB":
                gray = _is_gray_palette(image)
            self.has_color_palette = image.mode == "P" and not gray
            shape = (image.height, image.width, *(() if gray else (3,)))
            dtype = "u2" if self._deep_png else _GRAY_TYPES.get(image.mode, "u1")
        super().__init__(path, shape, dtype, shape)
        limits.check_unpacked(self.nbytes, str(path))
        if is_png and b"IEND" not in _last_bytes(path):
            self.read()

    def _read(self, box: Box) -> Array:
        gray = len(self.shape) == 2
        if self._deep_png:
            import imagecodecs

            values = np.atleast_3d(imagecodecs.png_decode(self.path.read_bytes()))
            return (values[..., 0] if gray else values[..., :3])[box]
        with _open(self.path) as image:
            if self.dtype != np.uint8:
                return np.asarray(image, self.dtype)[box]
            shown = image.convert("RGBA") if image.mode == "P" else image
            return np.asarray(shown.convert("L" if gray else "RGB"))[box]


def _open(path: Path) -> Any:
    from PIL import Image

    # Our own limit on unpacked size applies instead.
    with warnings.catch_warnings(action="ignore", category=Image.DecompressionBombWarning):
        return Image.open(path, formats=_DECODERS)


def _is_gray_palette(image: Any) -> bool:
    colors = np.reshape(image.getpalette(), (-1, 3))
    return bool((colors == colors[:, :1]).all())


def _last_bytes(path: Path) -> bytes:
    with path.open("rb") as file:
        file.seek(-12, os.SEEK_END)
        return file.read()
