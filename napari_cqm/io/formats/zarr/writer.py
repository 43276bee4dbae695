"""Saving as OME-Zarr 0.5, with the bands as channels and a large image as a pyramid."""

import base64
import json
import math
import struct
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from zarr.codecs import Crc32cCodec, ZstdCodec

from napari_cqm.cube import Cube
from napari_cqm.errors import CqmError
from napari_cqm.io.conventions.record import KEY, make_record, saved_metadata
from napari_cqm.io.files.tile_writer import write_tiles
from napari_cqm.io.formats import is_zarr
from napari_cqm.io.formats.zarr.checksums import DESCRIPTION, add_checksums, read_json
from napari_cqm.io.formats.zarr.coded import write_blocks
from napari_cqm.io.formats.zarr.reader import ZarrArray, channel_labels
from napari_cqm.metadata import position
from napari_cqm.metadata.history import low_is_bad_in
from napari_cqm.sources import Array, Region, Shape, Source
from napari_cqm.sources.masked import storable, type_limits
from napari_cqm.sources.reduced import downsample_mean, downsample_worst
from napari_cqm.sources.regions import tile_shape, tile_voxels

# A few bands per chunk keep both a band and a spectrum cheap to read.
_CHUNK_BANDS = 8
_CHUNK_VOXELS = 2**19
#: Levels are added until one fits in a square of this side.
SMALLEST_SIDE = 1024
# The downsampled levels are only displayed, so their chunks are square.
_LEVEL_CHUNK_SIDE = 256
# The identifiers of Zarr's conventions, without which GDAL ignores their attributes.
_CONVENTIONS = {
    "spatial:": "689b58e2-cf7b-45e0-9fff-9cfc0883d6b4",
    "proj:": "f17cb550-5864-4468-aeb7-f3180cfb622f",
}


def targets(path: Path) -> list[Path]:
    if path.is_dir() and not is_zarr(path) and any(path.iterdir()):
        raise CqmError(f"{path} is a folder of other files, not a Zarr store. Choose another name.")
    return [path]


def write(cube: Cube, paths: list[Path]) -> None:
    # Each task writes whole chunks, so that no two touch the same file.
    deepest = max(leaf.shape[0] for leaf in (cube.source, *cube.source.leaves()))
    _, rows, columns = tile_shape((deepest, *cube.shape[1:]))
    bands = min(max(_CHUNK_BANDS, math.ceil(cube.shape[0] / 32)), cube.shape[0])
    chunk_rows = min(max(min(_CHUNK_VOXELS, tile_voxels()) // (bands * columns), 1), rows)
    tile: Shape = (cube.shape[0], rows - rows % chunk_rows, columns)
    group = zarr.open_group(paths[0], mode="w", zarr_format=3)
    array = _new_level(group, 0, cube.source, (bands, chunk_rows, columns))
    spans = _write_level(array, cube.source, f"Saving {cube.name}", tile)
    low, high = min(span[0] for span in spans), max(span[1] for span in spans)
    count = _add_levels(group, cube, paths[0], bands)
    group.attrs.update({"ome": _ome(cube, low, high, count), KEY: make_record(cube)})
    place, levels = _position(cube.metadata), [str(number) for number in range(count)]
    for name in levels:
        # GDAL 3.13 crashes on a group whose smaller levels have a position too.
        _describe_level(paths[0] / name, cube, place if name == "0" else {}, low, high)
    add_checksums(paths[0], [*levels, *_add_coordinates(group, cube)], indent=2)


def _describe_level(
    folder: Path, cube: Cube, attributes: dict[str, Any], low: float, high: float
) -> None:
    """Add the position and no-data. GDAL reads the fill value as no-data, and xarray `_FillValue`.

    Every chunk has been written, so the fill value changes no voxel.
    """
    node, is_float = read_json(folder / DESCRIPTION), cube.dtype.kind == "f"
    stated = storable(() if cube.nodata is None else (cube.nodata,), cube.dtype).tolist()
    if stated and math.isfinite(fill := stated[0]):
        packed = base64.b64encode(struct.pack("<d", fill)).decode()
        node["fill_value"], attributes["_FillValue"] = fill, packed if is_float else fill
    elif is_float:
        node["fill_value"] = "NaN"
    elif cube.dtype != bool:
        # Zarr needs one even without no-data, so it is a value that the cube lacks, if possible.
        lowest, highest = type_limits(cube.dtype)
        unused = (each for each in (0, highest, lowest) if not low <= float(each) <= high)
        node["fill_value"] = next(unused, highest)
    node["attributes"] = attributes
    (folder / DESCRIPTION).write_text(json.dumps(node, indent=2), "utf-8")


def _add_coordinates(group: Any, cube: Cube) -> list[str]:
    """Add the pixels' centers, from which xarray takes its position, and list their arrays."""
    ends = position.end_coordinates(cube.metadata, *cube.shape[1:])
    if ends is None or position.transform_of(cube.metadata) is None:
        return []
    for name, (first, last), size in zip("yx", ends, cube.shape[1:], strict=True):
        group.create_array(
            name,
            data=np.linspace(first, last, size),
            chunks=(size,),
            fill_value=np.nan,
            dimension_names=(name,),
        )
    return ["y", "x"]


def _new_level(group: Any, number: int, source: Source, chunks: Shape) -> Any:
    return group.create_array(
        str(number),
        shape=source.shape,
        dtype=source.dtype,
        chunks=chunks,
        compressors=(ZstdCodec(), Crc32cCodec()),
        dimension_names=("c", "y", "x"),
        config={"write_empty_chunks": True},
    )


def _add_levels(group: Any, cube: Cube, folder: Path, bands: int) -> int:
    """Add levels of half the size until one is small, and return the number of levels."""
    count, level, low_is_bad = 1, cube.source, low_is_bad_in(cube.metadata)
    while max(level.shape[1:]) > SMALLEST_SIDE:
        written = ZarrArray(folder / str(count - 1), cube.dtype).source((0, 1, 2))
        if low_is_bad is None:
            level = downsample_mean(written, 2, cube.nodata)
        else:
            level = downsample_worst(written, 2, low_is_bad=low_is_bad)
        rows, columns = (min(_LEVEL_CHUNK_SIDE, size) for size in level.shape[1:])
        array = _new_level(group, count, level, (bands, rows, columns))
        # A tile spans the chunks that it is made from, which are often as wide as the image.
        across = math.ceil(max(written.chunk_shape[2] / 2, SMALLEST_SIDE) / columns)
        title, tile = f"Saving level {count} of {cube.name}", (bands, rows, across * columns)
        _write_level(array, level, title, tile)
        count += 1
    return count


def write_coded(cube: Cube, paths: list[Path]) -> None:
    write_blocks(cube, paths[0], _position(cube.metadata))


def _position(metadata: Mapping[str, Any]) -> dict[str, Any]:
    """The georeferencing in Zarr's spatial and proj conventions, since OME-Zarr has none."""
    attributes: dict[str, Any] = {}
    if (transform := position.transform_of(metadata)) is not None:
        attributes["spatial:transform"] = transform[:2].ravel().tolist()
        attributes["spatial:dimensions"] = ["y", "x"]
    place = bool(attributes)
    if code := position.epsg_of(metadata):
        attributes["proj:code"] = f"EPSG:{code}"
    elif "coordinate_system" in metadata:
        attributes["proj:wkt2"] = str(metadata["coordinate_system"])
    projection = any(key.startswith("proj:") for key in attributes)
    position.warn_of_loss(metadata, "Zarr", place=place, projection=projection)
    used = [
        {"uuid": uuid, "name": prefix}
        for prefix, uuid in _CONVENTIONS.items()
        if any(key.startswith(prefix) for key in attributes)
    ]
    return attributes | ({"zarr_conventions": used} if used else {})


def _write_level(array: Any, source: Source, title: str, tile: Shape) -> list[tuple[float, float]]:
    """Write the source into the array, and return the minimum and maximum of each tile."""
    return write_tiles(source, partial(_write, array), array.__getitem__, source.dtype, title, tile)


def _write(array: Any, region: Region, values: Array) -> tuple[float, float]:
    array[region] = values
    finite = values[np.isfinite(values)] if values.dtype.kind == "f" else values
    return (float(finite.min()), float(finite.max())) if finite.size else (math.inf, -math.inf)


def _ome(cube: Cube, low: float, high: float, levels: int) -> dict[str, Any]:
    names = saved_metadata(cube).get("band_names")
    labels = channel_labels(cube.wavelengths, names, cube.shape[0])
    if low > high:
        low, high = 0.0, 1.0
    start = 0.0 if low == cube.nodata and low < 0 < high else low
    window = {"min": low, "max": high, "start": start, "end": high}
    colors = ("FF0000", "00FF00", "0000FF") if cube.rgb else ("FFFFFF",) * cube.shape[0]
    middle = cube.shape[0] // 2
    channels = [
        {"label": str(label), "color": color, "window": window, "active": cube.rgb or i == middle}
        for i, (label, color) in enumerate(zip(labels, colors, strict=True))
    ]
    axes = {"c": "channel", "y": "space", "x": "space"}
    image = {
        "name": cube.name,
        "axes": [{"name": name, "type": kind} for name, kind in axes.items()],
        "datasets": [_dataset(number) for number in range(levels)],
    }
    if levels > 1:
        image["type"] = {None: "mean", True: "min", False: "max"}[low_is_bad_in(cube.metadata)]
    return {"version": "0.5", "multiscales": [image], "omero": {"channels": channels}}


def _dataset(number: int) -> dict[str, Any]:
    step = 2.0**number
    transforms = [{"type": "scale", "scale": [1.0, step, step]}]
    # Coordinates refer to pixel centers, so each level is offset from the first.
    transforms.append({"type": "translation", "translation": [0.0, (step - 1) / 2, (step - 1) / 2]})
    return {"path": str(number), "coordinateTransformations": transforms}
