"""Random numbers that follow from a key and a voxel's index, and the noise made of them."""

from typing import Any

import numpy as np

from napari_cqm.compiled import inlined, kernel
from napari_cqm.compiled.blocks import Block, row_of
from napari_cqm.compiled.elementary import log
from napari_cqm.compiled.vectors import (
    FLOATS,
    advance,
    load_until,
    minimum,
    polynomial,
    sqrt,
    start_of,
    store_until,
    where,
)
from napari_cqm.sources import Array

# The numerators and denominators of the normal quantile in Wichura (1988), Algorithm AS 241.
# SciPy's ndtri alone takes about four times as long as all of add_noise.
# fmt: off
_MIDDLE = (
    (
        3.3871328727963665, 133.14166789178438, 1971.5909503065513, 13731.69376550946,
        45921.95393154987, 67265.7709270087, 33430.57558358813, 2509.0809287301227,
    ),
    (
        1.0, 42.31333070160091, 687.1870074920579, 5394.196021424751,
        21213.794301586597, 39307.89580009271, 28729.085735721943, 5226.495278852854,
    ),
)
_TAIL = (
    (
        1.4234371107496835, 4.630337846156546, 5.769497221460691, 3.6478483247632045,
        1.2704582524523684, 0.2417807251774506, 0.022723844989269184, 0.0007745450142783414,
    ),
    (
        1.0, 2.053191626637759, 1.6763848301838038, 0.6897673349851,
        0.14810397642748008, 0.015198666563616457, 0.0005475938084995345, 1.0507500716444169e-09,
    ),
)
_FAR_TAIL = (
    (
        6.657904643501103, 5.463784911164114, 1.7848265399172913, 0.29656057182850487,
        0.026532189526576124, 0.0012426609473880784, 2.7115555687434876e-05, 2.0103343992922881e-07,
    ),
    (
        1.0, 0.599832206555888, 0.1369298809227358, 0.014875361290850615,
        0.0007868691311456133, 1.8463183175100548e-05, 1.421511758316446e-07, 2.04426310338994e-15,
    ),
)
# fmt: on


@kernel
def add_gaussian(values: Block, starts: Array, key: int, deviation: float, scratch: Array) -> None:
    """Add noise in place. `starts` holds each row's first index, and `scratch` is three rows."""
    width, draws = values.width, start_of(scratch)
    for band in range(values.bands):
        for y in range(values.height):
            row, start = row_of(values, band, y), starts[band, y]
            for x in range(width):
                draws[x] = _uniform(key, start + x)
            to_normal(scratch)
            for x in range(width):
                row[x] += deviation * draws[x]


@kernel
def add_impulses(values: Block, starts: Array, key: int, fraction: float, white: float) -> None:
    """Set a fraction of the voxels to 0 or to white, in place."""
    for band in range(values.bands):
        for y in range(values.height):
            row, start = row_of(values, band, y), starts[band, y]
            for x in range(values.width):
                draw = _uniform(key, start + x)
                value = white if draw < fraction else row[x]
                row[x] = 0.0 if draw < fraction / 2 else value


@inlined
def to_normal(scratch: Array) -> None:
    """Turn the first of three rows from probabilities into normal quantiles, to 15 digits."""
    width, fractions = scratch.shape[1], start_of(scratch)
    # The tails are few and slow, so they are gathered into vectors of their own.
    tails, places, count = advance(fractions, width), advance(fractions, 2 * width), 0
    for x in range(width):
        tails[count], places[count] = fractions[x], x
        count += abs(fractions[x] - 0.5) > 0.425
    for x in range(0, width, FLOATS):
        offset = load_until(fractions, x, width) - 0.5
        store_until(fractions, x, width, offset * _ratio(0.180625 - offset * offset, _MIDDLE))
    for x in range(0, count, FLOATS):
        fraction = load_until(tails, x, count)
        depth = sqrt(0 - log(minimum(fraction, 1 - fraction)))
        size = where(depth > 5, _ratio(depth - 5, _FAR_TAIL), _ratio(depth - 1.6, _TAIL))
        store_until(tails, x, count, where(fraction < 0.5, 0 - size, size))
    for x in range(count):
        fractions[int(places[x])] = tails[x]


@inlined
def _ratio(x: Any, coefficients: tuple[Any, Any]) -> Any:
    return polynomial(x, coefficients[0]) / polynomial(x, coefficients[1])


@inlined
def _uniform(key: int, index: int) -> Any:
    """A number strictly between 0 and 1: SplitMix64's output at this index.

    NumPy's generators can skip ahead, but only one run of consecutive voxels at a time.
    """
    state = np.uint64(index) * np.uint64(0x9E3779B97F4A7C15) + key
    state = (state ^ state >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
    state = (state ^ state >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
    state ^= state >> np.uint64(31)
    # Its top 52 bits as the fraction of a float, since AVX2 cannot convert an integer so long.
    bits = np.uint64(state >> np.uint64(12) | np.uint64(0x3FF0000000000000))
    return bits.view(np.float64) - (1 - 2.0**-53)
