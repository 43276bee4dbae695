"""The universal quality index of every box in a stack of planes.

Sums are taken about a value inside each box, so a flat box has a variance of exactly 0, and a large
offset costs no precision.
"""

from napari_cqm.compiled import inlined, kernel
from napari_cqm.compiled.blocks import Block, row_of
from napari_cqm.compiled.lanes import FLOATS, load, splat, store, unless_nan
from napari_cqm.sources import Array

#: The rows of each plane of the scratch block. Only columns have the two levels.
_COUNT, _A_SUM, _B_SUM, _SQUARES, _GAP_SQUARES, _A_LEVEL, _B_LEVEL = range(7)
SCRATCH_ROWS = 7
_COLUMNS, _BOXES = 0, 1


@kernel
def box_indices(
    a: Block, b: Block, window: int, rounding: tuple[float, float], scratch: Block, out: Array
) -> None:
    """Fill (band, y, x) `out` from float64 planes that are padded by a window, and to vectors.

    `rounding` holds the relative and the absolute deviation that count as none.
    """
    bands, height, width = out.shape
    relative, absolute, own = rounding[0] ** 2, rounding[1] ** 2, (window - 1) // 2
    count, squares = row_of(scratch, _BOXES, _COUNT), row_of(scratch, _BOXES, _SQUARES)
    a_sum, b_sum = row_of(scratch, _BOXES, _A_SUM), row_of(scratch, _BOXES, _B_SUM)
    gap_squares = row_of(scratch, _BOXES, _GAP_SQUARES)
    for band in range(bands):
        for y in range(height):
            _sum_columns(a, b, band, y, window, scratch)
            _sum_boxes(a, b, band, y, window, width, scratch)
            a_row, b_row = row_of(a, band, y + own), row_of(b, band, y + own)
            for x in range(width):
                share = 1 / count[x]
                a_shift, b_shift = a_sum[x] * share, b_sum[x] * share
                a_mean, b_mean = a_row[x + own] + a_shift, b_row[x + own] + b_shift
                variances = squares[x] * share - (a_shift * a_shift + b_shift * b_shift)
                gap_variance = gap_squares[x] * share - ((a_sum[x] - b_sum[x]) * share) ** 2
                levels = a_mean * a_mean + b_mean * b_mean
                # Both tests are false for NaN, so an invalid voxel stays NaN.
                flat = variances <= relative * levels + absolute
                zero = levels <= relative * variances + absolute
                structure = 1.0 if flat else 1 - gap_variance / variances
                luminance = 1.0 if zero else 1 - (a_mean - b_mean) ** 2 / levels
                out[band, y, x] = structure * luminance


@inlined
def _sum_columns(a: Block, b: Block, band: int, top: int, window: int, scratch: Block) -> None:
    """Sums down each column of a window's height, about a valid value of that column."""
    zero, one = splat(row_of(a, 0, 0), 0), splat(row_of(a, 0, 0), 1)
    for x in range(0, a.width, FLOATS):
        a_level = b_level = count = a_sum = b_sum = squares = gap_squares = zero
        for y in range(top, top + window):
            values = load(row_of(a, band, y), x)
            a_level = unless_nan(values, values, a_level)
            b_level = unless_nan(values, load(row_of(b, band, y), x), b_level)
        for y in range(top, top + window):
            values = load(row_of(a, band, y), x)
            a_step = unless_nan(values, values - a_level, zero)
            b_step = unless_nan(values, load(row_of(b, band, y), x) - b_level, zero)
            count = count + unless_nan(values, one, zero)
            a_sum, b_sum = a_sum + a_step, b_sum + b_step
            squares = squares + a_step * a_step + b_step * b_step
            gap_squares = gap_squares + (a_step - b_step) * (a_step - b_step)
        sums = count, a_sum, b_sum, squares, gap_squares, a_level, b_level
        for row in range(SCRATCH_ROWS):
            store(row_of(scratch, _COLUMNS, row), x, sums[row])


@inlined
def _sum_boxes(
    a: Block, b: Block, band: int, top: int, window: int, width: int, scratch: Block
) -> None:
    """The columns' sums, moved to the value of each box's own voxel and added up."""
    zero, own = splat(row_of(a, 0, 0), 0), (window - 1) // 2
    for left in range(0, width, FLOATS):
        a_own = load(row_of(a, band, top + own), left + own)
        b_own = load(row_of(b, band, top + own), left + own)
        count = a_sum = b_sum = squares = gap_squares = zero
        for x in range(left, left + window):
            valid = load(row_of(scratch, _COLUMNS, _COUNT), x)
            a_shift = load(row_of(scratch, _COLUMNS, _A_LEVEL), x) - a_own
            b_shift = load(row_of(scratch, _COLUMNS, _B_LEVEL), x) - b_own
            a_old = load(row_of(scratch, _COLUMNS, _A_SUM), x)
            b_old = load(row_of(scratch, _COLUMNS, _B_SUM), x)
            a_new, b_new = a_old + valid * a_shift, b_old + valid * b_shift
            a_both, b_both = a_old + a_new, b_old + b_new
            count, a_sum, b_sum = count + valid, a_sum + a_new, b_sum + b_new
            squares = squares + load(row_of(scratch, _COLUMNS, _SQUARES), x)
            squares = squares + a_shift * a_both + b_shift * b_both
            gap_squares = gap_squares + load(row_of(scratch, _COLUMNS, _GAP_SQUARES), x)
            gap_squares = gap_squares + (a_shift - b_shift) * (a_both - b_both)
        sums = count, a_sum, b_sum, squares, gap_squares
        for row in range(len(sums)):
            store(row_of(scratch, _BOXES, row), left, sums[row])
