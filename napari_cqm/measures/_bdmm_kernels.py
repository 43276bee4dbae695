"""BDMM's three errors in the 3 x 3 x 3 block around every voxel.

A tile is cut into patches. A ring holds three planes of a patch with a border of one, for both
cubes, as floats and as whole levels.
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
    splat,
    sqrt,
    start_of,
    store,
    unless_nan,
    widen,
)
from napari_cqm.sources import Array

PATCH_HEIGHT = 16
PATCH_WIDTH = 4 * BYTES
LINE = PATCH_WIDTH + BYTES
PLANE = (PATCH_HEIGHT + 2) * LINE
#: How far apart the two cubes' rings lie.
RING = 3 * PLANE
# Whole numbers often lie exactly halfway between two levels. They round up, and the margin makes
# them do so in any units.
_ROUNDING = 0.5 + 1e-4


class BdmmBuffers(NamedTuple):
    values: Array  # (2, RING) in the blocks' dtype
    levels: Array  # (2, RING) uint8
    neighbors: Array  # (27, BYTES) uint8
    counts: Array  # (2, BYTES) uint8
    gaps: Array  # (BYTES) in the blocks' dtype


class BdmmOutput(NamedTuple):
    """Sums of contrast, structure and quantization, and the count of blocks.

    Rows are padded to a multiple of BYTES.
    """

    selected: Array  # (y, x) in the blocks' dtype
    pixel_sums: Array  # (4, y, x) float64
    band_sums: Array  # (4, band) float64, over selected pixels


@kernel
def block_errors(
    reference: Block,
    test: Block,
    box: tuple[int, int, int, int],
    data_range: float,
    work: BdmmBuffers,
    out: BdmmOutput,
) -> None:
    """Fill `out` for the pixels in `box`: (first, last + 1) along y and x."""
    first_row, row_end, first_column, column_end = box
    values, levels = start_of(work.values), start_of(work.levels)
    last_band, row_step = reference.bands - 1, out.selected.shape[1]
    for top in range(first_row, row_end, PATCH_HEIGHT):
        height = min(PATCH_HEIGHT, row_end - top)
        for left in range(first_column, column_end, PATCH_WIDTH):
            width = min(PATCH_WIDTH, column_end - left)
            loaded = 0
            for band in range(reference.bands):
                while loaded <= min(band + 1, last_band):
                    for cube, block in enumerate((reference, test)):
                        start = cube * RING + loaded % 3 * PLANE
                        patch = top, height, left, width
                        _load_plane(
                            block,
                            loaded,
                            patch,
                            data_range,
                            advance(values, start),
                            advance(levels, start),
                        )
                    loaded += 1
                planes = (
                    max(band - 1, 0) % 3 * PLANE,
                    band % 3 * PLANE,
                    min(band + 1, last_band) % 3 * PLANE,
                )
                zero = widen(splat(values, 0))
                sums = zero, zero, zero, zero
                for y in range(height):
                    for x in range(0, width, BYTES):
                        corner = y * LINE + x
                        _level_gaps(advance(levels, corner), planes, work)
                        pixel = (top + y - first_row) * row_step + left + x - first_column
                        for part in range(0, min(BYTES, width - x), FLOATS):
                            errors = _errors(
                                advance(values, corner + part),
                                planes,
                                load(start_of(work.gaps), part),
                                data_range,
                            )
                            sums = _accumulate(sums, errors, pixel + part, out)
                for term in range(4):
                    out.band_sums[term, band] += sum_lanes(sums[term])


@inlined
def _load_plane(
    block: Block,
    band: int,
    patch: tuple[int, int, int, int],
    data_range: float,
    values: Any,
    levels: Any,
) -> None:
    top, height, left, width = patch
    scale = 255.0 / data_range
    for y in range(height + 2):
        row = row_of(block, band, min(max(top + y - 1, 0), block.height - 1))
        line, level_line = advance(values, y * LINE), advance(levels, y * LINE)
        line[0] = row[max(left - 1, 0)]
        for x in range(width):
            line[x + 1] = row[left + x]
        line[width + 1] = row[min(left + width, block.width - 1)]
        for x in range(width + 2):
            level = line[x] * scale + _ROUNDING
            level = level if level > 0 else 0.0
            level_line[x] = np.int32(level if level < 255 else 255.0)


@inlined
def _level_gaps(corner: Any, planes: tuple[int, int, int], work: BdmmBuffers) -> None:
    """The difference between the cubes' counts of distinct levels, for BYTES blocks at once."""
    neighbors, counts, gaps = start_of(work.neighbors), start_of(work.counts), start_of(work.gaps)
    one = splat(corner, 1)
    for cube in range(2):
        count = splat(corner, 0)
        for row in range(9):
            start = cube * RING + planes[row // 3] + row % 3 * LINE
            first, second, third = (
                load(corner, start),
                load(corner, start + 1),
                load(corner, start + 2),
            )
            # Each stays 1 while its level differs from every earlier one.
            first_new = one
            second_new = minimum(first ^ second, one)
            third_new = minimum(minimum(first ^ third, second ^ third), one)
            for earlier in range(3 * row):
                level = load(neighbors, earlier * BYTES)
                first_new = minimum(level ^ first, first_new)
                second_new = minimum(level ^ second, second_new)
                third_new = minimum(level ^ third, third_new)
            count = count + first_new + second_new + third_new
            store(neighbors, 3 * row * BYTES, first)
            store(neighbors, (3 * row + 1) * BYTES, second)
            store(neighbors, (3 * row + 2) * BYTES, third)
        store(counts, cube * BYTES, count)
    for x in range(BYTES):
        gaps[x] = np.int32(np.int32(counts[x]) - np.int32(counts[BYTES + x]))


@inlined
def _block(corner: Any, planes: tuple[int, int, int], scale: Any) -> tuple[Any, Any, Any, Any]:
    """A block's standard deviation and its three edge responses, on the 0..255 scale."""
    # Differences from the center are exact whatever the offset, and change none of the four.
    center = load(corner, planes[1] + LINE + 1)
    zero, two = splat(corner, 0), splat(corner, 2)
    first_sum = second_sum = along_x = along_y = along_bands = zero
    for plane in range(3):
        plane_x = plane_y = plane_smooth = plane_sum = plane_squares = zero
        for row in range(3):
            start = planes[plane] + row * LINE
            before = (load(corner, start) - center) * scale
            middle = (load(corner, start + 1) - center) * scale
            after = (load(corner, start + 2) - center) * scale
            sides = before + after
            plane_sum = plane_sum + (sides + middle)
            plane_squares = plane_squares + (before * before + middle * middle + after * after)
            smooth, edge = two * middle + sides, two * middle - sides
            if row == 1:
                plane_x, plane_y = plane_x + two * edge, plane_y + two * smooth
                plane_smooth = plane_smooth + two * smooth
            else:
                plane_x, plane_y, plane_smooth = (
                    plane_x + edge,
                    plane_y - smooth,
                    plane_smooth + smooth,
                )
        first_sum, second_sum = first_sum + plane_sum, second_sum + plane_squares
        if plane == 1:
            along_x, along_y = along_x + two * plane_x, along_y + two * plane_y
            along_bands = along_bands + two * plane_smooth
        else:
            along_x, along_y, along_bands = (
                along_x + plane_x,
                along_y + plane_y,
                along_bands - plane_smooth,
            )
    per_voxel = splat(corner, 1 / 27)
    mean = first_sum * per_voxel
    return sqrt(maximum(zero, second_sum * per_voxel - mean * mean)), along_x, along_y, along_bands


@inlined
def _errors(
    corner: Any, planes: tuple[int, int, int], gaps: Any, data_range: float
) -> tuple[Any, Any, Any, Any]:
    """Contrast, structure, quantization and 1; all 0 for a block with an invalid voxel."""
    zero, one, scale = splat(corner, 0), splat(corner, 1), splat(corner, 255 / data_range)
    in_reference = in_test = zero, zero, zero, zero
    # One copy of the arithmetic serves both cubes, so equal blocks round alike.
    for cube in range(2):
        in_reference, in_test = in_test, _block(advance(corner, cube * RING), planes, scale)
    masking = one / maximum(in_reference[0], one)
    contrast = (in_reference[0] - in_test[0]) * (in_reference[0] - in_test[0]) * masking
    edges = (
        absolute(in_reference[1] - in_test[1])
        + absolute(in_reference[2] - in_test[2])
        + absolute(in_reference[3] - in_test[3])
    )
    # The two smoothing filters were left 4 times too large each; the mean is over three axes.
    structure = edges * masking * splat(corner, 1 / 48)
    return (
        unless_nan(contrast, contrast, zero),
        unless_nan(contrast, structure, zero),
        unless_nan(contrast, gaps * gaps, zero),
        unless_nan(contrast, one, zero),
    )


@inlined
def _accumulate(sums: Any, errors: Any, pixel: int, out: BdmmOutput) -> tuple[Any, Any, Any, Any]:
    """Add the errors to their pixels' sums, and return the band's sums with the selected ones."""
    selected = load(start_of(out.selected), pixel)
    for term in range(4):
        pixels = advance(start_of(out.pixel_sums), term * out.selected.size)
        store(pixels, pixel, load(pixels, pixel) + widen(errors[term]))
    return (
        sums[0] + widen(errors[0] * selected),
        sums[1] + widen(errors[1] * selected),
        sums[2] + widen(errors[2] * selected),
        sums[3] + widen(errors[3] * selected),
    )
