"""The check that two cubes with map positions cover the same ground."""

import numpy as np

from napari_cqm.cube import Cube
from napari_cqm.metadata.position import end_coordinates, epsg_of, has_projection, transform_of
from napari_cqm.sources import Array

# Files disagree by half a pixel on whether a coordinate is a pixel's corner or its center.
_TOLERANCE_PIXELS = 0.75
# The EPSG codes of UTM on datums within a few meters of WGS 84: (code less the zone, zones).
_NORTHERN_UTM = ((26900, range(1, 24)), (25800, range(28, 39)), (6329, range(1, 20)))
_SOUTHERN_UTM = ((28300, range(48, 59)), (7800, range(46, 60)))
_NEARLY_WGS84 = {
    **{base + zone: 32600 + zone for base, zones in _NORTHERN_UTM for zone in zones},
    **{base + zone: 32700 + zone for base, zones in _SOUTHERN_UTM for zone in zones},
    **dict.fromkeys((4269, 4258, 4283, 7844), 4326),
}


def describe_position_mismatch(reference: Cube, test: Cube) -> str | None:
    """How two cubes of one shape differ in position, or None if they agree or do not say."""
    ours, theirs = _pixel_to_map(reference), _pixel_to_map(test)
    if ours is None or theirs is None:
        return None
    codes = [epsg_of(cube.metadata) for cube in (reference, test)]
    if all(codes) and len({_NEARLY_WGS84.get(code or 0, code) for code in codes}) > 1:
        return f"they are in different coordinate systems, EPSG:{codes[0]} and EPSG:{codes[1]}"
    relative = np.linalg.solve(ours, theirs)
    same_pixel_size = np.allclose(np.abs(relative[:2, :2]), np.eye(2), atol=0.01)
    # Without a projection, coordinates may be mere pixel numbers, or in any unit.
    projected = [has_projection(cube.metadata) for cube in (reference, test)]
    if not all(projected) and (
        not same_pixel_size or (_is_at_origin(ours, theirs) and any(projected))
    ):
        return None
    _, height, width = reference.shape
    corners = np.array([[0, 0, width, width], [0, height, 0, height], [1, 1, 1, 1]])
    # A flipped copy covers the same ground, so corners are matched with their nearest.
    offsets = np.abs((relative @ corners)[:2, :, None] - corners[:2, None]).max(axis=0)
    if (offset := offsets.min(axis=1).max()) <= _TOLERANCE_PIXELS:
        return None
    if (np.abs((relative @ corners - corners).mean(axis=1)[:2]) >= (width, height)).any():
        return f"their map positions are {offset:,.0f} pixels apart, and they do not overlap"
    return f"their map positions are up to {offset:,.1f} pixels apart"


def _pixel_to_map(cube: Cube) -> Array | None:
    """The cube's transform, or the one that its row and column coordinates imply."""
    if (transform := transform_of(cube.metadata)) is not None:
        return transform
    ends, sizes = end_coordinates(cube.metadata, *cube.shape[1:]), np.array(cube.shape[1:])
    if ends is None or sizes.min() < 2 or not np.isfinite(ends).all() or not np.diff(ends).all():
        return None
    dy, dx = np.diff(ends).ravel() / (sizes - 1)
    return np.array([[dx, 0, ends[1, 0] - dx / 2], [0, dy, ends[0, 0] - dy / 2], [0, 0, 1]])


def _is_at_origin(*transforms: Array) -> bool:
    return any(np.abs(each[:2, 2]).min() <= np.abs(each[:2, :2]).max() for each in transforms)
