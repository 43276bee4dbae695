"""Surface patterns. Each gives the share of a solid's second paint, a shade and a roughness."""

import math

from numba import njit

from .geometry import scaled, step

PLAIN, WOOD, PLASTER, LINEN, PORCELAIN, PEEL, STREAKS, BLUSH, BLOOM, LEAF = range(10)


@njit
def surface(pattern, p, world):
    """(share, shade, bump) at `p` in the solid's own coordinates and `world` in the scene's."""
    if pattern == WOOD:
        return _wood(world)
    if pattern == PLASTER:
        return 0.3 + 0.4 * _clouds(world), 0.36 + 0.24 * _clouds(scaled(world, 2.5)), 0.15
    if pattern == LINEN:
        return _linen(p)
    if pattern == PORCELAIN:
        return _porcelain(p), 0.85, 0.0
    if pattern == PEEL:
        return 0.6 * _ramp(_clouds(scaled(p, 1.6)), 0.35, 0.9), 1.0, 0.24
    if pattern == STREAKS:
        streaks = _clouds((p[0] * 8, p[1] * 0.9, p[2] * 8)) + 0.3 * p[1] + 0.1 * p[0]
        return 0.8 * _ramp(streaks, 0.55, 1.05) ** 2, 0.9, 0.025
    if pattern == BLUSH:
        freckles = _ramp(_noise(scaled(p, 26)), 0.72, 0.9)
        cheek = 0.45 * p[0] - 0.35 * p[1] + 0.6 * _clouds(scaled(p, 3))
        return 0.8 * _ramp(cheek, 0.3, 0.95), 1 - 0.4 * freckles, 0.04
    if pattern == BLOOM:
        return 0.3 * _ramp(_clouds(scaled(world, 5)), 0.35, 0.8), 0.62, 0.0
    if pattern == LEAF:
        ribs = abs(math.sin(11 * (p[0] - 0.5 * abs(p[2]))))
        return 0.6 * max(1 - _ramp(abs(p[2]), 0.02, 0.12), 0.5 - _ramp(ribs, 0, 0.6), 0), 0.8, 0.08
    return 0.0, 1.0, 0.0


@njit
def wrinkle(world):
    """A small, smoothly varying vector that roughens a normal."""
    p = scaled(world, 34)
    return _noise(p) - 0.5, _noise((p[1], p[2], p[0])) - 0.5, _noise((p[2], p[0], p[1])) - 0.5


@njit
def _wood(p):
    across = (p[2] + 0.2 * p[1]) / 1.15 + 0.3
    plank = math.floor(across)
    x, z = p[0] + 7.3 * plank, p[2] + p[1]
    rings = math.sin(34 * z + 26 * _clouds((0.22 * x, plank, 1.1 * z)))
    fibers = _clouds((1.2 * x, plank, 45 * z))
    joint = _ramp(0.5 - abs(across - plank - 0.5), 0.004, 0.022)
    shade = (0.45 + 0.6 * fibers + 0.1 * rings) * (0.2 + 0.8 * joint)
    return 0.12 + 0.07 * rings + 0.15 * _noise((0.3 * x, plank, z)), shade, 0.02


@njit
def _linen(p):
    stripes = 0.0
    for edge in (abs(p[0]), abs(p[2])):
        if 0.76 < edge < 0.85 or 0.70 < edge < 0.72 or 0.89 < edge < 0.91:
            stripes += 0.88 * (1 - stripes)
    threads = _noise((p[0] * 110, 0.0, p[2] * 9)) + _noise((p[0] * 9, 5.0, p[2] * 110))
    return stripes, 0.62 + 0.15 * threads, 0.25


@njit
def _porcelain(p):
    """Blue rings, a scalloped collar and a frieze of flowers."""
    turn, height = math.atan2(p[2], p[0]) / math.tau, p[1]
    for middle, half in ((0.93, 0.03), (0.85, 0.008), (0.5, 0.02), (-0.52, 0.008), (-0.58, 0.022)):
        if abs(height - middle) < half:
            return 1.0
    if 0.37 + 0.07 * (1 - abs(math.sin(turn * 18 * math.pi))) < height < 0.46:
        return 0.9
    if -0.92 < height < -0.86 + 0.22 * abs(math.sin(turn * 14 * math.pi)):
        return 0.9
    u, v = ((turn * 6 + 0.1) % 1 - 0.5) * 0.6, height + 0.08
    radius, angle = math.hypot(u, v), math.atan2(v, u)
    petal = 0.13 + 0.11 * abs(math.cos(4 * angle))
    if radius < 0.04 or 0.06 < radius < petal:
        return 1.0 - 0.45 * _ramp(petal - radius, 0.01, 0.09) * (radius > 0.05)
    for bud in (-0.27, 0.27):
        if abs(abs(u) - 0.3) / 0.07 + abs(v - bud) / 0.11 < 1:
            return 0.95
    return 0.0


@njit
def _ramp(value, low, high):
    t = min(max((value - low) / (high - low), 0.0), 1.0)
    return t * t * (3 - 2 * t)


@njit
def _clouds(p):
    total, weight = 0.0, 8 / 15
    for _ in range(4):
        total += weight * _noise(p)
        p, weight = step((3.1, 1.7, 5.3), p, 2.03), weight / 2
    return total


@njit
def _noise(p):
    """Random values on the integer lattice, blended smoothly."""
    i, j, k = math.floor(p[0]), math.floor(p[1]), math.floor(p[2])
    u, v, w = _ramp(p[0] - i, 0, 1), _ramp(p[1] - j, 0, 1), _ramp(p[2] - k, 0, 1)
    total = 0.0
    for corner in range(8):
        a, b, c = corner & 1, corner >> 1 & 1, corner >> 2
        mixed = ((i + a) * 73856093 ^ (j + b) * 19349663 ^ (k + c) * 83492791) & 0x7FFFFFFF
        mixed = ((mixed ^ mixed >> 13) * 1274126177) & 0x7FFFFFFF
        weight = (u if a else 1 - u) * (v if b else 1 - v) * (w if c else 1 - w)
        total += weight * ((mixed ^ mixed >> 16) & 0xFFFF) / 0xFFFF
    return total
