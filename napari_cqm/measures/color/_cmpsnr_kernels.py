"""The Fourier transforms that take most of CMPSNR's time, and its masking.

With SciPy's FFT, a whole call takes nearly twice as long. This one takes FLOATS columns at a time,
and filters and crops as it goes. A complex image is kept in strips of that many columns, as
(strip, y, real or imaginary, x in the strip), so that each strip is contiguous.
"""

from typing import Any

from napari_cqm.compiled.blocks import transpose
from napari_cqm.compiled.elementary import power_float32
from napari_cqm.compiled.jit import inlined, kernel
from napari_cqm.compiled.vectors import (
    FLOATS,
    advance,
    load,
    maximum,
    splat,
    sqrt,
    start_of,
    store,
    widen,
)
from napari_cqm.sources import Array

#: The floats in one row of a strip.
_ROW = 2 * FLOATS


@kernel
def transform_and_transpose(
    image: Array,
    gain: Array,
    radix: int,
    twiddles: Array,
    places: Array,
    scratch: Array,
    out: Array,
) -> None:
    """The transform down the columns of `image`, times `gain` unless that is empty.

    The height is `radix` times a power of 4. The frequencies come out shuffled, and `places` says
    where those lie that become the columns of `out`.
    """
    height, work = image.shape[1], start_of(scratch)
    for strip in range(len(image)):
        values = advance(start_of(image), strip * height * _ROW)
        gains = advance(start_of(gain), strip * height * FLOATS)
        _first_stage(values, gains, gain.size > 0, radix, twiddles, work)
        length = height // radix
        while length > 1:
            _stage_of_four(work, length, twiddles)
            length //= 4
        for target in range(len(out)):
            rows = advance(start_of(places), target * FLOATS)
            corner = advance(start_of(out), (target * out.shape[1] + strip * FLOATS) * _ROW)
            for part in range(0, _ROW, FLOATS):
                transpose(advance(work, part), _ROW, rows, advance(corner, part), _ROW)


@inlined
def _first_stage(
    values: Any, gains: Any, weighted: bool, radix: int, twiddles: Array, work: Any
) -> None:
    """Split the transform into `radix` shorter ones, by plain sums."""
    height = len(twiddles)
    length = height // radix
    for row in range(length):
        for part in range(radix):
            total, turn = (splat(work, 0), splat(work, 0)), part * row
            for source in range(row, height, length):
                real, imaginary = _load(values, source)
                if weighted:
                    gain = load(gains, source * FLOATS)
                    real, imaginary = real * gain, imaginary * gain
                total = _sum(total, _twiddle((real, imaginary), twiddles, turn))
                turn += part * length
                turn -= height if turn >= height else 0
            _store(work, part * length + row, total)


@inlined
def _stage_of_four(work: Any, length: int, twiddles: Array) -> None:
    """Split each transform of this length into four, in place."""
    quarter, step = length // 4, len(twiddles) // length
    for start in range(0, len(twiddles), length):
        for offset in range(quarter):
            row, turn = start + offset, offset * step
            first, third = _load(work, row), _load(work, row + 2 * quarter)
            second, fourth = _load(work, row + quarter), _load(work, row + 3 * quarter)
            even, odd = _sum(first, third), _sum(second, fourth)
            a, b = _difference(first, third), _difference(second, fourth)
            _store(work, row, _sum(even, odd))
            _store(work, row + 2 * quarter, _twiddle(_difference(even, odd), twiddles, 2 * turn))
            # a - ib, and a + ib.
            _store(work, row + quarter, _twiddle((a[0] + b[1], a[1] - b[0]), twiddles, turn))
            _store(
                work, row + 3 * quarter, _twiddle((a[0] - b[1], a[1] + b[0]), twiddles, 3 * turn)
            )


@kernel
def add_masked_errors(
    masker: Array, error: Array, valid: Array, gain: float, exponent: float, block: int, sums: Array
) -> None:
    """Add up ``|error| / max(1, gain · |masker|)^exponent`` down each block of rows.

    `valid` is (y, x) with 1 for the pixels that count, and `sums` is float64 (block, x).
    """
    height, width = valid.shape
    for strip in range(len(error)):
        for index in range(len(sums)):
            total = splat(start_of(sums), 0)
            for y in range(index * block, min((index + 1) * block, height)):
                row = strip * error.shape[1] + y
                strength = maximum(_squared_modulus(masker, row) * gain**2, splat(total, 1))
                weight = widen(load(start_of(valid), y * width + strip * FLOATS))
                masking = power_float32(strength, -exponent / 2)
                total = total + sqrt(_squared_modulus(error, row)) * masking * weight
            store(start_of(sums), index * width + strip * FLOATS, total)


@inlined
def _squared_modulus(image: Array, row: int) -> Any:
    real, imaginary = _load(start_of(image), row)
    return widen(real) * widen(real) + widen(imaginary) * widen(imaginary)


@inlined
def _load(strip: Any, row: int) -> Any:
    return load(strip, row * _ROW), load(strip, row * _ROW + FLOATS)


@inlined
def _store(strip: Any, row: int, value: Any) -> None:
    store(strip, row * _ROW, value[0])
    store(strip, row * _ROW + FLOATS, value[1])


@inlined
def _sum(first: Any, second: Any) -> Any:
    return first[0] + second[0], first[1] + second[1]


@inlined
def _difference(first: Any, second: Any) -> Any:
    return first[0] - second[0], first[1] - second[1]


@inlined
def _twiddle(value: Any, twiddles: Array, turn: int) -> Any:
    if turn == 0:
        return value
    cosine, sine = twiddles[turn].real, twiddles[turn].imag
    return value[0] * cosine - value[1] * sine, value[0] * sine + value[1] * cosine
