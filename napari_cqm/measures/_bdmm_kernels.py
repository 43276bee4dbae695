"""BDMM's three errors in the 3 x 3 x 3 block around every voxel.

A tile is cut into patches. A block's statistics follow from those of its three 3 x 3 windows, so
each plane of a patch is summarized once, into a ring that holds the last three.
"""

from typing import Any, NamedTuple

import numpy as np

from napari_cqm.compiled import inlined, kernel
from napari_cqm.compiled.blocks import Block, row_of, sum_lanes
from napari_cqm.compiled.vectors import (
    BYTES,
    FLOATS,
    absolute,
    advance,
    load,
    maximum,
    minimum,
    prefetch,
    splat,
    sqrt,
    start_of,
    store,
    unless_nan,
    widen,
)
from napari_cqm.sources import Array

PATCH_HEIGHT = 8
PATCH_WIDTH = 4 * BYTES
#: A row of a patch with a border of one, and a plane of such rows.
LINE = PATCH_WIDTH + BYTES
PLANE = (PATCH_HEIGHT + 2) * LINE
#: A plane of a patch has six values for each window, a vector at a time: the center, and of the
#: differences from it, the sum, the sum of squares, the edges along x and y, and the smoothed sum.
WINDOWS = PATCH_HEIGHT * PATCH_WIDTH * 6
# Whole numbers often lie exactly halfway between two levels. They round up, and the margin makes
# them do so in any units.
_ROUNDING = 0.5 + 1e-4


class BdmmBuffers(NamedTuple):
    """Floats are in the blocks' dtype. The first axis is the cube, and the second the ring."""

    values: Array  # (PLANE) floats
    windows: Array  # (2, 3, WINDOWS) floats
    levels: Array  # (2, 3, PLANE) uint8
    #: A window's distinct levels: all, those not in the plane before, and those in neither of two.
    counts: Array  # (2, 3, 3, PATCH_HEIGHT, PATCH_WIDTH) uint8
    totals: Array  # (2, PATCH_WIDTH) uint8
    gaps: Array  # (PATCH_WIDTH) floats


class BdmmOutput(NamedTuple):
    """Sums of contrast, structure and quantization, and the count of blocks.

    All are float64, and rows are padded to a multiple of BYTES.
    """

    selected: Array  # (y, x)
    pixel_sums: Array  # (4, y, x), or empty
    band_sums: Array  # (4, band), over selected pixels


@kernel
def block_errors(
    cubes: tuple[Block, Block],
    box: tuple[int, int, int, int],
    data_range: float,
    work: BdmmBuffers,
    out: BdmmOutput,
) -> None:
    """Fill `out` for the pixels in `box`: (first, last + 1) along y and x."""
    first_row, row_end, first_column, column_end = box
    last_band = cubes[0].bands - 1
    for top in range(first_row, row_end, PATCH_HEIGHT):
        height = min(PATCH_HEIGHT, row_end - top)
        for left in range(first_column, column_end, PATCH_WIDTH):
            width, loaded = min(PATCH_WIDTH, column_end - left), 0
            for band in range(last_band + 1):
                while loaded <= min(band + 1, last_band):
                    # One copy of the arithmetic serves both cubes, so equal blocks round alike.
                    for cube in range(2):
                        patch = top, height, left, width
                        _summarize(cubes[cube], cube, loaded, patch, 255 / data_range, work)
                    loaded += 1
                patch = top - first_row, height, left - first_column, width
                _add_band(band, last_band, patch, 255 / data_range, work, out)


@inlined
def _summarize(
    block: Block, cube: int, band: int, patch: tuple[int, ...], scale: float, work: BdmmBuffers
) -> None:
    """Put the statistics of one plane's windows into the rings."""
    top, height, left, width = patch
    values, slot = start_of(work.values), cube * 3 + band % 3
    levels = advance(start_of(work.levels), slot * PLANE)
    for y in range(height + 2):
        inside = min(max(top + y - 1, 0), block.height - 1)
        row, line = advance(row_of(block, band, inside), left), advance(values, y * LINE)
        for x in range(0, width, 16):
            prefetch(row_of(block, band + 1, inside), left + x)
        for x in range(width):
            line[x + 1] = row[x]
        line[0], line[width + 1] = row[max(-1, -left)], row[min(width, block.width - 1 - left)]
        level_line = advance(levels, y * LINE)
        for x in range((width + 2 + BYTES - 1) // BYTES * BYTES):
            level = line[x] * scale + _ROUNDING
            level = level if level > 0 else 0.0
            level_line[x] = np.int32(level if level < 255 else 255.0)
    windows, size = advance(start_of(work.windows), slot * WINDOWS), PATCH_HEIGHT * PATCH_WIDTH
    counts = advance(start_of(work.counts), slot * 3 * size)
    # Before the first band, these hold another patch, and the counts that use them are not read.
    before = advance(start_of(work.levels), (cube * 3 + (band + 2) % 3) * PLANE)
    earlier = advance(start_of(work.levels), (cube * 3 + (band + 1) % 3) * PLANE)
    for y in range(height):
        for x in range(0, width, FLOATS):
            target = advance(windows, (y * PATCH_WIDTH + x) * 6)
            _window_statistics(advance(values, y * LINE + x), splat(values, scale), target)
        for x in range(0, width, BYTES):
            at = y * LINE + x
            planes = advance(levels, at), advance(before, at), advance(earlier, at)
            _count_levels(planes, advance(counts, y * PATCH_WIDTH + x), size)


@inlined
def _window_statistics(corner: Any, scale: Any, out: Any) -> None:
    # Differences from the center are exact whatever the offset.
    center, two = load(corner, LINE + 1), splat(corner, 2)
    a, b, c = _row_less(corner, 0, center, scale)
    d, _, f = _row_less(corner, LINE, center, scale)
    g, h, i = _row_less(corner, 2 * LINE, center, scale)
    corners, vertical, horizontal = (a + c) + (g + i), b + h, d + f
    store(out, 0, center)
    store(out, FLOATS, corners + vertical + horizontal)
    store(out, 2 * FLOATS, (a * a + b * b + c * c + d * d) + (f * f + g * g + h * h + i * i))
    store(out, 3 * FLOATS, two * (vertical - horizontal) - corners)
    store(out, 4 * FLOATS, two * (horizontal - vertical) - corners)
    store(out, 5 * FLOATS, two * (vertical + horizontal) + corners)


@inlined
def _row_less(corner: Any, start: int, center: Any, scale: Any) -> tuple[Any, Any, Any]:
    return (
        (load(corner, start) - center) * scale,
        (load(corner, start + 1) - center) * scale,
        (load(corner, start + 2) - center) * scale,
    )


@inlined
def _count_levels(planes: Any, counts: Any, step: int) -> None:
    """The three counts of BYTES windows at once. `planes` starts with the windows' own."""
    own, one = planes[0], splat(counts, 1)
    in_window = in_two = in_three = splat(counts, 0)
    for row in range(3):
        levels = load(own, row * LINE), load(own, row * LINE + 1), load(own, row * LINE + 2)
        # Each stays 1 while its level differs from every earlier one.
        second = minimum(levels[0] ^ levels[1], one)
        new = one, second, minimum(minimum(levels[0] ^ levels[2], levels[1] ^ levels[2]), one)
        new = _compare_rows(levels, new, own, row)
        in_window = in_window + new[0] + new[1] + new[2]
        new = _compare_rows(levels, new, planes[1], 3)
        in_two = in_two + new[0] + new[1] + new[2]
        new = _compare_rows(levels, new, planes[2], 3)
        in_three = in_three + new[0] + new[1] + new[2]
    store(counts, 0, in_window)
    store(counts, step, in_two)
    store(counts, 2 * step, in_three)


@inlined
def _compare_rows(levels: Any, new: Any, corner: Any, rows: int) -> Any:
    for row in range(rows):
        for column in range(3):
            other = load(corner, row * LINE + column)
            new = (
                minimum(other ^ levels[0], new[0]),
                minimum(other ^ levels[1], new[1]),
                minimum(other ^ levels[2], new[2]),
            )
    return new


@inlined
def _add_band(
    band: int, last: int, patch: tuple[int, ...], scale: float, work: BdmmBuffers, out: BdmmOutput
) -> None:
    """Add the errors of one band of a patch to its pixels' sums, and to the band's."""
    top, height, left, width = patch
    slots = max(band - 1, 0) % 3, band % 3, min(band + 1, last) % 3
    windows, gaps = start_of(work.windows), start_of(work.gaps)
    zero = widen(splat(windows, 0))
    sums = zero, zero, zero, zero
    for y in range(height):
        _level_gaps(max(band - 1, 0), min(band + 1, last), y, work)
        for x in range(0, width, FLOATS):
            here = advance(windows, (y * PATCH_WIDTH + x) * 6)
            errors = _errors(here, slots, load(gaps, x), splat(windows, scale))
            sums = _accumulate(sums, errors, (top + y) * out.selected.shape[1] + left + x, out)
    for term in range(4):
        out.band_sums[term, band] += sum_lanes(sums[term])


@inlined
def _level_gaps(first: int, last: int, y: int, work: BdmmBuffers) -> None:
    """The difference between the cubes' counts of distinct levels in a row of these planes."""
    counts, totals, gaps = start_of(work.counts), start_of(work.totals), start_of(work.gaps)
    for cube in range(2):
        for x in range(0, PATCH_WIDTH, BYTES):
            total = splat(counts, 0)
            for band in range(first, last + 1):
                plane = (cube * 3 + band % 3) * 3 + band - first
                total = total + load(counts, (plane * PATCH_HEIGHT + y) * PATCH_WIDTH + x)
            store(totals, cube * PATCH_WIDTH + x, total)
    for x in range(PATCH_WIDTH):
        gaps[x] = np.int32(np.int32(totals[x]) - np.int32(totals[PATCH_WIDTH + x]))


@inlined
def _block(windows: Any, slots: tuple[int, int, int], scale: Any) -> tuple[Any, Any, Any, Any]:
    """A block's standard deviation and its three edge responses, on the 0..255 scale."""
    a, b, c = (
        advance(windows, slots[0] * WINDOWS),
        advance(windows, slots[1] * WINDOWS),
        advance(windows, slots[2] * WINDOWS),
    )
    two, nine = splat(windows, 2), splat(windows, 9)
    # The outer windows' centers, from the middle one's.
    below, above = (load(a, 0) - load(b, 0)) * scale, (load(c, 0) - load(b, 0)) * scale
    a_sum, c_sum = load(a, FLOATS), load(c, FLOATS)
    total = a_sum + load(b, FLOATS) + c_sum + nine * (below + above)
    squares = load(a, 2 * FLOATS) + load(b, 2 * FLOATS) + load(c, 2 * FLOATS)
    squares = squares + below * (two * a_sum + nine * below) + above * (two * c_sum + nine * above)
    along_x = load(a, 3 * FLOATS) + load(c, 3 * FLOATS) + two * load(b, 3 * FLOATS)
    along_y = load(a, 4 * FLOATS) + load(c, 4 * FLOATS) + two * load(b, 4 * FLOATS)
    outer = load(a, 5 * FLOATS) + load(c, 5 * FLOATS) + splat(windows, 16) * (below + above)
    per_voxel = splat(windows, 1 / 27)
    mean = total * per_voxel
    variance = maximum(splat(windows, 0), squares * per_voxel - mean * mean)
    return sqrt(variance), along_x, along_y, two * load(b, 5 * FLOATS) - outer


@inlined
def _errors(windows: Any, slots: tuple[int, int, int], gaps: Any, scale: Any) -> Any:
    """Contrast, structure, quantization and 1; all 0 for a block with an invalid voxel."""
    zero, one = splat(windows, 0), splat(windows, 1)
    reference = test = zero, zero, zero, zero
    for cube in range(2):
        reference, test = test, _block(advance(windows, cube * 3 * WINDOWS), slots, scale)
    masking = one / maximum(reference[0], one)
    contrast = (reference[0] - test[0]) * (reference[0] - test[0]) * masking
    edges = (
        absolute(reference[1] - test[1])
        + absolute(reference[2] - test[2])
        + absolute(reference[3] - test[3])
    )
    # The two smoothing filters were left 4 times too large each; the mean is over three axes.
    structure = edges * masking * splat(windows, 1 / 48)
    return (
        widen(unless_nan(contrast, contrast, zero)),
        widen(unless_nan(contrast, structure, zero)),
        widen(unless_nan(contrast, gaps * gaps, zero)),
        widen(unless_nan(contrast, one, zero)),
    )


@inlined
def _accumulate(sums: Any, errors: Any, pixel: int, out: BdmmOutput) -> tuple[Any, Any, Any, Any]:
    """Add the errors to their pixels' sums, and return the band's sums with the selected ones."""
    if out.pixel_sums.size:
        pixels, step = advance(start_of(out.pixel_sums), pixel), out.selected.size
        store(pixels, 0, load(pixels, 0) + errors[0])
        store(pixels, step, load(pixels, step) + errors[1])
        store(pixels, 2 * step, load(pixels, 2 * step) + errors[2])
        store(pixels, 3 * step, load(pixels, 3 * step) + errors[3])
    selected = load(start_of(out.selected), pixel)
    return (
        sums[0] + errors[0] * selected,
        sums[1] + errors[1] * selected,
        sums[2] + errors[2] * selected,
        sums[3] + errors[3] * selected,
    )
