"""Georeferencing in the files beside an image: world files, .prj files and GDAL's .aux.xml."""

import re
from html import unescape
from pathlib import Path

import numpy as np

from napari_cqm.errors import warn
from napari_cqm.io.conventions.metadata import FileMetadata, as_floats
from napari_cqm.io.files.limits import HEADER_BYTES
from napari_cqm.io.text.encodings import read_text
from napari_cqm.metadata import position
from napari_cqm.notes import Note
from napari_cqm.sources import Array


def add_sidecar_position(declared: FileMetadata, image: Path) -> None:
    """As in GDAL, .aux.xml takes priority over the image's own tags, and they over a world file."""

    def read_first(*suffixes: str) -> tuple[Path, str]:
        for file in (image.with_suffix(case(s)) for s in suffixes for case in (str, str.upper)):
            if not (file.is_file() and file.stat().st_size):
                continue
            # One that is older than our own file belongs to the file that ours replaced.
            if not declared.ours or file.stat().st_mtime > image.stat().st_mtime:
                return file, read_text(file, limit=HEADER_BYTES, quiet=True)
        return image, ""

    suffix, extra = image.suffix.lower(), declared.extra
    _, aux = read_first(f"{image.suffix}.aux.xml")
    transform = None
    numbers = as_floats(_element(aux, "GeoTransform").split(","))
    if numbers is not None and len(numbers) == 6:
        transform = np.vstack([numbers.reshape(2, 3)[:, [1, 2, 0]], [0, 0, 1]])
    if transform is None and position.transform_of(extra) is None:
        transform = _world_transform(
            *read_first(f"{suffix[:2]}{suffix[-1:]}w", f"{suffix}w", ".wld")
        )
    if transform is None:
        return
    wkt = _element(aux, "SRS")
    if not wkt and not position.has_projection(extra):
        wkt = read_first(".prj")[1].strip()
    tags = position.geotiff_tags(extra)
    if wkt:
        extra["coordinate_system"] = wkt
        tags = position.projection_tags({"coordinate_system": wkt})
    extra.pop("map_info", None)
    extra["geotiff"] = position.transform_tags(transform, tags)


def _element(xml: str, name: str) -> str:
    match = re.search(rf"<{name}(?:\s[^>]*)?>([^<]*)<", xml)
    return unescape(match[1]).strip() if match else ""


def _world_transform(file: Path, text: str) -> Array | None:
    if not text:
        return None
    numbers = as_floats(text.replace(",", ".").split()[:6])
    if numbers is not None and len(numbers) == 6 and np.isfinite(numbers).all():
        transform = np.vstack([numbers.reshape(3, 2).T, [0, 0, 1]])
        if np.linalg.det(transform):
            return position.from_pixel_centers(transform)
    problem = f"{file} does not hold the six numbers of a world file, so it is ignored."
    warn(Note(problem, kind="position"))
    return None
