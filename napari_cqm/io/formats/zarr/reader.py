"""Zarr stores: a plain array, a group such as xarray writes, or OME-Zarr."""

import base64
import importlib
import json
import struct
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import zarr

from napari_cqm.errors import CqmError, warn
from napari_cqm.io.conventions.attributes import shared_attributes
from napari_cqm.io.conventions.axes import named_axes
from napari_cqm.io.conventions.cf import declared_dtype
from napari_cqm.io.conventions.coordinates import Variable
from napari_cqm.io.conventions.metadata import FileMetadata, ReadResult, as_floats
from napari_cqm.io.conventions.record import KEY, Record, read_record
from napari_cqm.io.conventions.variables import find_cube
from napari_cqm.io.files import limits
from napari_cqm.io.files.checksums import (
    changed_description,
    changed_values,
    checksum,
    lost_checksums,
)
from napari_cqm.io.files.stored import Box, Stamp, StoredArray
from napari_cqm.io.formats import ZARR_MARKERS, is_zarr
from napari_cqm.io.formats.zarr.checksums import find_checksums, read_json
from napari_cqm.io.formats.zarr.coded import CODEC_NAME, CodedArray
from napari_cqm.metadata import position
from napari_cqm.metadata.bands import PER_BAND_KEYS
from napari_cqm.notes import Note
from napari_cqm.sources import Array
from napari_cqm.sources.masked import storable

_DEEPEST_GROUP = 16
_CODEC_KEYS = ("filters", "compressor", "codecs")
_REQUIRED_KEYS: dict[Any, set[str]] = {
    2: {"shape", "chunks", "dtype", "order"},
    3: {"shape", "data_type", "chunk_grid", "chunk_key_encoding", "codecs"},
}
# The attribute under which `_walk` notes the folders of an OME image's smaller levels.
_LEVELS = "napari_cqm_levels"


def read(path: Path, variable: str | None) -> ReadResult:
    root = path if path.is_dir() else path.parent
    if not is_zarr(root):
        raise CqmError(f"{root} is not a Zarr store: it has no zarr.json, .zgroup or .zarray.")
    if (saved := find_checksums(root)) and (saved.edited or not saved.arrays):
        warn(changed_description(root) if saved.edited else lost_checksums(root))
    variables = []
    for each in _walk(root, "", {}):
        variables.append(each)
        if len(variables) > limits.VARIABLES:
            raise CqmError(f"{root} has more than {limits.VARIABLES:,} arrays, the limit.")
    found = find_cube(root, variables, variable)
    found.array.paths = (root,)
    attributes = next((each.attributes for each in variables if each.name == found.variable), {})
    _add_position(found, attributes)
    if isinstance(found.array, ZarrArray) and found.array.has_no_chunks():
        problem = f"{root} has no chunk files, so every value reads as its fill value."
        warn(Note(problem, "Check that it was written and copied completely.", kind="empty_store"))
    found.levels = _levels(attributes)
    if KEY in attributes and (record := read_record(attributes[KEY], str(root))):
        found.declared = _with_record(found.declared, record, found.array)
    if len(variables) == 1 and variable is None:
        found.variable, found.variables = None, {}
    return found


def channel_labels(wavelengths: Any, names: Any, bands: int) -> list[str]:
    """The OME channel labels that we write for other programs."""
    if wavelengths is not None:
        return [f"{wavelength:g} nm" for wavelength in wavelengths]
    return [str(name) for name in names or range(1, bands + 1)]


def _levels(attributes: Mapping[str, Any]) -> list[StoredArray]:
    """The pyramid levels that can be opened. Broken ones are skipped."""
    levels, folders = [], attributes.get(_LEVELS)
    for folder in folders if isinstance(folders, tuple) else ():
        with suppress(ValueError, OSError, KeyError, TypeError):
            levels += [
                each.open() for each in _walk(folder, "level", dict(attributes)) if each.open
            ]
    return levels


def _add_position(found: ReadResult, attributes: Mapping[str, Any]) -> None:
    """Apply Zarr's spatial and proj conventions, and GDAL's own attribute for the projection."""
    gdal = attributes.get("_CRS") if isinstance(attributes.get("_CRS"), dict) else None
    wkt = attributes.get("proj:wkt2") or (gdal or {}).get("wkt")
    projection = {"coordinate_system": str(wkt)} if wkt else {}
    code = _epsg_code(attributes)
    transform = _transform(attributes, found)
    if transform is None and (wkt or code):
        transform = position.transform_of(found.declared.extra)
    if transform is not None:
        extra = found.declared.extra | projection
        tags = position.projection_tags(projection or extra, code)
        found.declared.extra = extra | {"geotiff": position.transform_tags(transform, tags)}


def _epsg_code(attributes: Mapping[str, Any]) -> int | None:
    code = attributes.get("proj:code") or attributes.get("proj:epsg")
    with suppress(KeyError, TypeError):
        code = code or "{authority}:{code}".format(**attributes["proj:projjson"]["id"])
    digits = str(code).upper().removeprefix("EPSG:")
    return int(digits) if digits.isdigit() else None


def _transform(attributes: Mapping[str, Any], found: ReadResult) -> Array | None:
    _, y, x = found.axes or (None, -2, -1)
    height, width = (1, *found.array.shape)[y + (y >= 0)], found.array.shape[x]
    # A group's transform is for the arrays of its shape, not for coarser ones beside them.
    fits = list(attributes.get("spatial:shape") or (height, width)) == [height, width]
    on_nodes = attributes.get("spatial:registration") == "node"
    numbers, box = (as_floats(attributes.get(f"spatial:{k}") or ()) for k in ("transform", "bbox"))
    if fits and numbers is not None and len(numbers) in (6, 9):
        transform = np.vstack([numbers[:6].reshape(2, 3), [0, 0, 1]])
    elif box is not None and len(box) == 4 and position.transform_of(found.declared.extra) is None:
        across = (box[2] - box[0]) / max(width - on_nodes, 1)
        down = (box[1] - box[3]) / max(height - on_nodes, 1)
        transform = np.array([[across, 0, box[0]], [0, down, box[3]], [0, 0, 1]])
    else:
        return None
    return position.from_pixel_centers(transform) if on_nodes else transform


def _with_record(stated: FileMetadata, record: Record, array: StoredArray) -> FileMetadata:
    """Merge in our saved record. Whatever another program has changed since takes priority."""
    saved, bands, shape = record.saved, record.bands or 0, array.shape
    labels = channel_labels(saved.wavelengths, saved.band_names, bands)
    now = list(stated.band_names or labels)
    outdated = record.outdated_position(stated, shape[-2:])
    if not outdated:
        stated.extra = position.without_position(stated.extra)
    order: Sequence[int] | None = None
    if len(now) == shape[0] and now == labels:
        order = range(bands)
    elif len(now) == shape[0] and len(set(labels)) == bands and set(now) <= set(labels):
        order = [labels.index(label) for label in now]
    record.add_to(stated, outdated | set(() if order == range(bands) else PER_BAND_KEYS))
    rescaled = any(each is not None for each in (stated.data_range, stated.gains, stated.offsets))
    if not rescaled:
        stated.data_range, stated.range_origin = saved.data_range, saved.range_origin
    # `_FillValue` has the no-data value as the array's type rounds it.
    rounded = saved.nodata is not None and storable((saved.nodata,), array.dtype).tolist()
    stated.nodata = saved.nodata if stated.nodata in (None, rounded) else stated.nodata
    stated.ours = order is not None
    if order is not None:
        keys = ["band_names", "fwhm", "good_bands", *(() if rescaled else ("gains", "offsets"))]
        if stated.wavelengths is None:
            keys, stated.unit = [*keys, "wavelengths"], saved.unit
        for key in keys:
            values = getattr(saved, key)
            setattr(stated, key, values and [values[band] for band in order])
    return stated


def _walk(folder: Path, name: str, inherited: dict[str, Any]) -> Iterator[Variable]:
    """The arrays under a folder, from their JSON alone, so that no codec is built yet."""
    node = read_json(folder / "zarr.json") or read_json(folder / ".zarray")
    own = node.get("attributes") or read_json(folder / ".zattrs")
    attributes = inherited | own | own.get("ome", {})
    if "shape" in node:
        yield _variable(folder, name or folder.stem, node, attributes)
        return
    prefix = f"{name}/" if name else ""
    if isinstance(pyramid := attributes.get("multiscales"), dict) and "layout" in pyramid:
        # GeoZarr's pyramid, whose first asset is the full resolution.
        first = pyramid["layout"][0]
        asset = first.get("asset") or first["path"]
        if _is_inside(folder / asset, folder):
            shared = _georeferencing(attributes | first) | shared_attributes(own)
            yield from _walk(folder / asset, prefix + asset, shared)
            return
    if isinstance(pyramid, list) and pyramid and "datasets" in pyramid[0]:
        image = attributes.pop("multiscales")[0]
        level, *smaller = (folder / each.get("path", "") for each in image["datasets"])
        if not _is_inside(level, folder):
            raise CqmError(f"{folder} lacks the array that its OME metadata names.")
        attributes[_LEVELS] = tuple(each for each in smaller if _is_inside(each, folder))
        axes = image.get("axes", "tczyx")
        attributes["axes"] = [axis if isinstance(axis, str) else axis["name"] for axis in axes]
        attributes |= _channels(attributes.get("omero", {}).get("channels", []))
        yield from _walk(level, prefix + image["datasets"][0]["path"], attributes)
    elif name.count("/") < _DEEPEST_GROUP:
        shared = _georeferencing(attributes) | shared_attributes(own)
        for child in sorted(folder.iterdir()):
            if child.is_dir() and not child.is_symlink() and is_zarr(child):
                yield from _walk(child, prefix + child.name, shared)


def _georeferencing(attributes: Mapping[str, Any]) -> dict[str, Any]:
    return {
        key: value for key, value in attributes.items() if key.startswith(("spatial:", "proj:"))
    }


def _is_inside(level: Path, folder: Path) -> bool:
    return folder.resolve() in level.resolve().parents and is_zarr(level)


def _channels(channels: list[dict[str, Any]]) -> dict[str, Any]:
    labels = [channel.get("label") for channel in channels]
    return {"band_names": labels} if labels and all(labels) else {}


def _variable(
    folder: Path, name: str, node: dict[str, Any], attributes: dict[str, Any]
) -> Variable:
    shape = tuple(map(int, node["shape"]))
    try:
        dtype = np.dtype(node.get("data_type") or node["dtype"])
    except (TypeError, ValueError, KeyError):
        return Variable(name, shape, "text or records")
    if dtype.kind not in "biuf":
        return Variable(name, shape, dtype.name)
    if "pickle" in json.dumps([node.get(key) for key in _CODEC_KEYS]):
        return Variable(name, shape, "pickled values, which are never loaded")
    names = node.get("dimension_names") or attributes.get("_ARRAY_DIMENSIONS")
    # xarray keeps no-data as version 2's fill value, or packed into version 3's attributes.
    # OME-Zarr's writers add xarray's axis names, but mean no no-data by their fill value.
    from_xarray = "_ARRAY_DIMENSIONS" in attributes and "axes" not in attributes
    if from_xarray and isinstance(node.get("fill_value"), (int, float)):
        attributes = {"_FillValue": node["fill_value"]} | attributes
    if isinstance(packed := attributes.get("_FillValue"), str) and packed.endswith("="):
        attributes = attributes | {"_FillValue": struct.unpack("<d", base64.b64decode(packed))[0]}
    labels = [str(label) for label in names or attributes.get("axes") or ()]
    plane = attributes.get("spatial:dimensions")
    if isinstance(plane, list) and len(plane) == 2 and not named_axes(labels, shape):
        labels = [dict(zip(plane, "yx", strict=True)).get(label, label) for label in labels]
    opener: Callable[[], StoredArray]
    opener = partial(ZarrArray, folder, declared_dtype(dtype, attributes))
    if CODEC_NAME in json.dumps(node.get("codecs")):
        opener = partial(CodedArray, folder, node)
    return Variable(name, shape, dtype.name, opener, attributes, labels)


class ZarrArray(StoredArray):
    # Each chunk is a file of its own.
    editable = True

    def __init__(self, folder: Path, dtype: np.dtype[Any]) -> None:
        # This holds a path and the array's description, and no open file.
        self._array = _open_array(folder)
        super().__init__(folder, self._array.shape or (1,), dtype, self._array.chunks)
        self.stamp = Stamp(next(filter(Path.is_file, (folder / name for name in ZARR_MARKERS))))
        store = find_checksums(folder)
        self._checksums = store.arrays.get(folder) if store else None
        #: The size and time of each chunk file when it was last compared with its checksum.
        self._checked: dict[str, tuple[int, int] | None] = {}
        self._warned = False

    def _read(self, box: Box) -> Array:
        changed = self._changed_chunks(box)
        try:
            values = np.atleast_1d(self._array[box if self._array.shape else ()])
        except Exception as error:
            if changed:
                raise self._damage_error(f"its chunk {next(iter(changed))} has changed") from error
            raise
        # A chunk that passes its own CRC-32C was written whole, perhaps on purpose.
        if changed and not self._warned:
            self._warned = True
            warn(changed_values(self.paths[0]))
        self._checked |= changed
        return values.astype(self.dtype, copy=False)

    def _changed_chunks(self, box: Box) -> dict[str, tuple[int, int] | None]:
        """The states of the box's chunk files that are newly found to differ from those saved."""
        changed: dict[str, tuple[int, int] | None] = {}
        if self._checksums is None:
            return changed
        sides = zip(box, self._array.chunks, strict=True)
        ranges = [range(part.start // side, -(-part.stop // side)) for part, side in sides]
        for name, saved in self._checksums.files(ranges):
            if not (file := self.path / name).is_file():
                # Zarr would read it as fill. A program that rewrites an array may leave it out.
                if not self._checksums.edited:
                    raise self._damage_error(f"its chunk {name} is missing")
                changed[name] = None
                continue
            state = (status := file.stat()).st_size, status.st_mtime_ns
            if self._checked.get(name) != state:
                is_same = checksum(file.read_bytes()) == saved
                (self._checked if is_same else changed)[name] = state
        return changed

    def _damage_error(self, fault: str) -> CqmError:
        problem = f"{self.path} is damaged: {fault}."
        return CqmError(Note(problem, "Restore it from a copy.", kind="unreadable"))

    def has_no_chunks(self) -> bool:
        return all(entry.name in (*ZARR_MARKERS, ".zattrs") for entry in self.path.iterdir())


def _open_array(folder: Path) -> Any:
    node = read_json(folder / "zarr.json") or read_json(folder / ".zarray")
    _register_imagecodecs(node)
    try:
        array = zarr.open_array(folder, mode="r")
    except (KeyError, ValueError, TypeError) as error:
        if not node.keys() >= _REQUIRED_KEYS.get(node.get("zarr_format"), set()):
            raise
        raise CqmError(
            f"{folder} uses a codec or feature that this installation of zarr lacks: {error}. "
            "Install the package that provides it, or save the array with Zarr's own codecs."
        ) from error
    if node.get("zarr_format") != 2 or array.ndim < 2:
        return array
    # Stores from before 2021 do not declare their separator, and a wrong one reads as all fill.
    first = next((entry for entry in folder.iterdir() if entry.name[0].isdigit()), None)
    separator = "/" if first and first.is_dir() else "."
    if first is None or separator == (node.get("dimension_separator") or "."):
        return array
    return zarr.Array.from_dict(array.store_path, node | {"dimension_separator": separator})


def _register_imagecodecs(node: Mapping[str, Any]) -> None:
    """imagecodecs has no entry points, so Zarr knows its codecs only once they are registered."""
    if "imagecodecs_" in json.dumps([node.get(key) for key in _CODEC_KEYS]):
        module = "imagecodecs.numcodecs" if node.get("zarr_format") == 2 else "imagecodecs.zarr"
        with suppress(ImportError):
            importlib.import_module(module).register_codecs(verbose=False)
