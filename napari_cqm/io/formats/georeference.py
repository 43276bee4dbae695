"""Carrying a north-up map position between ENVI's map info and GeoTIFF's tags.

Any position survives saving in our own record. This is what lets other programs see it too, for
the common cases: UTM and latitude-longitude on WGS 84.
"""

import re
from typing import Any

#: GeoTIFF's tags by their key in ``metadata["geotiff"]``, each with its code and TIFF type.
GEOTIFF_TAGS = {
    "pixel_scale": (33550, "d"),
    "tie_points": (33922, "d"),
    "transformation": (34264, "d"),
    "keys": (34735, "H"),
    "double_parameters": (34736, "d"),
    "text_parameters": (34737, "s"),
}
_MODEL, _RASTER, _GEOGRAPHIC, _PROJECTED = 1024, 1025, 2048, 3072
_PIXEL_IS_POINT = 2
_WGS84, _UTM_NORTH, _UTM_SOUTH = 4326, 32600, 32700


def with_map_info(metadata: dict[str, Any]) -> dict[str, Any]:
    """The metadata with "map_info" worked out from its GeoTIFF tags, where that is possible."""
    try:
        tags = metadata["geotiff"]
        width, height = tags["pixel_scale"][:2]
        column, row, _, east, north, _ = tags["tie_points"]
        entries = tags.get("keys", ())
        keys = dict(zip(entries[4::4], entries[7::4], strict=False))
        # ENVI counts from 1 at the first pixel's corner.
        first = 1.5 if keys.get(_RASTER) == _PIXEL_IS_POINT else 1
        place = ", ".join(map(str, (column + first, row + first, east, north, width, height)))
        code = int(keys.get(_PROJECTED, 0))
    except (KeyError, TypeError, ValueError):
        return metadata
    if code - code % 100 in (_UTM_NORTH, _UTM_SOUTH) and 1 <= code % 100 <= 60:
        half = "North" if code < _UTM_SOUTH else "South"
        info = f"UTM, {place}, {code % 100}, {half}, WGS-84, units=Meters"
    elif not code and keys.get(_GEOGRAPHIC) == _WGS84:
        info = f"Geographic Lat/Lon, {place}, WGS-84"
    else:
        info = f"Arbitrary, {place}"
    return {"map_info": info} | metadata


def geotiff_tags(metadata: dict[str, Any]) -> dict[str, Any]:
    """The GeoTIFF tags that the metadata holds or that its map info implies."""
    if isinstance(metadata.get("geotiff"), dict):
        return {key: value for key, value in metadata["geotiff"].items() if key in GEOTIFF_TAGS}
    info = str(metadata.get("map_info", "")).lower()
    parts = [part.strip() for part in info.split(",")]
    try:
        column, row, east, north, width, height = map(float, parts[1:7])
        rotation = re.search(r"rotation[\s=]*([^,\s]+)", info)
        if rotation and float(rotation[1]):
            return {}
    except ValueError:
        return {}
    tags: dict[str, Any] = {
        "pixel_scale": [width, height, 0.0],
        "tie_points": [column - 1, row - 1, 0.0, east, north, 0.0],
    }
    utm = re.fullmatch(r"([1-5]?\d|60),(north|south),wgs-84", ",".join(parts[7:10]))
    if parts[0] == "utm" and utm and not re.search(r"units[\s=]*[^m\s=]", info):
        code = int(utm[1]) + (_UTM_NORTH if utm[2] == "north" else _UTM_SOUTH)
        tags["keys"] = _key_directory(1, _PROJECTED, code)
    elif parts[0] == "geographic lat/lon" and parts[7:8] == ["wgs-84"]:
        tags["keys"] = _key_directory(2, _GEOGRAPHIC, _WGS84)
    return tags


def _key_directory(model: int, key: int, code: int) -> list[int]:
    return [1, 1, 0, 3, _MODEL, 0, 1, model, _RASTER, 0, 1, 1, key, 0, 1, code]
