"""Elementary functions of float64 vectors, as a call to the C library takes one value at a time.

Each reduces its argument to a short interval and sums a Taylor series there, which is right to a
few units in the last place. Arguments are finite or NaN, and NaN stays NaN. Angles are in degrees.
"""

import math
from typing import Any

from napari_cqm.compiled.jit import inlined
from napari_cqm.compiled.vectors import (
    absolute,
    maximum,
    minimum,
    polynomial,
    rint,
    rough_exp2,
    rough_log2,
    where,
)

_DEGREE = math.pi / 180
_LOG_2 = math.log(2)
# Whole multiples of the first part are exact.
_LOG_2_PARTS = 0.693359375, -2.1219444005469058e-4
_TAN_22_5 = math.sqrt(2) - 1

_EXP = tuple(1 / math.factorial(n) for n in range(14))
_ARTANH = tuple(1 / n for n in range(1, 23, 2))
_ARCTAN = tuple((-1) ** (n // 2) / n / _DEGREE for n in range(1, 41, 2))
_SINE = tuple((-1) ** (n // 2) * _DEGREE**n / math.factorial(n) for n in range(1, 23, 2))
_SINGLE_EXP, _SINGLE_ARTANH = _EXP[:8], _ARTANH[:5]
# The series of ((1 - x)^(-1/3) - 1) / x.
_INVERSE_CUBE_ROOT = (1 / 3, 2 / 9, 14 / 81)


@inlined
def exp(x: Any) -> Any:
    """e to the power of x, for x within ±700."""
    whole = rint(x * (1 / _LOG_2))
    rest = x - whole * _LOG_2_PARTS[0] - whole * _LOG_2_PARTS[1]
    return polynomial(rest, _EXP) * rough_exp2(whole)


@inlined
def log(x: Any) -> Any:
    """The natural logarithm of x > 0."""
    whole = rint(rough_log2(x))
    power = rough_exp2(whole)
    ratio = (x - power) / (x + power)
    return whole * _LOG_2 + 2 * ratio * polynomial(ratio * ratio, _ARTANH)


@inlined
def log_ratio(x: Any, y: Any) -> Any:
    """``log(x / y)`` of x, y > 0, with a single division."""
    whole = rint(rough_log2(x) - rough_log2(y))
    near = y * rough_exp2(whole)
    ratio = (x - near) / (x + near)
    return whole * _LOG_2 + 2 * ratio * polynomial(ratio * ratio, _ARTANH)


@inlined
def log2_float32(x: Any) -> Any:
    """log2 of x > 0 to float32 precision, which takes half as long. x may be float32 too."""
    whole = rint(rough_log2(x))
    ratio = (x - rough_exp2(whole)) / (x + rough_exp2(whole))
    return whole + 2 / _LOG_2 * ratio * polynomial(ratio * ratio, _SINGLE_ARTANH)


@inlined
def exp2_float32(x: Any) -> Any:
    """The inverse of `log2_float32`, for x within the limits of `rough_exp2`."""
    whole = rint(x)
    return polynomial((x - whole) * _LOG_2, _SINGLE_EXP) * rough_exp2(whole)


@inlined
def power_float32(x: Any, exponent: float) -> Any:
    """A power of x > 0 to float32 precision."""
    return exp2_float32(log2_float32(x) * exponent)


@inlined
def cube_root(x: Any) -> Any:
    """The cube root of x > 0."""
    # The guess is within 4%, and each step quadruples its digits.
    inverse = rough_exp2(rough_log2(x) * (-1 / 3) - 0.07)
    for _ in range(2):
        residual = 1 - x * inverse * (inverse * inverse)
        inverse = inverse + inverse * residual * polynomial(residual, _INVERSE_CUBE_ROOT)
    return x * inverse * inverse


@inlined
def sin(angle: Any) -> Any:
    angle = angle - 360 * rint(angle * (1 / 360))
    folded = maximum(-180 - angle, minimum(180 - angle, angle))
    return folded * polynomial(folded * folded, _SINE)


@inlined
def cos(angle: Any) -> Any:
    return sin(angle + 90)


@inlined
def polar_angle(x: Any, y: Any) -> Any:
    """The angle of (x, y) on 0..360, and 0 at the origin."""
    across, up = absolute(x), absolute(y)
    short, long = minimum(across, up), maximum(up, across)
    # Beyond 22.5°, the angle is measured from the diagonal.
    diagonal = short > _TAN_22_5 * long
    run = where(diagonal, long + short, long)
    slope = where(diagonal, short - long, short) / where(run > 0, run, 1)
    angle = where(diagonal, 45, 0) + slope * polynomial(slope * slope, _ARCTAN)
    angle = where(up > across, 90 - angle, angle)
    angle = where(x < 0, 180 - angle, angle)
    return where(y < 0, 360 - angle, angle) + 0 * x
