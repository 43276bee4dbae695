"""Where a ray meets the scene's solids. Vectors are tuples, which numba keeps in registers."""

import math

import numpy as np
from numba import njit

BALL, BOX, TURNED = range(3)

#: A unit shape, placed by `center` and `to_local`, and enclosed by a sphere of radius `reach`.
SOLID = np.dtype(
    [
        ("shape", "i8"),
        ("profile", "i8"),
        ("center", "f8", 3),
        ("to_local", "f8", (3, 3)),
        ("reach", "f8"),
        ("pattern", "i8"),
        ("paints", "i8", 2),
        ("gloss", "f8"),
        ("polish", "f8"),
    ]
)

#: A turned profile is tabulated over radius 0..EXTENT and height -EXTENT..EXTENT.
EXTENT, CELLS = 1.1, 256


def profile_table(outline):
    """(radius, height, 3): the signed distance to a smooth outline, and the outward normal.

    The outline is (radius, height) points from the bottom of the axis to its top.
    """
    from scipy.interpolate import make_splprep
    from scipy.spatial import KDTree

    spline, _ = make_splprep(np.transpose(outline), s=0)
    along = np.linspace(0, 1, 4000)
    points, tangents = spline(along).T, spline(along, 1).T
    normals = tangents[:, ::-1] * (1, -1) / np.linalg.norm(tangents, axis=1, keepdims=True)
    axes = np.linspace(0, EXTENT, CELLS + 1), np.linspace(-EXTENT, EXTENT, 2 * CELLS + 1)
    grid = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
    distance, nearest = KDTree(points).query(grid)
    side = np.sign(((grid - points[nearest]) * normals[nearest]).sum(axis=-1))
    return np.dstack([distance * side, normals[nearest]])


@njit
def dot(a, b):
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@njit
def step(point, direction, distance):
    return (
        point[0] + direction[0] * distance,
        point[1] + direction[1] * distance,
        point[2] + direction[2] * distance,
    )


@njit
def scaled(a, factor):
    return a[0] * factor, a[1] * factor, a[2] * factor


@njit
def unit(a):
    return scaled(a, 1 / math.sqrt(dot(a, a)))


@njit
def cross(a, b):
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@njit(inline="always")
def local(solid, v):
    m = solid.to_local
    return (
        m[0, 0] * v[0] + m[0, 1] * v[1] + m[0, 2] * v[2],
        m[1, 0] * v[0] + m[1, 1] * v[1] + m[1, 2] * v[2],
        m[2, 0] * v[0] + m[2, 1] * v[1] + m[2, 2] * v[2],
    )


@njit(inline="always")
def from_center(solid, p):
    return p[0] - solid.center[0], p[1] - solid.center[1], p[2] - solid.center[2]


@njit
def first_hit(solids, profiles, origin, direction):
    """The index of the nearest solid along a ray, or -1, and the distance to it."""
    nearest, limit = -1, math.inf
    for index in range(len(solids)):
        solid = solids[index]
        offset = from_center(solid, origin)
        closest, outside = -dot(offset, direction), dot(offset, offset) - solid.reach**2
        if outside > 0 and (closest < 0 or closest**2 < outside):
            continue
        start, heading = local(solid, offset), local(solid, direction)
        if solid.shape == BALL:
            distance = _ball_span(start, heading, 1.0)[0]
        elif solid.shape == BOX:
            distance = _box_entry(start, heading)
        else:
            distance = _turned_entry(profiles, solid.profile, start, heading)
        if 0 < distance < limit:
            nearest, limit = index, distance
    return nearest, limit


@njit
def normal_at(solid, profiles, p):
    """The outward normal in the scene, at a point in the solid's own coordinates."""
    n = p
    if solid.shape == BOX:
        n = p[0] ** 999, p[1] ** 999, p[2] ** 999
    elif solid.shape == TURNED:
        outward = _look_up(profiles, solid.profile, p, 1) / (math.hypot(p[0], p[2]) + 1e-9)
        n = p[0] * outward, _look_up(profiles, solid.profile, p, 2), p[2] * outward
    m = solid.to_local
    return unit((dot(m[:, 0], n), dot(m[:, 1], n), dot(m[:, 2], n)))


@njit
def _ball_span(start, heading, radius):
    a, b = dot(heading, heading), dot(start, heading)
    square = b * b - a * (dot(start, start) - radius**2)
    if square < 0:
        return -1.0, -1.0
    return (-b - math.sqrt(square)) / a, (-b + math.sqrt(square)) / a


@njit(error_model="numpy")
def _box_entry(start, heading):
    entry, leave = -math.inf, math.inf
    for axis in range(3):
        middle, half = -start[axis] / heading[axis], 1 / abs(heading[axis])
        entry, leave = max(entry, middle - half), min(leave, middle + half)
    return entry if entry < leave else -1.0


@njit
def _turned_entry(profiles, profile, start, heading):
    distance, leave = _ball_span(start, heading, EXTENT)
    distance, speed = max(distance, 0.0), math.sqrt(dot(heading, heading))
    while distance < leave:
        clearance = _look_up(profiles, profile, step(start, heading, distance), 0)
        if clearance < 5e-4:
            return distance
        distance += clearance / speed
    return -1.0


@njit(inline="always")
def _look_up(profiles, profile, p, column):
    u = min(math.sqrt(p[0] ** 2 + p[2] ** 2) / EXTENT, 0.9999) * CELLS
    v = min(max(p[1] / EXTENT + 1, 0.0), 1.9999) * CELLS
    i, j = int(u), int(v)
    u, v = u - i, v - j
    low = profiles[profile, i, j, column] * (1 - u) + profiles[profile, i + 1, j, column] * u
    high = (
        profiles[profile, i, j + 1, column] * (1 - u) + profiles[profile, i + 1, j + 1, column] * u
    )
    return low * (1 - v) + high * v
