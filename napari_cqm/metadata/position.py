"""Georeferencing, and conversion between ENVI's map info and GeoTIFF's tags.

A transform is a 3 x 3 matrix from (column, row, 1) to (east, north, 1), where the first pixel's
outer corner is (0, 0).
"""

import math
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from napari_cqm.errors import warn
from napari_cqm.sources import Array

#: The key of `Cube.metadata` with the coordinates of the first and last row, and column.
COORDINATES = "coordinates"
#: The metadata keys that depend on the pixel grid.
POSITION_KEYS = ("map_info", "coordinate_system", "geotiff", COORDINATES)
#: GeoTIFF's tags by their key in ``metadata["geotiff"]``, each with its code and TIFF type.
GEOTIFF_TAGS = {
    "pixel_scale": (33550, "d"),
    "tie_points": (33922, "d"),
    "transformation": (34264, "d"),
    "keys": (34735, "H"),
    "double_parameters": (34736, "d"),
    "text_parameters": (34737, "s"),
}
#: No pixel count gets this large, so such a coordinate is a northing.
LEAST_NORTHING = 1e5
_TRANSFORM_TAGS = ("pixel_scale", "tie_points", "transformation")
_MODEL, _RASTER, _GEOGRAPHIC, _PROJECTED = 1024, 1025, 2048, 3072
_PIXEL_IS_POINT, _USER_DEFINED = 2, 32767
_WGS84, _UTM_NORTH, _UTM_SOUTH = 4326, 32600, 32700
_USUALLY_IN_DEGREES = range(4000, 5000)
_PIXEL_FIELDS = ("x start", "y start", "pixel size", "geo points", "rpc info")
_ROTATION = re.compile(r",\s*rotation[\s=]*([^,\s]+)", re.IGNORECASE)

Metadata = Mapping[str, Any]
#: A new grid along one axis: the old index of its first pixel's center, its step and length.
Axis = tuple[float, int, int]


def transform_of(metadata: Metadata) -> Array | None:
    """The transform that the GeoTIFF tags give, or else the map info."""
    try:
        tags = metadata.get("geotiff")
        transform = _tag_transform(tags) if tags else _envi_transform(metadata["map_info"])
    except (KeyError, TypeError, ValueError, AttributeError):
        return None
    return transform if np.isfinite(transform).all() and np.linalg.det(transform) else None


def epsg_of(metadata: Metadata) -> int | None:
    """The projection's EPSG code, where the metadata gives it or it is UTM or WGS 84."""
    keys = _geo_keys(metadata.get("geotiff"))
    if code := keys.get(_PROJECTED, keys.get(_GEOGRAPHIC)):
        return code if code < _USER_DEFINED else None
    text = str(metadata.get("coordinate_system", ""))
    if last := re.search(r'(?:AUTHORITY|ID)\["EPSG",\s*"?(\d{4,5})"?\]\]\s*$', text):
        return int(last[1]) if int(last[1]) < _USER_DEFINED else None
    info = str(metadata.get("map_info", "")).lower()
    parts = [part.strip() for part in info.split(",")]
    utm = re.fullmatch(r"([1-5]?\d|60),(north|south),wgs-84", ",".join(parts[7:10]))
    if parts[0] == "utm" and utm and not re.search(r"units[\s=]*[^m\s=]", info):
        return int(utm[1]) + (_UTM_NORTH if utm[2] == "north" else _UTM_SOUTH)
    return _WGS84 if parts[0] == "geographic lat/lon" and parts[7:8] == ["wgs-84"] else None


def end_coordinates(metadata: Metadata, height: int, width: int) -> Array | None:
    """The y of the first and last row, above the x of the first and last column."""
    transform = transform_of(metadata)
    if transform is None:
        return np.array(metadata[COORDINATES], float) if COORDINATES in metadata else None
    if transform[0, 1] or transform[1, 0]:
        return None
    return np.asarray(transform[1::-1] @ [[0.5, width - 0.5], [0.5, height - 0.5], [1, 1]])


def has_projection(metadata: Metadata) -> bool:
    keys = _geo_keys(metadata.get("geotiff"))
    kind = str(metadata.get("map_info", "arbitrary")).split(",")[0].strip().lower()
    in_keys = _PROJECTED in keys or _GEOGRAPHIC in keys
    return in_keys or "coordinate_system" in metadata or kind not in ("arbitrary", "pixel based")


def same_position(saved: Metadata, stated: Metadata) -> bool:
    """Whether the file still states the position that was saved in our record."""
    old, new = transform_of(saved), transform_of(stated)
    if old is None or new is None:
        return False
    if has_projection(stated) and not (has_projection(saved) and epsg_of(saved) == epsg_of(stated)):
        return False
    return np.allclose(np.linalg.solve(old, new), np.eye(3), atol=1e-6)


def warn_of_loss(metadata: Metadata, format_name: str, *, place: bool, projection: bool) -> None:
    """Warn if the format's native fields cannot hold the transform or the projection."""
    lost = None
    if not place and ("map_info" in metadata or "geotiff" in metadata):
        lost = "map position"
    elif not projection and has_projection(metadata):
        lost = "projection"
    if lost:
        warn(
            f"{format_name} has no native field for this cube's {lost}. napari-cqm will "
            "read it back from the file, but other programs will not see it."
        )


def without_position(metadata: Metadata) -> dict[str, Any]:
    return {key: value for key, value in metadata.items() if key not in POSITION_KEYS}


def regrid_position(metadata: Metadata, old_shape: tuple[int, int], *axes: Axis) -> dict[str, Any]:
    """The metadata after slicing or binning the rows and the columns."""
    (y, y_step, _), (x, x_step, _) = axes
    # A new pixel is as wide as its step, and is centered on what it was made from.
    to_old = [[x_step, 0, x + (1 - x_step) / 2], [0, y_step, y + (1 - y_step) / 2], [0, 0, 1]]
    new = without_pixel_fields(transform_position(metadata, np.array(to_old, float)))
    # Pairs are oriented by their coordinates, which would undo a deliberate flip.
    if COORDINATES in metadata and min(y_step, x_step) > 0:
        new[COORDINATES] = [
            np.interp([first, first + step * (count - 1)], [0, size - 1], ends).round(9).tolist()
            for (first, step, count), size, ends in zip(
                axes, old_shape, metadata[COORDINATES], strict=True
            )
        ]
    return new


def without_pixel_fields(metadata: Metadata) -> dict[str, Any]:
    """The metadata without the ENVI fields that go stale when the pixel grid changes."""
    if not isinstance(header := metadata.get("header"), Mapping):
        return dict(metadata)
    return {**metadata, "header": {k: v for k, v in header.items() if k not in _PIXEL_FIELDS}}


def transform_position(metadata: Metadata, to_old: Array) -> dict[str, Any]:
    """The metadata on a new grid. `to_old` maps its (column, row, 1) to the old grid."""
    new = {key: value for key, value in metadata.items() if key != COORDINATES}
    transform = transform_of(metadata)
    if transform is None:
        new = without_position(metadata)
        if points := _control_points(metadata.get("geotiff"), to_old):
            new["geotiff"] = {**metadata["geotiff"], "tie_points": points}
        return new
    transform = transform @ to_old
    if "map_info" in new and (info := _map_info_with(transform, str(new.pop("map_info")))):
        new["map_info"] = info
    if "geotiff" in new or "map_info" not in new:
        new["geotiff"] = transform_tags(transform, geotiff_tags(metadata))
    return new


def map_info(metadata: Metadata) -> str | None:
    """ENVI's map info: the metadata's own, or the one that its GeoTIFF tags imply."""
    if "map_info" in metadata:
        return str(metadata["map_info"])
    transform, code = transform_of(metadata), epsg_of(metadata) or 0
    template = "Arbitrary,,,,,,"
    if code - code % 100 in (_UTM_NORTH, _UTM_SOUTH) and 1 <= code % 100 <= 60:
        half = "North" if code < _UTM_SOUTH else "South"
        template = f"UTM,,,,,,, {code % 100}, {half}, WGS-84, units=Meters"
    elif code == _WGS84:
        template = "Geographic Lat/Lon,,,,,,, WGS-84"
    return None if transform is None else _map_info_with(transform, template)


def geotiff_tags(metadata: Metadata) -> dict[str, Any]:
    """GeoTIFF's tags: the metadata's own, or the ones that its map info implies."""
    if isinstance(metadata.get("geotiff"), dict):
        return {key: value for key, value in metadata["geotiff"].items() if key in GEOTIFF_TAGS}
    transform = transform_of(metadata)
    return {} if transform is None else transform_tags(transform, projection_tags(metadata))


def projection_tags(metadata: Metadata, code: int | None = None) -> dict[str, Any]:
    """The GeoTIFF tag that names the projection, if it has an EPSG code."""
    if not (code := code or epsg_of(metadata)):
        return {}
    text = str(metadata.get("coordinate_system", ""))
    in_degrees = text.startswith("GEO") if text else code in _USUALLY_IN_DEGREES
    model, key = (2, _GEOGRAPHIC) if in_degrees else (1, _PROJECTED)
    return {"keys": [1, 1, 0, 3, _MODEL, 0, 1, model, _RASTER, 0, 1, 1, key, 0, 1, code]}


def transform_tags(transform: Array, tags: Metadata) -> dict[str, Any]:
    """GeoTIFF's tags for this transform, with the projection of `tags`."""
    kept = {key: value for key, value in tags.items() if key not in _TRANSFORM_TAGS}
    (a, b, east), (d, e, north), _ = (transform @ np.linalg.inv(_to_raster(tags))).tolist()
    if b == d == 0 and a > 0 > e:
        return kept | {"pixel_scale": [a, -e, 0.0], "tie_points": [0.0, 0.0, 0.0, east, north, 0.0]}
    return kept | {"transformation": [a, b, 0.0, east, d, e, 0.0, north, *[0.0] * 7, 1.0]}


def from_pixel_centers(transform: Array) -> Array:
    """Our transform, from one whose (0, 0) is the first pixel's center."""
    return np.asarray(transform @ [[1, 0, -0.5], [0, 1, -0.5], [0, 0, 1]])


def _geo_keys(tags: Any) -> dict[int, int]:
    entries = tags.get("keys", ()) if isinstance(tags, Mapping) else ()
    return dict(zip(entries[4::4], entries[7::4], strict=False))


def _to_raster(tags: Metadata) -> Array:
    """From our pixel coordinates to GeoTIFF's, which may count from the first pixel's center."""
    shift = -0.5 if _geo_keys(tags).get(_RASTER) == _PIXEL_IS_POINT else 0.0
    return np.array([[1, 0, shift], [0, 1, shift], [0, 0, 1]])


def _tag_transform(tags: Metadata) -> Array:
    if "transformation" in tags:
        a, b, _, east, d, e, _, north = tags["transformation"][:8]
    else:
        width, height = tags["pixel_scale"][:2]
        column, row, _, east, north, _ = tags["tie_points"]
        a, b, east, d, e, north = width, 0, east - column * width, 0, -height, north + row * height
    return np.asarray(np.array([[a, b, east], [d, e, north], [0, 0, 1]], float) @ _to_raster(tags))


def _control_points(tags: Any, to_old: Array) -> list[float]:
    """Ground control points in the pixel coordinates of a new grid."""
    if not isinstance(tags, Mapping) or len(tags.get("tie_points", ())) % 6:
        return []
    points = np.array(tags.get("tie_points", ()), float).reshape(-1, 6)
    to_new = _to_raster(tags) @ np.linalg.inv(_to_raster(tags) @ to_old)
    points[:, :2] = transform_points(to_new, points[:, :2])
    return list(points.ravel().tolist())


def _envi_transform(info: str) -> Array:
    column, row, east, north, width, height = map(float, info.split(",")[1:7])
    degrees = float(found[1]) if (found := _ROTATION.search(info)) else 0.0
    cos, sin = math.cos(math.radians(degrees)), math.sin(math.radians(degrees))
    # GDAL writes a rotation of 180 for rows that run south to north.
    rotation = np.eye(2) if abs(degrees) == 180 else np.array([[cos, sin], [sin, -cos]])
    linear = np.diag([width, height]) @ rotation
    # ENVI counts from 1 at the first pixel's corner.
    corner = [east, north] - linear @ [column - 1, row - 1]
    return np.vstack([np.column_stack([linear, corner]), [0, 0, 1]])


def _map_info_with(transform: Array, info: str) -> str | None:
    """The map info with this transform in place of its own, if ENVI can express it."""
    (a, b, east), (d, e, north), _ = transform.tolist()
    parts = _ROTATION.sub("", info).split(",")
    place = (1, 1, east, north, math.hypot(a, b), math.hypot(d, e))
    parts[1:7] = [f" {float(number)!r}" for number in place]
    degrees = 180 if b == d == 0 and e > 0 else math.degrees(math.atan2(b, a))
    text = ",".join(parts) + (f", rotation={degrees:.12g}" if degrees else "")
    exact = np.allclose(np.linalg.solve(transform, _envi_transform(text)), np.eye(3), atol=1e-7)
    return text if exact else None


def transform_points(matrix: Array, points: Any) -> Array:
    """Apply a 3 x 3 affine matrix to (..., 2) points."""
    return np.asarray(np.asarray(points, float) @ matrix[:2, :2].T + matrix[:2, 2])
