"""Kernels for the angle and the RBF similarity of two spectra."""

import math
from typing import Any

from napari_cqm.compiled import inlined, kernel
from napari_cqm.compiled.blocks import Block, row_of, sum_lanes
from napari_cqm.compiled.elementary import exp, polar_angle
from napari_cqm.compiled.vectors import (
    FLOATS,
    absolute,
    load_until,
    maximum,
    minimum,
    splat,
    sqrt,
    store_until,
    unless_nan,
    where,
)

# A difference this far below its terms still has ten good digits.
_CANCELLATION = 1e-6
# Products of squared norms beyond this, or below its inverse, leave float64.
_LARGEST_NORM = 1e100
_MIN_EXPONENT = -700


@kernel
def decay(distances: Block, rate: float, out: Block) -> None:
    """``exp(-rate · distance)`` of one plane."""
    for y in range(out.height):
        for x in range(0, out.width, FLOATS):
            power = load_until(row_of(distances, 0, y), x, out.width) * -rate
            values = where(power < _MIN_EXPONENT, 0, exp(power))
            store_until(row_of(out, 0, y), x, out.width, values)


@kernel
def angles(cubes: tuple[Block, Block], scale: float, norms: tuple[Block, ...], out: Block) -> None:
    """Each pixel's angle in degrees, or NaN where a spectrum is zero.

    `norms` are the planes ‖a‖², ‖b‖² and ‖a - b‖² of the cubes times `scale`.
    """
    for y in range(out.height):
        row = row_of(out, 0, y)
        doubtful = zero = splat(row, 0)
        for x in range(0, out.width, FLOATS):
            a, b, gap = _norms_at(norms, y, x)
            # The squared area that the spectra span, from a and a - b, which are seldom parallel.
            along = (a + gap - b) * 0.5
            area = a * gap - along * along
            rounding = _CANCELLATION * (a * gap + absolute(along) * maximum(a, b))
            angle = where(area >= rounding, polar_angle(a - along, sqrt(area)), math.nan)
            angle = where(minimum(a, b) > 1 / _LARGEST_NORM, angle, math.nan)
            angle = where(maximum(a, b) < _LARGEST_NORM, angle, math.nan)
            doubtful = doubtful + unless_nan(angle, zero, where(minimum(a, b) > 0, 1, 0))
            store_until(row, x, out.width, angle)
        if sum_lanes(doubtful) > 0:
            _small_angles(cubes, scale, norms, y, out)


@inlined
def _small_angles(cubes: Any, scale: float, norms: Any, y: int, out: Block) -> None:
    """Fill a row's NaN from the spectra: a, stretched to b's length, lies ‖b‖ chord from b."""
    (reference, test), row = cubes, row_of(out, 0, y)
    for x in range(0, out.width, FLOATS):
        a_norm, b_norm, _ = _norms_at(norms, y, x)
        stretch, zero = sqrt(b_norm) / sqrt(a_norm), splat(a_norm, 0)
        residual = zero
        for band in range(reference.bands):
            a = load_until(row_of(reference, band, y), x, out.width)
            b = load_until(row_of(test, band, y), x, out.width)
            step = unless_nan(a, (b - stretch * a) * scale, zero)
            residual = residual + step * step
        across = 4 * b_norm - residual
        exact = 2 * polar_angle(sqrt(where(across < 0, 0, across)), sqrt(residual))
        known, exact = (
            load_until(row, x, out.width),
            where(minimum(a_norm, b_norm) > 0, exact, math.nan),
        )
        store_until(row, x, out.width, unless_nan(known, known, exact))


@inlined
def _norms_at(norms: Any, y: int, x: int) -> tuple[Any, Any, Any]:
    a, b, gap = norms
    return (
        load_until(row_of(a, 0, y), x, a.width),
        load_until(row_of(b, 0, y), x, a.width),
        load_until(row_of(gap, 0, y), x, a.width),
    )
