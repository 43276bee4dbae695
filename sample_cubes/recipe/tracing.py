"""A small spectral path tracer: matte paint under a clear coat, lit by one window."""

import math

import numpy as np
from numba import njit

from .geometry import cross, dot, first_hit, from_center, local, normal_at, scaled, step, unit
from .patterns import surface, wrinkle

EYE, TARGET, HALF_VIEW = (0.25, 3.5, 9.6), (0.05, 1.02, 0.0), 0.3
WINDOW, WINDOW_HALF_SIZE, WINDOW_POWER = (-6.0, 6.2, 5.2), 1.7, 90.0
SKY = 0.24
BOUNCES = 4
_OFF_SURFACE = 3e-3


def render(solids, profiles, paints, *, height, width, samples, seed):
    """(band, y, x) radiance under a light of equal energy; a lit white surface is near 1."""
    from scipy.stats import qmc

    rng = np.random.default_rng(seed)
    points = qmc.Sobol(2 + 5 * BOUNCES, rng=rng).random(samples)
    shifts = rng.random((height, width, points.shape[1]))
    return np.moveaxis(_image(solids, profiles, paints, points, shifts), -1, 0)


@njit
def _image(solids, profiles, paints, points, shifts):
    height, width = shifts.shape[:2]
    image = np.zeros((height, width, paints.shape[1]))
    forward = unit(step(TARGET, EYE, -1.0))
    right, up = _frame(forward)
    pitch = 2 * HALF_VIEW / width
    for row in range(height):
        for column in range(width):
            for point in points:
                dice = (point + shifts[row, column]) % 1
                x = (column + 0.5 + 1.2 * (dice[0] - 0.5) - width / 2) * pitch
                y = (height / 2 - row - 0.5 + 1.2 * (dice[1] - 0.5)) * pitch
                direction = unit(step(step(forward, right, x), up, y))
                _follow(solids, profiles, paints, direction, dice[2:], image[row, column])
    return image / len(points)


@njit
def _follow(solids, profiles, paints, direction, dice, radiance):
    """Add the light that arrives along one path to `radiance`."""
    origin, carried = EYE, np.ones(len(radiance))
    for bounce in range(BOUNCES):
        index, distance = first_hit(solids, profiles, origin, direction)
        if index < 0:
            radiance += SKY * carried
            return
        solid, point = solids[index], step(origin, direction, distance)
        own = local(solid, from_center(solid, point))
        normal = normal_at(solid, profiles, own)
        origin = step(point, normal, _OFF_SURFACE)
        share, shade, bump = surface(solid.pattern, own, point)
        if bounce == 0:
            normal = unit(step(normal, wrinkle(point), bump))
        u, v, choice, spread, spin = dice[5 * bounce : 5 * bounce + 5]
        toward, light = _window_light(solids, profiles, origin, normal, u, v)
        # Highlights on later bounces would add specks and little else.
        coat = solid.gloss if bounce == 0 else 0.0
        facing = max(dot(normal, unit(step(toward, direction, -1.0))), 0.0)
        highlight = coat * 0.04 * (solid.polish + 8) / 8 * facing**solid.polish
        mirrored = coat * (0.04 + 0.6 * (1 - abs(dot(normal, direction))) ** 5)
        odds = 0.2 if coat else 0.0
        for band in range(len(radiance)):
            first, second = paints[solid.paints[0], band], paints[solid.paints[1], band]
            color = shade * (first + share * (second - first))
            radiance[band] += carried[band] * light * (color + highlight)
            carried[band] *= mirrored / odds if choice < odds else color / (1 - odds)
        if choice < odds:
            reflection = step(direction, normal, -2 * dot(normal, direction))
            direction = _around(reflection, spread ** (1 / solid.polish), spin)
        else:
            direction = _around(normal, math.sqrt(spread), spin)


@njit
def _window_light(solids, profiles, point, normal, u, v):
    """The direction of one spot on the window, and the light that reaches `point` from it."""
    facing = unit(step(TARGET, WINDOW, -1.0))
    right, up = _frame(facing)
    spot = step(
        step(WINDOW, right, (2 * u - 1) * WINDOW_HALF_SIZE), up, (2 * v - 1) * WINDOW_HALF_SIZE
    )
    offset = step(spot, point, -1.0)
    toward = unit(offset)
    slant = dot(normal, toward)
    if slant <= 0 or first_hit(solids, profiles, point, toward)[0] >= 0:
        return toward, 0.0
    # The beam is narrowed, so that the corners of the picture fall into shade.
    return toward, WINDOW_POWER * slant * dot(facing, toward) ** 8 / dot(offset, offset)


@njit
def _frame(axis):
    right = unit(cross(axis, (1e-4, 1.0, 0.0)))
    return right, cross(right, axis)


@njit
def _around(axis, cosine, turn):
    right, up = _frame(axis)
    sine, angle = math.sqrt(1 - cosine**2), math.tau * turn
    return step(
        step(scaled(axis, cosine), right, sine * math.cos(angle)), up, sine * math.sin(angle)
    )
