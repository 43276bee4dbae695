"""An array and its metadata as an xarray DataArray, in the conventions of CF and rioxarray."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from napari_cqm.errors import CqmError, warn
from napari_cqm.metadata.position import end_coordinates, epsg_of, has_projection, transform_of
from napari_cqm.notes import Note

if TYPE_CHECKING:
    import xarray as xr

GRID_MAPPING = "spatial_ref"


def data_array(
    values: Any,
    metadata: Mapping[str, Any],
    name: str,
    attributes: Mapping[str, Any],
    by_band: Mapping[str, tuple[Any, Mapping[str, str]]] | None = None,
) -> "xr.DataArray":
    """(band, y, x) or (y, x) values with their position, and `by_band` as band coordinates.

    Attributes that are None or empty are left out, as NetCDF cannot hold them.
    """
    try:
        import xarray as xr
    except ImportError:
        raise CqmError("to_xarray needs xarray. Install it with: pip install xarray") from None
    coordinates: dict[str, Any] = {key: ("band", *each) for key, each in (by_band or {}).items()}
    coordinates |= _position(metadata, values.shape[-2:], name)
    attributes = {key: value for key, value in attributes.items() if value not in (None, "")}
    dims = ("band", "y", "x")[-values.ndim :]
    array = xr.DataArray(values, coordinates, dims, name, attributes)
    if GRID_MAPPING in coordinates:
        array.encoding["grid_mapping"] = GRID_MAPPING
    return array


def _position(metadata: Mapping[str, Any], shape: tuple[int, int], name: str) -> dict[str, Any]:
    """The coordinates of the pixels' centers, and a grid mapping if there is a transform."""
    transform, ends = transform_of(metadata), end_coordinates(metadata, *shape)
    if transform is None:
        if ends is None:
            return {}
        axes = zip("yx", ends, shape, strict=True)
        return {axis: np.linspace(first, last, size) for axis, (first, last), size in axes}
    mapping = {"GeoTransform": " ".join(map(repr, transform[:2, [2, 0, 1]].ravel().tolist()))}
    if wkt := metadata.get("coordinate_system"):
        mapping |= {"crs_wkt": str(wkt), "spatial_ref": str(wkt)}
    elif code := epsg_of(metadata):
        mapping["spatial_ref"] = f"EPSG:{code}"
    elif has_projection(metadata):
        problem = f"The projection of {name} has no EPSG code or WKT, so the DataArray lacks it."
        warn(Note(problem, "Set it with rio.write_crs.", kind="projection"))
    coordinates: dict[str, Any] = {GRID_MAPPING: ((), 0, mapping)}
    # A rotated grid has no 1-D coordinates.
    if ends is not None:
        for axis, row, size in (("y", 1, shape[0]), ("x", 0, shape[1])):
            step = transform[row, row]
            centers = np.arange(size) * step + (transform[row, 2] + step / 2)
            coordinates[axis] = axis, centers, {"axis": axis.upper()}
    return coordinates
