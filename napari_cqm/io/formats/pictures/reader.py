"""Ordinary RGB and gray pictures."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from napari_cqm.io.conventions.alpha import add_alpha
from napari_cqm.io.conventions.metadata import FileMetadata, ReadResult, picture_range
from napari_cqm.io.conventions.sidecars import add_sidecar_position
from napari_cqm.io.files import limits
from napari_cqm.io.files.paths import NotACubeError, first_bytes
from napari_cqm.io.files.stored import Box, LoadedArray, StoredArray
from napari_cqm.io.formats import INDICES
from napari_cqm.io.formats.pictures.high_bit_depth import describe_deep_picture
from napari_cqm.io.formats.pictures.tags import (
    ORIENTATION,
    color_space,
    is_irreversible,
    jp2_position,
    png_chunks,
    read_exif,
)
from napari_cqm.metadata.data_range import RangeOrigin
from napari_cqm.sources import Array
from napari_cqm.sources.masked import Missing

# Pillow would otherwise try every decoder it has, some of which run other programs.
_DECODERS = ("PNG", "JPEG", "BMP", "PPM", "WEBP", "JPEG2000", "GIF")
_GRAY_TYPES = {"1": "u1", "L": "u1", "LA": "u1", "I;16": "u2", "I;16B": "u2", "I": "u2", "F": "f4"}
_PNG_DEPTH_AT, _PNG_COLOR_AT = 24, 25


def read(path: Path, variable: str | None) -> ReadResult:
    found = describe_picture(path)
    if isinstance(found.array, _PictureArray):
        with _open(path) as image:
            if found.array.has_color_palette and variable == INDICES:
                declared = replace(found.declared, rgb=False, data_range=None, missing=Missing())
                return ReadResult(LoadedArray(path, np.asarray(image)), declared, variable=INDICES)
            found.color_space = color_space(image, path, (*found.array.shape, 1)[2])
        if found.array.has_color_palette:
            found.variables = {INDICES: "palette indices"}
    # Decoding now is the only way to tell at once that a picture is damaged.
    found.array = LoadedArray(path, found.array.read())
    return found


def describe_picture(path: Path) -> ReadResult:
    """A picture from its header. Only its transparency, if it has any, is decoded."""
    found = describe_deep_picture(path) or _describe_with_pillow(path)
    if first_bytes(path, 8)[4:] == b"jP  ":
        found.declared.extra |= jp2_position(path)
        found.declared.lossy = is_irreversible(path)
    add_sidecar_position(found.declared, path)
    return found


def _describe_with_pillow(path: Path) -> ReadResult:
    with _open(path) as image:
        if getattr(image, "n_frames", 1) > 1 and image.format != "MPO":
            raise NotACubeError(f"{path} is an animation. Save its frames as band images or TIFF.")
        array = _PictureArray(path, image)
        chunks = png_chunks(path) if image.format == "PNG" else {}
        if image.format == "PNG" and b"IEND" not in chunks:
            # This raises if the file is truncated.
            array.read()
        rgb = len(array.shape) == 3
        declared = FileMetadata(
            data_range=picture_range(array.dtype),
            range_origin=RangeOrigin.BIT_DEPTH,
            rgb=rgb,
            orientation=read_exif(image, chunks).get(ORIENTATION, 1),
            lossy=image.format in ("JPEG", "MPO") or _is_lossy_webp(image, path),
        )
        if image.has_transparency_data or b"tRNS" in chunks:
            alpha = _PictureArray(path, image, alpha=True)
            add_alpha(declared, alpha.source((None, 0, 1)), str(path))
    return ReadResult(array, declared, (2, 0, 1) if rgb else (None, 0, 1), fixed=True)


class _PictureArray(StoredArray):
    """The (y, x) or (y, x, channel) values without alpha, or else the alpha alone."""

    def __init__(self, path: Path, image: Any, *, alpha: bool = False) -> None:
        start, is_png = first_bytes(path, 32), image.format == "PNG"
        # Pillow keeps only the upper byte of 16-bit color.
        self._deep_png = is_png and start[_PNG_DEPTH_AT] == 16
        gray = image.mode in _GRAY_TYPES or (is_png and start[_PNG_COLOR_AT] == 4)
        if image.mode == "P" and image.palette and image.palette.mode == "RGB":
            colors = np.reshape(image.getpalette(), (-1, 3))
            gray = bool((colors == colors[:, :1]).all())
        self.has_color_palette = image.mode == "P" and not gray
        self._mode = "A" if alpha else "L" if gray else "CMYK" if image.mode == "CMYK" else "RGB"
        shape = (image.height, image.width, *(() if alpha or gray else (len(self._mode),)))
        dtype = "u2" if self._deep_png else _GRAY_TYPES.get(image.mode, "u1")
        super().__init__(path, shape, dtype, shape)
        limits.check_unpacked(self.nbytes, str(path))

    def _read(self, box: Box) -> Array:
        if self._deep_png:
            import imagecodecs

            values = np.atleast_3d(imagecodecs.png_decode(self.path.read_bytes()))
            channels: Any = {"A": -1, "L": 0}.get(self._mode, slice(3))
            return values[..., channels][box]
        with _open(self.path) as image:
            if self.dtype != np.uint8:
                return np.asarray(image, self.dtype)[box]
            if self._mode == "A":
                return np.asarray(image.convert("RGBA").getchannel("A"))[box]
            colors = image.convert("RGBA") if image.mode == "P" else image
            return np.asarray(colors.convert(self._mode))[box]


def _open(path: Path) -> Any:
    """As `Image.open`, without its limit on the number of pixels: we have a limit of our own."""
    from PIL import Image

    Image.init()
    start = first_bytes(path, 16)
    for name in _DECODERS:
        decoder, accepts = Image.OPEN[name]
        if accepts is None or accepts(start) is True:
            return decoder(path, str(path))  # type: ignore[arg-type]
    raise NotImplementedError("this installation of Pillow has no decoder for it")


def _is_lossy_webp(image: Any, path: Path) -> bool:
    return image.format == "WEBP" and b"VP8L" not in first_bytes(path, 2**16)
