"""From the norms of two spectra to their angle, or to their RBF similarity."""

import math
from typing import Any

from napari_cqm.compiled import inlined, kernel
from napari_cqm.compiled.blocks import Block, row_of, total
from napari_cqm.compiled.elementary import direction, exp
from napari_cqm.compiled.vectors import (
    FLOATS,
    greater,
    lesser,
    load_until,
    magnitude,
    root,
    splat,
    store_until,
    unless_nan,
    where,
)

# A difference this far below its terms still has ten good digits.
_CANCELLATION = 1e-6
# Products of squared norms beyond this, or below its inverse, leave float64.
_LARGEST_NORM = 1e100
_LEAST_EXPONENT = -700


@kernel
def decay(distances: Block, rate: float, out: Block) -> None:
    """``exp(-rate · distance)`` of one plane."""
    for y in range(out.height):
        for x in range(0, out.width, FLOATS):
            power = load_until(row_of(distances, 0, y), x, out.width) * -rate
            values = where(power < _LEAST_EXPONENT, 0, exp(power))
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
            # The squared area that the spectra span, from a and a - b, which seldom lie in line.
            along = (a + gap - b) * 0.5
            area = a * gap - along * along
            rounding = _CANCELLATION * (a * gap + magnitude(along) * greater(a, b))
            angle = where(area >= rounding, direction(a - along, root(area)), math.nan)
            angle = where(lesser(a, b) > 1 / _LARGEST_NORM, angle, math.nan)
            angle = where(greater(a, b) < _LARGEST_NORM, angle, math.nan)
            doubtful = doubtful + unless_nan(angle, zero, where(lesser(a, b) > 0, 1, 0))
            store_until(row, x, out.width, angle)
        if total(doubtful) > 0:
            _small_angles(cubes, scale, norms, y, out)


@inlined
def _small_angles(cubes: Any, scale: float, norms: Any, y: int, out: Block) -> None:
    """Fill a row's NaN from the spectra: a, stretched to b's length, lies ‖b‖ chord from b."""
    (reference, test), row = cubes, row_of(out, 0, y)
    for x in range(0, out.width, FLOATS):
        a_norm, b_norm, _ = _norms_at(norms, y, x)
        stretch, zero = root(b_norm) / root(a_norm), splat(a_norm, 0)
        residual = zero
        for band in range(reference.bands):
            a = load_until(row_of(reference, band, y), x, out.width)
            b = load_until(row_of(test, band, y), x, out.width)
            step = unless_nan(a, (b - stretch * a) * scale, zero)
            residual = residual + step * step
        across = 4 * b_norm - residual
        exact = 2 * direction(root(where(across < 0, 0, across)), root(residual))
        known, exact = (
            load_until(row, x, out.width),
            where(lesser(a_norm, b_norm) > 0, exact, math.nan),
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
