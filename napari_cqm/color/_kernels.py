"""The compiled color conversions and formulas.

Colors are three float64 planes, of a single row for the formulas. Angles are in degrees.
"""

import math
from typing import Any

from napari_cqm.compiled import inlined, kernel
from napari_cqm.compiled.blocks import Block, row_of
from napari_cqm.compiled.elementary import cos, cube_root, exp, log, polar_angle, power_float32, sin
from napari_cqm.compiled.vectors import (
    FLOATS,
    absolute,
    load_until,
    sqrt,
    store_until,
    where,
)
from napari_cqm.sources import Array

# Reading more planes than this at once defeats the processor's prefetching.
_PLANES_AT_ONCE = 4
# Below this cube root, CIELAB is linear.
_KNEE = 6 / 29
# Hues that are opposite but for rounding count as opposite.
_HALF_TURN = 180 + 1e-12

# Amplitude and phase of each harmonic of the mean hue.
_CIEDE2000_HUE_TOLERANCE = ((-0.17, -30), (0.24, 0), (0.32, 6), (-0.20, -63))
_BFD_HUE_TOLERANCE = ((0.055, -254), (-0.040, -136), (0.070, -31), (0.049, 114), (-0.015, -103))
_BFD_ROTATION = ((-0.260, -308), (-0.379, -160), (-0.636, 254), (0.226, 140), (-0.194, 280))


@kernel
def mix(planes: Block, used: Array, weights: Array, out: Block) -> None:
    """Add to the three planes of `out` the `used` planes, each with its row of three weights."""
    for y in range(planes.height):
        for start in range(0, len(used), _PLANES_AT_ONCE):
            for x in range(0, planes.width, FLOATS):
                first, second, third = _colors_at(out, y, x)
                for index in range(start, min(start + _PLANES_AT_ONCE, len(used))):
                    values = load_until(row_of(planes, used[index], y), x, planes.width)
                    first = first + weights[index, 0] * values
                    second = second + weights[index, 1] * values
                    third = third + weights[index, 2] * values
                _store_colors(out, y, x, (first, second, third))


@kernel
def lab(xyz: Block, white: tuple[float, ...], out: Block) -> None:
    for row in range(xyz.height):
        for at in range(0, xyz.width, FLOATS):
            x, y, z = _colors_at(xyz, row, at)
            x, y, z = _lab_f(x, white[0]), _lab_f(y, white[1]), _lab_f(z, white[2])
            _store_colors(out, row, at, (116 * y - 16, 500 * (x - y), 200 * (y - z)))


@kernel
def encode_srgb(linear: Block, out: Block) -> None:
    for plane in range(3):
        for y in range(out.height):
            for x in range(0, out.width, FLOATS):
                value = _not_negative(load_until(row_of(linear, plane, y), x, out.width))
                curved = 1.055 * power_float32(where(value > 0.001, value, 0.001), 1 / 2.4) - 0.055
                value = where(value >= 1, 1, where(value > 0.0031308, curved, 12.92 * value))
                store_until(row_of(out, plane, y), x, out.width, value)


@kernel
def cie76(standard: Block, sample: Block, weights: tuple[float, float], out: Block) -> None:
    for x in range(0, out.width, FLOATS):
        (l1, a1, b1), (l2, a2, b2) = _colors_at(standard, 0, x), _colors_at(sample, 0, x)
        _store_root(out, x, _squares(l2 - l1, a2 - a1, b2 - b1))


@kernel
def cie94(standard: Block, sample: Block, weights: tuple[float, float], out: Block) -> None:
    for x in range(0, out.width, FLOATS):
        (l1, a1, b1), (l2, a2, b2) = _colors_at(standard, 0, x), _colors_at(sample, 0, x)
        chroma, chroma_step, hue_step = _from_standard(a1, b1, a2, b2)
        chroma_step, hue_step = chroma_step / (1 + 0.045 * chroma), hue_step / (1 + 0.015 * chroma)
        _store_root(out, x, _squares(l2 - l1, chroma_step, hue_step))


@kernel
def cmc(standard: Block, sample: Block, weights: tuple[float, float], out: Block) -> None:
    for x in range(0, out.width, FLOATS):
        (l1, a1, b1), (l2, a2, b2) = _colors_at(standard, 0, x), _colors_at(sample, 0, x)
        chroma, chroma_step, hue_step = _from_standard(a1, b1, a2, b2)
        hue = polar_angle(a1, b1)
        warm, cool = 0.36 + absolute(0.4 * cos(hue + 35)), 0.56 + absolute(0.2 * cos(hue + 168))
        by_hue = where(hue < 164, warm, where(hue > 345, warm, cool))
        colorful = _chroma_weight(chroma, 4, 1900)

        lightness_tolerance = where(l1 < 16, 0.511, 0.040975 * l1 / (1 + 0.01765 * l1))
        chroma_tolerance = 0.0638 * chroma / (1 + 0.0131 * chroma) + 0.638
        hue_tolerance = chroma_tolerance * (colorful * by_hue + 1 - colorful)

        lightness_step = (l2 - l1) / (weights[0] * lightness_tolerance)
        chroma_step = chroma_step / (weights[1] * chroma_tolerance)
        _store_root(out, x, _squares(lightness_step, chroma_step, hue_step / hue_tolerance))


@kernel
def bfd(standard: Block, sample: Block, weights: tuple[float, float], out: Block) -> None:
    for x in range(0, out.width, FLOATS):
        (l1, a1, b1), (l2, a2, b2) = _colors_at(standard, 0, x), _colors_at(sample, 0, x)
        chroma, hue, chroma_step, hue_step = _from_mean(a1, b1, a2, b2)
        by_hue = 0.627 + _harmonics(hue, _BFD_HUE_TOLERANCE)
        colorful = _chroma_weight(chroma, 4, 14000)

        chroma_tolerance = 0.035 * chroma / (1 + 0.00365 * chroma) + 0.521
        hue_tolerance = chroma_tolerance * (colorful * by_hue + 1 - colorful)
        rotation = _harmonics(hue, _BFD_ROTATION) * _chroma_weight(chroma, 6, 7e7)

        lightness_step = 54.6 / math.log(10) * log((_luminance(l2) + 1.5) / (_luminance(l1) + 1.5))
        chroma_step, hue_step = chroma_step / chroma_tolerance, hue_step / hue_tolerance
        # The chroma weight does not reach the last term, so a large one can take the sum below 0.
        squares = _squares(lightness_step / weights[0], chroma_step / weights[1], hue_step)
        _store_root(out, x, squares + rotation * chroma_step * hue_step)


@kernel
def ciede2000(standard: Block, sample: Block, weights: tuple[float, float], out: Block) -> None:
    for x in range(0, out.width, FLOATS):
        (l1, a1, b1), (l2, a2, b2) = _colors_at(standard, 0, x), _colors_at(sample, 0, x)
        stretch = 1.5 - 0.5 * _chroma_weight(0.5 * (_chroma(a1, b1) + _chroma(a2, b2)), 7, 25.0**7)
        chroma, hue, chroma_step, hue_step = _from_mean(stretch * a1, b1, stretch * a2, b2)
        from_gray, from_blue = 0.5 * (l1 + l2) - 50, (hue - 275) * (1 / 25)

        lightness_tolerance = 1 + 0.015 * from_gray * from_gray / sqrt(20 + from_gray * from_gray)
        chroma_tolerance = 1 + 0.045 * chroma
        hue_tolerance = 1 + 0.015 * chroma * (1 + _harmonics(hue, _CIEDE2000_HUE_TOLERANCE))
        rotation = (
            -2 * sin(60 * exp(-1 * from_blue * from_blue)) * _chroma_weight(chroma, 7, 25.0**7)
        )

        chroma_step, hue_step = chroma_step / chroma_tolerance, hue_step / hue_tolerance
        squares = _squares((l2 - l1) / lightness_tolerance, chroma_step, hue_step)
        _store_root(out, x, squares + rotation * chroma_step * hue_step)


@inlined
def _colors_at(colors: Block, y: int, x: int) -> tuple[Any, Any, Any]:
    return (
        load_until(row_of(colors, 0, y), x, colors.width),
        load_until(row_of(colors, 1, y), x, colors.width),
        load_until(row_of(colors, 2, y), x, colors.width),
    )


@inlined
def _store_colors(colors: Block, y: int, x: int, values: tuple[Any, Any, Any]) -> None:
    store_until(row_of(colors, 0, y), x, colors.width, values[0])
    store_until(row_of(colors, 1, y), x, colors.width, values[1])
    store_until(row_of(colors, 2, y), x, colors.width, values[2])


@inlined
def _store_root(out: Block, x: int, square: Any) -> None:
    store_until(row_of(out, 0, 0), x, out.width, sqrt(_not_negative(square)))


@inlined
def _lab_f(value: Any, white: float) -> Any:
    relative = value * (1 / white)
    return where(relative > _KNEE**3, cube_root(relative), relative * (1 / (3 * _KNEE**2)) + 4 / 29)


@inlined
def _luminance(lightness: Any) -> Any:
    """Y on 0..100 from L*."""
    level = (lightness + 16) / 116
    relative = where(level > _KNEE, level * level * level, (level - 4 / 29) * (3 * _KNEE**2))
    return _not_negative(100 * relative)


@inlined
def _from_standard(a1: Any, b1: Any, a2: Any, b2: Any) -> tuple[Any, Any, Any]:
    """The standard's chroma, ΔC and the size of ΔH."""
    chroma = _chroma(a1, b1)
    da, db, step = a2 - a1, b2 - b1, _chroma(a2, b2) - chroma
    return chroma, step, sqrt(_not_negative(da * da + db * db - step * step))


@inlined
def _from_mean(a1: Any, b1: Any, a2: Any, b2: Any) -> tuple[Any, Any, Any, Any]:
    """The mean chroma, the mean hue the short way round, ΔC and ΔH."""
    c1, c2, h1, h2 = _chroma(a1, b1), _chroma(a2, b2), polar_angle(a1, b1), polar_angle(a2, b2)
    turn = h2 - h1
    turn = turn - where(turn > _HALF_TURN, 360, where(turn < -_HALF_TURN, -360, 0))
    hue = h1 + 0.5 * turn
    hue = hue - where(hue >= 360, 360, where(hue < 0, -360, 0))
    # Beside a neutral color ΔH is 0, and the hue then counts for nothing.
    return 0.5 * (c1 + c2), hue, c2 - c1, 2 * sqrt(c1 * c2) * sin(0.5 * turn)


@inlined
def _chroma(a: Any, b: Any) -> Any:
    return sqrt(a * a + b * b)


@inlined
def _chroma_weight(chroma: Any, exponent: int, half: float) -> Any:
    """``sqrt(Cⁿ / (Cⁿ + half))``, which goes from 0 for gray to 1 for a strong color."""
    power = chroma
    for _ in range(exponent - 1):
        power = power * chroma
    return sqrt(power / (power + half))


@inlined
def _harmonics(hue: Any, terms: tuple[tuple[float, int], ...]) -> Any:
    total = 0 * hue
    for index in range(len(terms)):
        amplitude, phase = terms[index]
        total = total + amplitude * cos((index + 1) * hue + phase)
    return total


@inlined
def _squares(first: Any, second: Any, third: Any) -> Any:
    return first * first + second * second + third * third


@inlined
def _not_negative(values: Any) -> Any:
    return where(values < 0, 0, values)
